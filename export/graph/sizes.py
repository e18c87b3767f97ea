"""Takes out the arithmetic on sizes that networks carry in order to accept odd ones."""

from dataclasses import replace

import numpy as np

from .network import Network, Node
from .probe import Values, all_tensors

_TAKE_SIZES = ("Pad", "Slice", "Split")


def settle_sizes(network: Network, values: Values) -> Network:
    """Make constants of computed pads and bounds that are the same at a larger size, and drop the
    pads, crops and reshapes that change nothing. `values` are one tile's."""
    result = network.blank()
    known = network.constants | values
    computed = {
        name
        for node in network.nodes
        if node.op in _TAKE_SIZES
        for name in node.inputs[1:]
        if name and name not in network.constants
    }
    steady = _steady(computed & _from_sizes_alone(network), network, values)
    frozen = {name: result.constant(values[name]) for name in sorted(steady)}
    for node in network.nodes:
        if _changes_nothing(node, known):
            node = Node("Identity", node.inputs[:1], node.outputs)
        result.nodes.append(replace(node, inputs=tuple(frozen.get(n, n) for n in node.inputs)))
    return result


def _from_sizes_alone(network: Network) -> set[str]:
    found = {"", *network.constants}
    for node in network.nodes:
        if node.op in ("Shape", "Size") or found.issuperset(node.inputs):
            found.update(node.outputs)
    return found


def _steady(names: set[str], network: Network, values: Values) -> set[str]:
    if not names:
        return names
    lines, samples = values[network.inputs[0].name].shape[2:]
    try:
        larger = all_tensors(network, 2 * lines, 3 * samples)
    except Exception:  # ONNX Runtime's exceptions share no narrower base
        return names  # It runs at one size only, so its sizes are constants already.
    return {name for name in names if np.array_equal(values[name], larger[name])}


def _changes_nothing(node: Node, known: Values) -> bool:
    if node.op not in ("Pad", "Slice", "Reshape") or known[node.output].ndim != 4:
        return False
    if node.op == "Pad":
        return not known[node.inputs[1]].any()
    forwards = all((known[steps] > 0).all() for steps in node.inputs[4:] if steps)
    return forwards and known[node.output].shape == known[node.inputs[0]].shape


def unstack_sums(network: Network, values: Values) -> Network:
    """Write `stack(images).sum(0)`, or their mean, as additions, so that no tensor is 5-D."""
    result, producers = network.blank(), network.producers()
    for node in network.nodes:
        stack = producers.get(node.inputs[0]) if node.op in ("ReduceSum", "ReduceMean") else None
        parts = [producers.get(name) for name in stack.inputs] if stack else []
        images = [part.inputs[0] for part in parts if part and part.op == "Unsqueeze"]
        if not (stack and stack.op == "Concat" and len(images) == len(parts)):
            result.nodes.append(node)
            continue
        known, rank = network.constants | values, values[stack.output].ndim
        axes = node.attrs.get("axes", known[node.inputs[-1]] if node.inputs[1:] else ())
        along = [axis % rank for axis in axes] == [stack.attrs["axis"] % rank]
        if not along or any(known[name].shape != values[node.output].shape for name in images):
            result.nodes.append(node)
            continue
        total = images[0]
        for image in images[1:]:
            total = result.add("Add", total, image)
        if node.op == "ReduceMean":
            total = result.add("Div", total, result.constant(len(images), np.float32))
        result.add("Identity", total, output=node.output)
    return result

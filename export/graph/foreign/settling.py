"""Removes what exporters leave behind: constant arithmetic, idle casts, branches on shapes."""

import numpy as np
import onnx

from ..network import Network, Node
from ..operators import live_tensors
from ..probe import Values


def settled(network: Network, values: Values, sizes_too: bool = False) -> Network:
    """Fold constants and drop idle nodes. `values` holds every tensor for one input.

    With `sizes_too`, what depends only on that input's shape is a constant as well.
    """
    result = network.blank()
    same = dict[str, str]()
    for node in network.nodes:
        results = {name: values[name] for name in node.outputs if name}
        fixed = all(name in result.constants for name in node.reads if name)
        fixed |= sizes_too and node.op in ("Shape", "Size")
        if fixed and all(isinstance(value, np.ndarray) for value in results.values()):
            result.constants |= results
        elif _changes_nothing(node, values):
            same[node.output] = same.get(node.inputs[0], node.inputs[0])
        else:
            result.nodes.append(node)
    return result.renamed(same).pruned()


def _changes_nothing(node: Node, values: Values) -> bool:
    if node.op in ("Cast", "CastLike"):
        return bool(values[node.inputs[0]].dtype == values[node.output].dtype)
    return node.op in ("Identity", "Dropout") and not any(node.outputs[1:])


def taken_branches(network: Network, values: Values) -> Network | None:
    """Replace each If on shapes alone, as in `squeeze`, by its branch. Return None if none is."""
    result = network.blank()
    live = live_tensors(network)
    for node in network.nodes:
        if node.op != "If" or node.inputs[0] in live:
            result.nodes.append(node)
            continue
        graph = node.attrs["then_branch" if values[node.inputs[0]].item() else "else_branch"]
        branch = Network.from_onnx(onnx.helper.make_model(graph))
        own = {name: result.fresh(name) for name in (*branch.producers(), *branch.constants)}
        branch = branch.renamed(own)
        result.nodes += branch.nodes
        result.constants |= branch.constants
        for port, name in zip(branch.outputs, node.outputs, strict=True):
            result.add("Identity", port.name, output=name)
    changed = any(node.op == "If" and node.inputs[0] not in live for node in network.nodes)
    return result if changed else None

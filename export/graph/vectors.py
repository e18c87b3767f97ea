"""Keeps pooled channel vectors as [N, C, 1, 1], however a gate reshapes them on its way."""

from dataclasses import replace
from typing import Any

import numpy as np

from .network import TO_NHWC, Network, Node, Port
from .operators import ELEMENTWISE, GLOBAL_POOLS, RESHAPES
from .probe import Values, open_probe


def lift_vectors(network: Network, values: Values) -> Network:
    """Rewrite each gate, from its pool to the product that uses it, as 1 x 1 convolutions and
    element-wise operators. `values` are one tile's."""
    result, users, producers = network.blank(), network.consumers(), network.producers()
    known = network.constants | values
    lifted: dict[str, str] = {}
    for node in network.nodes:
        if image := _pooled_image(node, producers, known):
            twin: str | None = result.add(GLOBAL_POOLS.get(node.op, node.op), image)
        else:
            twin = _lift(node, result, lifted, values)
        if twin is not None:
            lifted[node.output] = twin
            broadcast = node.op == "Expand" and all(u.op == "Mul" for u in users[node.output])
            made = values[node.output]
            if made.shape[1:] == (made.size, 1, 1) or broadcast:
                node = Node("Identity", (twin,), node.outputs)
            elif made.shape == (1, 1, 1, made.size):
                node = Node("Transpose", (twin,), node.outputs, {"perm": TO_NHWC})
        # A flat original is pruned unless something that fits no rule still reads it.
        result.nodes.append(node)
    return result


def _pooled_image(node: Node, producers: dict[str, Node], known: Values) -> str | None:
    """Return the image whose channels this node pools: at once, flattened, or axis by axis."""
    if node.op in GLOBAL_POOLS.values():
        return node.inputs[0] if known[node.inputs[0]].ndim == 4 else None
    if node.op not in GLOBAL_POOLS:
        return None
    step: Node | None = node
    while step and step.op in (node.op, "Reshape"):
        source = known[step.inputs[0]]
        if source.shape[:2] != known[node.output].shape[:2]:
            break
        axes = []
        if step.op == node.op:
            axes = step.attrs.get("axes", known[step.inputs[1]] if step.inputs[1:] else [0])
            if min(int(axis) % source.ndim for axis in axes) < 2:
                break
        if source.ndim == 4 and (len(axes) == 2 or min(source.shape[2:]) > 1):
            return step.inputs[0] if known[node.output].size == source.shape[1] else None
        step = producers.get(step.inputs[0])
    return None


def _lift(node: Node, result: Network, lifted: dict[str, str], values: Values) -> str | None:
    """Add the 4-D twin of a node that makes a pooled vector from others, and return its name."""
    if not any(name in lifted for name in node.inputs):
        return None
    made = values[node.output]
    source = values.get(node.inputs[0])
    is_vector = made.size == max(made.shape, default=0)
    same_size = is_vector and source is not None and source.size == made.size
    if node.op == "Expand" or (same_size and _keeps_order(node, result.constants | values)):
        return lifted.get(node.inputs[0])
    if not is_vector or not all(n in lifted or n in result.constants or not n for n in node.inputs):
        return None
    on_channels = source is not None and source.shape[1:] == (source.size, 1, 1)
    if node.op in ("Gemm", "MatMul") or (node.op == "Conv" and not on_channels):
        return _as_convolution(node, result, lifted, values)
    inputs = [lifted.get(name, name) for name in node.inputs]
    if node.op in ELEMENTWISE:
        for index, name in enumerate(inputs):
            if name in result.constants and result.constants[name].size > 1:
                if node.op.endswith("Linear"):
                    return None
                inputs[index] = result.constant(result.constants[name].reshape(-1, 1, 1))
    elif node.op not in ("Conv", "BatchNormalization", "Concat") or made.shape[1:2] != (made.size,):
        return None
    attrs: dict[str, Any] = node.attrs | ({"axis": 1} if node.op == "Concat" else {})
    return result.add(node.op, *inputs, **attrs)


def _keeps_order(node: Node, values: Values) -> bool:
    if node.op == "Gather":  # as `x[:, 0]`, or `as_strided`
        count = values[node.inputs[0]].shape[node.attrs.get("axis", 0)]
        return np.array_equal(values[node.inputs[1]].ravel() % count, np.arange(count))
    return node.op in RESHAPES or node.op == "Transpose"


def _as_convolution(
    node: Node, result: Network, lifted: dict[str, str], values: Values
) -> str | None:
    """Add an affine map of a vector as a 1 x 1 convolution: a linear layer, or ECA's convolution
    along the channels. Its matrix is what it makes of each unit vector."""
    if node.attrs.get("transA") or not all(n in result.constants for n in node.inputs[1:] if n):
        return None
    source = values[node.inputs[0]]
    if source.ndim < 2 or len(source) > 1:
        return None
    ports = [Port(name, "float32", ()) for name in (node.inputs[0], node.output)]
    ports[0] = replace(ports[0], shape=("units", *source.shape[1:]))
    unbiased = replace(node, inputs=node.inputs[:2])
    weights = {node.inputs[1]: result.constants[node.inputs[1]]}
    probe = open_probe(Network([unbiased], weights, ports[:1], ports[1:], result.opset))
    units = np.eye(source.size, dtype=np.float32).reshape(-1, *source.shape[1:])
    weight = probe(units)[node.output].reshape(source.size, -1).T
    bias = np.zeros(len(weight), np.float32)
    if any(node.inputs[2:]):
        bias += result.constants[node.inputs[2]].ravel() * node.attrs.get("beta", 1)
    parameters = result.constant(weight[:, :, None, None]), result.constant(bias)
    window = {"kernel_shape": [1, 1], "strides": [1, 1], "pads": [0] * 4}
    return result.add("Conv", lifted[node.inputs[0]], *parameters, output=None, **window)

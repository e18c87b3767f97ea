"""Folds constant gains, offsets and choices of channels into the convolution beside them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .network import Network, Node
from .operators import conv_parameters, has_float_weights
from .probe import Shapes

Pair = tuple[NDArray[Any], NDArray[Any]]


def fold_affine(network: Network, shapes: Shapes, layers_too: bool = True) -> Network:
    """Fold affine nodes into convolutions and, with `layers_too`, 1 x 1 ones that save work so."""
    result, users = network.blank(), network.consumers()
    outputs = {port.name for port in network.outputs}
    made = dict[str, Node]()
    for node in network.nodes:
        while node.inputs:
            name = next((n for n in node.inputs if n not in result.constants), "")
            if name not in made or name in outputs or len(users[name]) > 1:
                break
            if not layers_too and node.op == made[name].op == "Conv":
                break
            if not (joined := _joined(made[name], node, result, shapes)):
                break
            node = joined
        made[node.output] = node
        result.nodes.append(node)
    return result.pruned()


def _joined(first: Node, second: Node, network: Network, shapes: Shapes) -> Node | None:
    def is_conv(node: Node) -> bool:
        return node.op == "Conv" and has_float_weights(node, network)

    def remade(conv: Node, source: str, weight: NDArray[Any], bias: NDArray[Any]) -> Node:
        parameters = (network.constant(each, np.float32) for each in (weight, bias))
        return replace(conv, inputs=(source, *parameters), outputs=second.outputs)

    if is_conv(first):
        weight, bias = conv_parameters(first, network)
        if affine := _gain_and_offset(second, network, len(weight)):
            gain, offset = affine
            weight, bias = weight * gain[:, None, None, None], bias * gain + offset
            return remade(first, first.inputs[0], weight, bias)
        if first.attrs.get("group", 1) > 1:
            return None
        chosen = network.constants.get(second.inputs[-1], np.zeros(()))
        if second.op == "Gather" and second.attrs.get("axis") == 1 and chosen.ndim == 1:
            return remade(first, first.inputs[0], weight[chosen], bias[chosen])
        if is_conv(second) and _is_unpadded(second) and max(second.attrs.get("strides", [1])) == 1:
            after, offset = conv_parameters(second, network)
            if after[0, 0].size == 1 and len(after) * weight[0].size <= weight.size + after.size:
                matrix = after[:, :, 0, 0].astype(np.float64)
                product = np.tensordot(matrix, weight, 1)
                return remade(first, first.inputs[0], product, matrix @ bias + offset)
    elif is_conv(second) and _is_unpadded(second):
        weight, bias = conv_parameters(second, network)
        source = next((name for name in first.inputs if name not in network.constants), "")
        affine = _gain_and_offset(first, network, weight.shape[1])
        if affine and shapes[source] == shapes[first.output]:
            gain, offset = affine
            return remade(
                second, source, weight * gain[:, None, None], bias + weight.sum((2, 3)) @ offset
            )
    return None


def _is_unpadded(conv: Node) -> bool:
    padded = any(conv.attrs.get("pads", ())) or conv.attrs.get("auto_pad", "").startswith("SAME")
    return not padded and conv.attrs.get("group", 1) == 1


def _gain_and_offset(node: Node, network: Network, channels: int) -> Pair | None:
    """Return the gain and offset of a node that scales or shifts each channel by a constant."""
    fixed = [name for name in node.inputs if name in network.constants]
    if node.op not in ("Add", "Sub", "Mul", "Div") or len(fixed) != 1:
        return None
    value, leads = network.constants[fixed[0]], fixed[0] == node.inputs[0]
    if value.ndim > 4 or (value.size > 1 and value.shape[-3:] != (channels, 1, 1)):
        return None
    value = np.resize(value, channels).astype(np.float64)
    ones = np.ones(channels)
    if node.op == "Div":
        return None if leads or not value.all() else (1 / value, 0 * ones)
    if node.op == "Sub":
        return (-ones, value) if leads else (ones, -value)
    return (ones, value) if node.op == "Add" else (value, 0 * ones)

"""Operators that slide a window: convolutions, pools and padding."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...formats.model.native_plan import POOLED, Layer, Tensor, Window
from ..graph.network import Node
from ..graph.operators import conv_parameters, has_float_weights
from ..int8.quantise import WEIGHT_LIMIT
from .draft import Draft, NoKernelError, float_like


def convolution(node: Node, draft: Draft) -> int:
    name, window, output = _slide(node, draft, "zero")
    inputs = draft.parts(name) if node.attrs.get("group", 1) == 1 else (draft.whole(name),)
    if has_float_weights(node, draft.network):
        weight, bias = conv_parameters(node, draft.network)
        kind, arrays = "float_conv", {"float_weight": weight, "float_bias": bias}
    else:
        weights, biases = (_dequantiser(node, place, draft) for place in (1, 2))
        weight, bias = draft.constant(weights, 0), draft.constant(biases, 0)
        scale = draft.constant(biases, 1)
        kind, arrays = "conv", {"weight": weight, "bias": bias, "multiplier": scale}
        too_wide = weight.dtype != np.int8 or np.abs(weight.astype(np.int16)).max() > WEIGHT_LIMIT
        if too_wide or scale.shape != bias.shape or any(draft.tensors[i].is_float for i in inputs):
            raise NoKernelError(node)
    layer = Layer(kind, inputs, float_like(output, channels=len(weight)), window, arrays=arrays)
    if kind == "conv" and (layer.largest_sums() + np.abs(bias)).max() >= 2**31:
        raise NoKernelError(node)
    return draft.add(layer)


def _dequantiser(conv: Node, place: int, draft: Draft) -> Node:
    node = draft.producers.get(conv.inputs[place]) if place < len(conv.inputs) else None
    if node is None or node.op != "DequantizeLinear" or draft.constant(node, 2, 0).any():
        raise NoKernelError(conv)
    return node


def pool(node: Node, draft: Draft) -> int:
    largest = node.op == "MaxPool"
    counts_padding = not largest and node.attrs.get("count_include_pad")
    if any(node.outputs[1:]) or (counts_padding and node.attrs.get("ceil_mode")):
        raise NoKernelError(node)
    name, window, output = _slide(node, draft, "zero" if counts_padding else "absent")
    source = draft.whole(name)
    stored = replace(draft.tensors[source], stride=output.stride, extra=output.extra)
    if largest:
        return draft.add(Layer("max_pool", (source,), stored, window))
    return draft.add(Layer("average_pool", (source,), float_like(stored), window))


def global_pool(node: Node, draft: Draft) -> int:
    index = draft.whole(node.inputs[0])
    source, kind = draft.tensors[index], "max_pool" if "Max" in node.op else "average_pool"
    if any(source.extra):
        raise NoKernelError(node)
    return draft.add(Layer(kind, (index,), float_like(source, stride=POOLED)))


def pad(node: Node, draft: Draft) -> int:
    """Lower a Pad, as the maximum over a window of one pixel."""
    index = draft.whole(node.inputs[0])
    border, (top, left, bottom, right) = _padding(node, draft)
    source = draft.tensors[index]
    if source.stride == POOLED:
        raise NoKernelError(node)
    output = replace(source, extra=(source.extra[0] + top + bottom, source.extra[1] + left + right))
    return draft.add(Layer("max_pool", (index,), output, Window(before=(top, left), border=border)))


def _padding(node: Node, draft: Draft) -> tuple[str, list[int]]:
    """Return a Pad's border, and its top, left, bottom and right."""
    pads = np.zeros((2, 4), int)
    mode = node.attrs.get("mode", "constant")
    amounts, axes = draft.constant(node, 1), draft.constant(node, 3, range(4))
    if amounts.size != 2 * axes.size or mode not in ("constant", "edge", "reflect"):
        raise NoKernelError(node)
    pads[:, axes] = amounts.reshape(2, -1)
    if pads[:, :2].any() or pads.min() < 0 or (mode == "constant" and draft.constant(node, 2, 0)):
        raise NoKernelError(node)
    return "zero" if mode == "constant" else mode, pads[:, 2:].ravel().tolist()


def _slide(node: Node, draft: Draft, border: str) -> tuple[str, Window, Tensor]:
    """Return what a node reads, its window, and a tensor of its result's size."""
    attrs: dict[str, Any] = {"strides": [1, 1], "pads": [0] * 4, "dilations": [1, 1]} | node.attrs
    name = node.inputs[0]
    pads = attrs["pads"]
    size = attrs.get("kernel_shape", ())
    if (
        len(size) != 2
        or len(set(attrs["strides"])) > 1
        or attrs.get("auto_pad", "NOTSET") != "NOTSET"
    ):
        raise NoKernelError(node)
    before = draft.producers.get(name)
    if before and before.op == "DequantizeLinear":
        before = draft.producers.get(before.inputs[0])
    # Taking over a Pad saves its copy, and its look-ahead.
    if before and before.op == "Pad" and not any(pads) and not attrs.get("ceil_mode"):
        name = before.inputs[0]
        border, pads = _padding(before, draft)
    source = draft.tensors[draft.parts(name)[0]]
    stride = attrs["strides"][0]
    extra = []
    for axis in 0, 1:
        start = source.extra[axis] + pads[axis]
        room = start + pads[2 + axis] - (size[axis] - 1) * attrs["dilations"][axis] - 1
        last = room // stride
        if attrs.get("ceil_mode") and room % stride and (last + 1) * stride < start:
            last += 1
        extra.append(last + 1)
    window = Window(tuple(size), stride, tuple(attrs["dilations"]), tuple(pads[:2]), border)
    if source.stride == POOLED and (any(extra) or window != Window(border=border)):
        raise NoKernelError(node)
    return name, window, replace(source, stride=source.stride * stride, extra=(extra[0], extra[1]))

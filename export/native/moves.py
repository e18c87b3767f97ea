"""Operators that move values between pixels or channels, or reduce the channels."""

from dataclasses import replace

import numpy as np

from ...formats.model.native_plan import POOLED, Layer
from ..graph.network import Node
from ..graph.operators import reduce_axes, resize_kind
from .draft import Draft, NoKernelError, enlarged, float_like, identity

_GRIDS = {name: name for name in ("half_pixel", "asymmetric", "align_corners")}
_GRIDS["pytorch_half_pixel"] = "half_pixel"


def concat(node: Node, draft: Draft) -> tuple[int, ...]:
    if node.attrs["axis"] % 4 != 1:
        raise NoKernelError(node)
    return draft.concatenated(tuple(index for name in node.inputs for index in draft.parts(name)))


def resize(node: Node, draft: Draft) -> int:
    index = draft.whole(node.inputs[0])
    scales = draft.constant(node, 2).tolist()
    source = draft.tensors[index]
    factor = int(max(scales, default=0))
    if scales != [1, 1, factor, factor] or "axes" in node.attrs:
        raise NoKernelError(node)
    if source.stride == POOLED and draft.tile and draft.tile % factor == 0:
        return draft.add(identity(index, replace(source, stride=draft.tile // factor)))
    mode, grid, repeats = resize_kind(node)
    if repeats:
        return draft.copy((index,), np.tile(np.arange(source.channels), (factor**2, 1)), factor)
    if mode != "linear" or grid not in _GRIDS:
        raise NoKernelError(node)
    output = float_like(enlarged(source, factor))
    return draft.add(Layer("resize", (index,), output, grid=_GRIDS[grid]))


def depth_to_space(node: Node, draft: Draft) -> int:
    parts = draft.parts(node.inputs[0])
    size = node.attrs["blocksize"]
    picks = np.arange(draft.channels(parts))
    layer = draft.private_layer(node.inputs[0])
    if node.attrs.get("mode") == "CRD":
        return draft.copy(parts, picks.reshape(-1, size**2).T, size)
    depth = layer and layer.kind == "conv" and layer.arrays["weight"].shape[1]
    if layer and layer.shuffle == 1 and depth == draft.channels(layer.inputs):
        output = replace(enlarged(layer.output, size), channels=len(picks) // size**2)
        return draft.add(replace(layer, output=output, shuffle=size))
    return draft.copy(parts, picks.reshape(size**2, -1), size)


def pick_channels(node: Node, draft: Draft) -> int:
    """Lower a Gather or a Slice along the channels."""
    parts = draft.parts(node.inputs[0])
    picks = np.arange(draft.channels(parts))
    if node.op == "Gather":
        axes = [node.attrs.get("axis", 0)]
        picks = picks[draft.constant(node, 1)]
    else:
        start, stop = (draft.constant(node, place).flat[0] for place in (1, 2))
        axes = draft.constant(node, 3, [0]).tolist()
        step = draft.constant(node, 4, 1).flat[0]
        picks = picks[start:stop:step]
    if [axis % 4 for axis in axes] != [1] or picks.ndim != 1 or not picks.size:
        raise NoKernelError(node)
    return draft.copy(parts, picks[None])


def split(node: Node, draft: Draft) -> None:
    parts = draft.parts(node.inputs[0])
    count = len(node.outputs)
    if node.attrs.get("axis", 0) % 4 != 1:
        raise NoKernelError(node)
    picks = np.arange(draft.channels(parts))
    sizes = draft.constant(node, 1, [-(-len(picks) // count)] * count)
    for name, some in zip(node.outputs, np.split(picks, np.cumsum(sizes)[:-1]), strict=True):
        draft.held[name] = (draft.copy(parts, some[None]),)


def reduce_channels(node: Node, draft: Draft) -> int:
    if reduce_axes(node, draft.network) != {1} or not node.attrs.get("keepdims", 1):
        raise NoKernelError(node)
    index = draft.whole(node.inputs[0])
    channels, output = draft.tensors[index].channels, float_like(draft.tensors[index], channels=1)
    if node.op == "ReduceMax":
        return draft.add(Layer("channel_max", (index,), output))
    weight = np.full((1, channels, 1, 1), 1 / channels if node.op == "ReduceMean" else 1, "float32")
    arrays = {"float_weight": weight, "float_bias": np.zeros(1, np.float32)}
    return draft.add(Layer("float_conv", (index,), output, arrays=arrays))

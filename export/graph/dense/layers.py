"""Rules for linear layers, and for convolutions and pools of any rank."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..network import Node
from .images import Images
from .moves import image_axes, resized, spanning
from .stencils import Attrs, largest, weighted_sum
from .views import ZERO, IndexView, NoDenseFormError


def linear(node: Node, images: Images) -> IndexView:
    """Lower a Gemm or a MatMul."""
    view = images.view(node.inputs[0])
    weight = images.setting(node, 1)
    if node.attrs.get("transA") or weight.ndim > 2:
        raise NoDenseFormError("is no linear layer")
    weight = (weight.T if node.attrs.get("transB") else weight) * node.attrs.get("alpha", 1)
    weight = weight.reshape(*[1] * (len(view.shape) - 1), len(weight), -1)
    total = weighted_sum(images, view.reshaped((*view.shape, 1)), weight, (len(view.shape) - 1,))
    total = total.reshaped(images.values[node.output].shape)
    if not any(node.inputs[2:]):
        return total
    beta = np.array(node.attrs.get("beta", 1), np.float32)
    if node.inputs[2] in images.live:
        return images.elementwise(
            "Add", total, images.elementwise("Mul", images.view(node.inputs[2]), beta)
        )
    return images.elementwise("Add", total, images.setting(node, 2) * beta)


def convolution(node: Node, images: Images) -> IndexView:
    weight = images.setting(node, 1)
    groups = node.attrs.get("group", 1)
    kernel = weight.shape[2:]

    def apply(windows: IndexView, own: Attrs | None) -> IndexView:
        # Axes: batch, group, filter, input channel, then the places and the taps.
        windows = windows.reshaped((windows.shape[0], groups, 1, -1, *windows.shape[2:]))
        filters = weight.reshape(1, groups, -1, weight.shape[1], *[1] * len(kernel), *kernel)
        return weighted_sum(images, windows, filters, (3, *_last(windows, len(kernel))), own)

    total = _slide(node, images, kernel, apply)
    if (bias := images.setting(node, 2)) is None:
        return total
    return images.elementwise("Add", total, bias.reshape(-1, *[1] * len(kernel)))


def pool(node: Node, images: Images) -> IndexView:
    kernel = node.attrs["kernel_shape"]

    def apply(windows: IndexView, own: Attrs | None) -> IndexView:
        taps = _last(windows, len(kernel))
        if node.op == "MaxPool":
            return largest(images, windows, taps, own)
        weight = np.full([1] * len(windows.shape), 1 / np.prod(kernel))
        padded = ZERO in windows.channel or any((own or {}).get("pads", ()))
        if padded and (not node.attrs.get("count_include_pad") or node.attrs.get("ceil_mode")):
            raise NoDenseFormError("averages fewer values at its edges")
        return weighted_sum(images, windows, weight, taps, own)

    if any(node.outputs[1:]):
        raise NoDenseFormError("gives indices")
    return _slide(node, images, kernel, apply)


def _last(view: IndexView, count: int) -> tuple[int, ...]:
    return tuple(range(len(view.shape) - count, len(view.shape)))


def _slide(
    node: Node, images: Images, kernel: Any, apply: Callable[[IndexView, Attrs | None], IndexView]
) -> IndexView:
    """Lower a sliding window. `apply` reduces the taps of `[batch, channel, *places, *taps]`."""
    view = images.view(node.inputs[0])
    shape = images.values[node.output].shape
    rank = len(shape)
    kernel, strides, dilations = (
        np.array([1, 1, *(given or [1] * (rank - 2))])
        for given in (kernel, node.attrs.get("strides"), node.attrs.get("dilations"))
    )
    excess = (np.array(shape) - 1) * strides + (kernel - 1) * dilations + 1 - view.shape
    excess[:2] = 0
    before, after = np.pad(
        np.reshape(node.attrs.get("pads", [0] * (2 * rank - 4)), (2, -1)), [(0, 0), (2, 0)]
    )
    if (mode := node.attrs.get("auto_pad", "")).startswith("SAME"):
        before = (excess.clip(0) + (mode == "SAME_LOWER")) // 2
    after = np.maximum(after, excess - before)
    counts = np.array(shape)
    own = None
    axes = None if images.centre else image_axes(images, view)
    if axes and min(axes) > 1:  # The layer keeps its own window; one place shows what it does.
        at = list(axes)
        if min(counts[at]) == 1:
            raise NoDenseFormError("shrinks the image to a pixel")
        settings = {"kernel_shape": kernel, "strides": strides, "dilations": dilations}
        own = {key: value[at].tolist() for key, value in settings.items()}
        own["pads"] = [*before[at].tolist(), *after[at].tolist()]
        view = spanning(view, {axis: int(kernel[axis]) for axis in at})
        before[at], after[at], counts[at], dilations[at] = 0, 0, 1, 1
    places = [slice(0, (n - 1) * step + 1, step) for n, step in zip(counts, strides, strict=True)]
    picked: Any = (..., *places[2:], *(slice(None, None, step) for step in dilations[2:]))
    extent = ((kernel - 1) * dilations + 1)[2:]
    sliding = tuple(range(2, rank))
    view = view.padded(list(zip(before, after, strict=True)))
    windows = view.moved(lambda at: sliding_window_view(at, extent, sliding)[picked])
    result = apply(windows, own).reshaped(tuple(counts))
    return resized(images, result, {axis: shape[axis] for axis in axes}) if own and axes else result

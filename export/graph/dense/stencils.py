"""Sums and maxima along any axes of a view, as one window that slides over its image.

A stride inside a patch spreads out the places of all that follows, so it comes back as a dilation.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .images import Images
from .views import ZERO, IndexView, Indices, NoDenseFormError, compact

MAX_CHANNELS = 4096  # a strip of 16 x 1600 pixels then takes 400 MB
_MAX_WEIGHTS = 2**25
# A filter that slides along the bands becomes a matrix that is mostly zeros.
_SMALL, _MAX_WASTE = 2**21, 24
Attrs = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Taps:
    """A window along the lines or the samples."""

    index: Indices
    """Each element's tap."""
    step: int
    before: int
    """How far the first tap lies before the result."""
    result: Indices

    @property
    def count(self) -> int:
        return int(self.index.max()) + 1

    @property
    def after(self) -> int:
        return (self.count - 1) * self.step - self.before


def _taps(places: Indices, axes: tuple[int, ...], centre: int | None) -> _Taps:
    first = places.min(axes, keepdims=True)
    offsets = compact(places - first)
    if any(count > 1 and axis not in axes for axis, count in enumerate(offsets.shape)):
        raise NoDenseFormError("has a different window at each place")
    step = max(1, int(np.gcd.reduce(offsets.ravel())))
    extent = int(offsets.max())
    before = extent // 2
    if centre is not None and first.size == 1 and 0 <= centre - first.item() <= extent:
        before = centre - first.item()  # which saves a shift at the end
    return _Taps(offsets // step, step, before, first + before)


def _window(
    images: Images, view: IndexView, axes: tuple[int, ...], own: Attrs | None
) -> tuple[_Taps, _Taps, Attrs]:
    line, sample = images.centre or (None, None)
    down, across = _taps(view.line, axes, line), _taps(view.sample, axes, sample)
    attrs = {
        "kernel_shape": [down.count, across.count],
        "strides": [1, 1],
        "dilations": [down.step, across.step],
        "pads": [down.before, across.before, down.after, across.after],
    }
    if images.centre is None and attrs["kernel_shape"] != (own or {}).get("kernel_shape", [1, 1]):
        raise NoDenseFormError("mixes pixels in a way that is no convolution")
    return down, across, attrs | (own or {})


def _without(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if axis in axes else count for axis, count in enumerate(shape))


def weighted_sum(
    images: Images,
    view: IndexView,
    weight: NDArray[Any],
    axes: tuple[int, ...],
    own: Attrs | None = None,
) -> IndexView:
    """Add `(view * weight).sum(axes, keepdims=True)` as a convolution.

    `own` is the window of a layer that already slides over the whole image.
    """
    down, across, attrs = _window(images, view, axes, own)
    summed = [count if axis in axes else 1 for axis, count in enumerate(view.shape)]
    joint = np.broadcast_shapes(view.channel.shape, weight.shape, summed)
    results = _without(joint, axes)
    depth = images.shapes[view.image][0]
    count = math.prod(results)
    if count > MAX_CHANNELS or count * depth * down.count * across.count > _MAX_WEIGHTS:
        raise NoDenseFormError("would be too large as a convolution")
    channel = np.arange(count).reshape(results)
    kernel = np.zeros((count, depth + 1, down.count, across.count), np.float32)
    np.add.at(
        kernel, (np.broadcast_to(channel, joint), view.channel, down.index, across.index), weight
    )
    kernel, groups = _grouped(kernel[:, :ZERO])
    if kernel.size > max(_SMALL, _MAX_WASTE * math.prod(joint)):
        raise NoDenseFormError("would be mostly zeros as a convolution")
    parameters = map(images.network.constant, (kernel, np.zeros(count, np.float32)))
    image = images.add("Conv", count, view.image, *parameters, group=groups, **attrs)
    shape = _without(np.broadcast_shapes(view.shape, weight.shape), axes)
    return IndexView(image, shape, channel, down.result, across.result)


def _grouped(kernel: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """Return the kernel in as many groups as its zeros allow."""
    count, depth = kernel.shape[:2]
    used = np.asarray(kernel.any((2, 3)))
    common = math.gcd(count, depth)
    for groups in (n for n in range(common, 1, -1) if common % n == 0):
        blocks = (groups, count // groups, groups, depth // groups)
        own = np.arange(groups)
        if used.reshape(blocks)[own, :, own].sum() == used.sum():
            diagonal = kernel.reshape(*blocks, *kernel.shape[2:])[own, :, own]
            return diagonal.reshape(count, -1, *kernel.shape[2:]), groups
    return np.ascontiguousarray(kernel), 1


def largest(
    images: Images, view: IndexView, axes: tuple[int, ...], own: Attrs | None = None
) -> IndexView:
    """Add `view.max(axes, keepdims=True)` without padding: over channels, then over pixels."""
    down, across, attrs = _window(images, view, axes, own)
    varying = [
        sum(places.shape[axis] > 1 for places in (view.channel, down.index, across.index))
        for axis in axes
    ]
    if max(varying) > 1 or any(len(np.unique(t.index)) < t.count for t in (down, across)):
        raise NoDenseFormError("takes the largest of an uneven window")
    channel = np.where(view.channel == ZERO, view.channel.max(axes, keepdims=True), view.channel)
    results = _without(channel.shape, axes)
    count = math.prod(results)
    rivals = np.moveaxis(channel, axes, range(len(axes))).reshape(-1, count)
    image = _max(images, [images.select(view.image, each) for each in rivals])
    if own or (down.step, across.step) == (1, 1):
        if attrs["kernel_shape"] + attrs["strides"] != [1] * 4:
            image = images.add("MaxPool", count, image, **attrs)
    else:  # TensorRT cannot dilate a pool, and ONNX Runtime cannot pad a dilated one.
        for taps, (y, x) in (down, (1, 0)), (across, (0, 1)):
            offsets = range(-taps.before, taps.after + 1, taps.step)
            image = _max(images, [images.shift(image, y * at, x * at) for at in offsets])
    channel = np.arange(count).reshape(results)
    return IndexView(image, _without(view.shape, axes), channel, down.result, across.result)


def _max(images: Images, rivals: list[str]) -> str:
    return images.add("Max", images.shapes[rivals[0]][0], *rivals) if rivals[1:] else rivals[0]

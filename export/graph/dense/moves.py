"""Rules for operators that only rearrange elements."""

from dataclasses import replace

import numpy as np

from ..network import Node
from ..operators import END
from .images import Images
from .views import ZERO, IndexView, NoDenseFormError, compact, counting


def reshape(node: Node, images: Images) -> IndexView:
    """Pass the view on, since the caller gives every result its original shape."""
    return images.view(node.inputs[0])


def transpose(node: Node, images: Images) -> IndexView:
    return images.view(node.inputs[0]).moved(lambda at: at.transpose(node.attrs.get("perm")))


def expand(node: Node, images: Images) -> IndexView:
    shape = images.values[node.output].shape
    return images.view(node.inputs[0]).moved(lambda at: np.broadcast_to(at, shape))


def tile(node: Node, images: Images) -> IndexView:
    counts = images.setting(node, 1)
    repeated = np.flatnonzero(counts > 1).tolist()
    return _within_pixels(images, node, repeated).moved(lambda at: np.tile(at, counts))


def resize(node: Node, images: Images) -> IndexView:
    """Resize a whole image, wherever its lines and samples lie among the axes."""
    view, shape = images.view(node.inputs[0]), images.values[node.output].shape
    axes = None if images.centre else image_axes(images, view)
    changed = set(np.flatnonzero(np.not_equal(shape, view.shape)))
    if not axes or not changed <= set(axes) or "axes" in node.attrs:
        raise NoDenseFormError("has no form as a convolution")
    ratios = [shape[axis] / view.shape[axis] for axis in axes]
    if any(ratio % 1 for ratio in ratios):
        raise NoDenseFormError("does not enlarge by a whole factor")
    scales = images.network.constant([1, 1, *ratios], np.float32)
    image = images.add("Resize", images.shapes[view.image][0], view.image, "", scales, **node.attrs)
    return resized(images, replace(view, image=image), {axis: shape[axis] for axis in axes})


def gather(node: Node, images: Images) -> IndexView:
    chosen = images.setting(node, 1)
    axis = node.attrs.get("axis", 0)
    return _within_pixels(images, node, [axis]).moved(lambda at: at.take(chosen, axis))


def cut(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    starts, ends = images.setting(node, 1), images.setting(node, 2)
    axes = images.setting(node, 3, range(len(starts)))
    parts = [slice(0, END, 1)] * len(view.shape)
    for axis, *bounds in zip(
        axes, starts, ends, images.setting(node, 4, [1] * len(starts)), strict=True
    ):
        parts[axis] = slice(*map(int, bounds))
    across = [axis for axis in axes if view.is_spatial(axis)] if images.centre is None else []
    if across:
        grid = image_axes(images, view)
        if not grid or any(
            name not in images.network.constants for name in node.inputs[1:] if name
        ):
            raise NoDenseFormError("cuts the image")
        own = np.transpose(
            [(parts[axis].start, parts[axis].stop, parts[axis].step) for axis in grid]
        )
        settings = (images.network.constant(each, np.int64) for each in (*own[:2], [2, 3], own[2]))
        image = images.add("Slice", images.shapes[view.image][0], view.image, *settings)
        sizes = {axis: images.values[node.output].shape[axis] for axis in grid}
        view = resized(images, replace(view, image=image), sizes)
        parts = [slice(None) if axis in grid else part for axis, part in enumerate(parts)]
    return view.moved(lambda at: at[tuple(parts)])


def split(node: Node, images: Images) -> IndexView:
    """Take the part that is the node's first output. The caller makes each one first in turn."""
    axis = node.attrs.get("axis", 0)
    start = sum(images.values[name].shape[axis] for name in node.outputs[1:])
    chosen = start + np.arange(images.values[node.output].shape[axis])
    return _within_pixels(images, node, [axis]).moved(lambda at: at.take(chosen, axis))


def _within_pixels(images: Images, node: Node, axes: list[int]) -> IndexView:
    """Return the input's view. Refuse a cut across a whole image, which depends on its size."""
    view = images.view(node.inputs[0])
    if images.centre is None and any(map(view.is_spatial, axes)):
        raise NoDenseFormError("cuts the image")
    return view


def concat(node: Node, images: Images) -> IndexView:
    views = [images.view(name) for name in node.inputs]
    sources = list(dict.fromkeys(view.image for view in views))
    if len({images.shapes[source][1:] for source in sources}) > 1:
        raise NoDenseFormError("joins images of different sizes")
    starts = np.cumsum([0, *(images.shapes[source][0] for source in sources)])
    image = images.add("Concat", int(starts[-1]), *sources, axis=1) if sources[1:] else sources[0]
    for source, start, stop in zip(sources, starts, starts[1:], strict=False):
        images.parts[image, start, stop] = source
    parts = []
    for view in views:
        channel = np.where(
            view.channel == ZERO, ZERO, view.channel + starts[sources.index(view.image)]
        )
        parts.append([np.broadcast_to(at, view.shape) for at in (channel, view.line, view.sample)])
    places = [np.concatenate(each, node.attrs["axis"]) for each in zip(*parts, strict=True)]
    return IndexView(image, places[0].shape, *map(compact, places))


def pad(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    mode = node.attrs.get("mode", "constant")
    rank = len(view.shape)
    value = images.setting(node, 2, np.float32(0))
    margins = np.zeros((rank, 2), int)
    margins[list(images.setting(node, 3, range(rank)))] = images.setting(node, 1).reshape(2, -1).T
    if margins.min() < 0 or (
        images.centre is None and node.inputs[1] not in images.network.constants
    ):
        raise NoDenseFormError("cuts the image")
    if images.centre is None and (axes := image_axes(images, view)) and margins[list(axes)].any():
        around = np.concatenate([np.zeros((2, 2), int), margins[list(axes)]]).T.ravel()
        settings = images.network.constant(around, np.int64), images.network.constant(value)
        image = images.add("Pad", images.shapes[view.image][0], view.image, *settings, mode=mode)
        sizes = {axis: view.shape[axis] + int(margins[axis].sum()) for axis in axes}
        view = resized(images, replace(view, image=image), sizes)
        margins[list(axes)] = 0
    if mode != "constant":
        return view.moved(lambda at: np.pad(at, margins, mode)) if margins.any() else view
    if np.any(value) and margins.any():
        raise NoDenseFormError("pads with another value than 0")
    return view.padded([(before, after) for before, after in margins])


def image_axes(images: Images, view: IndexView) -> tuple[int, int] | None:
    """Return the two axes that are exactly the image's lines and samples, if there are such."""
    found = []
    for places, size in zip(view.places[1:], images.shapes[view.image][1:], strict=True):
        axis = int(np.argmax(places.shape))
        alone = sum(each.shape[axis] > 1 for each in view.places) == 1
        if not alone or not np.array_equal(places, counting(size, axis, places.ndim)):
            return None
        found.append(axis)
    return found[0], found[1]


def resized(images: Images, view: IndexView, sizes: dict[int, int]) -> IndexView:
    """Record that a new image has the lines and samples in `sizes`, by axis, and view it whole."""
    images.shapes[view.image] = images.shapes[view.image][0], *sizes.values()
    return spanning(view, sizes)


def spanning(view: IndexView, sizes: dict[int, int]) -> IndexView:
    line, sample = (counting(size, axis, len(view.shape)) for axis, size in sizes.items())
    shape = tuple(sizes.get(axis, count) for axis, count in enumerate(view.shape))
    return replace(view, shape=shape, line=line, sample=sample)

"""Recognises a view whose pixels lie on a finer or a coarser grid than its image's.

Exporters spell upsampling and the shuffles between pixels and channels with reshapes, tiles and
transposes, each in its own order. Where the elements end up is the same for all of them.
"""

from dataclasses import replace

import numpy as np

from ..operators import REPEAT
from .images import Images
from .moves import image_axes, resized
from .views import ZERO, IndexView, compact, counting


def regridded(images: Images, view: IndexView) -> IndexView:
    """Return an equal view of a new image with the view's own grid, or else `view` itself."""
    if (
        image_axes(images, view)
        or ZERO in view.channel
        or min(view.line.size, view.sample.size) < 2
    ):
        return view
    return _finer(images, view) or _coarser(images, view) or view


def _finer(images: Images, view: IndexView) -> IndexView | None:
    depth, *sizes = images.shapes[view.image]
    rank = len(view.shape)
    axes = [int(np.argmax(places.shape)) for places in view.places[1:]]
    factors = [view.shape[axis] // size for axis, size in zip(axes, sizes, strict=True)]
    for places, axis, factor, size in zip(view.places[1:], axes, factors, sizes, strict=True):
        if not factor or not np.array_equal(places, counting(factor * size, axis, rank) // factor):
            return None
    grid = {axis: view.shape[axis] for axis in axes}
    if all(view.channel.shape[axis] == 1 for axis in axes):
        scales = images.network.constant([1, 1, *factors], np.float32)
        image = images.add("Resize", depth, view.image, "", scales, **REPEAT)
        return resized(images, replace(view, image=image), grid)
    factor = factors[0]
    channel = np.broadcast_to(
        view.channel, [grid.get(k, n) for k, n in enumerate(view.channel.shape)]
    )
    channel = np.moveaxis(channel, axes, (0, 1))
    block = channel[:factor, :factor]
    repeated = np.tile(block, (*sizes, *[1] * (rank - 2)))
    if factor != factors[1] or not np.array_equal(repeated, channel):
        return None
    count = block[0, 0].size
    source = images.select(view.image, block)
    image = images.add("DepthToSpace", count, source, blocksize=factor, mode="DCR")
    order = np.moveaxis(np.arange(count).reshape(1, 1, *block.shape[2:]), (0, 1), axes)
    return resized(images, replace(view, image=image, channel=order), grid)


def _coarser(images: Images, view: IndexView) -> IndexView | None:
    depth, lines, samples = images.shapes[view.image]
    if len(view.shape) != 4:
        return None
    for axes in (2, 3), (1, 2):
        grid = {axis: view.shape[axis] for axis in axes}
        factor = lines // view.shape[axes[0]]
        if factor < 2 or (lines, samples) != tuple(factor * size for size in grid.values()):
            continue
        down, across = (
            compact(places - factor * counting(grid[axis], axis, 4))
            for places, axis in zip(view.places[1:], axes, strict=True)
        )
        channel = compact((down * factor + across) * depth + view.channel)
        is_within = all(each.min() >= 0 and each.max() < factor for each in (down, across))
        if is_within and all(channel.shape[axis] == 1 for axis in axes):
            image = images.add("SpaceToDepth", depth * factor**2, view.image, blocksize=factor)
            return resized(images, replace(view, image=image, channel=channel), grid)
    return None

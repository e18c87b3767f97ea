"""NMS, RoIAlign and the pasting of masks on the CPU: native where compiled, otherwise NumPy.

Boxes are `[n, 4]` of left, top, right and bottom in image pixels. The structures mirror
cpu/boxes/boxes.cpp.
"""

import ctypes
from collections.abc import Sequence
from ctypes import c_float, c_int32, c_void_p
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .gpu.reference import bin_averages
from .loader import load_library

Array = NDArray[Any]


class _Level(ctypes.Structure):
    _fields_ = (("values", c_void_p), ("height", c_int32), ("width", c_int32), ("scale", c_float))


class _Pooling(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("levels", "boxes", "image", "level")),
        *((name, c_int32) for name in ("count", "channels", "rows", "columns")),
        *((name, c_int32) for name in ("sampling_ratio", "aligned", "zero_point")),
    )


@dataclass(frozen=True, eq=False)
class Regions:
    """What to pool, and how."""

    boxes: Array
    image: Array
    level: Array
    scales: Sequence[float]
    """Of each level: cells per image pixel."""
    bins: tuple[int, int]
    """Down and across."""
    sampling_ratio: int
    """Samples along a bin's side; 0 adapts to the box."""
    aligned: bool
    """Whether a cell's centre is at its index plus a half (MMDetection; not torchvision)."""


def is_native() -> bool:
    return load_library("boxes") is not None


def _pointer(array: Array) -> c_void_p:
    return c_void_p(array.ctypes.data)


def nms(boxes: Array, scores: Array, groups: Array, threshold: float, limit: int) -> Array:
    """Return the best `limit` boxes' indices, less those a better one of their group overlaps."""
    order = np.argsort(-scores, kind="stable")
    boxes = np.ascontiguousarray(boxes[order], np.float32)
    groups = np.ascontiguousarray(groups[order], np.int32)
    limit = min(limit, len(order))
    if (library := load_library("boxes")) is None:
        return order[_plain_nms(boxes, groups, threshold, limit)]
    kept = np.empty(limit, np.int32)
    count = library.swath_nms(
        _pointer(boxes), _pointer(groups), len(boxes), c_float(threshold), limit, _pointer(kept)
    )
    return order[kept[:count]]


def _plain_nms(boxes: Array, groups: Array, threshold: float, limit: int) -> list[int]:
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
    rest = np.arange(len(boxes))
    kept: list[int] = []
    while len(rest) and len(kept) < limit:
        best, rest = rest[0], rest[1:]
        kept.append(best)
        low = np.maximum(boxes[best, :2], boxes[rest, :2])
        shared = (np.minimum(boxes[best, 2:], boxes[rest, 2:]) - low).clip(0).prod(1)
        close = shared > np.float32(threshold) * (areas[best] + areas[rest] - shared)
        rest = rest[~(close & (groups[rest] == groups[best]))]
    return kept


def roi_align(levels: Sequence[Array], regions: Regions, zero_point: int = 0) -> Array:
    """Pool levels `[images, H, W, C]` into `[n, *bins, C]`, in float32 or in uint8."""
    levels = [np.ascontiguousarray(level) for level in levels]
    bins = regions.bins
    out = np.empty((len(regions.boxes), *bins, levels[0].shape[3]), levels[0].dtype)
    if is_native():
        kernel = "uint8" if out.dtype == np.uint8 else "float"
        _call(f"swath_roi_align_{kernel}", levels, regions, zero_point, out)
        return out
    settings = regions.sampling_ratio, regions.aligned
    for index, (box, level) in enumerate(zip(regions.boxes, regions.level, strict=True)):
        values = levels[level][regions.image[index]]
        left, top, right, bottom = box * regions.scales[level] - 0.5 * regions.aligned
        down = bin_averages(top, bottom, bins[0], values.shape[0], *settings)
        across = bin_averages(left, right, bins[1], values.shape[1], *settings)
        rows = down.any(0)
        columns = across.any(0)
        patch = values[np.ix_(rows, columns)].astype(np.float32) - zero_point
        pooled = across[:, columns] @ np.tensordot(down[:, rows], patch, 1)
        out[index] = pooled + zero_point + 0.5 if out.dtype == np.uint8 else pooled
    return out


def resize(image: Array, size: tuple[int, int]) -> Array:
    """Resize bilinearly with no antialiasing, as detectors are trained."""
    if image.shape[:2] == size:
        return image
    box = np.array([[0, 0, image.shape[1], image.shape[0]]], np.float32)
    first = np.zeros(1, int)
    # One box over the whole image, with one sample to a bin.
    whole = Regions(box, first, first, scales=(1,), bins=size, sampling_ratio=1, aligned=True)
    resized: Array = roi_align([image[None]], whole)[0]
    return resized


def stretch(
    masks: Array, sizes: Array, downs: Array, acrosses: Array, threshold: float
) -> list[Array]:
    """Resize each square mask bilinearly to its row of `sizes`, and cut it at `threshold`.

    `downs` and `acrosses` hold, for one patch after another, the place in the mask of each line
    and each sample. A mask's first cell is at 0, and beyond its cells it fades to nothing.
    """
    masks, downs, acrosses = (np.ascontiguousarray(a, np.float32) for a in (masks, downs, acrosses))
    sizes = np.ascontiguousarray(sizes, np.int32).reshape(len(masks), 2)
    side = masks.shape[1]
    if sizes.sum(0).tolist() != [len(downs), len(acrosses)] or sizes.min(initial=0) < 0:
        raise ValueError("the patches' sizes do not add up to their places")
    if masks.shape[1:] != (side, side):
        raise ValueError("the masks are not square")
    library: Any = load_library("boxes")
    if not hasattr(library, "swath_paste"):
        down, across = (
            np.split(np.maximum(1 - np.abs(places[:, None] - np.arange(side, dtype="f4")), 0), ends)
            for places, ends in zip((downs, acrosses), sizes.cumsum(0).T, strict=True)
        )
        return [down[k] @ mask @ across[k].T >= threshold for k, mask in enumerate(masks)]
    areas = sizes.prod(1, np.int64)
    out = np.empty(areas.sum(), bool)
    places = map(_pointer, (sizes, downs, acrosses))
    library.swath_paste(
        _pointer(masks), len(masks), side, *places, c_float(threshold), _pointer(out)
    )
    spans = zip(areas.cumsum().tolist(), sizes.tolist(), strict=True)
    # Copies, so that one object which is kept does not keep them all.
    return [out[end - y * x : end].reshape(y, x).copy() for end, (y, x) in spans]


def add_roi_gradient(levels: Sequence[Array], regions: Regions, gradient: Array) -> None:
    """Add to float32 `levels` the gradient that flows back through `roi_align`. Native only."""
    shape = len(regions.boxes), *regions.bins, levels[0].shape[3]
    gradient = np.ascontiguousarray(gradient, levels[0].dtype).reshape(shape)
    _call("swath_roi_align_backward", levels, regions, 0, gradient)


def _call(
    name: str, levels: Sequence[Array], regions: Regions, zero_point: int, pooled: Array
) -> None:
    boxes = np.ascontiguousarray(regions.boxes, np.float32).reshape(len(pooled), 4)
    image, level = (np.ascontiguousarray(a, np.int32) for a in (regions.image, regions.level))
    dtype = np.dtype("uint8" if name.endswith("uint8") else "float32")
    wanted = dtype, len(levels[0]), pooled.shape[3]
    if any((a.dtype, len(a), a.shape[3]) != wanted or not a.flags.c_contiguous for a in levels):
        raise ValueError("levels must be contiguous float32 or uint8, and differ only in size")
    for indices, count in (image, len(levels[0])), (level, len(levels)):
        if indices.shape != (len(boxes),) or ((indices < 0) | (indices >= count)).any():
            raise ValueError("a box's image or level is missing or out of range")
    pairs = zip(levels, regions.scales, strict=True)
    table = (_Level * len(levels))(*(_Level(a.ctypes.data, *a.shape[1:3], s) for a, s in pairs))
    pooling = _Pooling(
        levels=ctypes.addressof(table),
        boxes=boxes.ctypes.data,
        image=image.ctypes.data,
        level=level.ctypes.data,
        count=len(boxes),
        channels=pooled.shape[3],
        rows=regions.bins[0],
        columns=regions.bins[1],
        sampling_ratio=regions.sampling_ratio,
        aligned=regions.aligned,
        zero_point=zero_point,
    )
    getattr(load_library("boxes"), name)(ctypes.byref(pooling), _pointer(pooled))

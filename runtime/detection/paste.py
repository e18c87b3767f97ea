"""From a network's boxes and small masks to objects in an image's own pixels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...cpp_ext.boxes import stretch
from ...formats.annotations.instances import Instance
from ...formats.annotations.rle import Runs
from ...formats.model.detector import Rules
from ...formats.normalisation import Floats


class BoxesAndMasks(NamedTuple):
    """What a detector found, in the pixels of the network's input."""

    boxes: Floats
    scores: Floats
    labels: Runs
    masks: Floats
    """Probabilities `[n, side, side]` over each box. With a side of 0, each box is filled.
    SOLO's cover the whole padded input."""


def without_masks(boxes: Floats, scores: Floats, labels: Runs) -> BoxesAndMasks:
    return BoxesAndMasks(boxes, scores, labels, np.zeros((len(boxes), 0, 0), np.float32))


def paste_boxes(
    found: BoxesAndMasks,
    seen: tuple[int, int],
    size: tuple[int, int],
    rules: Rules,
    categories: Mapping[int, str],
) -> list[Instance]:
    """Stretch each mask over its box, in an image of `size` that was resized to `seen`."""
    ratios = np.array(size[::-1] * 2, np.float32) / np.array(seen[::-1] * 2, np.float32)
    boxes = np.multiply(found.boxes, ratios, dtype=np.float32)
    side = found.masks.shape[1]
    named = list(categories.items())
    if not side:
        each = zip(boxes.tolist(), found.scores.tolist(), found.labels.tolist(), strict=True)
        return [_filled(box, score, named[label], size) for box, score, label in each]
    lefts, widths, acrosses = _spread(boxes[:, 0], boxes[:, 2], side, size[1], rules)
    tops, heights, downs = _spread(boxes[:, 1], boxes[:, 3], side, size[0], rules)
    sizes = np.column_stack([heights, widths])
    masks = stretch(found.masks, sizes, downs, acrosses, rules.mask_threshold)
    rows = (each.tolist() for each in (boxes, found.scores, found.labels, tops, lefts))
    return [
        Instance(named[label][0], score, tuple(box), patch, top, left, name=named[label][1])
        for patch, box, score, label, top, left in zip(masks, *rows, strict=True)
    ]


def _filled(box: Any, score: float, category: tuple[int, str], size: tuple[int, int]) -> Instance:
    """Make an object of the pixels whose centres lie in the box, and of at least one."""
    left, top, right, bottom = (math.ceil(edge - 0.5) for edge in box)
    top, left = min(top, size[0] - 1), min(left, size[1] - 1)
    mask = np.ones((max(bottom - top, 1), max(right - left, 1)), bool)
    return Instance(category[0], score, tuple(box), mask, top, left, name=category[1])


def _spread(
    low: Floats, high: Floats, side: int, size: int, rules: Rules
) -> tuple[Any, Any, Floats]:
    """Return, on one axis, each box's first pixel, pixel count and their places in its mask."""
    start, stop, frame = low, high, 0
    if rules.style == "torchvision":
        # It frames the mask with a blank cell, and stretches that over whole pixels.
        half, middle = (high - low) * np.float32(0.5 * (side + 2) / side), (high + low) / 2
        start = np.trunc(middle - half)
        stop = np.trunc(middle + half) + 1
        frame = 1
    first = np.maximum(np.floor(start), 0).astype(int)
    counts = np.maximum(np.minimum(np.ceil(stop), size).astype(int) - first, 0)
    steps = (side + 2 * frame) / np.maximum(stop - start, 1e-6)
    ends = counts.cumsum()
    pixels = np.arange(counts.sum()) + (first + counts - ends).repeat(counts)
    places = (pixels.astype(np.float32) + (0.5 - start).repeat(counts)) * steps.repeat(counts)
    return first, counts, places - (0.5 + frame)

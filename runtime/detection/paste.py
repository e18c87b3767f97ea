"""From a network's boxes and small masks to objects in an image's own pixels."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...formats.detector import Rules
from ...formats.instances import Instance
from ...formats.normalisation import Floats
from ...formats.rle import Runs


class Found(NamedTuple):
    """In the pixels of the network's input."""

    boxes: Floats
    scores: Floats
    labels: Runs
    masks: Floats
    """Probabilities `[n, side, side]` over each box."""


def paste(
    found: Found,
    seen: tuple[int, int],
    size: tuple[int, int],
    rules: Rules,
    categories: Mapping[int, str],
) -> list[Instance]:
    """The image has `size` lines and samples, and the network saw it resized to `seen`."""
    ratios = np.array(size[::-1] * 2, np.float32) / np.array(seen[::-1] * 2, np.float32)
    named, objects = list(categories.items()), []
    for box, score, label, mask in zip(found.boxes * ratios, *found[1:], strict=True):
        left, across = _spread(box[0], box[2], len(mask), size[1], rules)
        top, down = _spread(box[1], box[3], len(mask), size[0], rules)
        patch = down @ mask @ across.T >= rules.mask_threshold
        (key, name), (x1, y1, x2, y2) = named[label], box.tolist()
        objects.append(Instance(key, float(score), (x1, y1, x2, y2), patch, top, left, 0, name))
    return objects


def _spread(
    low: np.float32, high: np.float32, side: int, size: int, rules: Rules
) -> tuple[int, Floats]:
    """Along one axis: the first pixel, and each pixel's bilinear share of each cell of the mask."""
    start, stop, frame = float(low), float(high), 0
    if rules.style == "torchvision":
        # It frames the mask with a blank cell, and stretches that over whole pixels.
        half, middle = (high - low) * np.float32(0.5 * (side + 2) / side), (high + low) / 2
        start, stop, frame = int(middle - half), int(middle + half) + 1, 1
    first, end = max(math.floor(start), 0), min(math.ceil(stop), size)
    step = (side + 2 * frame) / max(stop - start, 1e-6)
    places = (np.arange(first, end, dtype=np.float32) + (0.5 - start)) * step - (0.5 + frame)
    shares: Floats = np.maximum(1 - np.abs(places[:, None] - np.arange(side, dtype=np.float32)), 0)
    return first, shares

"""An image with its objects drawn on it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...formats.annotations.instances import DRAWN_SCORE, Instance
from ...formats.annotations.palette import class_colours
from ...formats.errors import require
from ...formats.text.printable import printable
from .pieces import extent
from .stages import Array

_OPACITY = 0.4
_CROSS = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], np.uint8)


def _stretched(planes: Array) -> Array:
    sample = planes[::4, ::4].reshape(-1, 3)
    sample = sample[np.isfinite(sample).all(1)]
    low, high = np.percentile(sample, [1, 99], 0) if len(sample) else (0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        scaled: Array = np.nan_to_num((planes - low) / np.maximum(high - low, 1e-30) * 255)
    return scaled.clip(0, 255)


def draw(planes: Array, objects: Sequence[Instance], categories: Mapping[int, str]) -> bytes:
    """Draw objects on RGB `[lines, samples, 3]` as a PNG. Anything but bytes is stretched."""
    cv2 = require("cv2", "detect", "pictures")
    pixels = np.array(planes if planes.dtype == np.uint8 else _stretched(planes), "u1", order="C")
    colours = dict(zip(categories, class_colours(len(categories) + 1)[2:].tolist(), strict=True))
    shown = sorted((each for each in objects if each.score >= DRAWN_SCORE), key=lambda o: o.score)

    def write(text: str, left: float, baseline: float, colour: Sequence[int]) -> None:
        text = printable(text, instead="")
        font = cv2.FONT_HERSHEY_SIMPLEX
        for shift, ink in (1, (0, 0, 0)), (0, colour):
            place = int(left) + shift, int(max(baseline, 10)) + shift
            cv2.putText(pixels, text, place, font, 0.4, ink, 1, cv2.LINE_AA)

    for each in (each for each in shown if each.area):
        left, top, right, bottom = extent(each)
        part = pixels[top:bottom, left:right]
        mask = each.mask.astype(np.uint8, order="C")
        inner = cv2.erode(mask, _CROSS, borderValue=0)
        share = (mask - inner * (1 - _OPACITY))[..., None]
        part[:] = part * (1 - share) + share * colours[each.category_id]
    for each in shown:
        if each.box[2] - each.box[0] >= 24:  # on anything narrower, the words would hide it
            write(f"{each.score:.2f}", each.box[0], each.box[1] - 3, (255, 255, 255))
    for row, key in enumerate(sorted({each.category_id for each in shown}), 1):
        write(categories[key], 3, 12 * row, colours[key])
    return bytes(cv2.imencode(".png", cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR))[1])

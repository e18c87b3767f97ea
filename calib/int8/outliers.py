"""Keeps hot and saturated values out of calibration, where one would spend all 256 levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats

_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 24)] + [2**31, 2**32]


@dataclass(frozen=True, eq=False)
class SceneRange:
    """Per band, the range of what is at least two samples wide and is not saturated.

    A push-broom camera's hot element is one sample wide, though it may be hot on every line. A
    small bright object is wider, so it stays in the range however rare it is.
    """

    low: Floats
    high: Floats

    @staticmethod
    def of(images: Sequence[Floats]) -> "SceneRange":
        """Measure `[lines, samples, bands]` images. A band with no usable value gets NaN."""
        smooth = [_across_track_median(image).reshape(-1, image.shape[2]) for image in images]
        low = np.fmin.reduce([np.fmin.reduce(each) for each in smooth])
        return SceneRange(low, np.fmax.reduce([np.fmax.reduce(each) for each in smooth]))

    def repair(self, image: Floats) -> tuple[Floats, int]:
        """Replace each value that lies further outside the range than the range is wide by that of
        its neighbours. Return the image and how many pixels changed."""
        if not self._far_outside(image).any():
            return image, 0
        own = SceneRange.of([image])
        both = SceneRange(np.fmin(self.low, own.low), np.fmax(self.high, own.high))
        outliers = both._far_outside(image)
        beside = _across_track_median(image)
        beside = np.where(np.isnan(beside), (both.low + both.high) / 2, beside)
        return np.where(outliers, beside, image), int(outliers.any(-1).sum())

    def _far_outside(self, image: Floats) -> NDArray[np.bool_]:
        # Over a dark, even scene the range is only noise, and twice the brightest is no outlier.
        margin = np.maximum(self.high - self.low, np.abs(self.high))
        far: NDArray[np.bool_] = (image > self.high + margin) | (image < self.low - margin)
        return far


def _across_track_median(image: Floats) -> Floats:
    """Return the median of each value and its two neighbours; NaN at a sensor's full scale."""
    wide = np.pad(image, [(0, 0), (1, 1), (0, 0)], mode="reflect")
    left, right = wide[:, :-2], wide[:, 2:]
    # At the sides both neighbours are one sample, which may be the hot one: take the next too.
    if image.shape[1] > 2:
        left = left.copy()
        right = right.copy()
        left[:, 0], right[:, -1] = image[:, 2], image[:, -3]
    median: Floats = np.clip(image, np.minimum(left, right), np.maximum(left, right))
    if (peak := median.max()) in _FULL_SCALES:
        median[median == peak] = np.nan
    return median

"""Other light for training: each piece of a crop as another sky and camera would give it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...calib.light.describing import dark_level
from ...formats.normalisation import Floats
from ...formats.text.values import Values
from ...runtime.light.changes import BandAxis, Change
from .scene import TrainingScene, pooled_sample

GAIN, TILT, CURVE = 0.42, 0.18, 0.02
"""The most that the logarithm of the gain and the tilt change, and the deviation of the curve."""
GRADIENT = 0.1
"""The most that the gain changes from the middle of a crop to its side."""
SHIFT_NM, SHIFT_BANDS = 2.5, 0.25
"""The most that the bands move, where their wavelengths are known and where they are not."""
SHADOWED = 0.25
"""The share of the crops that a shadow's edge crosses."""
MIN_STEPS = 100
"""A shorter run has all it can do to learn the classes in one light."""
_PIXELS = 2000


@dataclass(frozen=True, eq=False)
class Relighting:
    axis: BandAxis
    dark: tuple[float, float]
    """The least and the most that a pixel without light may read."""
    pixels: Floats
    """`[n, bands]`: a sample of the scene."""

    @staticmethod
    def of(scenes: Sequence[TrainingScene], wavelengths_nm: Sequence[float] | None) -> "Relighting":
        pixels = pooled_sample(scenes, _PIXELS).values[0].astype(np.float32)
        present = np.isfinite(pixels).all(axis=0) & (np.ptp(np.nan_to_num(pixels), axis=0) > 0)
        dark, darkest = dark_level(pixels[:, present]) if present.any() else (0.0, 0.0)
        axis = BandAxis(pixels.shape[1], wavelengths_nm)
        return Relighting(axis, (dark, max(dark, darkest)), np.nan_to_num(pixels))

    @cached_property
    def mean(self) -> Floats:
        return np.asarray(self.pixels.mean(axis=0))

    @property
    def max_shift(self) -> float:
        return SHIFT_NM if self.axis.unit == "nm" else SHIFT_BANDS

    def effects(self) -> Values:
        """Return `[n, bands]`, whose products sum to the covariance that other light adds.

        A gain only stretches the differences between spectra, so it counts for their mean alone,
        and for the doubt about the dark level.
        """
        dark = self.dark[0]
        changes = [Change(tilt=TILT), *(Change(shift=sign * self.max_shift) for sign in (-1, 1))]
        changed = [each.apply(self.pixels, self.axis, dark) - self.pixels for each in changes]
        of_gain = GAIN * np.array(
            [self.mean - np.mean(self.dark), 0 * self.mean + np.ptp(self.dark) / 3]
        )
        of_others = np.concatenate(changed) / len(self.pixels) ** 0.5
        return np.asarray(np.concatenate([of_gain, of_others]) / 2)

    def apply(self, values: Floats, piece: NDArray[np.intp], random: np.random.Generator) -> Floats:
        """Relight `values[H, W, bands]`, each `piece[H, W]` in its own way. NaN stays NaN."""
        count = int(piece.max()) + 1
        missing = np.isnan(values)
        values = np.where(missing, self.mean, values) if missing.any() else values
        dark = np.float32(random.uniform(*self.dark))
        light = self._shifted(values, piece, random) - dark
        shapes = np.array([Change(tilt=1).gains(self.axis), Change(curve=1).gains(self.axis)]) - 1
        amounts = np.c_[random.uniform(-TILT, TILT, count), random.normal(0, CURVE, count)]
        levels = np.exp(random.uniform(-GAIN, GAIN, (count, 1)))
        gains = (levels * (1 + amounts @ shapes)).astype(np.float32)
        # The dimmest sky and a shadow together would widen the range more than it is worth.
        shaded = gains / np.sqrt(levels) * Change(shadow=1).gains(self.axis)
        across = np.linspace(-1, 1, piece.shape[1])
        light *= np.r_[gains, shaded.astype(np.float32)][
            piece + count * _shadow(piece.shape, random)
        ]
        light *= (1 + random.uniform(-GRADIENT, GRADIENT) * across).astype(np.float32)[:, None]
        light += dark
        light[missing] = np.nan
        return light

    def _shifted(
        self, values: Floats, piece: NDArray[np.intp], random: np.random.Generator
    ) -> Floats:
        """Move each piece's bands part of the way to one shift, which the whole crop shares."""
        resampling = self.axis.resampling(self.max_shift * random.choice((-1, 1)))
        moved: Floats = values @ (resampling - np.eye(len(resampling))).T.astype(np.float32)
        moved *= random.random(int(piece.max()) + 1, np.float32)[piece][..., None]
        moved += values
        return moved


def _shadow(shape: tuple[int, ...], random: np.random.Generator) -> NDArray[np.bool_]:
    """Draw the side of a straight edge that lies in shadow, or no shadow at all."""
    is_cast, angle, reach = random.random(3)
    lines, samples = np.indices(shape) / np.reshape(shape, (2, 1, 1)) - 0.5
    side = np.cos(2 * np.pi * angle) * lines + np.sin(2 * np.pi * angle) * samples
    return np.asarray((side > reach - 0.5) & (is_cast < SHADOWED))

"""Changes of light and of the wavelength grid, as export, training and the estimator see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats
from ...formats.text.values import Values

_SHADOW = 0.45, 0.15  # the share of the light that is left, and what the sky adds in the blue


class BandAxis:
    """Where the bands lie. Without wavelengths they are taken as evenly spaced, one unit apart."""

    def __init__(self, bands: int, wavelengths_nm: Sequence[float] | None) -> None:
        known = wavelengths_nm is not None and np.ptp(wavelengths_nm) > 0
        places = np.array(wavelengths_nm if known else range(bands), float)
        self.unit = "nm" if known else "bands"
        self.position: Values = 2 * (places - places.min()) / (np.ptp(places) or 1) - 1
        """From -1 at the shortest wavelength to 1 at the longest."""
        steps = np.abs(np.diff(places))
        self.spacing = float(np.median(steps[steps > 0])) if bands > 1 else 1.0
        # Where two spectrometers overlap, neighbours in wavelength lie apart in the camera.
        self._along = np.r_[0, np.cumsum(np.maximum(steps, self.spacing / 2))]
        self._direction = -1 if places[-1] < places[0] else 1

    @property
    def sky(self) -> Values:
        """The shape of scattered light: 1 at the shortest wavelength, and soon nothing."""
        return np.exp(-4 * (self.position + 1))

    def resampling(self, shift: float) -> Values:
        """Return the matrix that gives a spectrum as bands `shift` longer would see it."""
        bands = np.arange(len(self._along))
        wanted = np.interp(self._along + self._direction * shift, self._along, bands)
        return np.asarray(np.maximum(1 - np.abs(wanted[:, None] - bands), 0))


@dataclass(frozen=True)
class Change:
    """Other light and another grid. `Tolerance` gives the units, but `gain` is a factor here."""

    gain: float = 1
    tilt: float = 0
    curve: float = 0
    shift: float = 0
    shadow: float = 0
    """From 0 in the sun to 1 in a cast shadow."""

    def gains(self, axis: BandAxis) -> Values:
        """Return the factor on each band."""
        bend = axis.position**2 - np.mean(axis.position**2)
        shade = _SHADOW[0] + _SHADOW[1] * axis.sky
        shape = 1 + self.tilt * axis.position + self.curve * bend / (bend.std() or 1)
        return np.asarray(self.gain * shape * shade**self.shadow)

    def apply(self, values: NDArray[Any], axis: BandAxis, dark: float) -> Floats:
        """Change `values`, whose last axis is the bands. Light does not scale the `dark` level."""
        values = values.astype(np.float32)
        if self.shift:
            values = values @ axis.resampling(self.shift).T.astype(np.float32)
        gains = self.gains(axis)
        changed: Floats = values * gains.astype(np.float32) + np.float32(dark * (1 - gains))
        return changed

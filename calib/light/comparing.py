"""Tells whether data for calibration or training is in the light that a network knows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.spectra import KnownSpectra
from ...formats.run.light import Light
from ...runtime.light.changes import BandAxis
from ...runtime.light.estimator import MIN_GROUPS, MIN_PIXELS, Estimator
from ...runtime.light.harm import difference_of, in_words
from ...runtime.light.watch import harm_left

PIXELS = 1000
"""Enough for a comparison."""


@dataclass(frozen=True, eq=False)
class OtherLight:
    light: Light
    is_harmful: bool
    cause: str
    """For a message about the data."""


def other_light_in(
    pixels: NDArray[Any], spectra: KnownSpectra, axis: BandAxis
) -> OtherLight | None:
    """Return how the light on `pixels[n, bands]` differs, unless other ground could feign that."""
    if len(spectra.scatter) < MIN_GROUPS or len(pixels) < MIN_PIXELS:
        return None
    some = np.nan_to_num(np.random.default_rng(0).choice(pixels, PIXELS).astype(np.float64))
    estimator, unchanged = Estimator(spectra, axis), Light.unchanged(some.shape[1])
    estimate = estimator.estimate(some, unchanged)
    if not (harm := harm_left(estimator, estimate, unchanged)):
        return None
    words = in_words(difference_of(estimate.light.gain, spectra, axis), spectra, axis)
    cause = f"its light is not the one that the network was trained in: {words}"
    return OtherLight(estimate.light, harm >= 1, cause)

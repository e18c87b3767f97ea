"""What ingest is asked to do, in the form that the native and the NumPy kernel share."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...formats.model.encoding import Encoding
from ...formats.normalisation import Floats
from ...formats.sensor.profile import SensorProfile


@dataclass(frozen=True, eq=False)
class IngestPlan:
    """The per-band arrays are over output bands, in the model's units before normalisation."""

    samples: int
    dtype: np.dtype[Any]
    encoding: Encoding
    low: Floats
    high: Floats
    """A pixel with a band outside `low`..`high`, after the encoding's clip, has drifted."""
    fill: Floats
    """Stands in for a missing value."""
    profile: SensorProfile | None = None
    ignore_value: float | None = None
    """Marks a missing value, as NaN and infinity do. 0 counts only when every band holds it."""
    saturation: float | None = None
    optional_bands: tuple[int, ...] = ()
    """Without a profile: bands whose missing values are filled and leave the pixel valid."""

    @property
    def bands(self) -> int:
        return len(self.fill)

    @property
    def raw_bands(self) -> int:
        return self.profile.bands if self.profile else self.bands

    @property
    def required(self) -> NDArray[np.bool_]:
        return ~np.isin(np.arange(self.bands), () if self.profile else self.optional_bands)


class Counts(NamedTuple):
    """Pixels. One that is no data is neither saturated nor drifted."""

    no_data: int
    saturated: int
    drifted: int


class Ingest(Protocol):
    """Not thread-safe: it owns scratch buffers."""

    name: str
    plan: IngestPlan

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        """Fill `encoded[n, samples, bands]`, `valid[n, samples]` from `raw[n, bands, samples]`.

        A pixel that is not valid is left holding finite values of no meaning.
        """


class Repairs(NamedTuple):
    """Bad pixels in bands that are used, with the nearest good one on each side in that band."""

    band: NDArray[np.intp]
    sample: NDArray[np.intp]
    sides: NDArray[np.intp]
    """`[n, 2]` samples. At the edge of the slit both are the same."""
    first_share: Floats


def find_repairs(profile: SensorProfile) -> Repairs:
    good = profile.gain != 0
    band, sample = np.nonzero(~good & profile.weights.any(axis=0).reshape(-1, 1))
    sides = np.empty((len(band), 2), np.intp)
    for index in np.unique(band):
        here = band == index
        columns = np.flatnonzero(good[index])
        after = np.searchsorted(columns, sample[here])
        sides[here] = columns[np.clip(after[:, None] + (-1, 0), 0, len(columns) - 1)]
    span = sides[:, 1] - sides[:, 0]
    share = np.where(span > 0, (sides[:, 1] - sample) / np.maximum(span, 1), 1)
    return Repairs(band, sample, sides, share.astype(np.float32))


def as_float32(value: float | None) -> np.float32:
    """Round a raw level as the kernels do. None becomes NaN, which nothing equals or exceeds."""
    with np.errstate(over="ignore"):
        return np.float32(np.nan if value is None else value)

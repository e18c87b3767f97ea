"""The form in which a graph takes its input: the contract between ingest and inference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..normalisation import Floats


@dataclass(frozen=True, eq=False)
class Encoding:
    """Normalisation and input quantisation in one: `clip(value) * gain + offset`, per band.

    For `uint8` and `int8` the result is rounded half to even and saturated.
    """

    dtype: np.dtype[Any]
    clip: tuple[float, float]
    gain: Floats
    offset: Floats

    def apply(self, values: NDArray[Any]) -> NDArray[Any]:
        """Encode an array whose last axis is the bands."""
        scaled = np.clip(values.astype(np.float32), *self.clip) * self.gain + self.offset
        if self.dtype.kind != "f":
            limits = np.iinfo(self.dtype)
            scaled = np.clip(np.rint(scaled), limits.min, limits.max)
        encoded: NDArray[Any] = scaled.astype(self.dtype)
        return encoded


def unchanged_encoding(bands: int) -> Encoding:
    """Return the encoding that gives the values as they are, in float32."""
    ones = np.ones(bands, np.float32)
    return Encoding(ones.dtype, (-np.inf, np.inf), ones, 0 * ones)

"""A spectrum as its file gives it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_BYTES = 4 << 20


@dataclass(frozen=True, eq=False)
class SpectrumReading:
    wavelengths: NDArray[np.float64]
    values: NDArray[np.float64]
    """NaN for a channel that has none."""
    wavelength_units: str = ""
    divisor: float | None = None
    """100 for percentages and 1 for fractions or radiance, where the file says which."""
    reflectance: bool = False
    """Whether the file says that the values are a ratio."""

"""How strange each pixel is: its Mahalanobis distance from the nearest known cluster, as a byte."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.ingest.distances import Distances
from ...formats.model.encoding import Encoding
from ...formats.model.spectra import KnownSpectra

EDGE = 128
"""The level that one in a hundred of the known pixels exceeds."""
STEPS = 32
"""Levels for each doubling of the distance."""


class Novelty:
    """It reads the network's own input, so it sees what the network sees."""

    def __init__(self, spectra: KnownSpectra, encoding: Encoding) -> None:
        averaging = spectra.averaging()
        steps = averaging / encoding.gain
        covariance = spectra.scatter @ spectra.scatter.T
        if encoding.dtype.kind != "f":
            covariance = covariance + steps @ steps.T / 12  # what rounding adds
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        middle = spectra.centres.mean(axis=0)
        centres = (spectra.centres - middle) @ whitening.T
        is_used = spectra.groups >= 0
        encoded = np.asarray(
            np.where(is_used, middle[spectra.groups], 0) * encoding.gain + encoding.offset, float
        )
        self._distances = Distances(encoded, np.tril(whitening) @ steps, centres, encoding.dtype)
        self._level_of_one = np.float32(EDGE + 0.5 - STEPS / 2 * np.log2(spectra.edge))

    def __call__(
        self, encoded: NDArray[Any], valid: NDArray[np.bool_], out: NDArray[np.uint8]
    ) -> None:
        """Fill `out[n, samples]` with 1 to 255, or 0 for no data, from the encoded lines."""
        squares = self._distances(encoded.reshape(-1, encoded.shape[-1]))
        levels = np.log2(np.maximum(squares, 1e-6)) * (STEPS / 2) + self._level_of_one
        out[:] = np.fmin(np.maximum(levels, 1), 255).reshape(out.shape) * valid

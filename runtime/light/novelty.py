"""How strange each pixel is: its Mahalanobis distance from the nearest known cluster, as a byte."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.encoding import Encoding
from ...formats.model.spectra import KnownSpectra
from .clusters import product

EDGE = 128
"""The level that one in a hundred of the known pixels exceeds."""
STEPS = 32
"""Levels for each doubling of the distance."""
_CHUNK = 2048  # pixels, whose floats stay in the cache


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
        # The axes are turned so that the centres lie within the first few.
        turning = np.linalg.svd(centres)[2]
        self._span = min(centres.shape)
        centres = (centres @ turning.T)[:, : self._span]
        self._weights = np.ascontiguousarray((turning @ whitening @ steps).T, np.float32)
        is_used = spectra.groups >= 0
        encoded = np.where(is_used, middle[spectra.groups], 0) * encoding.gain + encoding.offset
        self._middle = np.tile(encoded.astype(np.float32), (_CHUNK, 1))
        self._centres = (-2 * centres).astype(np.float32)
        self._lengths = np.square(centres).sum(axis=1, keepdims=True).astype(np.float32)
        self._level_of_one = EDGE + 0.5 - STEPS / 2 * np.log2(spectra.edge)
        self._floats = np.empty_like(self._middle)

    def __call__(
        self, encoded: NDArray[Any], valid: NDArray[np.bool_], out: NDArray[np.uint8]
    ) -> None:
        """Fill `out[n, samples]` with 1 to 255, or 0 for no data, from the encoded lines."""
        pixels = encoded.reshape(-1, encoded.shape[-1])
        squares = np.empty(len(pixels), np.float32)
        with np.errstate(all="ignore"):
            for start in range(0, len(pixels), _CHUNK):
                part = slice(start, start + _CHUNK)
                squares[part] = self._squares(pixels[part])
            levels = np.log2(np.maximum(squares, 1e-6)) * (STEPS / 2) + self._level_of_one
        out[:] = np.fmin(np.maximum(levels, 1), 255).reshape(out.shape) * valid

    def _squares(self, pixels: NDArray[Any]) -> NDArray[np.float32]:
        floats = self._floats[: len(pixels)]
        np.copyto(floats, pixels)
        floats -= self._middle[: len(pixels)]
        whitened = product(floats, self._weights)
        apart = product(whitened[:, : self._span], self._centres.T).T + self._lengths
        return np.asarray(np.einsum("ij,ij->i", whitened, whitened) + apart.min(axis=0))

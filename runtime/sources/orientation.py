"""Frames that arrive transposed or mirrored, turned into bands by samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import Received, Source, Times

FLIPS = {"samples": (1,), "bands": (0,), "both": (0, 1)}


class OrientedSource(Source):
    def __init__(self, source: Source, transposed: bool, flipped: str | None) -> None:
        """Take over `source`, which gives one line a read. `flipped` is a key of FLIPS."""
        self._source = source
        source.listener = self.announce
        self._frame = np.empty((1, source.bands, source.samples), source.dtype)
        axes = FLIPS[flipped] if flipped else ()
        self._upright = np.flip(self._frame[0].T if transposed else self._frame[0], axes)
        self.bands, self.samples = self._upright.shape
        self.name, self.dtype, self.live = source.name, source.dtype, source.live
        self.ignore_value, self.saturation = source.ignore_value, source.saturation
        if source.wavelengths_nm and not transposed:
            self.wavelengths_nm = source.wavelengths_nm[:: -1 if 0 in axes else 1]

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        received = self._source.read(self._frame, times, timeout)
        if received and received.count:
            out[0] = self._upright
        self.lines = self._source.lines
        return received

    def counters(self) -> Mapping[str, int]:
        return self._source.counters()

    def close(self) -> None:
        self._source.close()

"""A cube on disk, as fast as it is asked for or at a camera's pace."""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.opening import Cube
from .base import Received, Source, Times


class FileSource(Source):
    def __init__(self, cube: Cube, line_rate: float | None = None) -> None:
        self.name = str(cube.path)
        self.path = cube.path
        self.lines = cube.lines
        self.samples, self.bands, self.dtype = cube.samples, cube.bands, cube.dtype
        self.wavelengths_nm, self.ignore_value = cube.wavelengths_nm, cube.ignore_value
        self.bad_bands, self.map_info, self.exposure = cube.bad_bands, cube.map_info, cube.exposure
        self._cube, self._rate, self._next = cube, line_rate, 0
        self._origin: float | None = None  # when line 0 was, or would have been, due

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        first = self._next
        count = min(len(out), self._cube.lines - self._next)
        if count <= 0:
            return None
        if self._rate is None:
            times[:count, 0] = time.monotonic()
        else:
            count = self._wait(self._rate, times[:count, 0], timeout)
        times[:count, 1] = 0
        self._cube.read_into(first, out[:count])
        self._next += count
        return Received(first, count)

    def _wait(self, rate: float, arrivals: Times, timeout: float) -> int:
        """A line arrives when it is due, however late it is read, so latency includes the lag."""
        now = time.monotonic()
        if self._origin is None:
            self._origin = now - self._next / rate
        arrivals[:] = self._origin + np.arange(self._next, self._next + len(arrivals)) / rate
        if arrivals[0] > now:
            time.sleep(min(arrivals[0] - now, timeout))
        return int(np.searchsorted(arrivals, time.monotonic(), "right"))

    def seek(self, line: int) -> None:
        self._next, self._origin = line, None

    def close(self) -> None:
        self._cube.close()

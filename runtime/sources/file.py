"""A cube on disk, as fast as it is asked for or at a camera's pace."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError
from .base import Received, Source, Times


def check_line_rate(line_rate: float, subject: object) -> None:
    if not 0 < line_rate < math.inf:
        cause = f"cannot be played at {line_rate} lines/s"
        raise SwathError(subject, cause, "Give a rate above 0.")


def copy_metadata(cube: Cube, source: Source) -> None:
    source.samples, source.bands, source.dtype = cube.samples, cube.bands, cube.dtype
    source.wavelengths_nm, source.ignore_value = cube.wavelengths_nm, cube.ignore_value
    source.bad_bands, source.map_info = cube.bad_bands, cube.map_info
    source.exposure = cube.exposure
    source.cube = cube


class FileSource(Source):
    def __init__(self, cube: Cube, line_rate: float | None = None) -> None:
        self.name = str(cube.path)
        self.path = cube.path
        self.lines = cube.lines
        copy_metadata(cube, self)
        self._cube = cube
        self._rate = line_rate
        self._next = 0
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
        """Wait for lines and count them. Each arrives when due, so latency includes any lag."""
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

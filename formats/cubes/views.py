"""Cubes that change another's values, or show a part of it, as they are read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cube import BLOCK_BYTES, METADATA, Cube
from .region import Region
from .scaling import Scaling


class DerivedCube(Cube):
    """A view of `source`, which it takes over and closes."""

    def __init__(self, source: Cube, dtype: np.dtype[Any]) -> None:
        super().__init__(source.path, source.lines, source.samples, source.bands, dtype)
        for name in ("format", "masked", "declared", *METADATA):
            setattr(self, name, getattr(source, name))
        self._source = source

    @property
    def unwrapped(self) -> Cube:
        return self._source.unwrapped

    def read_mask(self, start: int, stop: int) -> NDArray[np.bool_]:
        return self._source.read_mask(start, stop)

    def close(self) -> None:
        self._source.close()


class ScaledCube(DerivedCube):
    """What the stored numbers stand for, in float32, with NaN for no data."""

    def __init__(self, source: Cube, scaling: Scaling, blank: float | None) -> None:
        """Wrap `source`, whose no-data value is `blank`. 0 counts only if it is in every band."""
        super().__init__(source, np.dtype(np.float32))
        self._gain, self._offset = np.array([scaling.gain, scaling.offset], np.float32)[..., None]
        self._blank = blank
        self.declared = {**self.declared, "applied scaling": scaling}
        self.scaling = None
        self.ignore_value = None

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        stored = self._source.read(start, start + len(out))
        with np.errstate(over="ignore", invalid="ignore"):
            out[...] = stored * self._gain + self._offset
            if self._blank == 0:
                out.transpose(0, 2, 1)[~stored.any(axis=1)] = np.nan
            elif self._blank is not None:
                out[stored == self._blank] = np.nan


class BlankedCube(DerivedCube):
    """Puts one no-data value wherever the source has none, however the source says so."""

    def __init__(self, source: Cube, blank: float, fill: float | None) -> None:
        """Put `blank` in dark lines, masked pixels and those that are `fill` in every band."""
        super().__init__(source, source.dtype)
        self._blank = blank
        self._padding = fill
        self.ignore_value = blank
        self.masked = False

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        self._source.read_into(start, out)
        pixels = out.transpose(0, 2, 1)
        if self._source.masked:
            pixels[~self._source.read_mask(start, start + len(out))] = self._blank
        if self._padding is not None:
            padded = pixels[..., 0] == self._padding
            padded[padded] = (pixels[padded] == self._padding).all(axis=1)
            pixels[padded] = self._blank
        if self.dark_start is not None:
            out[max(self.dark_start - start, 0) :] = self._blank


class RegionCube(DerivedCube):
    """A region as a cube of its own, which lies on the same ground."""

    def __init__(self, source: Cube, region: Region) -> None:
        super().__init__(source, source.dtype)
        (self.lines, self.samples) = region.shape
        self._top = region.lines[0]
        self._across = region.slices[1]
        self.map_info = self.map_info and self.map_info.from_pixel(self._top, region.samples[0])
        if self.dark_start is not None:
            self.dark_start = max(self.dark_start - self._top, 0)

    def read_mask(self, start: int, stop: int) -> NDArray[np.bool_]:
        stop = min(stop, self.lines)
        return self._source.read_mask(self._top + start, self._top + stop)[:, self._across]

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        if self.samples == self._source.samples:
            return self._source.read_into(self._top + start, out)
        step = max(BLOCK_BYTES // self._source.line_bytes, 1)
        for at in range(0, len(out), step):
            block = out[at : at + step]
            first = self._top + start + at
            block[...] = self._source.read(first, first + len(block))[..., self._across]

"""What every cube offers, whatever file it is in."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError, first_line
from ..limits import check_geometry
from .map_info import MapInfo
from .scaling import Scaling

BLOCK_BYTES = 16 << 20
METADATA = (
    *("wavelengths_nm", "ignore_value", "bad_bands", "map_info", "scaling"),
    *("dark_start", "exposure", "class_names"),
)


class Cube(ABC):
    """Scan lines in a file, always handed out in BIL order: [lines, bands, samples].

    `open_cube` makes one; use it as a context manager. It has a `path`, a `format`, a size in
    `lines`, `samples` and `bands`, and a `dtype`, which is the `stored` one as Swath works with it.
    `wavelengths_nm`, `ignore_value` (no data), `bad_bands` (from 0) and `map_info` are set if the
    file gives them.
    """

    format: str
    wavelengths_nm: tuple[float, ...] | None = None
    ignore_value: float | None = None
    bad_bands: tuple[int, ...] = ()
    map_info: MapInfo | None = None
    scaling: Scaling | None = None
    """What the file says its numbers stand for. `read` does not apply it."""
    dark_start: int | None = None
    """The first of the lines that the camera recorded last, with its shutter closed."""
    exposure: Mapping[str, float] = MappingProxyType({})
    """The camera's exposure and gain, by its maker's names for them."""
    class_names: tuple[str, ...] = ()
    """Of a label map: for values 0, 1, ..."""
    masked: bool = False
    """Whether the file has a mask, for `read_mask`."""
    declared: Mapping[str, object] = MappingProxyType({})
    """How the file says that its bytes are to be read, by name, whatever option overrules it."""

    def __init__(
        self, path: Path, lines: int, samples: int, bands: int, stored: np.dtype[Any]
    ) -> None:
        self.dtype = _working_dtype(path, stored)
        check_geometry(path, lines, samples, bands, self.dtype.itemsize)
        self.path, self.lines, self.samples, self.bands = path, lines, samples, bands

    @property
    def line_bytes(self) -> int:
        """The size of one line in memory."""
        return self.samples * self.bands * self.dtype.itemsize

    @property
    def unwrapped(self) -> Cube:
        """The whole cube as its file stores it, of which this one may be a view."""
        return self

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Read lines `start` to `stop` as `[n, bands, samples]`. `stop` may lie past the end."""
        count = max(min(stop, self.lines) - start, 0)
        out = np.empty((count, self.bands, self.samples), self.dtype)
        self.read_into(start, out)
        return out

    def read_into(self, start: int, out: NDArray[Any]) -> None:
        """Fill `out`, `[n, bands, samples]`, with the lines from `start` on.

        Raises ValueError for another shape, and IndexError for lines outside the cube.
        """
        if out.shape[1:] != (self.bands, self.samples):
            raise ValueError(f"expected [n, {self.bands}, {self.samples}], got {out.shape}")
        if len(out) == 0:
            return
        if start < 0 or start + len(out) > self.lines:
            raise IndexError(f"lines {start} to {start + len(out)} of {self.lines}")
        self._fill(start, out)

    def read_mask(self, start: int, stop: int) -> NDArray[np.bool_]:
        """Read a flag for each pixel of the lines from `start` up to `stop`.

        It is False where a mask or an alpha band says that there is no data.
        """
        return np.ones((min(stop, self.lines) - start, self.samples), bool)

    @abstractmethod
    def _fill(self, start: int, out: NDArray[Any]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Release the file."""

    def __enter__(self) -> Cube:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class ArrayCube(Cube):
    """A cube held in memory, for formats that can only be decoded whole."""

    def __init__(self, path: Path, format: str, values: NDArray[Any]) -> None:
        """Wrap `values`: [lines, samples, bands], or [lines, samples] for one band."""
        values = np.atleast_3d(values)
        super().__init__(path, values.shape[0], values.shape[1], values.shape[2], values.dtype)
        self.format = format
        self._values = values

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        out[...] = self._values[start : start + len(out)].transpose(0, 2, 1)

    def close(self) -> None:
        pass


class BlockCube(Cube):
    """A cube that keeps the last block it decoded, for formats where a line costs a block."""

    _block: tuple[int, NDArray[Any]] | None = None
    _chunk_lines = 1
    """The height of the file's own tiles, so that each is decoded once where memory allows."""

    @abstractmethod
    def _load(self, start: int, stop: int) -> NDArray[Any]: ...

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        height = max(BLOCK_BYTES // self.line_bytes, 1)
        if self._chunk_lines <= 8 * height:
            height = max(height // self._chunk_lines, 1) * self._chunk_lines
        else:
            height *= 8
        while len(out):
            first = start - start % height
            block = self._block
            if block is None or block[0] != first:
                block = self._block = None  # never two blocks at once
                block = self._block = first, self._load(first, min(first + height, self.lines))
            count = min(len(out), first + height - start)
            out[:count] = block[1][start - first : start - first + count]
            start, out = start + count, out[count:]


@contextlib.contextmanager
def decoding(path: Path, format: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one clear SwathError."""
    try:
        yield
    except SwathError:
        raise
    except Exception as error:
        cause = f"cannot be read as {format}: {first_line(error.__cause__ or error)}"
        raise SwathError(path, cause, "If it is damaged or truncated, copy it again.") from error


def _working_dtype(path: Path, stored: np.dtype[Any]) -> np.dtype[Any]:
    if stored.kind not in "buif" or stored.itemsize > 8:
        cause = f"holds values of type {stored}"
        raise SwathError(path, cause, "Save it as integers or real floating-point numbers.")
    return np.dtype({"bool": "uint8", "float16": "float32"}.get(stored.name, stored.name))

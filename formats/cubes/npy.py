"""NumPy files of [lines, samples, bands], or [lines, samples] for one band."""

import contextlib
import math
import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..errors import SwathError
from ..limits import MAX_HEADER_BYTES
from .cube import BlockCube, Cube, decoding
from .raw import RawCube, check_size


class _FortranCube(BlockCube):
    """Lines vary fastest, as in an array that came from MATLAB."""

    format = "NumPy"

    def __init__(
        self, path: Path, shape: tuple[int, int, int], stored: np.dtype[Any], file: IO[bytes]
    ) -> None:
        super().__init__(path, *shape, stored)
        self._stored = stored
        self._file = file
        self._offset = file.tell()

    def _load(self, start: int, stop: int) -> NDArray[Any]:
        block = np.empty((stop - start, self.bands, self.samples), self.dtype)
        shape = self.samples, self.lines
        with decoding(self.path, self.format):
            for band in range(self.bands):  # mapped a band at a time, to keep few pages resident
                offset = self._offset + band * math.prod(shape) * self._stored.itemsize
                plane = np.memmap(self._file, self._stored, "r", offset, shape)
                block[:, band] = plane[:, start:stop].T
        return block

    def close(self) -> None:
        self._file.close()


def open_npy(path: Path) -> Cube:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        with decoding(path, "a NumPy array"):
            dimensions, fortran, stored = _header(file)
        if len(dimensions) not in (2, 3):
            cause = f"holds an array of shape {dimensions}"
            raise SwathError(path, cause, "Save it as lines x samples x bands.")
        shape = (dimensions[0], dimensions[1], (*dimensions, 1)[2])
        offset = file.tell()
        cube: Cube
        if fortran:
            cube = _FortranCube(path, shape, stored, file)
        else:
            cube = RawCube(path, "NumPy", shape, stored, interleave="bip", offset=offset, file=file)
        needed = offset + math.prod(shape) * stored.itemsize
        check_size(path, os.fstat(file.fileno()).st_size, needed, shape)
        stack.pop_all()
    return cube


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    if int.from_bytes(os.pread(file.fileno(), 4, file.tell()), "little") > MAX_HEADER_BYTES:
        raise ValueError(f"its header is over the limit of {MAX_HEADER_BYTES >> 20} MiB")
    return npy.read_array_header_2_0(file)

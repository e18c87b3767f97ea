"""Uncompressed samples in a file, in any interleave. Read, never mapped, so memory stays flat."""

import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError
from .cube import BLOCK_BYTES, Cube

# Small enough to stay in cache between the read and the transposition.
_SCRATCH_BYTES = 1 << 20


class RawCube(Cube):
    def __init__(
        self,
        path: Path,
        format: str,
        shape: tuple[int, int, int],
        stored: np.dtype[Any],
        interleave: str,
        offset: int,
        file: IO[bytes],
    ) -> None:
        """Take `file` over as a cube whose `shape` is (lines, samples, bands)."""
        super().__init__(path, *shape, stored)
        self.format = format
        self.file = file
        self.offset = offset
        self.stored = stored
        self.interleave = "bil" if self.bands == 1 else interleave
        self.declared = {
            "interleave": self.interleave,
            "byte order": "big-endian" if stored.str[0] == ">" else "little-endian",
            "header offset": offset,
        }
        self._stored_line = self.samples * self.bands * stored.itemsize

    @property
    def verbatim(self) -> bool:
        """Whether the file's bytes are already what `read` returns."""
        return self.interleave == "bil" and self.stored == self.dtype

    def lines_on_disk(self) -> tuple[int, int]:
        """Count the whole lines in the file now, and the bytes left over."""
        size = os.fstat(self.file.fileno()).st_size
        return divmod(max(size - self.offset, 0), self._stored_line)

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        if self.interleave != "bip" and out.dtype == self.stored and out.flags.c_contiguous:
            if self.interleave == "bil":
                self._read(out, start * self._stored_line)
            else:
                self._read_planes(start, out)
            return
        budget = BLOCK_BYTES if self.interleave == "bsq" else _SCRATCH_BYTES
        step = max(budget // out[0].nbytes, 1)
        for at in range(0, len(out), step):
            part = out[at : at + step]
            if self.interleave == "bip":
                scratch = np.empty((len(part), self.samples, self.bands), self.stored)
                self._read(scratch, (start + at) * self._stored_line)
                part[...] = scratch.transpose(0, 2, 1)
            else:
                scratch = np.empty(part.shape, self.stored)
                self._fill(start + at, scratch)
                part[...] = scratch

    def _read_planes(self, start: int, out: NDArray[Any]) -> None:
        row = self.samples * self.stored.itemsize
        plane = np.empty((len(out), self.samples), self.stored)
        for band in range(self.bands):
            self._read(plane, (band * self.lines + start) * row)
            out[:, band] = plane

    def _read(self, out: NDArray[Any], position: int) -> None:
        rest = out.reshape(-1).view(np.uint8).data
        position = self.offset + position
        while rest:
            try:
                done = os.preadv(self.file.fileno(), [rest[: 1 << 30]], position)
            except OSError as error:
                cause = f"cannot be read: {error.strerror}"
                raise SwathError(self.path, cause, "Check the disk it is on.") from error
            if done == 0:
                cause = "was truncated while it was being read"
                raise SwathError(self.path, cause, "Copy it again, and leave it alone meanwhile.")
            rest, position = rest[done:], position + done

    def close(self) -> None:
        self.file.close()


def check_size(path: Path, size: int, needed: int, shape: tuple[int, int, int]) -> None:
    if size < needed:
        lines, samples, bands = shape
        cause = (
            f"is truncated: it has {size} bytes, and {lines} lines x {samples} samples"
            f" x {bands} bands need {needed}"
        )
        fix = "Copy it again, or correct its header. For a recording in progress, use --follow."
        raise SwathError(path, cause, fix)

"""A GeoTIFF that is read back once it is written, as GDAL does not report every failed write.

When the disk is full, GDAL may cut a file short or lose a tile, and still return in good order.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.cube import BLOCK_BYTES
from ....formats.errors import SwathError, first_line, require

Window = tuple[tuple[int, int], tuple[int, int]]
"""The first row and the one to stop before, and then the columns likewise."""
_FIX = "Free some space, or check the disk."


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever GDAL raises into a SwathError which says that `path` cannot be written."""
    try:
        yield
    except SwathError:
        raise
    except Exception as error:  # rasterio keeps GDAL's error types private
        cause = f"cannot be written: {first_line(error.__cause__ or error)}"
        raise SwathError(path, cause, "Check the free space and the input's map info.") from error


class CheckedImage:
    """A new rasterio image, `file`, with a checksum of all that is written to it."""

    def __init__(self, file: Any) -> None:
        self.file = file
        self._sum = 0
        self._blank: Any = None
        self._description: tuple[Any, ...] = ()

    def put(self, values: NDArray[Any], window: Window) -> None:
        """Write `[bands, rows, columns]` where nothing has been written yet."""
        self._sum += self._checksum(values)
        self.file.write(values, window=window)

    @contextlib.contextmanager
    def changing(self, window: Window) -> Iterator[NDArray[Any]]:
        """Yield the `[bands, rows, columns]` of a window, and then write them back."""
        values = self.file.read(window=window)
        self._sum -= self._checksum(values)
        yield values
        self.put(values, window)

    def finish(self) -> None:
        """Note the image's description. Call it last, before the file is closed."""
        self._find_blank()
        self._description = _description(self.file)

    def check(self, written: Path, subject: Path) -> None:
        """Raise SwathError for `subject` unless the closed file `written` holds this image."""
        rasterio = require("rasterio", "geo", subject)
        cause = "could not be written whole"
        try:
            with rasterio.open(written.absolute(), driver="GTiff") as file:
                *facts, tags = _description(file)
                *wanted, wanted_tags = self._description
                total = sum(self._checksum(file.read(window=each)) for each in _windows(file))
                levels = len(file.overviews(1))
            for level in range(levels):
                with rasterio.open(written.absolute(), OVERVIEW_LEVEL=level) as overview:
                    for window in _windows(overview):
                        overview.read(window=window)
        except Exception as error:
            raise SwathError(subject, cause, _FIX) from error
        if (total - self._sum) % (1 << 64) or facts != wanted or not wanted_tags <= tags:
            raise SwathError(subject, cause, _FIX)

    def _find_blank(self) -> None:
        # Not sooner than needed: after the first read, a new tag makes GDAL rewrite its directory.
        if self._blank is None:
            self._blank = _bits(self.file.read(window=((0, 1), (0, 1)))).flat[0]

    def _checksum(self, values: NDArray[Any]) -> int:
        """Add up the values' bits, so that cells which were never written count for nothing."""
        self._find_blank()
        return int((_bits(values) ^ self._blank).sum(dtype=np.uint64))


def _bits(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f":  # GDAL need not keep the sign of a zero, or the bits of a NaN
        blank = values.dtype.type(np.nan)
        values = np.where(np.isnan(values), blank, np.where(values == 0, np.abs(values), values))
    return values.view(f"u{values.itemsize}")


def _description(file: Any) -> tuple[Any, ...]:
    """Return what a failed write of the TIFF directory would lose, with the tags' names last."""
    names = {
        (band, name)
        for band in (0, 1, file.count)
        for name, value in file.tags(band).items()
        if value.strip()
    }
    return file.shape, file.nodata is None, file.transform.is_identity, names


def _windows(file: Any) -> Iterator[Window]:
    """Cover the tiles that the file stores, and as few as possible of those that it leaves out."""
    height, width = file.block_shapes[0]
    tile_bytes = height * width * file.count * np.dtype(file.dtypes[0]).itemsize
    longest = max(BLOCK_BYTES // tile_bytes, 1)
    across = range(math.ceil(file.width / width))
    for down, top in enumerate(range(0, file.height, height)):
        stored = [k for k in across if file.get_tag_item(f"BLOCK_SIZE_{k}_{down}", "TIFF", 1)]
        for run in np.split(np.array(stored, int), np.flatnonzero(np.diff(stored) > 1) + 1):
            for first in run[::longest].tolist():
                stop = min(first + longest, int(run[-1]) + 1)
                columns = first * width, min(stop * width, file.width)
                yield (top, min(top + height, file.height)), columns

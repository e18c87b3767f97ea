"""Arrays in an HDF5 file, which is also what NetCDF-4 and MATLAB v7.3 files are."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cube import BlockCube, decoding


class DatasetCube(BlockCube):
    def __init__(
        self, path: Path, format: str, file: Any, data: Any, axes: tuple[int, ...]
    ) -> None:
        """Wrap `data`, whose lines, samples and any bands are on `axes`, and take `file` over."""
        lines, samples, bands = (*(data.shape[axis] for axis in axes), 1)[:3]
        super().__init__(path, lines, samples, bands, data.dtype)
        self.format = format
        self.file = file
        self._data = data
        self._axes = axes
        self._chunk_lines = data.chunks[axes[0]] if data.chunks else 1

    def _load(self, start: int, stop: int) -> NDArray[Any]:
        with decoding(self.path, self.format):
            block: NDArray[Any] = self._data[(slice(None),) * self._axes[0] + (slice(start, stop),)]
        return block.transpose(self._axes).reshape(-1, self.samples, self.bands).transpose(0, 2, 1)

    def close(self) -> None:
        self.file.close()


def datasets(file: Any) -> dict[str, Any]:
    """Return by path every array stored in the file itself. Links to others are not followed."""
    found = {}

    def note(name: str, item: Any) -> None:
        if getattr(item, "shape", None) is not None and not (item.external or item.is_virtual):
            found[name] = item

    file.visititems(note)
    return found


def attribute(holder: Any, *names: str) -> Any:
    """Return the first of these attributes that an array or a group has, or None."""
    return next((holder.attrs[name] for name in names if name in holder.attrs), None)


def text_of(value: Any) -> str:
    """Return an attribute's first item as text."""
    item = "" if value is None or not np.size(value) else np.ravel(value)[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)

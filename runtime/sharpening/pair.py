"""A cube and its panchromatic image, read together in blocks of bounded size."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.cube import Cube
from ...formats.cubes.no_data import no_data_value
from ...formats.cubes.opening import converting, open_input
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ..inference.no_data import fill_no_data
from .grids import ratio_of
from .resampling import REACH, mirror

BLOCK_VALUES = 8 << 20
"""About how many fine values a block may hold."""
_SIDES = 4, 32
Mask = NDArray[np.bool_]


def usable(cube: Cube, stored: NDArray[Any]) -> tuple[Floats, Mask]:
    """Return stored `[lines, samples, bands]` as floats, and which pixels have data.

    The others are filled by mirroring, and bad bands are 0.
    """
    with np.errstate(over="ignore"):
        values = stored.astype(np.float32, order="C")
        missing = ~np.isfinite(values)
        if cube.ignore_value:
            missing |= stored == cube.ignore_value
    missing[..., list(cube.bad_bands)] = False
    valid = np.asarray(~missing.any(axis=2))
    if no_data_value(cube.ignore_value, cube.bands, cube.dtype) == 0:
        valid &= stored.any(axis=2)
    values[..., list(cube.bad_bands)] = 0
    fill_no_data(values, valid, np.zeros(1))
    return values, valid


def whole_cells(valid: Mask, ratio: int) -> Mask:
    """Mark the coarse pixels whose fine ones all have data."""
    return np.asarray(valid.reshape(len(valid) // ratio, ratio, -1, ratio).all(axis=(1, 3)))


def repeated(image: NDArray[Any], ratio: int) -> NDArray[Any]:
    return image.repeat(ratio, 0).repeat(ratio, 1)


@dataclass(frozen=True, eq=False)
class GroundBlock:
    """A part of the ground, with `halo` coarse pixels more on each side."""

    line: int
    sample: int
    """Of its first own pixel, in the cube."""
    lines: int
    samples: int
    """How many are its own. The arrays may go on past the cube's edge."""
    halo: int
    stored: NDArray[Any]
    values: Floats
    valid: Mask
    pan: Floats
    """`[fine lines, fine samples, 1]`."""
    pan_valid: Mask

    def own(self, ratio: int = 1) -> tuple[slice, slice]:
        start = self.halo * ratio
        return slice(start, start + self.lines * ratio), slice(start, start + self.samples * ratio)

    def covered(self) -> Mask:
        """Mark the coarse pixels that have data throughout, in both images."""
        return self.valid & whole_cells(self.pan_valid, len(self.pan) // len(self.valid))


class Pair:
    """A cube and its panchromatic image, which must cover the same ground at a whole ratio."""

    def __init__(self, cube: Cube, pan: Cube) -> None:
        self.cube = cube
        self.pan = pan
        self.ratio = ratio_of(cube, pan)

    def blocks(self, what: str, halo: int = REACH, multiple: int = 1) -> Iterator[GroundBlock]:
        """Yield all the ground, in squares whose side is a `multiple` of coarse pixels."""
        cube, ratio = self.cube, self.ratio
        side = np.clip(math.isqrt(BLOCK_VALUES // cube.bands) // ratio - 2 * halo, *_SIDES)
        side = max(1, int(side) // multiple) * multiple

        def span(start: int, length: int) -> tuple[int, NDArray[np.intp], NDArray[np.intp]]:
            count = min(side, length - start)
            first, last = start - halo, start + -(-count // multiple) * multiple + halo
            fine = mirror(np.arange(first * ratio, last * ratio), length * ratio)
            return count, mirror(np.arange(first, last), length), fine

        with progress_bar(what, cube.lines, "line") as bar:
            for line in range(0, cube.lines, side):
                lines, rows, fine_rows = span(line, cube.lines)
                coarse, fine = _ReadLines(cube, rows), _ReadLines(self.pan, fine_rows)
                for sample in range(0, cube.samples, side):
                    samples, columns, fine_columns = span(sample, cube.samples)
                    stored = coarse.cut(columns)
                    pan, pan_valid = usable(self.pan, fine.cut(fine_columns))
                    values, valid = usable(cube, stored)
                    yield GroundBlock(
                        line=line,
                        sample=sample,
                        lines=lines,
                        samples=samples,
                        halo=halo,
                        stored=stored,
                        values=values,
                        valid=valid,
                        pan=pan,
                        pan_valid=pan_valid,
                    )
                del coarse, fine  # or two strips would be held at once
                bar.update(lines)


class _ReadLines:
    def __init__(self, cube: Cube, rows: NDArray[np.intp]) -> None:
        first = int(rows.min())
        self._lines = cube.read(first, int(rows.max()) + 1)
        self._rows = rows - first

    def cut(self, columns: NDArray[np.intp]) -> NDArray[Any]:
        return self._lines.take(columns, axis=2)[self._rows].transpose(0, 2, 1)


@contextmanager
def open_pair(data: PathLike, pan: PathLike) -> Iterator[Pair]:
    with open_input(data) as cube:
        with converting(None):  # a sensor profile is the cube's alone
            image = open_input(pan)
        with image:
            yield Pair(cube, image)

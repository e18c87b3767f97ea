"""What every way of placing a flight line offers to the writers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.map_info import Transform
from ....formats.errors import SwathError, first_line, require
from ....formats.text.values import Values

MAX_CELLS = 1 << 34
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Grid:
    transform: Transform
    height: int
    width: int


@dataclass(frozen=True)
class PlacedCells:
    """Cell (`row`, `column`) shows (`line`, `sample`), for lines within `lines`. The last wins."""

    lines: range
    row: Indices
    column: Indices
    line: Indices
    sample: Indices


class Placement(ABC):
    crs: Any
    """A pyproj CRS, or None if it is not known."""
    grid: Grid
    lines: range
    placed: int
    """How many of `lines` are on the map."""
    heights: str | None = None
    """A statement of the height datums, if heights played a part."""
    left_out: Mapping[str, int] = MappingProxyType({})
    """How many lines are not on the map, by reason."""
    flight_lines: tuple[tuple[int, int], ...] = ()
    """The straight parts of a logged flight, each as its first line and the one after its last."""
    track: Values | None = None
    """`[n, 3]` along the nadir line: x, y, and the metres from the aircraft down, or NaN."""

    def pieces(self, max_lines: int) -> Iterator[PlacedCells] | None:
        """Return the map's cells in pieces, or None if the lines already are the grid's rows."""
        return None

    @abstractmethod
    def outline(self, mask: Mask, top: int, left: int) -> Any | None:
        """Return the shapely geometry, in `crs`, of pixels in `lines`; None if any is unplaced."""


def aligned_grid(bounds: Values, size: float) -> Grid:
    """Return a grid over `bounds` on multiples of the pixel size, so that flight lines align."""
    west, south = np.floor(bounds[0] / size)
    east, north = np.ceil(bounds[1] / size)
    width, height = max(east - west, 1), max(north - south, 1)
    if width * height > MAX_CELLS:
        raise too_fine(width, height, size)
    return Grid((size, 0, west * size, 0, -size, north * size), int(height), int(width))


def too_fine(width: float, height: float, size: float) -> SwathError:
    cause = f"would be {width:.0f} x {height:.0f} pixels of {size:g}"
    return SwathError("the map", cause, "Raise --pixel-size, or check for stray positions.")


def cells_outline(mask: Mask, top: int, left: int, transform: Transform) -> Any:
    """Return the shapely geometry of a patch of a grid's cells."""
    shapely = require("shapely", "geo", "GeoJSON")
    # Each row's runs as boxes: their union is valid even where cells touch only at a corner.
    row, column = np.nonzero(np.diff(np.pad(mask, ((0, 0), (1, 1))), axis=1))
    x, y = column + left, row[::2] + top
    union = shapely.simplify(shapely.union_all(shapely.box(x[::2], y, x[1::2], y + 1)), 0)
    matrix = np.reshape(transform, (2, 3))
    return shapely.transform(union, lambda points: points @ matrix[:, :2].T + matrix[:, 2])


def system(text: str) -> Any:
    pyproj = require("pyproj", "geo", "georef")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise SwathError("--crs", first_line(error), "Give a code such as EPSG:32618.") from error


def system_name(crs: Any) -> str:
    code = crs.to_authority()
    return ":".join(code) if code else str(crs.name)


def projected(named_crs: Any | None, lon: float, lat: float) -> Any:
    """Return `named_crs`, which must be projected, or else the UTM zone of a place."""
    if named_crs and not named_crs.is_projected:
        raise SwathError("--crs", "is not a projected system", "Name one, or leave it out.")
    if named_crs:
        return named_crs
    return system(f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) // 6 % 60)}")


def transformer(source: Any, target: Any) -> Any:
    """Return a function from x and y in one system to those in another; longitude comes first."""
    pyproj = require("pyproj", "geo", "georef")
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform

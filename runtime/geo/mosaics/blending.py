"""The mosaic's cells, a tile at a time: each from the line that saw it nearest to nadir."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.cube import decoding
from ....formats.errors import require
from ....formats.progress import progress_bar
from ....formats.text.values import Values
from ..placing.placement import Grid, transformer
from ..writing.checked import CheckedImage
from .nadir import Nadir
from .strips import MosaicStrip

_TILE = 256
_OPEN_FILES = 64


def blend(
    image: CheckedImage,
    strips: Sequence[MosaicStrip],
    boxes: Sequence[Values],
    nadirs: Sequence[Nadir],
    classes: Sequence[str],
    grid: Grid,
    crs: Any,
) -> tuple[NDArray[np.int64], Values]:
    """Fill `image`, and return the cells and the square metres of each value, from 0.

    `boxes` are the strips' own, in `crs`.
    """
    size, _, west, _, _, north = grid.transform
    values = [np.zeros(256, np.uint8) for _ in strips]
    for strip, table in zip(strips, values, strict=True):
        table[1 : len(strip.classes) + 1] = [classes.index(name) + 1 for name in strip.classes]
    tiles = _tiles(boxes, grid)
    cells, areas = np.zeros(len(classes) + 1, np.int64), np.zeros(len(classes) + 1)
    cell_area = functools.partial(_cell_area, transformer(crs, "EPSG:4326"), size)
    with _Warped(image.file) as warped, progress_bar("joining", len(tiles), "tile") as bar:
        for (top, left), numbers in sorted(tiles.items()):
            window = (top, min(top + _TILE, grid.height)), (left, min(left + _TILE, grid.width))
            corner = west + left * size, north - top * size
            layers = np.array([values[k][warped.read(strips[k], window)] for k in numbers])
            tile = layers.max(axis=0)
            if ((layers != tile) & (layers > 0)).any():
                off_nadir = np.array(
                    [nadirs[k].off_nadir_tile(*corner, size, tile.shape) for k in numbers]
                )
                nearest = np.where(layers > 0, off_nadir, np.inf).argmin(axis=0)
                tile = np.take_along_axis(layers, nearest[None], 0)[0]
            image.put(tile[None], window)
            counts = np.bincount(tile.ravel(), minlength=len(cells))
            cells += counts
            areas += counts * cell_area(corner, tile.shape)
            bar.update()
    return cells, areas


def _tiles(boxes: Sequence[Values], grid: Grid) -> dict[tuple[int, int], list[int]]:
    """Map each tile's top row and left column to the strips that reach into it."""
    size, _, west, _, _, north = grid.transform
    tiles: dict[tuple[int, int], set[int]] = {}
    for number, corners in enumerate(boxes):
        cells = (corners[..., ::-1] - (north, west)) / (-size, size)
        ends = np.array([cells.min(axis=1) - 1, cells.max(axis=1) + 1])
        ends = ends.clip(0, (grid.height - 1, grid.width - 1)).astype(int) // _TILE
        for (top, left), (bottom, right) in ends.swapaxes(0, 1).tolist():
            for row in range(top, bottom + 1):
                for column in range(left, right + 1):
                    tiles.setdefault((row * _TILE, column * _TILE), set()).add(number)
    return {corner: sorted(numbers) for corner, numbers in tiles.items()}


def _cell_area(
    project: Any, size: float, corner: tuple[float, float], shape: tuple[int, int]
) -> float:
    """Return the area of one of a tile's cells on the ellipsoid, whatever the map's scale there."""
    x = corner[0] + np.array([0, 0, 1, 1]) * shape[1] * size
    y = corner[1] - np.array([0, 1, 1, 0]) * shape[0] * size
    geod = require("pyproj", "geo", "mosaic").Geod(ellps="WGS84")
    return float(abs(geod.polygon_area_perimeter(*project(x, y))[0])) / (shape[0] * shape[1])


class _Warped(contextlib.ExitStack):
    """The strips on the mosaic's grid. A campaign may have more than can be open at once."""

    def __init__(self, like: Any) -> None:
        super().__init__()
        self._grid = {key: getattr(like, key) for key in ("crs", "transform", "width", "height")}
        self._open: dict[int, Any] = {}

    def read(self, strip: MosaicStrip, window: Any) -> Any:
        with decoding(strip.raster, "a class map"):
            if id(strip) not in self._open:
                if len(self._open) >= _OPEN_FILES:
                    self.close()
                    self._open.clear()
                file = require("rasterio", "geo", "mosaic").open(strip.raster.absolute())
                warp = require("rasterio.vrt", "geo", "mosaic").WarpedVRT
                seen = warp(self.enter_context(file), tolerance=0.01, **self._grid)
                self._open[id(strip)] = self.enter_context(seen)
            return self._open[id(strip)].read(1, window=window)

"""A digital elevation model in any raster that GDAL reads, a patch at a time."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.cube import decoding
from ....formats.errors import SwathError, require
from ....formats.navigation.trajectory import ELLIPSOID, SEA_LEVEL
from ....formats.text.values import Values
from ...geometry.navigation import UNITS
from .casting import Floats, TerrainPatch
from .placement import transformer

log = logging.getLogger(__name__)

MAX_PATCH_CELLS = 1 << 25
_SPELLINGS = {"metre": "m", "meter": "m", "foot": "ft", "feet": "ft", "ftus": "us-ft"}
_SPELLINGS |= {"us survey foot": "us-ft", "us survey feet": "us-ft", "foot_us": "us-ft"}
_LOWEST, _HIGHEST = -900.0, 9000.0  # metres: no land lies beyond, so it is an undeclared fill value
_LONGEST_TRACK = 256  # cells that the cameras of one patch may span
_RIM = 3


class Terrain:
    """Heights in metres. Positions are (column, row), whole at the centres of the DEM's cells."""

    def __init__(self, path: Path, unit: str | None = None) -> None:
        rasterio, pyproj = require("rasterio", "geo", path), require("pyproj", "geo", path)
        if not path.exists():
            raise SwathError(path, "does not exist", "Name a DEM, such as a GeoTIFF.")
        with decoding(path, "a DEM"), warnings.catch_warnings(), rasterio.Env():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            self.path = path
            self._file = rasterio.open(path.absolute())
        try:
            crs = self._checked_crs(pyproj)
            self._metres = self._unit(crs, unit)
        except SwathError:
            self.close()
            raise
        self.datum = None if len(crs.axis_info) < 3 else SEA_LEVEL if crs.is_compound else ELLIPSOID
        self._project = transformer("EPSG:4326", crs.to_2d())
        self._in_degrees = crs.is_geographic
        self._patch: tuple[NDArray[np.intp], TerrainPatch] | None = None

    def _checked_crs(self, pyproj: Any) -> Any:
        file = self._file
        crs = pyproj.CRS.from_wkt(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None
        if not crs or not (crs.is_projected or crs.is_geographic) or file.transform.is_identity:
            fix = "Give it one, as with gdal_edit -a_srs."
            raise SwathError(self.path, "has no coordinate system", fix)
        if sum(each.name != "alpha" for each in file.colorinterp) != 1:
            cause = f"has {file.count} bands, where a DEM has one"
            raise SwathError(self.path, cause, "Take out the heights with gdal_translate -b.")
        return crs

    def _unit(self, crs: Any, given: str | None) -> float:
        said = (self._file.units[0] or "").lower()
        name = given or _SPELLINGS.get(said.removesuffix("s"), _SPELLINGS.get(said, said))
        if name in UNITS:
            return UNITS[name]
        if len(crs.axis_info) > 2:
            return float(crs.axis_info[2].unit_conversion_factor)
        if name not in ("", "unknown"):
            raise SwathError(self.path, f"has heights in {said[:40]!r}", "Give --dem-unit.")
        if crs.is_projected and crs.axis_info[0].unit_conversion_factor != 1:
            message = "%s: is laid out in %s, but its heights are taken as metres; see --dem-unit"
            log.warning(message, self.path, crs.axis_info[0].unit_name)
        return 1.0

    def position(self, lon: Values, lat: Values) -> tuple[Values, Values]:
        x, y = self._project(lon, lat)
        if self._in_degrees:
            middle = (self._file.bounds.left + self._file.bounds.right) / 2
            x = (x - middle + 180) % 360 + middle - 180
        a, b, c, d, e, f = tuple(~self._file.transform)[:6]
        return a * x + b * y + c - 0.5, d * x + e * y + f - 0.5

    def usual_height(self, lon: Values, lat: Values) -> float:
        """Return the median height below these places, or else anywhere; NaN for an empty DEM."""
        cells = np.rint(np.nan_to_num(self.position(lon, lat)).clip(-9, 2**31)).astype(int).T
        found = np.array([self._read(np.array([cell, cell + 1])) for cell in cells])
        if np.isnan(found).all():
            found = self._heights(out_shape=(min(self._file.height, 64), min(self._file.width, 64)))
        return float("nan") if np.isnan(found).all() else float(np.nanmedian(found))

    def heights_below(self, lon: Values, lat: Values) -> Values:
        """Return the surface's height at each place; NaN in a hole or off the edge."""
        below = np.full(lon.shape, np.nan)
        cells = np.stack(self.position(lon, lat), axis=-1)
        size = self._file.width, self._file.height
        near = ((cells > -1) & (cells < size)).all(axis=-1)
        if count := np.count_nonzero(near):
            top = _HIGHEST + 1
            origins = np.c_[cells[near], np.full(count, top)]
            below[near] = top - self.descents(origins, np.zeros((2, count, 1), np.float32), 0)[:, 0]
        return below

    def descents(self, origins: Values, slopes: Floats, guess: float) -> Floats:
        """Cast rays as `TerrainPatch.descents` does. The height `guess` sizes the first patch."""
        if np.ptp(origins[:, :2], axis=0).max() > _LONGEST_TRACK:
            half = len(origins) // 2
            parts = slice(half), slice(half, None)
            return np.vstack([self.descents(origins[at], slopes[:, at], guess) for at in parts])
        widest = np.stack([slopes.min(axis=2), slopes.max(axis=2)]).transpose(0, 2, 1)
        low = self._patch[1].low if self._patch and not self._patch[1].empty else guess
        # How far the rays reach depends on the lowest ground, and that on how far they reach.
        while True:
            ends = origins[:, :2] + widest * np.maximum(origins[:, 2:] - low + 1, 0)
            spots = np.vstack([origins[:, :2], *ends])
            box = np.array([spots.min(axis=0) - _RIM, spots.max(axis=0) + _RIM + 1])
            corner, patch = self._covering(np.floor(box).astype(np.intp))
            if patch.empty or patch.low >= low:
                return patch.descents(origins - (*corner, 0), slopes)
            low = patch.low

    def _covering(self, box: NDArray[np.intp]) -> tuple[NDArray[np.intp], TerrainPatch]:
        held = self._patch
        if held is None or (box[0] < held[0][0]).any() or (box[1] > held[0][1]).any():
            spare = (box[1] - box[0]).max() // 8  # for the next lines
            box = box + np.array([[-spare], [spare]])
            if np.prod(box[1] - box[0], dtype=float) > MAX_PATCH_CELLS:
                cause = f"has over {MAX_PATCH_CELLS >> 20} million cells around a single scan line"
                raise SwathError(self.path, cause, "Make it coarser, as with gdalwarp -tr.")
            held = self._patch = None  # never two at once
            held = self._patch = box, TerrainPatch(self._read(box))
        return held[0][0], held[1]

    def _read(self, box: NDArray[np.intp]) -> Floats:
        """Read heights from the first (column, row) up to the second, which may lie off the DEM."""
        heights = np.full((box[1] - box[0])[::-1], np.nan, np.float32)
        (left, top), (right, bottom) = box.clip(0, (self._file.width, self._file.height)).tolist()
        if left < right and top < bottom:
            rows = slice(top - box[0, 1], bottom - box[0, 1])
            columns = slice(left - box[0, 0], right - box[0, 0])
            heights[rows, columns] = self._heights(window=((top, bottom), (left, right)))
        return heights

    def _heights(self, **part: Any) -> Floats:
        file = self._file
        with decoding(self.path, "a DEM"), np.errstate(over="ignore", invalid="ignore"):
            stored = file.read(1, masked=True, **part).astype(np.float32).filled(np.nan)
            heights: Floats = (stored * file.scales[0] + file.offsets[0]) * self._metres
        heights[~((heights > _LOWEST) & (heights < _HIGHEST))] = np.nan
        return heights

    def close(self) -> None:
        self._file.close()

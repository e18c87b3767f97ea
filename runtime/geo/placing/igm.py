"""Scan lines placed by an IGM or LOC file, which holds the position of every pixel."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....formats.errors import SwathError
from ....formats.navigation.positions import Positions
from ....formats.text.values import Values
from .mesh import Mesh, Points, row_medians
from .placement import Indices, projected, system, transformer

log = logging.getLogger(__name__)

_GAP = 1.75  # times the step between the lines around, or between samples if that is more
_SURVEY_POINTS = 1 << 18


class IgmMesh(Mesh):
    def __init__(
        self, positions: Positions, lines: range, pixel_size: float | None, named_crs: Any | None
    ) -> None:
        self._positions = positions
        path = positions.cube.path
        self.samples = positions.cube.samples
        self._project = None
        own = system(positions.crs) if positions.crs else None
        x, y = self._first_position(lines)
        if own is None and abs(x) <= 360 and abs(y) <= 90:
            own = system("EPSG:4326")
        if own is None and named_crs is None:
            cause = "does not say which coordinate system it is in"
            raise SwathError(path, cause, "Name it with --crs, such as EPSG:32618.")
        self.crs = projected(named_crs, x, y) if named_crs or not own or own.is_geographic else own
        if own and own != self.crs:
            self._project = transformer(own, self.crs)
        bounds, across, along, middle = self._survey(lines)
        placed = np.isfinite(across)
        if not placed.any() or not np.nanmedian(across) > 0:
            raise SwathError(path, "holds no distinct positions", "Save it as 64-bit numbers.")
        known = np.nan_to_num(along)
        around = np.median(sliding_window_view(np.pad(known, 4, "reflect"), 9), axis=1)
        usual = np.maximum(around, np.nanmedian(across))
        super().__init__(lines, self.samples, placed, along <= _GAP * usual)
        steps = np.pad(np.minimum(known, _GAP * usual), 1)
        self._reach = np.hypot(2 * across, np.maximum(steps[:-1], steps[1:]))
        metres = self.crs.axis_info[0].unit_conversion_factor
        size = pixel_size / metres if pixel_size else float(f"{np.nanmedian(across):.3g}")
        spare = np.nanmax(self._reach) / 2
        area = np.nanmax(across) * self.samples * steps.max()
        self.lay_out(bounds + np.array([[-spare], [spare]]), size, area)
        self.keep_track(np.c_[middle, np.full(len(middle), np.nan)])
        if positions.cube.dtype == np.float32 and _coarseness(own, x, y) > size * metres / 2:
            log.warning("%s: its 32-bit positions are coarser than half a pixel", path)

    def _first_position(self, lines: range) -> tuple[float, float]:
        for line in lines:
            x, y, _ = self._positions.read(line, line + 1)[:, 0]
            if not np.isnan(x).all():
                return float(np.nanmedian(x)), float(np.nanmedian(y))
        raise SwathError(self._positions.cube.path, "holds no positions", "Make it again.")

    def _read(self, start: int, stop: int) -> Values:
        layers = self._positions.read(start, stop)
        if self._project:
            layers[:2] = self._project(*layers[:2])
            layers[:, ~np.isfinite(layers[0])] = np.nan
        return layers

    def _survey(self, lines: range) -> tuple[Values, Values, Values, Values]:
        """Return the bounds, and each line's step between samples, step to the next and centre."""
        corners, across, along, middle = [], [], [], []
        count = _SURVEY_POINTS // self.samples + 1
        for first in lines[::count]:
            spots = self._read(first, min(first + count + 1, lines.stop))[:2]
            corners += [pick.reduce(spots, axis=(1, 2)) for pick in (np.fmin, np.fmax)]
            across.append(row_medians(np.hypot(*np.diff(spots[:, :count], axis=2))))
            along.append(row_medians(np.hypot(*np.diff(spots, axis=1))))
            central = slice((self.samples - 1) // 2, self.samples // 2 + 1)
            middle.append(spots[:, :count, central].mean(2).T)
        bounds = np.array([np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)])
        return bounds, np.concatenate(across), np.concatenate(along), np.vstack(middle)

    def points(self, rows: slice, columns: Indices) -> Points:
        line, side = self.row_line[rows], self.row_side[rows]
        # The rim lies half a step beyond its line, away from the next one in the run.
        inward = rows.start + np.arange(len(line)) - 2 * side
        inner = self.row_line[inward]
        wanted, at = np.unique(np.r_[line, inner], return_inverse=True)
        runs = np.split(wanted + self.lines.start, np.flatnonzero(np.diff(wanted) > 1) + 1)
        layers = np.hstack([self._read(run[0], run[-1] + 1) for run in runs])
        ends = 1.5 * layers[..., [0, -1]] - layers[..., [1, -2]] / 2
        layers = np.dstack([ends[..., :1], layers, ends[..., 1:]])[..., columns]
        x, y, z = 1.5 * layers[:, at[: len(line)]] - layers[:, at[len(line) :]] / 2
        return Points(x, y, z, self._reach[line])


def _coarseness(crs: Any | None, x: float, y: float) -> float:
    """Return the metres between the positions that float32 can tell apart."""
    step = float(np.spacing(np.float32(max(abs(x), abs(y)))))
    return step * 111_000 if crs and crs.is_geographic else step

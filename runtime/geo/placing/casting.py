"""Where rays first meet a surface that is bilinear between a grid of heights.

Within one cell of the grid, a ray's clearance is a quadratic in its descent, so the meeting is
solved, not searched for. A ray that does not meet the cell moves on to the next, or further if
nothing near is high or steep enough to meet it sooner. So no ridge is too thin to be seen.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
_NUDGE = 2e-3  # cells past a boundary, which is more than float32 loses across a patch
_STRIDES = 2, 8, 32  # cells
_ROUGH = 4  # metres that the ground may rise while a ray descends one
_BURIED = 0.01  # metres


class TerrainPatch:
    """Heights at whole (column, row) positions, NaN in holes. Two cells of NaN should ring any
    edge of the DEM."""

    def __init__(self, heights: Floats) -> None:
        self.known = ~np.isnan(heights)
        self.whole = bool(self.known.all())
        self.empty = not self.known.any()
        heights = heights if self.whole else _with_rim(heights, self.known)
        self.low = 0.0 if self.empty else float(np.nanmin(heights))
        self.high = 0.0 if self.empty else float(np.nanmax(heights))
        self._heights = heights - np.float32(self.low)
        # A hole may hide any slope.
        self._steepest = [
            float(np.abs(np.diff(heights, axis=axis)).max()) if self.whole else 1e9
            for axis in (1, 0)
        ]

    @functools.cached_property
    def _ceilings(self) -> list[tuple[int, Floats]]:
        """For each cell, a height that nothing passes within so many cells of it."""
        heights = np.nan_to_num(self._heights, nan=-_BURIED)
        return [(reach, _ceiling(heights, reach + 1).ravel()) for reach in _STRIDES]

    def _above_ceilings(self, u: Floats, v: Floats, z: Floats, du: Floats, dv: Floats) -> Floats:
        """Return how far each ray can descend through open air, which is cheap to find."""
        descent = np.zeros_like(z)
        rays = np.arange(len(z))
        per_cell = 1 / np.maximum(np.abs(du), np.abs(dv))
        width = self._heights.shape[1]
        while len(rays):
            cell = v.astype(np.intp) * width + u.astype(np.intp)
            step = np.zeros_like(z)
            for reach, ceiling in self._ceilings:
                air = z - ceiling.take(cell, mode="clip") - _BURIED
                step = np.maximum(step, np.minimum(air, reach * per_cell))
            descent[rays] += step
            on = np.flatnonzero(step > per_cell)
            rays, du, dv, per_cell, step = rays[on], du[on], dv[on], per_cell[on], step[on]
            u, v, z = u[on] + du * step, v[on] + dv * step, z[on] - step
        return descent

    def descents(self, origins: NDArray[Any], slopes: Floats) -> Floats:
        """Return the metres down to the surface `[n, m]`, NaN where a ray meets none.

        `origins` is `[n, 3]` column, row and height. `slopes` is `[2, n, m]`: the columns and
        rows that each ray crosses in a metre of descent.
        """
        if self.empty:
            return np.full(slopes.shape[1:], np.nan, np.float32)
        column, row, height = origins.astype(np.float32).T[..., None]
        start = np.minimum(height, np.float32(self.high + _BURIED))
        starts = (column + slopes[0] * (height - start), row + slopes[1] * (height - start))
        above = np.broadcast_to(start - np.float32(self.low), slopes.shape[1:])
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            met = self._follow(*(each.ravel() for each in (*starts, above, *slopes)))
        descent: Floats = height - np.float32(self.low) - met.reshape(above.shape)
        if not self.whole:
            # The rim only carries the surface out to the edge of the last known cell.
            at = np.nan_to_num([row + slopes[1] * descent, column + slopes[0] * descent])
            nearest = np.ravel_multi_index(tuple(np.rint(at).astype(int)), self.known.shape, "clip")
            descent[~self.known.ravel()[nearest]] = np.nan
        return descent

    def _follow(self, u: Floats, v: Floats, z: Floats, du: Floats, dv: Floats) -> Floats:
        """Return the height at which each ray meets the surface."""
        met = np.full(len(u), np.nan, np.float32)
        rays = np.arange(len(u))
        blind = np.ones(len(u), bool)
        heights = self._heights.ravel()
        width = self._heights.shape[1]
        # Among trees, walls or holes, the steepest slope allows no long step.
        rough = max(self._steepest) * max(np.abs(du).max(), np.abs(dv).max()) > _ROUGH
        while len(rays):
            if rough:
                step = self._above_ceilings(u, v, z, du, dv)
                u, v, z = u + du * step, v + dv * step, z - step
            left, top = np.floor(u), np.floor(v)
            a, b = u - left, v - top
            cell = top.astype(np.intp) * width + left.astype(np.intp)
            first, east, south, last = (
                heights[offset:].take(cell, mode="clip") for offset in (0, 1, width, width + 1)
            )
            by_u, by_v = east - first, south - first
            twist = last - south - by_u
            by_u += twist * b
            clear = z - (first + by_v * b + by_u * a)
            closing = 1 + by_u * du + (by_v + twist * a) * dv
            root = 2 * clear / (closing + np.sqrt(closing**2 + 4 * twist * du * dv * clear))
            speed_u, speed_v = np.abs(du), np.abs(dv)
            # A little past the boundary, or rounding could hold a ray on it for ever.
            leave = np.minimum(
                (np.abs((du > 0) - a) + _NUDGE) / speed_u, (np.abs((dv > 0) - b) + _NUDGE) / speed_v
            )
            under = clear <= 0
            hit = (root >= 0) & (root <= leave) & ~under
            found = np.flatnonzero(hit)
            met[rays[found]] = (z - root)[found]
            # One that comes out of a hole below the surface landed somewhere in the hole.
            found = np.flatnonzero(under & ~(blind & (clear < -_BURIED)))
            met[rays[found]] = z[found]
            safe = clear / (1 + self._steepest[0] * speed_u + self._steepest[1] * speed_v)
            step = np.fmax(leave, safe)
            on = np.flatnonzero(~(hit | under) & (z - step > -1))
            rays, du, dv, step = rays[on], du[on], dv[on], step[on]
            blind = np.isnan(clear[on])
            u, v, z = u[on] + du * step, v[on] + dv * step, z[on] - step
        return met


def _ceiling(heights: Floats, reach: int) -> Floats:
    """Return the greatest height within `reach` cells each way."""
    for _ in range(2):
        heights = np.pad(heights, ((reach, reach), (0, 0)), "edge")
        span = 1
        while more := min(span, 2 * reach + 1 - span):
            heights = np.maximum(heights[:-more], heights[more:])
            span = span + more
        heights = heights.T
    return np.ascontiguousarray(heights)


def _with_rim(heights: Floats, known: NDArray[np.bool_]) -> Floats:
    """Fill each hole's outermost cells by continuing the slopes that lead up to them."""
    near = np.pad(known, 1)
    near = near[:-2] | near[1:-1] | near[2:]
    row, column = np.nonzero((near[:, :-2] | near[:, 1:-1] | near[:, 2:]) & ~known)
    padded = np.pad(heights, 2, constant_values=np.nan)
    down, across = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    first, second = (padded[row + 2 + k * down, column + 2 + k * across] for k in (1, 2))
    onward = 2 * first - second
    filled = heights.copy()
    filled[row, column] = np.nanmean(np.where(np.isnan(onward).all(axis=0), first, onward), axis=0)
    return filled

"""How far from nadir a flight line saw each place."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....formats.errors import require
from ....formats.text.values import Values

_LATTICE = 4  # cells between the places at which a tile's distances are worked out
_STRETCHES = 16  # into which a footprint is cut to find its middle line


class Nadir:
    def __init__(self, track: Values, tolerance: float, by_angle: bool) -> None:
        """Take a `track` `[n, 3]` of x, y and height above the ground.

        With `by_angle`, distances are divided by that height, so that lines flown at different
        heights compare.
        """
        shapely = require("shapely", "geo", "mosaic")
        line = shapely.linestrings(np.vstack([track, track[-1:]]))
        kept = shapely.simplify(line, tolerance, preserve_topology=False)
        track = shapely.get_coordinates(kept, include_z=True)
        self._starts = track[:-1]
        self._steps = np.diff(track, axis=0)
        self._by_angle = by_angle

    def _distances(self, points: Values, legs: Any) -> tuple[Values, Values]:
        """Return, as `[points, legs]`, the distance to each leg and the height at that place."""
        starts, steps = self._starts[legs], self._steps[legs]
        x, y = (points[:, axis, None] - starts[:, axis] for axis in (0, 1))
        length = np.maximum(steps[:, 0] ** 2 + steps[:, 1] ** 2, 1e-12)
        share = ((x * steps[:, 0] + y * steps[:, 1]) / length).clip(0, 1)
        apart = np.hypot(x - share * steps[:, 0], y - share * steps[:, 1])
        return apart, starts[:, 2] + share * steps[:, 2]

    def off_nadir(self, points: Values) -> Values:
        """Return the distance from nadir of `[n, 2]` places that lie close together."""
        middle = points.mean(axis=0, keepdims=True)
        rough = self._distances(middle, slice(None))[0][0]
        legs = rough <= rough.min() + 2 * np.linalg.norm(points - middle, axis=1).max()
        apart, height = self._distances(points, legs)
        nearest = np.arange(len(points)), apart.argmin(axis=1)
        return np.asarray(apart[nearest] / (height[nearest] if self._by_angle else 1))

    def off_nadir_tile(
        self, west: float, north: float, size: float, shape: tuple[int, int]
    ) -> Values:
        """Return the distance from nadir of each cell of a tile, given its top left corner."""
        rows, columns = (np.arange(0, side + _LATTICE, _LATTICE) + 0.5 for side in shape)
        x, y = np.meshgrid(west + columns * size, north - rows * size)
        values = self.off_nadir(np.c_[x.ravel(), y.ravel()]).reshape(x.shape)
        for side in shape:
            before, rest = np.divmod(np.arange(side), _LATTICE)
            share = rest[:, None] / _LATTICE
            values = (values[before] * (1 - share) + values[before + 1] * share).T
        return values


def middle_line(cells: Values) -> Values:
    """Return `[n, 2]` points along a footprint's centre line, from some of its cells `[m, 2]`."""
    centre = cells.mean(axis=0)
    axis = np.linalg.eigh((cells - centre).T @ (cells - centre))[1][:, -1]
    along, across = (cells - centre) @ axis, (cells - centre) @ (axis[1], -axis[0])
    # Each stretch is at least as long as the swath is wide.
    count = int(np.clip(np.ptp(along) / (4 * across.std() + 1e-9), 1, _STRETCHES))
    stretch = np.minimum((along - along.min()) / (np.ptp(along) + 1e-9) * count, count - 1)
    parts = stretch.astype(int)
    means = np.array([cells[parts == each].mean(axis=0) for each in np.unique(parts)])
    if len(means) > 3:  # the two ends may be cut at a slant
        means = means[1:-1]
        axis = (means[-1] - means[0]) / np.linalg.norm(means[-1] - means[0])
    reach = axis * np.ptp(along)
    return np.array([means[0] - reach, *means, means[-1] + reach])

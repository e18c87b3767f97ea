"""Which point of a mesh is nearest to each cell of a north-up grid: without holes or smears.

The cells whose centres fall within each quadrilateral of the mesh are listed exactly, a row of
the grid at a time. Neighbours compute the edge that they share alike, so no cell falls between.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.text.values import Values
from .placement import Grid, Indices, Mask

# A quadrilateral's corners are 0 and 1 on one row of the mesh, 2 and 3 on the next.
_EDGES = (0, 1), (2, 3), (0, 2), (1, 3)


def nearest_points(
    x: Values, y: Values, on_rim: Mask, reach: Values, grid: Grid
) -> tuple[Indices, Indices, Indices]:
    """Return the row and column of each cell that the mesh covers, and the flat index of its point.

    `x` and `y` are `[rows, columns]`, NaN where unknown. The outer columns, and the rows that are
    `on_rim`, bound the mesh and stand for their inner neighbours. No cell takes a point from
    further than the `reach` of its row, in the map's units.
    """
    size, _, west, _, _, north = grid.transform
    u, v = (x - west) / size - 0.5, (north - y) / size - 0.5  # cell centres are whole numbers
    left, top = (np.floor(np.nan_to_num(np.fmin.reduce(each, axis=None))) for each in (u, v))
    u, v = (u - left).astype(np.float32), (v - top).astype(np.float32)
    width = u.shape[1]
    low, high = (pick(v[:-1], v[1:]) for pick in (np.minimum, np.maximum))
    low = np.ceil(np.minimum(low[:, :-1], low[:, 1:]))
    rows = np.ceil(np.maximum(high[:, :-1], high[:, 1:])) - low
    quads = np.flatnonzero(rows > 0)
    which, level = _count_up(low.take(quads), rows.take(quads))
    first = (quads + quads // (width - 1))[which]
    offsets = np.array([0, 1, width, width + 1])
    us = [u.ravel()[offset:].take(first) for offset in offsets]
    vs = [v.ravel()[offset:].take(first) - level for offset in offsets]
    start, stop = _span(us, vs)
    which, column = _count_up(start, stop - start)
    first, level = first[which], level[which]
    for each in (u, v):
        each[:, [0, -1]] = each[:, [1, -2]]
        each[[0, -1]] = each[[int(on_rim[0]), -1 - int(on_rim[-1])]]
    distances = [
        (u.ravel()[at:].take(first) - column) ** 2 + (v.ravel()[at:].take(first) - level) ** 2
        for at in offsets
    ]
    near, far = np.minimum(*distances[:2]), np.minimum(*distances[2:])
    beyond = far < near
    right = np.where(beyond, distances[3] < distances[2], distances[1] < distances[0])
    point = first + beyond * width + right
    row, column = level.astype(np.intp) + int(top), column.astype(np.intp) + int(left)
    seen = (row >= 0) & (row < grid.height) & (column >= 0) & (column < grid.width)
    seen &= np.minimum(near, far) <= ((reach / size) ** 2)[point // width]
    return (row, column, point) if seen.all() else (row[seen], column[seen], point[seen])


def _span(us: list[NDArray[Any]], vs: list[NDArray[Any]]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the whole u at which the line v = 0 enters each quadrilateral, and leaves it."""
    above = [v > 0 for v in vs]
    start = stop = np.full(len(us[0]), np.nan, np.float32)
    with np.errstate(invalid="ignore", divide="ignore"):
        for a, b in _EDGES:
            # Dividing by False makes NaN of an edge that the line does not cross.
            crosses = above[a] != above[b]
            at = us[a] + (us[b] - us[a]) * (vs[a] * crosses / ((vs[a] - vs[b]) * crosses))
            start = np.fmin(start, at)
            stop = np.fmax(stop, at)
    return np.ceil(start), np.ceil(stop)


def _count_up(starts: NDArray[Any], counts: NDArray[Any]) -> tuple[Indices, NDArray[Any]]:
    """List `counts` whole numbers from each start, as the start's index and the number."""
    counts = np.fmax(counts, 0).astype(np.intp)
    index = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(index)) - (counts.cumsum() - counts)[index]
    return index, starts[index] + within.astype(np.float32)

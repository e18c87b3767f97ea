"""Finds the dense blocks of a matrix that is mostly zeros.

A filter along the bands is one small block at many places. An SVM's one-against-one sums are a
block for each class's support vectors.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....formats.normalisation import Floats

Indices = NDArray[np.intp]
_MIN_ROWS = 4  # Fewer sums at a time take as long, as each waits for its last addition.
_MAX_BLOCKS = 256
_START_COST = 12  # of loading and storing a row's sums, in columns


class Block(NamedTuple):
    rows: Indices
    """`[places, rows]`. No row is there twice."""
    columns: Indices
    """`[places, columns]`."""
    weights: Floats


def dense_blocks(matrix: Floats) -> list[Block]:
    """Return blocks that add up to the matrix: the cheapest of it whole, by rows or by columns."""
    used = matrix != 0
    if used.all():
        return [Block(np.arange(len(used))[None], np.arange(used.shape[1])[None], matrix)]
    whole = [(np.arange(matrix.shape[0]), np.arange(matrix.shape[1]))]
    by_rows = _alike(used)
    by_columns = _merged(_alike(used.T), len(used)) or whole
    best = min(whole, by_rows, by_columns, key=_cost)
    if best is not by_rows:
        return [Block(rows[None], cols[None], matrix[np.ix_(rows, cols)]) for rows, cols in best]
    places = defaultdict(list)
    for rows, columns in best:
        places[len(rows), matrix[np.ix_(rows, columns)].tobytes()].append((rows, columns))
    return [
        Block(
            np.stack([p[0] for p in same]), np.stack([p[1] for p in same]), matrix[np.ix_(*same[0])]
        )
        for same in places.values()
    ]


def _alike(used: NDArray[np.bool_]) -> list[tuple[Indices, Indices]]:
    """Group the rows that use the same columns, and give each group with those columns."""
    groups = defaultdict(list)
    for index, row in enumerate(np.packbits(used, axis=1)):
        groups[row.tobytes()].append(index)
    found = ((np.array(rows), np.flatnonzero(used[rows[0]])) for rows in groups.values())
    return [(rows, columns) for rows, columns in found if len(columns)]


def _merged(groups: list[tuple[Indices, Indices]], rows: int) -> list[tuple[Indices, Indices]]:
    """Join groups of columns where that is cheaper. Return no block if too many are left."""
    uses = np.zeros((0, rows), bool)
    columns: list[Indices] = []
    for own_columns, own_rows in sorted(groups, key=lambda group: -len(group[1])):
        own = np.isin(np.arange(rows), own_rows)
        widths = np.array([len(each) for each in columns])
        joined = _block_cost((uses | own).sum(1), widths + len(own_columns))
        added = joined - _block_cost(uses.sum(1), widths)
        if columns and added.min() < _block_cost(len(own_rows), len(own_columns)):
            uses[best := added.argmin()] |= own
            columns[best] = np.union1d(columns[best], own_columns)
        elif len(columns) < _MAX_BLOCKS:
            uses = np.vstack([uses, own])
            columns.append(own_columns)
        else:
            return []
    return list(zip(map(np.flatnonzero, uses), columns, strict=True))


def _block_cost(rows: Any, columns: Any) -> Any:
    return np.maximum(rows, _MIN_ROWS) * (columns + _START_COST)


def _cost(blocks: list[tuple[Indices, Indices]]) -> int:
    return sum(_block_cost(len(rows), len(columns)) for rows, columns in blocks)

"""Fills no-data pixels with mirrored scene before the network sees them.

A constant would look like an edge to convolutions and shift the means that attention gates pool.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def _mirror_sources(valid: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the invalid positions, and the valid one that mirrors each in the nearest edge."""
    good, holes = np.flatnonzero(valid), np.flatnonzero(~valid)
    after = np.searchsorted(good, holes)
    behind = np.where(after > 0, holes - good[after - 1], len(valid))
    ahead = np.where(after < len(good), good[after % len(good)] - holes, len(valid))
    position = np.where(behind <= ahead, after - behind, after + ahead - 1) % (2 * len(good))
    return holes, good[np.minimum(position, 2 * len(good) - 1 - position)]


def fill_no_data(lines: NDArray[Any], valid: NDArray[np.bool_], otherwise: NDArray[Any]) -> None:
    """Fill a strip from itself, or with `otherwise` if nothing in it is valid."""
    if valid.all():
        return
    some = np.asarray(valid.any(axis=1))
    if not some.any():
        lines[:] = otherwise
        return
    for index in np.flatnonzero(some & ~valid.all(axis=1)):
        holes, sources = _mirror_sources(valid[index])
        lines[index, holes] = lines[index].take(sources, axis=0)
    for hole, source in zip(*_mirror_sources(some), strict=True):
        lines[hole] = lines[source]

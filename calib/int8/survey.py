"""Finds where a network's scarce classes lie, since tiles drawn at random would miss them."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats
from ...formats.progress import progress_bar

ClassCounts = NDArray[np.int64]
ClassCounter = Callable[[Floats], ClassCounts]
"""From a tile of stored values to the number of pixels that the network gives each class."""

ENOUGH_PIXELS = 2000  # pixels
MAX_SEARCH_SECONDS = 120  # seconds
_TILES_PER_CLASS = 4
_MAX_ADDED = 32
_FEW_PIXELS = 20


@dataclass(frozen=True, eq=False)
class CountedTile:
    tile: Floats
    counts: ClassCounts


def search(
    drawn: list[CountedTile], others: Iterable[Floats], count: ClassCounter
) -> tuple[list[CountedTile], bool]:
    """Return the `others` richest in the classes that `drawn` has little of, and whether there was
    time to look at them all. It takes the richest, as a few stray pixels are no sample."""
    scarce = np.flatnonzero(sum(each.counts for each in drawn) < ENOUGH_PIXELS)
    best = drawn
    deadline = time.monotonic() + MAX_SEARCH_SECONDS
    whole = True
    with progress_bar("looking for scarce classes", None, "tile") as bar:
        for tile in others if scarce.size else ():
            if not (whole := time.monotonic() < deadline):
                break
            found = CountedTile(tile, count(tile))
            if found.counts[scarce].any():
                best = richest([*best, found], scarce, _MAX_ADDED)
            bar.update()
    return [each for each in best if each not in drawn], whole


def richest(tiles: list[CountedTile], classes: NDArray[np.intp], limit: int) -> list[CountedTile]:
    """Pick every class's richest tile, then add the next richest while there are under `limit`."""
    counts = np.array([each.counts for each in tiles])
    chosen: dict[int, None] = {}
    ranked = np.argsort(-counts[:, classes], axis=0, kind="stable")[:_TILES_PER_CLASS]
    for rank, row in enumerate(ranked):
        for index, k in zip(row, classes, strict=True):
            if counts[index, k] and (rank == 0 or len(chosen) < limit):
                chosen[int(index)] = None
    return [tiles[index] for index in chosen]


def largest_class_share(tiles: list[CountedTile]) -> Floats:
    """Return, for each tile, the largest share that it holds of any class."""
    counts = np.array([each.counts for each in tiles])
    shares: Floats = (counts / (counts.sum(0) + _FEW_PIXELS)).max(1)
    return shares

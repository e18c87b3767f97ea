"""Connected patches of chosen classes, from a class map that arrives a few lines at a time."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

MAX_LINES = 1024  # a road along the track never ends, so it is reported in lengths of this


@dataclass(eq=False)
class ClassPatch:
    value: int
    first_line: int
    runs: list[tuple[int, int, int]] = field(default_factory=list)
    """Line, first sample and the sample after the last."""
    confidence: int = 0
    """Summed over its pixels."""
    joined_to: ClassPatch | None = None

    def whole(self) -> ClassPatch:
        patch = self
        while patch.joined_to:
            patch = patch.joined_to
        return patch


class Patches:
    """The patches that are still growing. Pixels that touch at a corner belong together."""

    def __init__(self, values: Collection[int]) -> None:
        self._wanted = np.isin(np.arange(256), list(values))
        self._open: list[tuple[int, int, ClassPatch]] = []  # the runs of the line before

    def add(
        self, first: int, rows: NDArray[np.uint8], confidence: NDArray[np.uint8]
    ) -> Iterator[ClassPatch]:
        """Add rows from line `first` on, and yield the patches that have ended."""
        for line, row in enumerate(rows * self._wanted[rows], first):
            if not (self._open or row.any()):
                continue
            edges = np.flatnonzero(np.diff(row, prepend=0, append=0)).tolist()
            sums = np.r_[0, confidence[line - first].cumsum(dtype=np.int64)][edges].tolist()
            current, above = [], 0
            for index, (start, stop) in enumerate(itertools.pairwise(edges)):
                if value := int(row[start]):
                    while above < len(self._open) and self._open[above][1] < start:
                        above += 1
                    patch = self._join(above, stop, value) or ClassPatch(value, line)
                    patch.runs.append((line, start, stop))
                    patch.confidence += sums[index + 1] - sums[index]
                    current.append((start, stop, patch))
            current = [(start, stop, patch.whole()) for start, stop, patch in current]
            going_on = [run for run in current if line + 1 - run[2].first_line < MAX_LINES]
            kept = {patch for *_, patch in going_on}
            seen = dict.fromkeys(patch.whole() for *_, patch in self._open + current)
            self._open = going_on
            yield from (patch for patch in seen if patch not in kept)

    def finish(self) -> list[ClassPatch]:
        ended = dict.fromkeys(patch for *_, patch in self._open)
        self._open = []
        return list(ended)

    def _join(self, above: int, stop: int, value: int) -> ClassPatch | None:
        """Merge all the patches that a run touches, from the run `above` on."""
        patch = None
        while above < len(self._open) and self._open[above][0] <= stop:
            other = self._open[above][2].whole()
            above = above + 1
            if other.value != value or other is patch:
                continue
            if patch:
                small, other = sorted((patch, other), key=lambda each: len(each.runs))
                other.runs += small.runs
                other.confidence += small.confidence
                other.first_line = min(other.first_line, small.first_line)
                small.joined_to, small.runs = other, []
            patch = other
        return patch

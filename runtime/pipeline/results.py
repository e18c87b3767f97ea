"""Class rows on their way from inference to the writer."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.instances import Instance
from ...formats.run.layers import CONFIDENCE, NOVELTY, Layer
from ..inference.segmenter import Classes, Segmenter
from .stage import AbandonedError
from .strips import Strip

SPARE_ROWS = 512  # how far the writer may fall behind


@dataclass(frozen=True)
class Rows:
    """Finished rows from line number `first` on, as stored: 0 is no data."""

    first: int
    classes: Classes
    arrival: NDArray[np.float64]
    objects: Sequence[Instance] = ()
    """Those that a detector completed in the same step."""
    layers: Mapping[Layer, NDArray[np.uint8]] = field(default_factory=dict)


class ResultRing:
    """A row holds its line's validity from when the line enters the network, then its classes."""

    def __init__(
        self,
        segmenter: Segmenter,
        samples: int,
        min_confidence: int | None = None,
        max_novelty: int | None = None,
    ) -> None:
        """Allocate the ring. Pixels beyond `min_confidence` or `max_novelty` are left unclassified.

        Each must be given if and only if the segmenter's rows, or the strips, carry that layer.
        """
        self._min_confidence = min_confidence
        self._size = segmenter.lookahead + 2 * segmenter.strip + SPARE_ROWS
        self._rows = np.full((self._size, samples), 0, np.uint8)
        self._max_novelty = max_novelty
        self._novelty = np.zeros_like(self._rows[: self._size if max_novelty else 0])
        self._arrival = np.zeros(self._size)
        self._entered = self._finished = self._released = 0
        self._line = 0  # of the row that finishes next
        self._waiting: deque[Rows] = deque()
        self._changed = threading.Condition()
        self._closed = self._abandoned = False

    @property
    def owed(self) -> int:
        return self._entered - self._finished

    def enter(self, strip: Strip) -> None:
        if self.owed + strip.count > self._size:
            raise ValueError("the segmenter holds back more lines than its look-ahead")
        with self._changed:
            needed = self._entered + strip.count - self._size
            self._changed.wait_for(lambda: self._released >= needed or self._abandoned)
            if self._abandoned:
                raise AbandonedError
        if self.owed == 0:
            self._line = strip.first
        for ring, part in self._spans(self._entered, strip.count):
            self._rows[ring], self._arrival[ring] = strip.valid[part], strip.arrival[part]
            if strip.novelty is not None:
                self._novelty[ring] = strip.novelty[part]
        self._entered += strip.count

    def finish(self, outputs: Classes, objects: Sequence[Instance] = ()) -> None:
        if len(outputs) > self.owed:
            raise ValueError("the segmenter returned more rows than it was given")
        for ring, part in self._spans(self._finished, len(outputs)):
            rows = self._rows[ring]
            layers = {NOVELTY: self._novelty[ring] * rows} if self._max_novelty else {}
            if self._min_confidence is not None:
                layers[CONFIDENCE] = (outputs[part] >> 8).astype(np.uint8, order="C") * rows
                rows *= layers[CONFIDENCE] >= self._min_confidence
            if self._max_novelty:
                rows *= layers[NOVELTY] <= self._max_novelty
            rows *= outputs[part].astype(np.uint8, copy=False) + np.uint8(1)
            first, own = self._line + part.start, () if part.start else objects
            with self._changed:
                self._waiting.append(Rows(first, rows, self._arrival[ring], own, layers))
                self._changed.notify_all()
        self._finished += len(outputs)
        self._line += len(outputs)

    def give_up(self) -> range:
        """Hand on the rows that are owed as no data, and return their lines."""
        lines = range(self._line, self._line + self.owed)
        for ring, _ in self._spans(self._finished, self.owed):
            self._rows[ring] = 0
            self._arrival[ring] = np.nan
        self.finish(np.zeros((self.owed, self._rows.shape[1]), np.uint16))
        return lines

    def pass_to(self, line: int) -> None:
        """Note that no more rows come before `line`, so that skipped ones can be written blank."""
        with self._changed:
            self._waiting.append(Rows(line, self._rows[:0], self._arrival[:0]))
            self._changed.notify_all()

    def take(self) -> Rows | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            return self._waiting.popleft() if self._waiting and not self._abandoned else None

    def release(self, rows: Rows) -> None:
        with self._changed:
            self._released += len(rows.classes)
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def abandon(self) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()

    def _spans(self, position: int, count: int) -> list[tuple[slice, slice]]:
        """Return up to two pairs: a slice of the ring, and the same rows from `position` on."""
        start = position % self._size
        head = min(count, self._size - start)
        spans = [(slice(start, start + head), slice(0, head))] if head else []
        return spans + ([(slice(0, count - head), slice(head, count))] if count > head else [])

"""The writer stage: one row for every line of the flight, to the RUN folder and a callback."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...formats.annotations.instances import Instance
from ...formats.run.folder import RunFolder
from ..inference.segmenter import Classes
from .logbook.latency import LatencyHistogram
from .results import Rows
from .store import ResultStore

log = logging.getLogger(__name__)
RowsCallback = Callable[[int, Classes], object]
ObjectsCallback = Callable[[list[Instance]], object]

_BLANK_ROWS = 256
_WARN_EVERY = 5.0  # seconds


class Listeners(NamedTuple):
    """The caller's functions, which hear of results as they are written."""

    on_rows: RowsCallback | None = None
    on_objects: ObjectsCallback | None = None


NO_LISTENERS = Listeners()


class ResultWriter:
    """Rows before `start` are already on disk; they only warm the network up."""

    def __init__(
        self, samples: int, folder: RunFolder | None, listeners: Listeners, start: int
    ) -> None:
        self._samples = samples
        self.store = ResultStore(folder) if folder else None
        self._on_rows, self._on_objects = listeners
        self.objects = folder.objects.count if folder and folder.objects else 0
        self.next_line = start
        self._segmented = start
        self._dropped = 0
        self.latency = LatencyHistogram()
        self.last_write = 0.0
        self._warned = -math.inf

    @property
    def lines_out(self) -> int:
        return self._segmented - (self.store.lines_lost if self.store else 0)

    @property
    def lines_dropped(self) -> int:
        return self._dropped + (self.store.lines_lost if self.store else 0)

    def write(self, rows: Rows) -> None:
        self.blank_to(rows.first)
        known = self.next_line - rows.first
        classes, arrival = rows.classes[known:], rows.arrival[known:]
        if len(classes) == 0:
            return
        numbered = enumerate(() if known else rows.objects, self.objects + 1)
        objects = [replace(each, id=number) for number, each in numbered]
        if self.store:
            layers = {layer: values[known:] for layer, values in rows.layers.items()}
            self.store.add(Rows(self.next_line, classes, arrival, objects, layers))
        self.objects += len(objects)
        if objects and self._on_objects:
            self._on_objects(list(objects))
        if self._on_rows:
            self._on_rows(self.next_line, classes.copy())
        self.last_write = time.monotonic()
        arrival = arrival[~np.isnan(arrival)]
        self.latency.add((self.last_write - arrival) * 1000)
        self._segmented += len(arrival)
        self._advance(len(classes), dropped=len(classes) - len(arrival))

    def blank_to(self, line: int) -> None:
        if line <= self.next_line:
            return
        if self.store:
            self.store.add(Rows(line, np.zeros((0, self._samples), np.uint8), np.zeros(0)))
        if self._on_rows:
            for first in range(self.next_line, line, _BLANK_ROWS):
                count = min(_BLANK_ROWS, line - first)
                self._on_rows(first, np.zeros((count, self._samples), np.uint8))
        self._advance(line - self.next_line, dropped=line - self.next_line)

    def close(self, lines_in: int) -> None:
        """Finish the files. Lines up to `lines_in` that never got a row count as dropped."""
        self._dropped += max(lines_in - self.next_line, 0)
        if self.store:
            self.store.close()

    def _advance(self, lines: int, dropped: int) -> None:
        self.next_line += lines
        self._dropped += dropped
        if dropped and time.monotonic() - self._warned > _WARN_EVERY:
            self._warned = time.monotonic()
            message = "%d of the first %d lines were lost or skipped and are written as no data"
            log.warning(message, self.lines_dropped, self.next_line)

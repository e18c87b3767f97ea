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
from .latency import LatencyHistogram
from .results import Rows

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
        self._image = folder.classes if folder else None
        self._confidence = folder.confidence if folder else None
        self._log = folder.objects if folder else None
        self._on_rows, self._on_objects = listeners
        self.objects = self._log.count if self._log else 0
        self.next_line = start
        self.lines_out, self.lines_dropped = start, 0
        self.latency = LatencyHistogram()
        self.last_write = 0.0
        self._warned = -math.inf

    def write(self, rows: Rows) -> None:
        self.blank_to(rows.first)
        known = self.next_line - rows.first
        classes, arrival = rows.classes[known:], rows.arrival[known:]
        if len(classes) == 0:
            return
        # Before their rows, so that a resumed run which keeps a row has its objects too.
        if rows.objects and not known:
            self._write_objects(rows)
        if self._confidence and rows.confidence is not None:
            self._confidence.write(self.next_line, rows.confidence[known:])
        if self._image:
            self._image.write(self.next_line, classes)
        if self._on_rows:
            self._on_rows(self.next_line, classes.copy())
        self.last_write = time.monotonic()
        arrival = arrival[~np.isnan(arrival)]
        self.latency.add((self.last_write - arrival) * 1000)
        self.lines_out += len(arrival)
        self._advance(len(classes), dropped=len(classes) - len(arrival))

    def _write_objects(self, rows: Rows) -> None:
        objects = [replace(each, id=k) for k, each in enumerate(rows.objects, self.objects + 1)]
        if self._log:
            self._log.append(rows.first, objects)
        self.objects += len(objects)
        if self._on_objects:
            self._on_objects(objects)

    def blank_to(self, line: int) -> None:
        if line <= self.next_line:
            return
        for image in filter(None, (self._confidence, self._image)):
            image.resize(line)
        if self._on_rows:
            for first in range(self.next_line, line, _BLANK_ROWS):
                count = min(_BLANK_ROWS, line - first)
                self._on_rows(first, np.zeros((count, self._samples), np.uint8))
        self._advance(line - self.next_line, dropped=line - self.next_line)

    def close(self, lines_in: int) -> None:
        """Finish the files. Lines up to `lines_in` that never got a row count as dropped."""
        self.lines_dropped += max(lines_in - self.next_line, 0)
        if self._log:
            self._log.commit()
        for image in filter(None, (self._confidence, self._image)):
            image.finish()

    def _advance(self, lines: int, dropped: int) -> None:
        self.next_line += lines
        self.lines_dropped += dropped
        if dropped and time.monotonic() - self._warned > _WARN_EVERY:
            self._warned = time.monotonic()
            message = "%d of the first %d lines were lost or skipped and are written as no data"
            log.warning(message, self.lines_dropped, self.next_line)

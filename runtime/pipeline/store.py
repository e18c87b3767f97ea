"""Results on their way into the RUN folder, which wait in memory while the disk takes none."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...formats.errors import SwathError
from ...formats.run.folder import RunFolder
from .results import Rows

MAX_WAITING_BYTES = 64 << 20  # over a minute of classes and confidences at 1600 x 250 a second


class ResultStore:
    """The writer of the class map, the other layers and the objects.

    A refused write raises SwathError, unless `keep_going` has been called.
    """

    def __init__(self, folder: RunFolder) -> None:
        self._classes = folder.classes
        self._layers = folder.layers
        self._objects = folder.objects
        self._images = [*folder.layers.values(), folder.classes]
        self._waiting: deque[Rows] = deque()
        self._bytes = 0
        self._objects_line = -1  # of the last rows whose objects were written
        self._lock = threading.Lock()
        self._on_lost: Callable[[int, int], None] | None = None
        self.lines_lost = 0
        """Those that were segmented, but found no room."""

    def keep_going(self, on_lost: Callable[[int, int], None]) -> None:
        """Keep refused rows for `retry`. `on_lost` takes the first and the count of any dropped."""
        self._on_lost = on_lost

    def add(self, rows: Rows) -> None:
        """Write `rows`, and no data for any lines before them that have none. They may be empty."""
        with self._lock:
            if not self._waiting:
                try:
                    self._write(rows)
                    return
                except SwathError:
                    if not self._on_lost:
                        raise
            # Copies, as the ring uses its rows again.
            arrival = rows.arrival.copy()
            self._waiting.append(replace(rows, classes=rows.classes.copy(), arrival=arrival))
            self._bytes += _size(rows)
            while self._bytes > MAX_WAITING_BYTES:
                self._drop()

    def retry(self) -> None:
        """Write the rows that wait. Raises SwathError if the disk still refuses them."""
        if not self._waiting:
            return  # a write that stalls must not hold up the commit of earlier rows
        with self._lock:
            while self._waiting:
                self._write(self._waiting[0])
                self._bytes -= _size(self._waiting.popleft())

    def close(self) -> None:
        """Finish the files, with as many of the waiting rows as the disk takes."""
        try:
            self.retry()
        finally:
            while self._waiting:
                self._drop()
            if self._objects:
                self._objects.commit()
            for image in self._images:
                image.finish()

    def _write(self, rows: Rows) -> None:
        try:
            if rows.first > self._classes.lines:
                for image in self._images:
                    image.resize(rows.first)
            if not len(rows.classes):
                return
            # Before their rows, so that a resumed run which keeps a row has its objects too.
            if self._objects and rows.objects and self._objects_line != rows.first:
                self._objects.append(rows.first, rows.objects)
                self._objects_line = rows.first
            for layer, values in rows.layers.items():
                if layer in self._layers:
                    self._layers[layer].write(rows.first, values)
            self._classes.write(rows.first, rows.classes)
        except SwathError:
            for image in self._images:
                with contextlib.suppress(SwathError):
                    image.resize(min(image.lines, rows.first))  # cut off what the write left
            raise

    def _drop(self) -> None:
        rows = self._waiting.popleft()
        self._bytes -= _size(rows)
        self.lines_lost += int(np.count_nonzero(~np.isnan(rows.arrival)))
        if self._on_lost and len(rows.classes):
            self._on_lost(rows.first, len(rows.classes))


def _size(rows: Rows) -> int:
    return rows.classes.nbytes * (1 + len(rows.layers)) + rows.arrival.nbytes + 512

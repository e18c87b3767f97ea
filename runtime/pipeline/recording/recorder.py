"""The recorder stage: raw lines to disk, each at its own line number."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

from ....formats.cubes.growing_image import GrowingImage, writing
from ....formats.errors import SwathError
from ..intake import Batch, Intake
from ..logbook.event_log import EventLog
from ..stage import Stage
from .reserve import Reserve

RETRY_SECONDS = 1.0
_MARGIN = 0.1  # of the reserve must be free beyond it before a paused recording goes on


class Recorder:
    """A disk that is full or refuses a write pauses the recording, which tries again later."""

    def __init__(
        self,
        raw: GrowingImage,
        reserve: Reserve,
        intake: Intake,
        events: EventLog,
        on_fault: Callable[[SwathError], None] | None,
    ) -> None:
        """Record into `raw`.

        Without `on_fault` the lines can be read again, and the first fault ends the stage.
        """
        self._raw, self.reserve, self._intake, self._events = raw, reserve, intake, events
        self._on_fault = on_fault
        self._kept = self.lines = raw.lines
        self._paused: tuple[int, str] | None = None  # from which line, and why
        self._retry_at = 0.0
        self._drained = self._slow = False
        intake.recorder.on_missed = self._missed

    def record(self, stage: Stage) -> None:
        intake = self._intake
        while batch := intake.take(intake.recorder):
            try:
                if batch.first + len(batch.lines) > self._kept:
                    with stage:
                        self._store(batch)
            finally:
                intake.release(batch)
            if self._slow and not intake.recorder.waiting:
                self._slow = False
                self._events.add("recovery", "the disk keeps up again", part="disk speed")
        self._drained = True
        if missed := intake.recorder.lines_missed:
            cause = f"the disk was too slow for {missed} lines, which are stored as zeros"
            raise SwathError(self._raw.path, cause, "Record to a faster disk.")

    def _missed(self, first: int, count: int) -> None:
        if not self._slow:
            self._slow = True
            message = f"{self._raw.path}: the disk is too slow, and raw lines are being lost"
            self._events.add("fault", message, first, part="disk speed")
        self._events.add_span("unrecorded", "the disk was too slow", first, count)

    def _store(self, batch: Batch) -> None:
        first = max(batch.first, self._kept)
        if self._paused and time.monotonic() < self._retry_at:
            return
        try:
            self._write(first, batch)
        except SwathError as error:
            if self._on_fault is None:
                raise
            self._retry_at = time.monotonic() + RETRY_SECONDS
            with contextlib.suppress(SwathError):
                self._raw.resize(self._raw.lines)  # cut off what the write left of a line
            if not self._paused:
                self._paused = first, error.cause
                fix = "Free some space or check the disk; the recording then goes on by itself."
                error = SwathError(error.subject, error.cause, fix)
                self._events.add("fault", f"{error} Segmentation goes on.", first, part="disk")
                self._on_fault(error)

    def _write(self, first: int, batch: Batch) -> None:
        lines = batch.lines[first - batch.first :]
        raw = self._raw
        size = lines.nbytes + (int(_MARGIN * self.reserve.bytes) if self._paused else 0)
        if not self.reserve.allows(size, (first - raw.lines) * lines[0].nbytes):
            cause = f"stops at line {first}: the disk's last {self.reserve.bytes / 1e6:.1f} MB"
            fix = "Free some space or lower --reserve, then finish the run with --resume."
            raise SwathError(raw.path, f"{cause} are kept for the results", fix)
        with writing(raw.path):
            if self._paused:
                # The gap is logged before the count of lines passes over it.
                raw.put(first, lines)
                (since, why), self._paused = self._paused, None
                self._events.add_span("unrecorded", why, since, first - since)
                self._events.add("recovery", "the recording goes on", first, part="disk")
                raw.lines = first + len(lines)
            else:
                raw.write(first, lines)
        self.lines += len(lines)

    def commit(self, logbook: Callable[[], None]) -> None:
        """Commit `logbook` and then the lines, so that no line of zeros lacks its logged reason."""
        self._raw.commit(logbook)
        self._raw.forget()

    def close(self, logbook: Callable[[], None]) -> None:
        raw = self._raw
        end = self._intake.next_line
        if self._drained and not self._paused:
            raw.lines = max(raw.lines, end)  # lines lost at the very end
        elif self._on_fault:
            first, why = self._paused or (raw.lines, "the recorder had failed")
            self._events.add_span("unrecorded", why, first, end - first)
        logbook()
        raw.finish()

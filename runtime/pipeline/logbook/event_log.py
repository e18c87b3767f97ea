"""Collects a run's events from every thread, and keeps its fault flag."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from ....formats.run.events import Event
from ....formats.run.folder import RunFolder

log = logging.getLogger(__name__)

MAX_WAITING = 20_000  # events, while the disk takes none
_LEVELS = dict.fromkeys(
    ("fault", "outage", "clock", "finds", "light", "drift", "bands"), logging.WARNING
)


class EventLog:
    """A run's events, queued in memory. Only `commit` touches the disk."""

    def __init__(self, folder: RunFolder | None, next_line: Callable[[], int]) -> None:
        self._folder, self._next_line = folder, next_line
        self._waiting: deque[Event] = deque(maxlen=MAX_WAITING)
        self._adding, self._writing = threading.Lock(), threading.Lock()
        self._faulty: set[str] = set()

    @property
    def fault(self) -> bool:
        """Whether some part has a fault from which it has not recovered."""
        return bool(self._faulty)

    def add(
        self,
        kind: str,
        message: str,
        line: int | None = None,
        lines: int = 0,
        seconds: float | None = None,
        part: str | None = None,
        also_log: bool = True,
    ) -> None:
        """Queue an event, and log it if `also_log`. A fault or a recovery names its `part`."""
        line = self._next_line() if line is None else int(line)
        event = Event(round(time.time(), 3), line, kind, message, int(lines), seconds)
        with self._adding:
            self._waiting.append(event)
            if part and kind == "fault":
                self._faulty.add(part)
            elif part and kind == "recovery":
                self._faulty.discard(part)
        if also_log:
            log.log(_LEVELS.get(kind, logging.INFO), "line %d: %s", line, message)

    def add_span(self, kind: str, message: str, line: int, lines: int) -> None:
        """Queue what became of some lines. Adjacent spans are merged, as there can be many."""
        with self._adding:
            last = self._waiting[-1] if self._waiting else None
            if last and (last.kind, last.message, last.line + last.lines) == (kind, message, line):
                self._waiting[-1] = replace(last, lines=last.lines + int(lines))
                return
        self.add(kind, message, line, lines, also_log=False)

    def commit(self) -> None:
        """Write the queued events. If the disk refuses, raise SwathError and keep them queued."""
        with self._writing:
            with self._adding:
                events = list(self._waiting)
                self._waiting.clear()
            try:
                if events and self._folder:
                    self._folder.append_events(events)
            except BaseException:
                with self._adding:
                    self._waiting.extendleft(reversed(events))
                raise

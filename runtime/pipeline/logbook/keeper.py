"""Keeps the event log and the line times on disk, without ever failing the stage that asks."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable

from ....formats.errors import SwathError
from ....formats.run.folder import RunFolder
from ....formats.run.light import LIGHT, Correction
from ....formats.run.tail import append
from .event_log import EventLog
from .line_times import TimesWriter


class Logbook:
    """The events, line times and corrections. A refused write is a fault, and is tried again."""

    def __init__(self, folder: RunFolder | None, next_line: Callable[[], int]) -> None:
        self._folder = folder
        self._corrections: deque[bytes] = deque()
        self._writing = threading.Lock()
        self.events = EventLog(folder, next_line)
        self.times = TimesWriter(folder.times if folder else None, self.events)
        self._retried = Retried(self.events, "logbook", "events and times are written again")

    def add_correction(self, correction: Correction) -> None:
        if self._folder:
            self._corrections.append(correction.to_line())

    def commit(self) -> None:
        self._retried(self.times.commit, self._write_corrections, self.events.commit)

    def _write_corrections(self) -> None:
        with self._writing:
            waiting = list(self._corrections)
            if waiting and self._folder:
                append(self._folder.path / LIGHT, b"".join(waiting), sync=True)
            for _ in waiting:
                self._corrections.popleft()


class Retried:
    """Writes that the disk may refuse for a while: a fault when it does, and later a recovery."""

    def __init__(
        self,
        events: EventLog,
        part: str,
        recovery: str,
        on_fault: Callable[[SwathError], None] = lambda error: None,
    ) -> None:
        self._events = events
        self._part = part
        self._recovery = recovery
        self._on_fault = on_fault
        self._refused = False

    def __call__(self, *steps: Callable[[], None]) -> None:
        errors = []
        for step in steps:
            try:
                step()
            except SwathError as error:
                errors.append(error)
        if bool(errors) != self._refused:
            self._refused = bool(errors)
            if errors:
                subject, cause = errors[0].subject, errors[0].cause
                self._events.add("fault", f"{subject}: {cause}", part=self._part)
                fix = "Free some space or check the disk; the writing then goes on by itself."
                self._on_fault(SwathError(subject, cause, fix))
            else:
                self._events.add("recovery", self._recovery, part=self._part)

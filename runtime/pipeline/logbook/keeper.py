"""Keeps the event log and the line times on disk, without ever failing the stage that asks."""

from __future__ import annotations

from collections.abc import Callable

from ....formats.errors import SwathError
from ....formats.run.folder import RunFolder
from .event_log import EventLog
from .line_times import TimesWriter


class Logbook:
    """The event log and the line times. A refused write is a fault, and is tried again later."""

    def __init__(self, folder: RunFolder | None, next_line: Callable[[], int]) -> None:
        self.events = EventLog(folder, next_line)
        self.times = TimesWriter(folder.times if folder else None, self.events)
        self._refused = False

    def commit(self) -> None:
        errors = []
        for step in (self.times.commit, self.events.commit):
            try:
                step()
            except SwathError as error:
                errors.append(error)
        if bool(errors) != self._refused:
            self._refused = bool(errors)
            if errors:
                self.events.add("fault", f"{errors[0].subject}: {errors[0].cause}", part="logbook")
            else:
                self.events.add("recovery", "events and times are written again", part="logbook")

"""Watches a recorder from a thread of its own, so that line times hold when the reader lags."""

import threading
import time
from pathlib import Path

from ....formats.cubes.envi.layout import DataLayout
from ....formats.errors import SwathError
from .finding import PartFinder, natural_order
from .part import Pace, Part

_POLL_SECONDS = 0.005
_LIST_SECONDS = 0.02
_REST_FACTOR = 20  # however many files there are, looking at them takes a twentieth of a core


class Watcher:
    """The thread that keeps `parts` up to date. Hold `changed` to use them."""

    def __init__(self, finder: PartFinder, files: list[Path], layout: DataLayout) -> None:
        self._finder = finder
        self._layout = layout
        self._pace = Pace()
        self.parts = [Part(path, layout) for path in files]
        self.current = 0
        """The part that is being read. Those before it are finished."""
        self.changed = threading.Condition()
        self._error: Exception | None = None
        self._stop = threading.Event()
        for part in self.parts:
            part.look(pace=None)
        self._thread = threading.Thread(target=self._watch, name="swath-follow", daemon=True)
        self._thread.start()

    def refresh(self) -> None:
        """Look at everything now, and raise whatever the thread has met."""
        with self.changed:
            self.check()
            self._list()
            self._look(self.parts[self.current :])

    def check(self) -> None:
        if self._error:
            raise self._error

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)

    def _watch(self) -> None:
        next_list = 0.0
        while not self._stop.wait(_POLL_SECONDS):
            with self.changed:
                try:
                    if time.monotonic() >= next_list:
                        began = time.thread_time()
                        self.refresh()
                        rest = max(_REST_FACTOR * (time.thread_time() - began), _LIST_SECONDS)
                        next_list = time.monotonic() + rest
                    else:
                        self._look(self.parts[self.current :][-2:])
                except Exception as error:
                    self._error = error
                    self._stop.set()
                    self.changed.notify()

    def _list(self) -> None:
        for path in self._finder.new_files():
            reading = self.parts[self.current].path
            if natural_order(path) < natural_order(reading):
                cause = f"appeared after {reading.name}, but comes before it by name"
                fix = "Follow a pattern that matches one flight's files only, numbered in order."
                raise SwathError(path, cause, fix)
            self.parts.append(Part(path, self._layout))
            self.parts.sort(key=lambda part: natural_order(part.path))

    def _look(self, parts: list[Part]) -> None:
        for part in parts:
            before = part.lines
            try:
                part.look(self._pace)
            except FileNotFoundError:
                cause = "was removed or renamed before it had been read"
                raise SwathError(part.path, cause, "Put it back, then use --resume.") from None
            if part.lines > before:
                self.changed.notify()

"""Puts the autopilot's readings on the lines' clock, and into navigation.csv."""

from __future__ import annotations

import math
from collections import deque
from pathlib import Path

import numpy as np

from ...formats.run.track import append_rows, correct_times, shift_times
from ...formats.text.values import Values
from ..clock import SystemClock, uptime
from .readings import NavigationReading
from .sender_clock import SenderClock

MAX_WAITING = 1 << 16  # readings, before the run has begun or while the disk takes none
_LEARN_SECONDS = 0.3
_SAME_SECONDS = 0.002
Arrived = tuple[float, NavigationReading]


class TrackLog:
    """The writer of navigation.csv. One thread may `add` while another calls `write`."""

    def __init__(self, folder: Path, epoch: float | None = None) -> None:
        """`epoch` is that of the `SystemClock` by which an earlier process wrote the log."""
        self._folder = folder
        self.clock = SystemClock(epoch)
        self._sender = SenderClock()
        self._waiting: deque[Arrived] = deque(maxlen=MAX_WAITING)
        self._held: list[Arrived] = []
        self._rows: deque[tuple[float, dict[str, float]]] = deque(maxlen=MAX_WAITING)
        self._last = {"lat": -math.inf, "yaw": -math.inf}
        self.corrected = 0.0
        """The most seconds by which written rows have been moved back, until that is reported."""

    @property
    def is_behind(self) -> bool:
        return self._sender.is_behind

    def add(self, arrival: float, reading: NavigationReading) -> None:
        self._waiting.append((arrival, reading))

    def write(self) -> None:
        """Write what has been added. If the disk refuses, raise SwathError and keep it."""
        batch = self._held
        for _ in range(len(self._waiting)):
            arrival, reading = self._waiting.popleft()
            if reading.own_time is not None:
                if self._sender.was_set(arrival, reading.own_time, _series_of(reading)):
                    self._stamp(batch)
                    batch = []
                    self._sender = SenderClock()
                self._sender.add(arrival, reading.own_time, _series_of(reading))
            elif not self._sender.is_prompt(arrival):
                continue  # it has no time of its own, and its arrival says nothing
            batch.append((arrival, reading))
        # The first readings may be a backlog, which only the next ones show.
        is_early = self._sender.first_arrival > uptime() - _LEARN_SECONDS
        self._held = batch if is_early else []
        self._stamp([] if is_early else batch)
        if step := self.clock.step():
            shift_times(self._folder, step)
            self.clock.epoch += step
        epoch = self.clock.epoch
        append_rows(self._folder, ({"time": time + epoch} | values for time, values in self._rows))
        self._rows.clear()
        if errors := self._sender.past_errors():
            self._correct(*np.transpose(errors))
            self._sender.forget_errors(errors)

    def _correct(self, moments: Values, errors: Values) -> None:
        """Move back the rows that were stamped at `moments` while the link was `errors` behind."""
        epoch = self.clock.epoch

        def correct(times: Values) -> Values:
            ours = times - epoch > moments[0] - _SAME_SECONDS / 2
            moved = times - np.interp(times - epoch, moments, errors)
            earliest = times[~ours].max(initial=-np.inf)
            return np.where(ours, np.where(moved > earliest + _SAME_SECONDS, moved, np.nan), times)

        correct_times(self._folder, correct)
        self.corrected = max(self.corrected, float(errors.max()))

    def _stamp(self, batch: list[Arrived]) -> None:
        for arrival, reading in batch:
            moment = arrival if reading.own_time is None else reading.own_time + self._sender.delay
            if moment > self._last[_series_of(reading)] + _SAME_SECONDS:
                self._last[_series_of(reading)] = moment
                self._rows.append((moment, reading.values))
                self._sender.note_use(moment)


def _series_of(reading: NavigationReading) -> str:
    return "lat" if "lat" in reading.values else "yaw"

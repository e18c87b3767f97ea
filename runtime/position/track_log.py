"""Puts the autopilot's readings on the lines' clock, and into navigation.csv."""

from __future__ import annotations

import math
from collections import deque
from pathlib import Path

from ...formats.run.track import append_rows, shift_times
from .clock import SystemClock, uptime
from .readings import NavigationReading

WINDOW_SECONDS = 10.0  # short enough for two clocks not to drift apart
LEAP_SECONDS = 1.0  # a sender's clock that gains this much at once has been set
MAX_WAITING = 1 << 16  # readings, before the run has begun or while the disk takes none
_BACK_SECONDS = 0.2  # a sender's clock that goes back by this much has been set
_LATE_SECONDS, _SILENT_SECONDS = 0.25, 1.5
_LEARN_SECONDS = 0.3
_SAME_SECONDS = 0.002
Arrived = tuple[float, NavigationReading]


class SenderClock:
    """How the sender's clock stands to ours.

    A message can come late but never early, so the quickest of the last few seconds tells. The
    time that a stalled link stands still does not count towards those seconds.
    """

    def __init__(self) -> None:
        self._delays: deque[tuple[float, float]] = deque()  # (flowed, delay), with delays rising
        self._flowed = 0.0
        self._latest = -math.inf, -math.inf  # an arrival, and the latest time of the sender's
        self._own_times: dict[str, float] = {}
        self.first_arrival = -math.inf

    @property
    def delay(self) -> float:
        return self._delays[0][1]

    def was_set(self, arrival: float, own_time: float, series: str) -> bool:
        """Tell whether a reading shows a new clock, as after a reboot or a first fix."""
        went_back = own_time < self._own_times.get(series, -math.inf) - _BACK_SECONDS
        return bool(self._delays) and (went_back or arrival - own_time < self.delay - LEAP_SECONDS)

    def add(self, arrival: float, own_time: float, series: str) -> None:
        if self._delays:
            self._flowed += max(min(arrival - self._latest[0], own_time - self._latest[1]), 0)
        else:
            self.first_arrival = arrival
        self._latest = arrival, max(own_time, self._latest[1])
        self._own_times[series] = own_time
        while self._delays and self._delays[-1][1] >= arrival - own_time:
            self._delays.pop()
        self._delays.append((self._flowed, arrival - own_time))
        while self._delays[0][0] < self._flowed - WINDOW_SECONDS:
            self._delays.popleft()

    def is_prompt(self, arrival: float) -> bool:
        """Tell whether the link was up to date at `arrival`, as far as timed readings show."""
        if not self._delays:
            return True
        late = self._latest[0] - self._latest[1] - self.delay
        return late < _LATE_SECONDS and arrival - self._latest[0] < _SILENT_SECONDS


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

    def _stamp(self, batch: list[Arrived]) -> None:
        for arrival, reading in batch:
            moment = arrival if reading.own_time is None else reading.own_time + self._sender.delay
            if moment > self._last[_series_of(reading)] + _SAME_SECONDS:
                self._last[_series_of(reading)] = moment
                self._rows.append((moment, reading.values))


def _series_of(reading: NavigationReading) -> str:
    return "lat" if "lat" in reading.values else "yaw"

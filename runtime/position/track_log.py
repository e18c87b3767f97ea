"""Puts the autopilot's readings on the lines' clock, and into navigation.csv."""

from __future__ import annotations

import math
import time
from collections import deque
from pathlib import Path

from ...formats.run.times import STEP_SECONDS
from ...formats.run.track import append_rows, shift_times
from .readings import NavigationReading

WINDOW_SECONDS = 10.0  # short enough for two clocks not to drift apart
RESTART_SECONDS = 5.0  # a sender's clock that falls this far behind has begun again
MAX_WAITING = 1 << 12  # readings, before the run has begun or while the disk takes none
_READING_SECONDS = 0.002


def uptime() -> float:
    """Return the seconds since boot, a clock that is never stepped."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class TrackLog:
    """A message can come late but never early, so the quickest of the last few seconds tells how
    the sender's clock stands to ours. One thread may `add` while another calls `write`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._epoch = time.time() - uptime()
        self._waiting: deque[tuple[float, NavigationReading]] = deque(maxlen=MAX_WAITING)
        self._delays: deque[tuple[float, float]] = deque()  # (arrival, delay), with delays rising
        self._last = {"lat": -math.inf, "yaw": -math.inf}

    def add(self, arrival: float, reading: NavigationReading) -> None:
        self._waiting.append((arrival, reading))

    def write(self) -> None:
        self._follow_clock()
        rows: list[dict[str, float]] = []
        batch: list[tuple[float, NavigationReading]] = []
        for _ in range(len(self._waiting)):
            arrival, reading = self._waiting.popleft()
            if reading.own_time is not None:
                delay = arrival - reading.own_time
                if self._delays and abs(delay - self._delays[0][1]) > RESTART_SECONDS:
                    rows = rows + self._stamped(batch)
                    batch = []
                    self._delays.clear()
                self._note(arrival, delay)
            batch.append((arrival, reading))
        append_rows(self._folder, rows + self._stamped(batch))

    def _note(self, arrival: float, delay: float) -> None:
        while self._delays and self._delays[-1][1] >= delay:
            self._delays.pop()
        self._delays.append((arrival, delay))
        while self._delays[0][0] < arrival - WINDOW_SECONDS:
            self._delays.popleft()

    def _stamped(self, batch: list[tuple[float, NavigationReading]]) -> list[dict[str, float]]:
        rows = []
        for arrival, reading in batch:
            moment = arrival if reading.own_time is None else reading.own_time + self._delays[0][1]
            series = "lat" if "lat" in reading.values else "yaw"
            if moment > self._last[series] + _READING_SECONDS:
                self._last[series] = moment
                rows.append({"time": moment + self._epoch} | reading.values)
        return rows

    def _follow_clock(self) -> None:
        before = uptime()
        now = time.time()
        after = uptime()
        step = now - before - self._epoch
        if after - before < _READING_SECONDS and abs(step) >= STEP_SECONDS:
            shift_times(self._folder, step)
            self._epoch += step

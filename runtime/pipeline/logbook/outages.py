"""Finds where the lines stop being one stretch of ground, and cuts the flight there."""

from __future__ import annotations

import statistics
import threading
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....formats.run.events import FLUSHING, Event
from ..intake import Intake
from .event_log import EventLog

GAP_SECONDS, GAP_PERIODS = 0.5, 10  # a gap in the camera's stamps must exceed both
_PERIODS = 9  # of which the median is the camera's


class Outages:
    """Lines reach the intake through `commit`. Another thread calls `watch` for a live source."""

    def __init__(
        self,
        intake: Intake,
        events: EventLog,
        bridge: int,
        known: Sequence[Event] = (),
        kept: int = 0,
    ) -> None:
        """Allow up to `bridge` lost lines without an outage. `known` lists a recording's outages.

        A resumed run has already logged what came before line `kept`.
        """
        self._intake, self._events, self._bridge, self._kept = intake, events, bridge, kept
        self._known = deque(each for each in known if each.line >= intake.next_line)
        self._lock = threading.Lock()
        self._periods: deque[float] = deque(maxlen=_PERIODS)
        self._last: tuple[int, float, float] | None = None  # a line's number, arrival and stamp
        self._quiet = 0.0
        self._flushed = False
        self.count = 0

    def commit(self, first: int, times: NDArray[np.float64], cause: str | None = None) -> None:
        """Commit the intake's lines from `first` on. `cause` is an outage that the source saw."""
        with self._lock:
            expected = self._intake.next_line
            if first > expected:
                self._events.add_span("lost", "never arrived", expected, first - expected)
            for line, (arrival, stamp) in enumerate(times.tolist(), first):
                self._admit(line, arrival, stamp, cause if line == first else None)
            self._intake.commit(first, len(times))
            self._quiet = 0.0

    def watch(self, tick: float, limit: float) -> None:
        """Count a tick of silence, as a stage does, and end the stretch after `limit` seconds."""
        with self._lock:
            self._quiet += tick
            if self._quiet <= limit or self._flushed or self._last is None:
                return
            self._flushed = True
            line = self._intake.next_line
            self._intake.cut(line, now=True)
        self._events.add("note", f"no line for {limit:g} s; {FLUSHING}", line)

    def _admit(self, line: int, arrival: float, stamp: float, cause: str | None) -> None:
        last, self._last = self._last, (line, arrival, stamp)
        if self._known and self._known[0].line <= line:
            event = self._known.popleft()
            self._note(event.message, event.line, event.lines, event.seconds)
        elif last:
            lines, waited = line - last[0], arrival - last[1]
            gap = self._gap(lines, stamp - last[2]) if stamp and last[2] else None
            if self._flushed:
                cause, self._flushed = cause or f"no line came for {waited:.1f} s", False
            if gap:
                cause = cause or f"the camera's stamps jump by {gap:.2f} s"
            if lines - 1 > self._bridge:
                cause = cause or f"{lines - 1} lines in a row were lost"
            if cause:
                self._note(cause, last[0] + 1, lines - 1, round(gap or waited, 3))

    def _gap(self, lines: int, seconds: float) -> float | None:
        """Return the time between two stamps, if the lines between them do not explain it."""
        period = statistics.median(self._periods or [seconds]) if seconds > GAP_SECONDS else seconds
        if seconds > 0:  # the lines of a block may share one stamp
            self._periods.append(seconds / lines)
        unexplained = seconds - lines * period
        is_gap = seconds > 0 and unexplained > max(GAP_SECONDS, GAP_PERIODS * period)
        return seconds if is_gap else None

    def _note(self, cause: str, line: int, lines: int, seconds: float | None) -> None:
        self._intake.cut(line)
        self._intake.cut(line + lines)
        if line >= self._kept:
            self.count += 1
            self._events.add("outage", cause, line, lines, seconds)

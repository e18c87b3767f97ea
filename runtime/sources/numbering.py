"""Turns a camera's own counter into line numbers that start at 0 and only rise."""

import statistics
from collections import Counter, deque

from ...formats.limits import MAX_GAP_LINES
from .base import Source

_MODULI = 1 << 16, 1 << 32
_MAX_RATE = 20_000  # lines a second, until the camera's own rate is known
_BLOCK = 16  # lines over which the rate is measured
_TOLERANCE, _SLACK_SECONDS, _SLACK_LINES = 2, 0.25, 16


class Numbering:
    """Numbers lines. A jump of the counter is a loss only if the camera had time to take them."""

    def __init__(self, source: Source, *, skips_zero: bool = False) -> None:
        """Start at 0. With `skips_zero`, a 16-bit counter may be GigE Vision's, 1 to 65535."""
        self._source = source
        self._skips_zero = skips_zero
        self.last_count: int | None = None
        self.next_line = 0
        self.counters = Counter({"reconnections": 0, "counter_resets": 0, "counter_wraps": 0})
        self._periods: deque[float] = deque(maxlen=9)
        self._block: tuple[int, float] | None = None  # a line and its arrival
        self._due: float | None = None  # the last line's arrival, less any time in a queue
        self._stamp = 0.0
        self._break: str | None = None
        self._outage: str | None = None

    @property
    def broken(self) -> bool:
        return self._break is not None

    def interrupt(self, cause: str) -> None:
        """Note that the link has broken. The next line ends the outage."""
        if self._break is None:
            self._break = cause
            self._source.announce("fault", cause, self.next_line)

    def gap(
        self, count: int, arrival: float, stamp: float = 0, *, trusted: bool = False
    ) -> int | None:
        """Return how many lines were lost before `count`, or None if it cannot follow the last.

        A `trusted` counter may skip ahead by any amount, unless the link has just broken.
        """
        if (last := self.last_count) is None:
            return 0
        gap = count - last - 1
        if gap >= 0 and (self._due is None or (trusted and not self.broken)):
            return gap if gap <= MAX_GAP_LINES else None
        if count < last and (modulus := next((each for each in _MODULI if last < each), 0)):
            gap += modulus - (self._skips_zero and modulus == _MODULI[0] and count > 0)
        return gap if gap == 0 or 0 < gap <= self._max_lost(arrival, stamp) else None

    def line(self, count: int, arrival: float, stamp: float = 0, *, trusted: bool = False) -> int:
        """Return the number of the line with this `count`. Times are seconds; a stamp may be 0."""
        last = self.last_count
        stuck = count == last and not self.broken  # some cameras do not count at all
        gap = 0 if stuck else self.gap(count, arrival, stamp, trusted=trusted)
        line = self.next_line + (gap or 0)
        if self._break:
            self.counters["reconnections"] += 1
            self._source.announce("recovery", "receiving again", line)
            self._outage, self._break = self._break, None
        if gap is None:
            self.counters["counter_resets"] += 1
            self._outage = f"the camera restarted: its counter went from {last} to {count}"
        elif last is not None and count < last:
            self.counters["counter_wraps"] += 1
            self._source.announce("note", f"the counter wrapped from {last} to {count}", line)
        self._time(line, arrival, steady=self._outage is None)
        self.last_count, self.next_line, self._stamp = count, line + 1, stamp
        return line

    def take_outage(self) -> str | None:
        """Return the outage, if any, between the line last numbered and the one last delivered."""
        outage, self._outage = self._outage, None
        return outage

    def _max_lost(self, arrival: float, stamp: float) -> float:
        seconds = 0 if self._due is None else arrival - self._due
        if stamp and self._stamp:
            seconds = max(seconds, stamp - self._stamp)
        lines = (_TOLERANCE * seconds + _SLACK_SECONDS) / self._period() + _SLACK_LINES
        return min(lines, MAX_GAP_LINES)

    def _period(self) -> float:
        return max(statistics.median(self._periods or [0]), 1 / _MAX_RATE)

    def _time(self, line: int, arrival: float, steady: bool) -> None:
        if self._due is None or not steady or self._block is None:
            self._due, self._block = arrival, (line, arrival)
            return
        # After a stall, queued lines come in a rush, and those lost meanwhile only show after it.
        step = _TOLERANCE * self._period() * (line + 1 - self.next_line)
        self._due = min(arrival, self._due + step)
        if line - self._block[0] >= _BLOCK:
            self._periods.append((arrival - self._block[1]) / (line - self._block[0]))
            self._block = line, arrival

"""Latency percentiles in fixed memory, and a warning of a long look-ahead."""

import logging
import math
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ....formats.run.report import Latency

log = logging.getLogger(__name__)

_LONG_SECONDS = 2
# Upper edges in milliseconds, 1 % apart, from 10 microseconds to about a day.
_EDGES = 0.01 * 1.01 ** np.arange(2300)


class LatencyHistogram:
    def __init__(self) -> None:
        self._counts = np.zeros(len(_EDGES) + 1, np.int64)
        self._worst = 0.0
        self._recent: deque[tuple[int, float]] = deque([(0, 0.0)], maxlen=2)

    def add(self, milliseconds: NDArray[np.float64]) -> None:
        np.add.at(self._counts, _EDGES.searchsorted(milliseconds), 1)
        worst = float(milliseconds.max(initial=0))
        self._worst = max(self._worst, worst)
        second = int(time.monotonic())
        if self._recent[-1][0] == second:
            self._recent[-1] = (second, max(self._recent[-1][1], worst))
        else:
            self._recent.append((second, worst))

    def recent(self) -> float:
        """Return the worst latency of the last one to two seconds in which there were results."""
        return round(max(worst for _, worst in list(self._recent)), 3)

    def summary(self) -> Latency:
        total = self._counts.cumsum()

        def percentile(share: float) -> float:
            index = int(total.searchsorted(math.ceil(share * total[-1])))
            return round(min(float(np.r_[_EDGES, math.inf][index]), self._worst), 3)

        return Latency(percentile(0.5), percentile(0.99), round(self._worst, 3))


class LookAheadNotice:
    """Says once that a live run's results will trail far, as soon as its line rate is known."""

    def __init__(self, lookahead: int) -> None:
        self._lookahead = lookahead
        self._first: tuple[float, int] | None = None
        self._is_settled = False

    def watch(self, lines: int) -> None:
        """Take the lines so far. The rate is that of the second after the first of them."""
        now = time.monotonic()
        if self._is_settled or not lines:
            return
        then, before = self._first = self._first or (now, lines)
        if now - then < 1:
            return
        self._is_settled, self._first = lines > before, None
        rate = (lines - before) / (now - then)
        if 0 < _LONG_SECONDS * rate < self._lookahead:
            message = (
                "At %.0f lines/s, results will trail by up to %.1f s, as a line waits for %d more. "
                "--latency %d would answer within %d s, or say what this MODEL needs for that"
            )
            allowed = max(1, int(_LONG_SECONDS * rate))
            log.warning(
                message, rate, self._lookahead / rate, self._lookahead, allowed, _LONG_SECONDS
            )

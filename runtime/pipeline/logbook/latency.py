"""Latency percentiles in fixed memory."""

import math
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ....formats.run.report import Latency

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

"""The speed that was asked for, and the search for the widest network that has it."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...formats.errors import SwathError
from .speed import Speed

log = logging.getLogger(__name__)

HEADROOM = 1.1
"""The search aims this far above the budget, for ingest, writing and the noise in a timing."""
CLOSE_ENOUGH = 1.04


@dataclass(frozen=True)
class Budget:
    line_rate: float | None
    speedup: float | None

    def __post_init__(self) -> None:
        given = [value for value in (self.line_rate, self.speedup) if value is not None]
        if len(given) != 1 or not 0 < given[0] < math.inf:
            fix = "Give --line-rate or --speedup, or --look-ahead alone."
            raise SwathError("shrink", "needs one budget above 0", fix)
        if self.speedup is not None and self.speedup <= 1:
            raise SwathError("--speedup", f"is {self.speedup:g}", "Give a factor above 1.")

    def speed_ratio(self, speed: Speed) -> float:
        if self.line_rate:
            return speed.lines_per_second / self.line_rate
        return speed.speedup / (self.speedup or 1)

    def choose(self, source: object, costs: Sequence[float], timed: Callable[[int], Speed]) -> int:
        """Return the index of the widest candidate that is fast enough, or raise SwathError."""
        speeds: dict[int, Speed] = {}

        def speed_ratio(index: int) -> float:
            speed = speeds[index] = timed(index)
            message = "at %d multiply-adds a pixel: %.0f lines/s, %.2f times the original"
            log.info(message, costs[index], speed.lines_per_second, speed.speedup)
            return self.speed_ratio(speed) / HEADROOM

        first = speed_ratio(0)
        index = 0 if first >= 1 else widest_that_meets(costs, speed_ratio, first)
        if self.speed_ratio(best := speeds[index]) < 1:
            cause = (
                f"cannot meet the budget on this machine: at its narrowest it gives "
                f"{best.lines_per_second:.0f} lines/s, {best.speedup:.2f} times the original"
            )
            fix = "Ask for less, use fewer bands, or take faster hardware."
            raise SwathError(source, cause, fix)
        return index


def widest_that_meets(
    costs: Sequence[float], speed_ratio: Callable[[int], float], first_ratio: float
) -> int:
    """Return the index of a candidate whose `speed_ratio` (speed over target) is at least 1.

    `costs` fall strictly, and candidate 0 falls short with `first_ratio`. Costs only choose which
    one to measure next. If none is fast enough, this is the last one.
    """
    slow = 0
    fast = len(costs)
    times = {0: 1 / first_ratio}
    while fast - slow > 1:
        if fast in times:
            goal = float(np.interp(0.98, [times[fast], times[slow]], [costs[fast], costs[slow]]))
        else:
            # Narrow layers run less efficiently, so aim below what proportion suggests.
            goal = 0.9 * costs[slow] / times[slow]
        index = next((i for i in range(slow + 1, fast) if costs[i] <= goal), fast - 1)
        times[index] = 1 / speed_ratio(index)
        slow, fast = (slow, index) if times[index] <= 1 else (index, fast)
        # Finer differences than this are lost in the noise of a timing.
        if fast in times and max(times[fast], costs[fast] / costs[slow]) >= 1 / CLOSE_ENOUGH:
            break
    return min(fast, len(costs) - 1)

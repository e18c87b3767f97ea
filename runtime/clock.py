"""The computer's two clocks: the uptime, which runs evenly, and the system clock, which is set."""

import time
from collections.abc import Callable
from functools import partial

from ..formats.run.times import STEP_SECONDS

_READING_SECONDS = 0.002
_UPTIME = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # only Linux has the first


def uptime() -> float:
    """Return the seconds since boot, a clock that is never stepped."""
    return time.clock_gettime(_UPTIME)


def slew() -> float:
    """Return the seconds that the uptime has gained on the crystal, as a time service steers it."""
    crystal = partial(time.clock_gettime, time.CLOCK_MONOTONIC_RAW)
    return -min(_read(crystal) for _ in range(3))[1]


def time_asleep() -> float:
    """Return the seconds for which the computer was suspended, which the monotonic clock omits."""
    return -min(_read(time.monotonic) for _ in range(3))[1]


class SystemClock:
    def __init__(self, epoch: float | None = None) -> None:
        self.epoch = min(_read(time.time) for _ in range(3))[1] if epoch is None else epoch
        """The system clock less the uptime. Add a `step` to it once that has been dealt with."""

    def step(self) -> float:
        """Return the seconds by which the system clock has been stepped, or 0."""
        uncertainty, epoch = _read(time.time)
        step = epoch - self.epoch
        return step if uncertainty < _READING_SECONDS and abs(step) >= STEP_SECONDS else 0.0


def _read(clock: Callable[[], float]) -> tuple[float, float]:
    """Return how long it took to read `clock` and the uptime, and the clock less the uptime."""
    before = uptime()
    now = clock()
    return uptime() - before, now - before

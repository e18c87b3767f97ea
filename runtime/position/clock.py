"""The computer's two clocks: the uptime, which runs evenly, and the system clock, which is set."""

import time

from ...formats.run.times import STEP_SECONDS

_READING_SECONDS = 0.002


def uptime() -> float:
    """Return the seconds since boot, a clock that is never stepped."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class SystemClock:
    def __init__(self, epoch: float | None = None) -> None:
        self.epoch = min(_read() for _ in range(3))[1] if epoch is None else epoch
        """The system clock less the uptime. Add a `step` to it once that has been dealt with."""

    def step(self) -> float:
        """Return the seconds by which the system clock has been stepped, or 0."""
        uncertainty, epoch = _read()
        step = epoch - self.epoch
        return step if uncertainty < _READING_SECONDS and abs(step) >= STEP_SECONDS else 0.0


def _read() -> tuple[float, float]:
    """Return how long it took to read both clocks, and the system clock less the uptime."""
    before = uptime()
    now = time.time()
    return uptime() - before, now - before

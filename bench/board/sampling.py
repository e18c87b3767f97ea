"""Reads the sensors while a load runs, and sums up a stretch of their readings."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from .sensors import Meter, Sensors, Throttle

INTERVAL = 0.1  # seconds; the sensors renew their values about this often
MIN_SAMPLES = 3
MAX_WATTS = 5000  # beyond any one computer: the reading is garbled, or a counter was reset

Readings = Sequence[float | None]


@dataclass(frozen=True)
class SensorSample:
    """One reading of every sensor, at a `time` of `time.monotonic`."""

    time: float
    meters: Readings
    clocks: Readings
    throttles: Readings


@dataclass(frozen=True)
class BoardUsage:
    """What the sensors showed over a stretch of time. None stands for not reported."""

    watts: dict[str, float | None]
    clocks_mhz: dict[str, float | None]
    throttling: list[str] | None
    """The causes that were seen."""


def take_sample(sensors: Sensors) -> SensorSample:
    return SensorSample(
        time.monotonic(),
        [meter.read() for meter in sensors.meters],
        [clock.read() for clock in sensors.clocks],
        [throttle.read() for throttle in sensors.throttles],
    )


@contextmanager
def sampling(sensors: Sensors) -> Iterator[list[SensorSample]]:
    """Yield a list, which a thread fills with samples until the block ends."""
    samples: list[SensorSample] = []
    done = threading.Event()

    def sample() -> None:
        while not done.wait(INTERVAL):
            samples.append(take_sample(sensors))

    thread = threading.Thread(target=sample, name="swath-sensors", daemon=True)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def usage_between(
    sensors: Sensors, samples: list[SensorSample], start: float, end: float
) -> BoardUsage:
    """Sum up a stretch of time. A sensor gives a figure only if all its readings succeeded."""
    samples = [sample for sample in samples if start <= sample.time <= end]
    times = [sample.time for sample in samples]
    watts = {
        meter.part: _watts(meter, times, _complete([sample.meters[index] for sample in samples]))
        for index, meter in enumerate(sensors.meters)
    }
    clocks = {
        clock.part: _mean(_complete([sample.clocks[index] for sample in samples]))
        for index, clock in enumerate(sensors.clocks)
    }
    verdicts = [
        (throttle.cause, _throttled(throttle, [sample.throttles[index] for sample in samples]))
        for index, throttle in enumerate(sensors.throttles)
    ]
    return BoardUsage(watts, clocks, _causes(verdicts))


def _complete(readings: Readings) -> list[float]:
    """Return the readings, or none of them if there are too few or one failed."""
    values = [value for value in readings if value is not None]
    return values if len(values) == len(readings) >= MIN_SAMPLES else []


def _mean(values: list[float]) -> float | None:
    """Return the mean, or None for a dead sensor: nothing runs on 0 W or at 0 MHz."""
    return fmean(values) if any(values) else None


def _watts(meter: Meter, times: list[float], values: list[float]) -> float | None:
    if not (values and meter.counter):
        return _mean(values) if all(0 < value <= MAX_WATTS for value in values) else None
    steps = pairwise(zip(times, values, strict=True))
    # A counter moves in jumps, so a short step may hold the energy of a whole interval.
    if not all(0 <= b - a <= MAX_WATTS * max(t - s, INTERVAL) for (s, a), (t, b) in steps):
        return None
    return (values[-1] - values[0]) / (times[-1] - times[0]) or None


def _throttled(throttle: Throttle, readings: Readings) -> bool | None:
    values = [value for value in readings if value is not None]
    if any(b > a for a, b in pairwise(values)) if throttle.counter else any(values):
        return True
    return False if _complete(readings) else None


def _causes(verdicts: list[tuple[str, bool | None]]) -> list[str] | None:
    """List the causes seen. An empty list needs an answer from every sensor, or else it is None."""
    seen = list(dict.fromkeys(cause for cause, verdict in verdicts if verdict))
    answered = bool(verdicts) and all(verdict is not None for _, verdict in verdicts)
    return seen if seen or answered else None

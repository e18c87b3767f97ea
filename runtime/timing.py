"""Speed comparisons that survive a noisy machine."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from ..formats.progress import progress_bar

T = TypeVar("T")
Clock = Callable[[], float]


def rate_of(
    step: Callable[[], float],
    seconds: float,
    clock: Clock = time.perf_counter,
    drain: Callable[[], object] = lambda: None,
) -> float:
    """Measure lines a second over at least `seconds`. `step` does work and returns its lines.

    `drain` waits for work that the steps left running, and is timed too.
    """
    lines = 0.0
    start = clock()
    while not lines or clock() - start < seconds:
        lines += step()
    drain()
    return lines / (clock() - start)


def interleave(measures: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    """Take the measurements in turn, so that a slow spell of the machine falls on all alike."""
    results: dict[str, list[T]] = {name: [] for name in measures}
    with progress_bar("timing", rounds * len(measures)) as bar:
        for _ in range(rounds):
            for name, measure in measures.items():
                results[name].append(measure())
                bar.update()
    return results


def interleaved_rates(
    steps: Mapping[str, Callable[[], float]], rounds: int, seconds: float
) -> dict[str, list[float]]:
    """Measure lines a second for each step in each round, after one call to warm it up."""
    for step in steps.values():
        step()
    measures = {name: partial(rate_of, step, seconds) for name, step in steps.items()}
    return interleave(measures, rounds)

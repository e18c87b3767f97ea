"""Speed comparisons that survive a noisy machine."""

import time
from collections.abc import Callable, Mapping

from ..formats.progress import progress_bar


def interleaved_rates(
    contenders: Mapping[str, Callable[[], float]], rounds: int, seconds: float
) -> dict[str, list[float]]:
    """Lines a second, for each contender in each round.

    A contender does some work and returns how many lines that was. After one call to warm up, they
    take turns of at least `seconds`, so a slow spell of the machine falls on all of them alike.
    """
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    with progress_bar("timing", (rounds + 1) * len(contenders)) as bar:
        for step in contenders.values():
            step()
            bar.update()
        for _ in range(rounds):
            for name, step in contenders.items():
                lines, start = 0.0, time.perf_counter()
                while not lines or time.perf_counter() - start < seconds:
                    lines += step()
                rates[name].append(lines / (time.perf_counter() - start))
                bar.update()
    return rates

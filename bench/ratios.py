"""Ratios of speeds that were measured in interleaved rounds."""

from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

import numpy as np

from ..runtime.timing import interleave


def median_ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """Return the median of the ratios, taken round by round since the machine's speed drifts."""
    return round(median(a / b for a, b in zip(ours, theirs, strict=True)), 3)


def measure_cost(
    without: Callable[[], float], with_feature: Callable[[], float], rounds: int
) -> dict[str, Any]:
    """Measure lines a second without and with a feature in turn, and their ratio's quartiles."""
    rates = interleave({"without": without, "with": with_feature}, rounds)
    ratios = np.divide(rates["with"], rates["without"])
    return rates | {"ratio_quartiles": np.percentile(ratios, (25, 50, 75)).tolist()}


def describe_cost(cost: dict[str, Any], width: int = 1) -> str:
    """Put a result of `measure_cost` into one line, with its first number padded to `width`."""
    low, middle, high = cost["ratio_quartiles"]
    rates = f"{median(cost['with']):{width}.0f} lines/s against {median(cost['without']):.0f}"
    return f"{rates}; ratio {middle:.3f} (quartiles {low:.3f} to {high:.3f})"

"""Turns what the sensors showed into a result's figures."""

from collections.abc import Sequence
from statistics import median
from typing import Any

from ..board.sampling import BoardUsage


def power_figures(
    usages: Sequence[BoardUsage], rates: Sequence[float | None], on_cpu: bool
) -> dict[str, Any]:
    """Give the medians of some rounds, each at its rate in lines a second.

    A figure that one round lacks is not reported. A cause of throttling in any round is named.
    `on_cpu` says where the network ran. The other processor's own meter gives no lines per joule,
    because it would flatter a part that did not do the work.
    """
    other_processor = "GPU" if on_cpu else "CPU"
    power = {}
    for part in usages[0].watts:
        watts = [usage.watts[part] for usage in usages]
        per_joule = [
            rate / draw if rate and draw and part != other_processor else None
            for rate, draw in zip(rates, watts, strict=True)
        ]
        power[part] = {"watts": _median(watts), "lines_per_joule": _median(per_joule)}
    clocks = {
        part: _median([usage.clocks_mhz[part] for usage in usages]) for part in usages[0].clocks_mhz
    }
    causes = list(dict.fromkeys(cause for usage in usages for cause in usage.throttling or ()))
    known = causes or all(usage.throttling is not None for usage in usages)
    return {"power": power, "clocks_mhz": clocks, "throttling": causes if known else None}


def _median(values: Sequence[float | None]) -> float | None:
    """Round to four significant digits, so that a small figure does not become 0."""
    known = [value for value in values if value is not None]
    return float(f"{median(known):.4g}") if len(known) == len(values) else None

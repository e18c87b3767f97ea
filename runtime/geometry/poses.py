"""Where the aircraft was and how it lay, between the rows of a log."""

from collections.abc import Mapping

import numpy as np

from ...formats.navigation.trajectory import ANGLES, Series
from ...formats.text.values import Values

MAX_GAP_SECONDS, MAX_GAP_ROWS = 2.0, 5  # a hole in the log must exceed both
_CIRCULAR = ("lon", *ANGLES)


def poses_at(series: Mapping[str, Series], moments: Values, slack: float = 0) -> dict[str, Values]:
    """Interpolate each role of a log at `moments`, giving NaN in its holes and beyond its ends.

    The first and the last row are carried on for `slack` seconds.
    """
    return {
        key: _interpolate(each, moments, key in _CIRCULAR, slack) for key, each in series.items()
    }


def _interpolate(series: Series, moments: Values, circular: bool, slack: float) -> Values:
    if len(series.times) < 2:
        return moments * np.nan
    longest = max(MAX_GAP_SECONDS, MAX_GAP_ROWS * float(np.median(np.diff(series.times))))
    low, high = np.searchsorted(series.times, (moments.min(), moments.max()))
    near = slice(max(low - 2, 0), high + 2)
    times, values = series.times[near], series.values[near]
    values = np.unwrap(values, period=360) if circular else values
    after = np.searchsorted(times, moments).clip(1, len(times) - 1)
    gaps = times[after] - times[after - 1]
    share = (moments - times[after]) / gaps
    result: Values = values[after] + (values[after] - values[after - 1]) * share
    result[(gaps > longest) | (moments < times[0] - slack) | (moments > times[-1] + slack)] = np.nan
    return result

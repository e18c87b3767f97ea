"""Where the aircraft was and how it lay, between the rows of a log."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ...formats.navigation.trajectory import ANGLES, Series
from ...formats.text.values import Values

MAX_GAP_SECONDS, MAX_GAP_ROWS = 2.0, 5  # a longer gap than both is always a hole in the log
_DROPOUT_ROWS = 2.5  # a gap that is longer than this is a hole if the aircraft was not steady
# How far a straight line across a dropout may be from the truth: degrees, or metres for alt.
_MAX_ERROR = {"lat": 2e-6, "lon": 3e-6, "alt": 0.5} | dict.fromkeys(ANGLES, 0.2)
_CIRCULAR = ("lon", *ANGLES)


def poses_at(series: Mapping[str, Series], moments: Values, slack: float = 0) -> dict[str, Values]:
    """Interpolate each role of a log at `moments`, giving NaN in its holes and beyond its ends.

    The first and the last row are carried on for `slack` seconds. A moment may be NaN.
    """
    return {key: _interpolate(key, each, moments, slack) for key, each in series.items()}


def _interpolate(key: str, series: Series, moments: Values, slack: float) -> Values:
    if len(series.times) < 2 or np.isnan(moments).all():
        return moments * np.nan
    step = float(np.median(np.diff(series.times)))
    longest = max(MAX_GAP_SECONDS, MAX_GAP_ROWS * step)
    reach = np.nanmin(moments) - 2 * longest, np.nanmax(moments) + 2 * longest
    low, high = np.searchsorted(series.times, reach)
    near = slice(max(low - 2, 0), high + 2)
    times, values = series.times[near], series.values[near]
    values = np.unwrap(values, period=360) if key in _CIRCULAR else values
    gaps = np.diff(times)
    holes = gaps > longest
    dropouts = np.flatnonzero((gaps > _DROPOUT_ROWS * step) & ~holes)
    holes[dropouts] = _bridging_error(times, values, dropouts) > _MAX_ERROR[key]
    after = np.searchsorted(times, moments).clip(1, len(times) - 1)
    share = (moments - times[after]) / gaps[after - 1]
    result: Values = values[after] + (values[after] - values[after - 1]) * share
    result[holes[after - 1] | (moments < times[0] - slack) | (moments > times[-1] + slack)] = np.nan
    return result


def _bridging_error(times: Values, values: Values, rows: NDArray[np.intp]) -> Values:
    """Estimate the error of a straight line from each of `rows` to the next.

    It is how far the log bends over the same time just before the gap, and just after.
    """
    start, end = times[rows], times[rows + 1]
    length = end - start
    slope = (values[rows + 1] - values[rows]) / length
    errors = []
    for edge, direction in (start, -1), (end, 1):
        far = np.clip(edge + direction * length, times[0], times[-1])
        middle = (edge + far) / 2
        at_edge, at_middle, at_far = (np.interp(t, times, values) for t in (edge, middle, far))
        bend = np.abs(at_middle - (at_edge + at_far) / 2)
        kink = np.abs(at_middle - at_edge - slope * (middle - edge)) / 3
        errors += [bend, kink]
    return np.asarray(np.max(errors, axis=0))

"""GPS time, Unix time, and clocks that start again each day or week."""

from collections.abc import Sequence
from datetime import datetime, timezone

import numpy as np

from ..text.values import Values

DAY, WEEK = 86_400, 604_800
GPS_EPOCH = 315_964_800  # 1980-01-06, in Unix seconds
DATED = 3e8
"""Times above this many seconds count from an epoch, not from midnight or a boot."""
SET_CLOCK = 6e8
"""A receiver that has not had the date yet counts from 1970 or 1980, below these Unix seconds."""
_MAX_PAUSE = 3600  # seconds between the rows on either side of a turn
_NEAR_TURN = 60  # seconds: enough for a time offset of the leap seconds
# The months that began with another leap second. None has been announced since.
_LEAP_MONTHS = """1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07
    1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"""
_LEAPS = [
    datetime.strptime(month, "%Y-%m").replace(tzinfo=timezone.utc).timestamp()
    for month in _LEAP_MONTHS.split()
]


def unix_to_gps(times: Values) -> Values:
    """Convert to seconds since the GPS epoch, which run ahead of UTC by the leap seconds."""
    return times - GPS_EPOCH + np.searchsorted(_LEAPS, times, "right")


def gps_to_unix(times: Values) -> Values:
    ahead = times + GPS_EPOCH
    return ahead - np.searchsorted(np.add(_LEAPS, np.arange(len(_LEAPS)) + 1), ahead, "right")


def shift_by_periods(times: Values, near: float, period: float) -> Values:
    """Move `times` together by whole periods, to lie as close as they can to `near`."""
    return times + period * round((near - float(np.nanmedian(times))) / period)


def unwrap_turn(times: Values) -> tuple[Values, int | None]:
    """Count on past midnight or the week's turn, and return DAY or WEEK if there was one.

    Any other step back stays, for the caller to refuse. The newest time may come first.
    """
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known])
    direction = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    for period in (DAY, WEEK):
        turns = direction * steps < _MAX_PAUSE - period
        if turns.any() and times[known].min() >= 0 and times[known].max() <= period + 1:
            count = direction * np.r_[0, np.cumsum(turns)]
            unwrapped = times.copy()
            unwrapped[known] += period * (count - count.min())
            return unwrapped, period
    return times, None


def across_turn(times: Values, span: Values, periods: Sequence[int] = (WEEK, DAY)) -> Values:
    """Move `times` by a week or a day if that brings more of them into `span`, on the same clock.

    Each was counted on from its own start, and those may lie on different sides of a turn.
    """
    start, end = span
    first, last = np.nanmin(times), np.nanmax(times)
    # Away from midnight, times a day apart are seconds of the week and of the day: two clocks.
    at_midnight = any(a - _NEAR_TURN <= DAY <= b + _NEAR_TURN for a, b in (span, (first, last)))
    shifts = [0]
    for period in periods:
        shifts += [period, -period] if period == WEEK or at_midnight else []
    shift = max(
        shifts, key=lambda by: np.count_nonzero((times + by >= start) & (times + by <= end))
    )
    return times + shift

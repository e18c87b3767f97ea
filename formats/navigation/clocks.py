"""GPS time, Unix time, and clocks that start again each day or week."""

from datetime import datetime, timezone

import numpy as np

from ..text.values import Values

DAY, WEEK = 86_400, 604_800
GPS_EPOCH = 315_964_800  # 1980-01-06, in Unix seconds
DATED = 3e8
"""Times above this many seconds count from an epoch, not from midnight or a boot."""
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

"""Applanix's smoothed best estimate of trajectory (SBET): records of 17 little-endian doubles."""

import math
from pathlib import Path

import numpy as np

from ...errors import SwathError
from ..clocks import DATED, WEEK, gps_to_unix
from ..trajectory import ELLIPSOID, Trajectory, make_series, unwrap_week

_FIELDS = 17
_TIME, _LAT, _LON, _HEIGHT, _ROLL, _PITCH, _HEADING, _WANDER = 0, 1, 2, 3, 7, 8, 9, 10
_RECORD_BYTES = 8 * _FIELDS


def is_sbet(lead: bytes) -> bool:
    """Recognise an SBET, which has no mark, by its rising times and its angles in radians."""
    count = len(lead) // _RECORD_BYTES
    records = np.frombuffer(lead, "<f8", count * _FIELDS).reshape(count, _FIELDS)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(records[:, _TIME]) % WEEK
        angles = np.abs(records[:, [_LAT, _LON, _ROLL, _PITCH, _HEADING, _WANDER]])
        return count > 1 and bool(((steps > 1e-4) & (steps < 60)).all() and (angles < 7).all())


def read_sbet(path: Path) -> Trajectory:
    count, rest = divmod(path.stat().st_size, _RECORD_BYTES)
    if rest or count < 2:
        cause = f"is not two or more whole SBET records of {_RECORD_BYTES} bytes"
        raise SwathError(path, cause, "If it is truncated, copy or export it again.")
    records = np.memmap(path, "<f8", "r", shape=(count, _FIELDS)).view(np.ndarray)
    places = {"lat": _LAT, "lon": _LON, "roll": _ROLL, "pitch": _PITCH}
    columns = {key: np.degrees(records[:, place]) for key, place in places.items()}
    # The heading is from the navigation frame's own north, which wanders from the true one.
    columns["yaw"] = np.degrees((records[:, _HEADING] - records[:, _WANDER]) % math.tau)
    columns["alt"] = records[:, _HEIGHT]
    dated = records[0, _TIME] > DATED
    times = gps_to_unix(records[:, _TIME]) if dated else unwrap_week(records[:, _TIME])
    series = make_series(path, (times, columns))
    return Trajectory("Applanix SBET", series, ELLIPSOID, period=None if dated else WEEK)

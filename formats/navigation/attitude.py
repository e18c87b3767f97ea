"""Roll, pitch and yaw: from quaternions, and held against the direction of travel."""

import math

import numpy as np
from numpy.typing import NDArray

from ..text.values import Values
from .trajectory import Series

_METRES_A_DEGREE = 111_200
_LEGS = 16
_MIN_LEG = 1.0  # metres: less may be the noise of a hover


def euler_angles(quaternions: Values) -> dict[str, Values]:
    """Convert quaternions to roll, pitch and yaw in degrees.

    They are `[4, n]` w, x, y, z that turn forward-right-down into north-east-down. The angles
    are NaN where a quaternion is not of unit length, as before an estimator has started.
    """
    length = np.linalg.norm(quaternions, axis=0)
    w, x, y, z = quaternions / np.where(np.abs(length - 1) < 0.05, length, np.nan)
    return {
        "roll": np.degrees(np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))),
        "pitch": np.degrees(np.arcsin((2 * (w * y - x * z)).clip(-1, 1))),
        "yaw": np.degrees(np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))),
    }


def courses(lat: Series, lon: Series, first: float, last: float) -> Series:
    """Return the direction of travel at a few moments between two times; empty if at rest."""
    ends = np.linspace(max(first, lat.times[0]), min(last, lat.times[-1]), _LEGS + 1)
    lats = np.interp(ends, lat.times, lat.values)
    lons = np.interp(ends, lon.times, np.unwrap(lon.values, period=360))
    north = np.diff(lats)
    east = np.diff(lons) * np.cos(np.radians(lats[1:]))
    moved = np.hypot(north, east) * _METRES_A_DEGREE > _MIN_LEG / 4
    moved &= np.hypot(north, east).sum() * _METRES_A_DEGREE > _MIN_LEG
    return Series(((ends[1:] + ends[:-1]) / 2)[moved], np.degrees(np.arctan2(east, north))[moved])


def steps_along(lat: Series, lon: Series) -> Series:
    """Return the direction of travel throughout a log, each time that it has moved far enough."""
    places = _in_metres(lat.values, lon.values)
    rows = [0]
    for row, place in enumerate(places):
        if abs(place - places[rows[-1]]) > _MIN_LEG:
            rows.append(row)
    ends = lat.times[rows]
    bearings = np.degrees(np.angle(np.diff(places[rows]))) % 360
    if not len(bearings):
        return Series(bearings, bearings)
    times = np.r_[ends[0], (ends[1:] + ends[:-1]) / 2, ends[-1]]
    return Series(times, np.pad(bearings, 1, "edge"))


def extent(lats: Values, lons: Values) -> float:
    """Return the metres that a track spans, less its odd wild position."""
    places = _in_metres(lats, lons)
    spans = np.diff(np.quantile([places.real, places.imag], (0.02, 0.98), axis=1), axis=0)
    return float(np.linalg.norm(spans))


def _in_metres(lats: Values, lons: Values) -> NDArray[np.complex128]:
    """Return positions as north + i east, on a sphere."""
    east = np.unwrap(lons, period=360) * np.cos(np.radians(np.median(lats)))
    return np.asarray((lats + 1j * east) * _METRES_A_DEGREE)


def crab(yaw: Series, course: Series, scale: float = 1, turn: float = 0) -> float:
    """Return the median degrees between the track and `turn + scale * yaw`; NaN with no track."""
    if not len(course.times):
        return math.nan
    rows = np.searchsorted(yaw.times, course.times).clip(0, len(yaw.times) - 1)
    apart = turn + scale * yaw.values[rows] - course.values
    return float(np.median(np.abs((apart + 180) % 360 - 180)))


def fit_radians(series: dict[str, Series]) -> bool:
    """Tell whether the angles are small enough to be an aircraft's, in radians."""
    roll, pitch, yaw = (np.abs(series[key].values) for key in ("roll", "pitch", "yaw"))
    # The odd wild value, such as one from lying on its side before take-off, does not count.
    tilt = max(np.quantile(roll, 0.9), np.quantile(pitch, 0.9))
    return bool(yaw.max() <= 2 * math.pi + 0.01 and tilt < 0.8)

"""An aircraft's positions and attitudes, in one convention whatever file they came from.

Latitude and longitude are WGS 84. Roll is positive with the right wing down, pitch with the nose
up, and yaw runs clockwise from true north.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError
from ..text.values import Values
from .clocks import DATED, DAY, WEEK, across_turn, shift_by_periods, unix_to_gps

POSITION = ("lat", "lon", "alt")
ANGLES = ("roll", "pitch", "yaw")
LIMITS = {"lat": 90, "lon": 360, "alt": 1e6, "roll": 360, "pitch": 360, "yaw": 720}
ELLIPSOID, SEA_LEVEL = "the ellipsoid", "sea level"
GROUND, TAKE_OFF = "the ground", "the take-off point"
_LONG_HOLD = 3  # times the usual one
_FROZEN_SECONDS = 0.5
_LEFT_DEGREES = 2e-5  # about 2 m
_JUMP = 5  # times the usual step


@dataclass(frozen=True)
class Series:
    """Degrees or metres, at rising times."""

    times: Values
    values: Values


@dataclass(frozen=True)
class Trajectory:
    format: str
    series: dict[str, Series]
    """By role: lat, lon, alt, roll, pitch and yaw. Each has its own times."""
    datum: str | None = None
    """What `alt` is measured from, if the file says: ELLIPSOID, SEA_LEVEL, GROUND or TAKE_OFF."""
    geoid: float | None = None
    """The height of sea level above the ellipsoid, if the file gives it."""
    period: int | None = None
    """WEEK if times are GPS seconds of the week, DAY if they are UTC seconds of the day."""
    zero: float = 0.0
    """If times are Unix seconds: when the recorder's own clock read 0, at a boot or midnight."""
    ahead_of: Mapping[str, float] = field(default_factory=dict)
    """The seconds by which these times are ahead of each other clock in the file, by its name."""

    def on_clock(self, times: Values) -> Values:
        """Convert line times, in Unix seconds or on the recorder's clock, to this log's clock."""
        logged = self.series["lat"].times
        if not np.nanmax(times) > DATED:
            periods = (self.period,) if self.period else (WEEK, DAY)
            return across_turn(times, logged[[0, -1]] - self.zero, periods) + self.zero
        if self.period is None:
            return times
        middle = float(np.median(logged))
        own = times if self.period == DAY else unix_to_gps(times)
        return shift_by_periods(own, middle, self.period)


def make_series(path: Path, *streams: tuple[Values, Mapping[str, Values]]) -> dict[str, Series]:
    """Make series from a recorder's streams of (times, values by role), less void records."""
    series: dict[str, Series] = {}
    for times, columns in streams:
        usable = np.isfinite(times)
        for key, values in columns.items():
            usable &= np.abs(values) <= LIMITS[key]
        if "lat" in columns:
            usable &= (columns["lat"] != 0) | (columns["lon"] != 0)
        rows = np.flatnonzero(usable)
        if len(rows) < 2:
            cause = f"has fewer than two usable records of {', '.join(columns)}"
            raise SwathError(path, cause, "Check that it is the flight's log, and whole.")
        latest = np.maximum.accumulate(times[rows])
        if np.mean(times[rows] < latest) > 0.02:
            cause = f"time runs backwards at record {rows[(times[rows] < latest).argmax()] + 1}"
            raise SwathError(path, cause, "If it holds several flights, split it.")
        rows = rows[np.r_[True, np.diff(latest) > 0]]
        if len(rows) < 2:
            raise SwathError(path, "has one time for all its records", "Export it again.")
        series |= {key: Series(times[rows], values[rows]) for key, values in columns.items()}
    return without_held({key: series[key] for key in LIMITS})


def unwrap_week(times: Values) -> Values:
    """Unwrap GPS seconds of the week, so that they go on counting past Saturday's midnight."""
    known = np.isfinite(times)
    unwrapped = times.copy()
    unwrapped[known] = np.unwrap(times[known], period=WEEK)
    return unwrapped


def without_held(series: dict[str, Series]) -> dict[str, Series]:
    """Drop the rows on which a slow sensor's last reading is only repeated."""
    result = dict(series)
    for group, follower in ((("lat", "lon"), "alt"), (ANGLES, None)):
        times = series[group[0]].times
        if not all(np.array_equal(series[key].times, times) for key in group):
            continue
        changed = _changes([series[key] for key in group])
        if changed.all() or changed.sum() < 3:
            continue
        keys = list(group)
        if follower and np.array_equal(series[follower].times, times):
            keys += [] if (_changes([series[follower]]) & ~changed).any() else [follower]
        columns = [series[key].values for key in group]
        keep, moments = _fresh_rows(times, changed, columns, None if follower else series)
        result |= {key: Series(moments[keep], series[key].values[keep]) for key in keys}
    return result


def _changes(group: Sequence[Series]) -> NDArray[np.bool_]:
    return np.asarray(np.r_[True, np.any([np.diff(each.values) != 0 for each in group], axis=0)])


def _flies_on(track: Mapping[str, Series], moments: Values) -> NDArray[np.bool_]:
    """Tell whether the aircraft left its place between each of `moments` and the next."""
    known = [track[key] for key in ("lat", "lon") if len(track[key].times)]
    moves = [np.abs(np.diff(np.interp(moments, each.times, each.values))) for each in known]
    return np.asarray(np.sum(moves, axis=0) > _LEFT_DEGREES)


def _fresh_rows(
    times: Values,
    changed: NDArray[np.bool_],
    columns: Sequence[Values],
    track: Mapping[str, Series] | None,
) -> tuple[NDArray[np.bool_], Values]:
    """Return which rows to keep, and the time of each row's reading.

    With a `track`, the `columns` are the attitude along it. Without, they are the position.
    """
    starts = np.flatnonzero(changed)
    held = np.diff(np.r_[times[starts], times[-1]])
    usual = float(np.median(held[1:-1]))
    moves = np.diff([column[starts] for column in columns])
    steps = np.linalg.norm(moves, axis=0)
    # A long hold is a standstill, unless a jump ends it: then the fix was lost.
    is_long = held > _LONG_HOLD * usual
    lost = np.r_[steps, 0] > _JUMP * np.median(steps)
    moments = times.copy()
    if track:
        # A sensor freezes in mid-motion. A gimbal or a simulator comes to rest, or never left it.
        moving = np.pad((moves[:, 1:] != 0) & (moves[:, :-1] != 0), ((0, 0), (2, 0)))
        flew_on = _flies_on(track, np.r_[times[starts], times[-1]])
        lost = (flew_on & moving.all(axis=0)) | (lost & moving[:2].any(axis=0))
        # A steady aircraft may well repeat an attitude. A slow sensor's hold shows on most rows.
        if changed.mean() > 0.6:
            frozen = lost & (held > _FROZEN_SECONDS)
            return changed | ~frozen[np.cumsum(changed) - 1], moments
    still = is_long & ~lost
    if starts[1] > 1 and not still[0]:
        moments[0] = min(times[0], times[starts[1]] - usual)  # the log began during a hold
    return changed | still[np.cumsum(changed) - 1], moments

"""The log's values at the lines' times, and the checks that they are what they claim to be."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.navigation.attitude import courses, crab, fit_radians
from ....formats.navigation.trajectory import ANGLES, POSITION, Series, Trajectory
from ....formats.text.values import Values
from ...geometry.navigation import Navigation
from ...geometry.poses import poses_at

log = logging.getLogger(__name__)

_SLOWEST_LOG = 5.0  # seconds between rows
_OVERRUN = 0.02  # seconds by which a camera may start before its log, or stop after it
_MAX_FIX_WAIT = 0.2  # seconds
_TRACK_STEP = 0.25  # seconds
_MAX_CRAB, _CLEARLY = 45.0, 3.0  # degrees
# Other ways to count yaw, as (scale, turn), and what to do about each.
_MISCOUNTS = {
    (-1, 0): "it fits anticlockwise: add --negate yaw",
    (-1, 90): "it fits anticlockwise from east, as in ROS: convert it",
    (1, 180): "the aircraft flew backwards, or the IMU is mounted so",
}


def line_poses(
    navigation: Navigation, path: Path, trajectory: Trajectory, moments: Values
) -> dict[str, Values]:
    """Return position and attitude at `moments` `[lines, 3]`; NaN where either is not known."""
    moments = trajectory.on_clock(moments)
    series = {
        key: Series(each.times, -each.values) if key in navigation.negate else each
        for key, each in trajectory.series.items()
    }
    timed = moments[np.isfinite(moments).all(axis=1)]
    durations = timed[:, 2] - timed[:, 0]
    period = float(np.median(durations))
    # A log with one row for each line should still cover the first and the last line whole.
    slack = 0.51 * float(durations[[0, -1]].max()) + max(0.1 * period, _OVERRUN)
    poses = poses_at({key: series[key] for key in POSITION}, moments, slack + _next_fix(series))
    poses |= poses_at({key: series[key] for key in ANGLES}, moments, slack)
    first, last = timed[[0, -1], 1]
    if np.isnan(sum(poses.values())).all():
        start, end = series["lat"].times[[0, -1]]
        cause = f"runs from {start:.3f} to {end:.3f} s, the lines from {first:.3f} to {last:.3f} s"
        fix = "Check that both use one clock and one unit; --time-offset is added to the lines'."
        raise SwathError(path, cause, fix)
    if (apart := np.median(np.diff(series["yaw"].times))) >= max(_SLOWEST_LOG, 100 * period):
        cause = f"has rows {apart:g} s apart, which is too slow to follow an aircraft"
        raise SwathError(path, cause, "If its times are not seconds, head them as time (ms).")
    _check_angles(path, series, first, last)
    return poses


def whole_track(navigation: Navigation, trajectory: Trajectory) -> tuple[Values, dict[str, Values]]:
    """Return moments `[steps, 3]` that span the log on its own clock, and the positions then."""
    times = trajectory.series["lat"].times
    edges = np.union1d(times[np.unique(times // _TRACK_STEP, return_index=True)[1]], times[-1:])
    moments = np.c_[edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]]
    poses = poses_at({key: trajectory.series[key] for key in POSITION}, moments)
    return moments, {k: -each if k in navigation.negate else each for k, each in poses.items()}


def _next_fix(series: dict[str, Series]) -> float:
    """Return the seconds for which a log's attitudes go on while it waits for one more fix."""
    fixes = series["lat"].times
    waited = series["yaw"].times[-1] - fixes[-1]
    return float(np.clip(waited, 0, min(np.median(np.diff(fixes)), _MAX_FIX_WAIT)))


def _check_angles(path: Path, series: dict[str, Series], first: float, last: float) -> None:
    """Warn if the course shows that yaw is in radians or counted another way, as from east."""
    lat, lon, yaw = series["lat"], series["lon"], series["yaw"]
    if np.abs(lat.values).max() < math.pi / 2 and np.abs(lon.values).max() < math.pi:
        log.warning("%s: lies in the Gulf of Guinea; for radians, head it lat (rad)", path)
    course = courses(lat, lon, first, last)
    off = crab(yaw, course)
    # Due north, yaw is near 0 in any unit. An aircraft that tilts so little is the only sign.
    tilts = [np.ptp(series[key].values) for key in ("roll", "pitch")]
    gain = off - crab(yaw, course, math.degrees(1))
    if fit_radians(series) and (gain > _CLEARLY or (gain > -15 and 0 < max(tilts) < 0.5)):
        message = "%s: yaw is about %.0f degrees off the track, and the angles fit radians: if "
        log.warning(f"{message}they are, add --radians", path, off)
    elif off > _CLEARLY:
        fits = {advice: crab(yaw, course, *way) for way, advice in _MISCOUNTS.items()}
        best = min(fits, key=fits.__getitem__)
        if off > _MAX_CRAB or fits[best] < off / 5 > _CLEARLY:
            usual = "it should be degrees clockwise from true north (see --radians, --negate)"
            advice = best if fits[best] < _MAX_CRAB / 2 else usual
            log.warning("%s: yaw is about %.0f degrees off the track; %s", path, off, advice)

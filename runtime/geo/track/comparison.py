"""Holds a log and the lines' times against any other track or clock for the same lines."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .... import formats
from ....formats.errors import SwathError
from ....formats.navigation.beside import is_cameras_own, other_line_times, other_logs
from ....formats.navigation.clocks import DATED
from ....formats.navigation.opening import open_log
from ....formats.navigation.trajectory import ELLIPSOID, SEA_LEVEL, Trajectory
from ....formats.run.track import TRACK
from ....formats.text.values import Values
from ...geometry.navigation import Navigation
from ...output import errors_only
from .lag import MAX_APART, TrackPair, best_lag, covers, values_at

log = logging.getLogger(__name__)

_MAX_LATENCY = 2.0  # seconds: an offset up to this may be the camera's delay, for any log
_MAX_CLOCK_ERROR = 0.5  # seconds between two clocks in one log
_MAX_LINE_ERROR = 0.1  # seconds between two times for a line, if that is also two lines
_SAME_CLOCK = 3600.0  # seconds
_MAX_HEIGHT_ERROR = 10.0  # metres


def compare_sources(
    navigation: Navigation,
    path: Path,
    trajectory: Trajectory,
    times: Values,
    source: Path,
    cube: Path | None,
) -> None:
    """Warn of each other track or clock that disagrees, with the offset that makes them agree.

    `times` has one for each line of `source`, with the time offset added; NaN for those not used.
    """
    offset = navigation.time_offset
    stamps = times - offset
    if np.nanmax(times) > DATED:
        _compare_clocks(path, trajectory, offset)
    clocks = []
    with _quietly():
        clocks = other_line_times(cube, path, len(times))
    for name, other in clocks:
        later = trajectory.on_clock(other) - trajectory.on_clock(stamps)
        # Times without a date may count from anything, and then cannot be compared.
        if np.nanmin(np.r_[other, stamps]) > DATED or (np.abs(later) < _SAME_CLOCK).any():
            _compare_line_times(name, later, stamps, offset)
    recorded = source / TRACK
    others = other_logs(cube, path) if cube else []
    if recorded.is_file() and not (path.is_file() and recorded.samefile(path)):
        others.append(recorded)
    for other_path in others:
        second = None
        with _quietly():
            second = open_log(other_path)
        if second:
            _compare_tracks((path, other_path), (trajectory, second), stamps, offset, recorded)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Keep quiet about the faults of a file that is only read for comparison."""
    with errors_only(formats.__name__), contextlib.suppress(SwathError, OSError):
        yield


def _compare_clocks(path: Path, trajectory: Trajectory, offset: float) -> None:
    for name, ahead in trajectory.ahead_of.items():
        if min(abs(ahead), abs(ahead - offset)) > _MAX_CLOCK_ERROR:
            message = "%s: its clock is %+.2f s from %s. If the lines are on that time, give "
            log.warning(f"{message}--time-offset %.2f", path, ahead, name, ahead)


def _compare_line_times(name: str, later: Values, stamps: Values, offset: float) -> None:
    """Warn of a clock that times each line `later` seconds after its stamp."""
    later = later[np.isfinite(later)]
    if len(later) < 2:
        return
    period = (np.nanmax(stamps) - np.nanmin(stamps)) / np.ptp(np.flatnonzero(np.isfinite(stamps)))
    tolerance = max(_MAX_LINE_ERROR, 2 * period)
    if any(np.quantile(np.abs(later - shift), 0.95) <= tolerance for shift in (0, offset)):
        return
    usual = float(np.median(later))
    if np.quantile(np.abs(later - usual), 0.95) <= tolerance:
        message = "%s: times the lines %+.2f s from the times in use; --time-offset %.3f makes "
        log.warning(f"{message}them agree", name, usual - offset, usual)
    else:
        message = "%s: times the first line %+.2f s and the last %+.2f s from the times in use, "
        message += "which no --time-offset mends. Check the line rate"
        log.warning(message, name, later[0] - offset, later[-1] - offset)


def _compare_tracks(
    paths: tuple[Path, Path],
    tracks: tuple[Trajectory, Trajectory],
    stamps: Values,
    offset: float,
    recorded: Path,
) -> None:
    used, second = tracks
    cameras = [path == recorded or is_cameras_own(path) for path in paths]
    # The offset either mends the used log's clock, or the lines' clock for both logs.
    for shared in (0.0, offset):
        if pair := _pair(used, second, stamps[np.isfinite(stamps)] + shared):
            break
    else:
        return
    offset -= shared
    if pair.agree(offset):
        _compare_heights(paths, pair, offset)
        return
    if pair.agree(0) and (abs(offset) <= _MAX_LATENCY or not cameras[1]):
        return
    apart = pair.distance(offset)
    if np.isfinite(apart):
        finding = f"its track lies {apart:.0f} m from that of {paths[1]} at these lines"
    else:
        finding = f"does not cover these lines, which {paths[1]} does"
    lag, remaining = best_lag(pair)
    if not remaining <= max(MAX_APART, np.nan_to_num(apart) / 4):
        if np.isfinite(apart):
            log.warning("%s: %s, and no --time-offset makes them agree", paths[0], finding)
        return
    lag = round(lag, 2) + 0.0  # never minus zero
    if shared:
        advice = f"its clock is {lag:+.2f} s from that one's"
    elif cameras[0] and not cameras[1]:
        advice = f"this is the camera's own log, and that one would need --time-offset {-lag:.2f}"
    else:
        advice = f"--time-offset {lag:.2f} makes them agree"
    log.warning("%s: %s; %s", paths[0], finding, advice)


def _pair(used: Trajectory, second: Trajectory, times: Values) -> TrackPair | None:
    """Put the lines' `times` on both logs' clocks; None if the second log does not cover them."""
    own = used.on_clock(times)
    choices = [second.on_clock(times)]
    start = second.series["lat"].times[:1]
    # Only one of the two may know the date, and so how the clocks are related.
    if own[0] > DATED:
        choices.append(second.on_clock(own))
    elif start[0] > DATED:
        choices.append(own - used.on_clock(start) + start)
    for theirs in choices:
        if (covered := covers(second, theirs)).mean() > 0.25:
            return TrackPair(used, second, own[covered], theirs[covered])
    return None


def _compare_heights(paths: tuple[Path, Path], pair: TrackPair, offset: float) -> None:
    datum = pair.first.datum
    if datum not in (ELLIPSOID, SEA_LEVEL) or datum != pair.second.datum:
        return
    own = values_at(pair.first, "alt", pair.first_times + offset)
    higher = own - values_at(pair.second, "alt", pair.second_times)
    if np.isfinite(higher).any() and abs(usual := np.nanmedian(higher)) > _MAX_HEIGHT_ERROR:
        message = "%s: its heights are %+.0f m from those of %s, though both claim to be above %s"
        log.warning(message, paths[0], usual, paths[1], datum)

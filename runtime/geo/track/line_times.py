"""Finds the times of a flight line's scan lines: in a RUN, in a table or beside the cube."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.navigation.beside import find_line_times, read_times
from ....formats.run.events import outage_cuts, read_events
from ....formats.run.folder import REPORT, TIMES, read_report
from ....formats.run.times import read_clocks, read_run_times
from ....formats.run.track import MOUNT
from ....formats.text.values import Values
from ...geometry.line_times import NEAR_LINES, LineTimes, estimate_line_times
from ...geometry.navigation import Navigation

log = logging.getLogger(__name__)


def line_times(
    navigation: Navigation, source: Path, cube: Path | None, logged: Path, total: int, lines: range
) -> LineTimes:
    """Find the times of `lines`, of the `total` in `source`: the `cube` or a RUN made from it."""
    if navigation.start_time is not None and navigation.line_rate:
        times = navigation.start_time + np.array(lines) / navigation.line_rate
        return estimate_line_times(times + navigation.time_offset, arrivals=False)
    named = Path(navigation.times) if navigation.times else None
    folder = _run_folder(named) if named else source if source.is_dir() else source.parent
    own = bool(folder and _has_times(folder))
    if folder and own:
        path = folder
        times = read_run_times(folder, navigation.clock)
    elif named and not folder:
        path = named
        times = read_times(named, logged)
    elif not named and (found := find_line_times(cube, logged, total)):
        path, times = found
        log.info("line times: %s", path)
    else:
        cause = "is not the RUN folder of a live source, so has no line times, and none were found"
        fix = "Give --times FILE, or --start-time and --line-rate."
        raise SwathError(named or source, cause, fix)
    # A run's own times lack any lines lost at the end, and after a crash may be ahead.
    if len(times) != total and not (own and (not named or len(times) > total)):
        cause = f"has {len(times)} times, and {source} has {total} lines"
        raise SwathError(path, cause, "Give one time for each line, in order.")
    times = np.r_[times, np.full(total, np.nan)][:total]
    _check_rising(path, times[lines.start : lines.stop], lines, navigation.clock if own else "")
    if not (folder and own):
        return estimate_line_times(times[lines.start : lines.stop] + navigation.time_offset, False)
    estimate = _own_times(folder, times, lines, navigation)
    if np.isnan(estimate.moments).all():
        cause = "has no line that arrived at the camera's pace, so their times are not known"
        fix = "If the camera stamps its lines, give --clock camera and --time-offset. Otherwise "
        raise SwathError(path, cause, f"{fix}give --times, or --start-time and --line-rate.")
    return estimate


def _own_times(run: Path, times: Values, lines: range, navigation: Navigation) -> LineTimes:
    """Estimate the times of a live run's `lines`, with the help of the lines around them."""
    # The aircraft has already worked out the times that it sent by downlink.
    received = (run / REPORT).exists() and "downlink" in read_report(run)
    arrivals = navigation.clock == "arrival" and not received
    near = np.r_[lines.start - NEAR_LINES, lines.stop + NEAR_LINES].clip(0, len(times))
    known = np.flatnonzero(~np.isnan(times))
    back = known[1:][np.diff(times[known]) < -1e-3]  # where the clock was set between two runs
    first = int(back[back <= lines.start].max(initial=near[0])) if arrivals else lines.start
    stop = int(back[back >= lines.stop].min(initial=near[1])) if arrivals else lines.stop
    whole = estimate_line_times(
        times[first:stop] + navigation.time_offset,
        arrivals,
        stamps=read_clocks(run, range(first, stop))[1],
        outages=[line - first for line in outage_cuts(read_events(run))],
    )
    own = slice(lines.start - first, lines.stop - first)
    return LineTimes(whole.moments[own], whole.joined[own.start : own.stop - 1])


def _check_rising(path: Path, times: Values, lines: range, clock: str) -> None:
    known = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[known])
    if len(steps) and (back := steps < -max(np.median(steps), 1e-3)).any():
        cause = f"time runs backwards at line {lines[known[back.argmax() + 1]]}"
        raise SwathError(path, cause, "Place each side with its own --lines and --time-offset.")
    if len(known) < 2 or times[known[-1]] <= times[known[0]]:
        cause = f"holds no rising {clock and clock + ' '}times"
        raise SwathError(path, cause, "Give other --times, or --start-time and --line-rate.")


def _run_folder(path: Path) -> Path | None:
    if path.stem == Path(TIMES).stem and path.suffix in (".hdr", ".img"):
        return path.parent
    return path if path.is_dir() else None


def _has_times(folder: Path) -> bool:
    # A run from a file with --record has times too, but only of when the file was read.
    from_file = (folder / REPORT).exists() and read_report(folder).get("inputs", {}).get("source")
    return (not from_file or (folder / MOUNT).exists()) and (folder / TIMES).exists()

"""Finds the times of a flight line's scan lines: in a RUN, in a table or beside the cube."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.navigation.beside import find_line_times, read_times
from ....formats.run.folder import REPORT, TIMES, read_report
from ....formats.run.times import read_run_times
from ....formats.run.track import MOUNT
from ...geometry.line_times import LineTimes, estimate_line_times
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
    times = np.r_[times, np.full(total, np.nan)][lines.start : lines.stop]
    known = np.flatnonzero(~np.isnan(times))
    steps = np.diff(times[known])
    if len(steps) and (back := steps < -max(np.median(steps), 1e-3)).any():
        cause = f"time runs backwards at line {lines[known[back.argmax() + 1]]}"
        raise SwathError(path, cause, "Place each side with its own --lines and --time-offset.")
    if len(known) < 2 or times[known[-1]] <= times[known[0]]:
        cause = f"holds no rising {navigation.clock + ' ' if own else ''}times"
        raise SwathError(path, cause, "Give other --times, or --start-time and --line-rate.")
    arrivals = own and navigation.clock == "arrival"
    return estimate_line_times(times + navigation.time_offset, arrivals=arrivals)


def _run_folder(path: Path) -> Path | None:
    if path.stem == Path(TIMES).stem and path.suffix in (".hdr", ".img"):
        return path.parent
    return path if path.is_dir() else None


def _has_times(folder: Path) -> bool:
    # A run from a file with --record has times too, but only of when the file was read.
    from_file = (folder / REPORT).exists() and read_report(folder).get("inputs", {}).get("source")
    return (not from_file or (folder / MOUNT).exists()) and (folder / TIMES).exists()

"""times.img in a RUN folder: for each line, when it arrived and the camera's stamp."""

from pathlib import Path

import numpy as np

from ..cubes.growing_image import committed_lines, read_lines
from ..cubes.opening import open_cube
from ..text.values import Values
from .folder import TIMES, TIMES_BYTES

CLOCKS = ("arrival", "camera")
"""The two columns. An arrival is in Unix seconds, and is 0 for a line that was lost."""
UNTIMED = -1.0
"""In place of a stamp: the line is older than its arrival, by nobody knows how much."""
STEP_SECONDS = 0.02
"""Slewing moves the monotonic clock too, so a system clock that jumps by this much was stepped."""


def timed_lines(folder: Path) -> int:
    """Count the lines whose times are on the disk."""
    return committed_lines(folder / TIMES, TIMES_BYTES)


def read_run_times(folder: Path, clock: str) -> Values:
    """Return every line's time on one of the `CLOCKS`, with NaN for a line that has none."""
    with open_cube(folder / TIMES) as cube:
        return _on_clock(cube.read(0, cube.lines).reshape(-1, 2), clock)


def read_clocks(folder: Path, lines: range) -> tuple[Values, Values]:
    """Return the arrivals and the stamps of `lines` likewise, from a RUN that may be growing."""
    rows = read_lines(folder / TIMES, lines, TIMES_BYTES).view("<f8")
    rows[max(timed_lines(folder) - lines.start, 0) :] = 0
    return _on_clock(rows, "arrival"), _on_clock(rows, "camera")


def _on_clock(rows: Values, clock: str) -> Values:
    known = (rows[:, 0] > 0) & (rows[:, 1] != UNTIMED)
    return np.where(known, rows[:, CLOCKS.index(clock)], np.nan)

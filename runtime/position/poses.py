"""Where the aircraft was at each recent line of a RUN that is still being written."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...formats.navigation.trajectory import ANGLES, POSITION, Series
from ...formats.run.tail import Tail
from ...formats.run.times import read_arrivals, timed_lines
from ...formats.run.track import COLUMNS, TRACK, parse_rows
from ...formats.text.values import Values
from ..geometry.line_times import BURST, estimate_line_times
from ..geometry.poses import poses_at

MAX_ROWS = 1 << 15  # of the log that are kept
_NEAR_LINES = 1024  # either side of those that are asked for, from which the period is learnt
_NEAR_SECONDS = 30.0  # of the log, either side of the times that are asked for


class Poses:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tail = Tail(folder / TRACK)
        self._rows = parse_rows([])

    def update(self) -> None:
        if lines := self._tail.read():
            earlier = self._rows[: 0 if self._tail.afresh else None]
            self._rows = np.concatenate([earlier, parse_rows(lines[-MAX_ROWS:])])[-MAX_ROWS:]

    @property
    def known_until(self) -> float:
        """The time up to which the log has both position and attitude."""
        times = self._rows[:, 0]
        has = ~np.isnan(self._rows)
        return float(min(times[has[:, COLUMNS.index(k)]].max(initial=0) for k in ("lat", "yaw")))

    def lines(self, last: bool) -> int:
        """Count the lines that have a time which later lines will not improve."""
        return timed_lines(self._folder) - (0 if last else BURST)

    def times(self, lines: Values) -> Values:
        """Return when `lines`, which may be fractions, were taken. NaN if the RUN does not say."""
        last = int(lines.max()) + 1
        stop = max(last + 1, min(last + _NEAR_LINES, timed_lines(self._folder)))
        near = range(max(int(lines.min()) - _NEAR_LINES, 0), stop)
        arrivals = read_arrivals(self._folder, near)
        known = arrivals[~np.isnan(arrivals)]
        if len(known) < 2 or known[-1] <= known[0]:
            return lines * np.nan
        return estimate_line_times(arrivals, arrivals=True).at(lines - near.start)

    def at(self, times: Values) -> dict[str, Values]:
        """Return lat, lon, alt, roll, pitch and yaw, with NaN where the log does not reach."""
        moments = self._rows[:, 0]
        near = (moments > times.min() - _NEAR_SECONDS) & (moments < times.max() + _NEAR_SECONDS)
        series = {}
        for key in (*POSITION, *ANGLES):
            rows = self._rows[near][:, [0, COLUMNS.index(key)]]
            series[key] = Series(*rows[~np.isnan(rows[:, 1])].T)
        return poses_at(series, times)

"""Where the aircraft was at each recent line of a RUN that is still being written."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...formats.navigation.trajectory import ANGLES, POSITION, Series, without_held
from ...formats.run.events import EventReader, outage_cuts
from ...formats.run.tail import Tail
from ...formats.run.times import read_clocks, timed_lines
from ...formats.run.track import COLUMNS, TRACK, parse_rows
from ...formats.text.values import Values
from ..clock import SystemClock, uptime
from ..geometry.excursions import (
    MAX_RETURN_SECONDS,
    MIN_FIXES,
    Excursion,
    during,
    find_excursions,
    steps_in_metres,
)
from ..geometry.line_period import BURST
from ..geometry.line_times import NEAR_LINES, LineTimes, estimate_line_times
from ..geometry.phases import Mask
from ..geometry.poses import poses_at

MAX_ROWS = 1 << 16  # of the log that are kept
SETTLE_SECONDS = 10.0  # the longest wait for the files to follow a step of the system clock
DOUBT_SECONDS = 2.5  # for which a gap between lines without stamps may still close
_FROZEN_SPEED = 2.0  # m/s, from which no aircraft comes to a dead stop between two fixes


class Poses:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tail = Tail(folder / TRACK)
        self._events = EventReader(folder)
        self._rows = parse_rows([])
        self._series: dict[str, Series] | None = None
        self._excursions: list[Excursion] | None = None
        self._clock = SystemClock()
        self._stepped_at = 0.0
        self._ended = False
        self._behind = set[str]()  # the files that have yet to follow the last step
        self.cuts = set[int]()
        """The lines that begin a new stretch of ground."""

    def update(self, last: bool = False) -> None:
        """Read what has been added to the track and the events. `last` says the run has ended."""
        self._ended = last
        self._notice_step()
        events = list(self._events.read())
        self.cuts.update(outage_cuts(events))
        if any(event.kind == "clock" for event in events):
            self._behind.discard("times")
        if lines := self._tail.read():
            if self._tail.afresh:
                self._behind.discard("track")
            earlier = self._rows[: 0 if self._tail.afresh else None]
            self._rows = np.concatenate([earlier, parse_rows(lines[-MAX_ROWS:])])[-MAX_ROWS:]
            self._series = self._excursions = None

    def is_settled(self) -> bool:
        """Tell whether the line times and the track are on one clock.

        Two processes write them, so after a step of the system clock one follows before the other.
        """
        self._notice_step()
        return not self._behind or uptime() - self._stepped_at > SETTLE_SECONDS

    def _notice_step(self) -> None:
        if step := self._clock.step():
            self._clock.epoch += step
            self._stepped_at = uptime()
            self._behind = {"times", "track"} if len(self._rows) else set()

    @property
    def known_until(self) -> float:
        """The time up to which the log has both position and attitude."""
        return float(min(self._log()[key].times.max(initial=0) for key in ("lat", "yaw")))

    def lines(self) -> int:
        """Count the lines that have a time which later lines will not improve."""
        count = timed_lines(self._folder)
        return count if self._ended or count in self.cuts else count - BURST

    def times(self, lines: Values) -> Values:
        """Return when `lines`, which may be fractions, were taken. NaN where that is not known."""
        last = int(lines.max()) + 1
        count = timed_lines(self._folder)
        near = range(
            max(int(lines.min()) - NEAR_LINES, 0), max(last + 1, min(last + NEAR_LINES, count))
        )
        arrivals, stamps = read_clocks(self._folder, near)
        outages = [line - near.start for line in self.cuts]
        times = estimate_line_times(arrivals, True, stamps, outages)
        if near.stop >= count and not (self._ended or count in self.cuts or (stamps > 0).any()):
            times.moments[_first_in_doubt(times, arrivals, max(outages, default=0)) :] = np.nan
        return times.at(lines - near.start)

    def at(self, times: Values) -> dict[str, Values]:
        """Return lat, lon, alt, roll, pitch and yaw: NaN where the log has none to be trusted."""
        poses = poses_at(self._log(), times)
        too_few = len(self._log()["lat"].times) < MIN_FIXES  # to tell a stray one
        poses["lat"][self.in_excursion(times) | too_few] = np.nan
        return poses

    def in_excursion(self, times: Values) -> Mask:
        """Mark the times at which the position had jumped away."""
        if self._excursions is None:
            log = self._log()
            recent = log["lat"].times > self.known_until - 2 * MAX_RETURN_SECONDS
            lat = Series(log["lat"].times[recent], log["lat"].values[recent])
            self._excursions = find_excursions(log | {"lat": lat}, growing=True)
        return during(self._excursions, times)

    def _log(self) -> dict[str, Series]:
        if self._series is None:
            series = {}
            for key in (*POSITION, *ANGLES):
                rows = self._rows[:, [0, COLUMNS.index(key)]]
                series[key] = Series(*rows[~np.isnan(rows[:, 1])].T)
            self._series = _without_frozen_end(without_held(series))
        return self._series


def _first_in_doubt(times: LineTimes, arrivals: Values, stretch: int) -> int:
    """Return the first line after a recent gap, as the next lines may show it to be a backlog.

    `stretch` is the line after the last outage.
    """
    recent = arrivals > np.fmax.reduce(arrivals, initial=-np.inf) - DOUBT_SECONDS
    gaps = 1 + np.flatnonzero(~times.joined & recent[1:])
    return int(gaps[gaps > stretch].min(initial=len(arrivals)))


def _without_frozen_end(series: dict[str, Series]) -> dict[str, Series]:
    """Drop the last fixes if they only repeat one that was taken at speed, as a lost GPS does."""
    times = series["lat"].times
    if len(times) < 2 or not all(len(series[key].times) for key in POSITION):
        return series
    steps = steps_in_metres(series)
    moved = np.flatnonzero(steps.any(axis=1))
    if not len(moved):
        return series
    last = moved[-1] + 1
    if np.linalg.norm(steps[last - 1]) < _FROZEN_SPEED * (times[last] - times[last - 1]):
        return series
    return series | {"lat": Series(times[: last + 1], series["lat"].values[: last + 1])}

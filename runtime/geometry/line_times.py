"""When each line began and ended, if that is known. In a gap, no line claims the time."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values
from .arrivals import by_pace, by_stamps
from .line_period import BURST, line_period

GAP = 1.5  # line periods, beyond the clock's jitter
NEAR_LINES = 8192  # either side of some lines, which are enough to tell their times
_OWN_PERIOD_LINES = 128  # fewer lines between two outages take the period of the whole flight
_RATE_TOLERANCE = 0.01  # for lines that are filled in between two known times


@dataclass(frozen=True)
class LineTimes:
    moments: Values
    """`[lines, 3]` seconds: each line's start, middle and end. NaN if its time is not known."""
    joined: NDArray[np.bool_]
    """Whether each line but the last runs on into the next."""

    def at(self, lines: Values) -> Values:
        """Return the times of `lines`, where a whole number stands for a line's middle."""
        nearest = np.rint(lines).astype(int).clip(0, len(self.moments) - 1)
        start, middle, end = self.moments[nearest].T
        offset = lines - nearest
        return np.asarray(middle + 2 * offset * np.where(offset < 0, middle - start, end - middle))


def estimate_line_times(
    times: Values, arrivals: bool, stamps: Values | None = None, outages: Iterable[int] = ()
) -> LineTimes:
    """Work out when consecutive lines were taken from their `times`, which are NaN if unknown.

    `arrivals` says that these are the times at which the lines reached the computer. The camera's
    `stamps` then space the lines wherever they are sound. `outages` are the lines that begin a new
    stretch of ground: the camera's pace says nothing across one.
    """
    cuts = sorted({0, len(times), *(line for line in outages if 0 < line < len(times))})
    stretches = list(itertools.starmap(slice, itertools.pairwise(cuts)))
    blank = np.isnan(times)
    if arrivals:
        times = _taken(times, times * 0 if stamps is None else stamps, stretches)
    moments = np.full((len(times), 3), np.nan)
    joined = np.zeros(len(times), bool)
    for part, period in zip(stretches, _periods(times, stretches, False), strict=True):
        if period > 0:
            laid_out = _lay_out(times[part], blank[part], period)
            moments[part], joined[part.start : part.stop - 1] = laid_out
    return LineTimes(moments, joined[:-1])


def _taken(arrivals: Values, stamps: Values, stretches: Sequence[slice]) -> Values:
    """Return when the lines were taken, by the best clock that each has."""
    times = by_stamps(arrivals, stamps, [part.start for part in stretches])
    # Stamps that are sound elsewhere, but not here, show that these lines all came late.
    unstamped = ~np.isnan(arrivals) & (np.isnan(times).all() | ~(stamps > 0))
    if unstamped.any():
        for part, period in zip(stretches, _periods(arrivals, stretches, True), strict=True):
            if period > 0 and unstamped[part].any():
                paced = by_pace(arrivals[part], period)
                times[part] = np.where(unstamped[part], paced, times[part])
    return times


def _periods(times: Values, stretches: Sequence[slice], arrivals: bool) -> list[float]:
    """Return each stretch's line period, as the camera's rate may be changed between two."""
    usual = line_period(times, arrivals)
    periods = []
    for part in stretches:
        is_long = len(stretches) > 1 and np.isfinite(times[part]).sum() >= _OWN_PERIOD_LINES
        own = line_period(times[part], arrivals) if is_long else np.nan
        if arrivals and 0 < own < usual:
            # Lines that come faster are a backlog, until they have gained more than the outage.
            before, after = times[: part.start], times[part][np.isfinite(times[part])]
            silence = after[0] - np.fmax.reduce(before, initial=-np.inf)
            may_be_backlog = part.start and len(after) * (usual - own) < 1.5 * silence
            own = np.nan if may_be_backlog else own
        periods.append(own if own > 0 else usual)
    return periods


def _lay_out(
    times: Values, blank: NDArray[np.bool_], period: float
) -> tuple[Values, NDArray[np.bool_]]:
    """Return the moments of one stretch's lines, and whether each runs on into the next.

    `blank` lines never had a time, as they were lost. The others without one came too late.
    """
    known = np.flatnonzero(~np.isnan(times))
    if not len(known):
        return np.full((len(times), 3), np.nan), np.zeros(len(times) - 1, bool)
    steps = np.diff(times[known])
    off_beat = np.abs(steps - period * np.maximum(np.rint(steps / period), 1))
    jitter = (GAP - 1) * period + (4 * np.quantile(off_beat, 0.75) if len(steps) else 0)
    # A line without a time gets its turn, if the lines around it have no gap between them.
    line = np.arange(len(times))
    expected = np.diff(known) * period
    steady = np.abs(steps - expected) <= jitter + _RATE_TOLERANCE * expected
    beyond = line - line.clip(known[0], known[-1])
    fits = np.r_[False, steady, False][np.searchsorted(known, line)]
    fits |= blank & (beyond != 0) & (np.abs(beyond) <= BURST)
    filled = np.interp(line, known, times[known]) + beyond * period
    times = np.where(np.isnan(times) & fits, filled, times)

    steps = np.diff(times)
    joined = steps <= period + jitter
    half = np.where(joined, steps, period) / 2
    ends = half[[0, -1]] if len(half) else np.full(2, period / 2)
    moments = np.transpose([times - np.r_[ends[0], half], times, times + np.r_[half, ends[1]]])
    return moments, joined

"""When each line began and ended. Between the two sides of a gap, no line claims the time."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...formats.text.values import Values

GAP = 1.5  # line periods, beyond the clock's jitter
BURST = 32  # lines that a link may deliver at once


@dataclass(frozen=True)
class LineTimes:
    moments: Values
    """`[lines, 3]` seconds: each line's start, middle and end."""
    joined: NDArray[np.bool_]
    """Whether each line but the last runs on into the next."""

    def at(self, lines: Values) -> Values:
        """Return the times of `lines`, where a whole number stands for a line's middle."""
        nearest = np.rint(lines).astype(int).clip(0, len(self.moments) - 1)
        start, middle, end = self.moments[nearest].T
        offset = lines - nearest
        return np.asarray(middle + 2 * offset * np.where(offset < 0, middle - start, end - middle))


def estimate_line_times(times: Values, arrivals: bool) -> LineTimes:
    """Work out when consecutive lines were taken from their `times`, which are NaN if unknown.

    `arrivals` says that these are the times at which the lines reached the computer. At least two
    must be known, and the last must be later than the first.
    """
    line = np.arange(len(times))
    known = np.flatnonzero(~np.isnan(times))
    period = _period(known, times[known])
    times = np.interp(line, known, times[known]) + (line - line.clip(known[0], known[-1])) * period
    if arrivals:
        # A line can arrive late but never early, so the next ones bound when it was taken.
        late = np.pad(times - line * period, (0, BURST), "edge")
        times = line * period + sliding_window_view(late, BURST + 1).min(axis=1)
    steps = np.diff(times)
    off_beat = np.abs(steps - period * np.maximum(np.rint(steps / period), 1))
    joined = steps <= GAP * period + 4 * np.quantile(off_beat, 0.75)
    half = np.where(joined, steps, period) / 2
    starts, ends = times - np.r_[half[0], half], times + np.r_[half, half[-1]]
    return LineTimes(np.transpose([starts, times, ends]), joined)


def _period(lines: NDArray[np.intp], times: Values) -> float:
    """Estimate the line period: the shortest common step, if the others are multiples of it.

    Those multiples are lost lines. Otherwise the times jitter or come in bursts, and the pace over
    many lines is taken.
    """
    steps = np.diff(times) / np.diff(lines)
    if (beat := np.sort(steps)[len(steps) // 4]) > 0:
        beats = np.rint(steps / beat)
        on_beat = (np.abs(steps / beat - beats) < 0.25) & (beats > 0)
        if np.mean(on_beat | (beats > 4)) >= 0.9:
            return float(steps[beats == 1].mean())
    rough = _pace(lines, times, 8 * BURST)
    # Only the last line of a burst comes on time, so the pace is truest between those.
    on_time = np.flatnonzero(steps > rough / 2)
    if len(on_time) < 4:
        return rough
    return _pace(lines[on_time], times[on_time], 8 * BURST * len(on_time) // len(lines) + 1)


def _pace(lines: NDArray[np.intp], times: Values, max_apart: int) -> float:
    """Return the usual seconds a line, between entries up to `max_apart` places apart."""
    apart = min(max_apart, len(lines) // 4 + 1)
    slopes = (times[apart:] - times[:-apart]) / (lines[apart:] - lines[:-apart])
    return float(np.median(slopes) or slopes.mean())

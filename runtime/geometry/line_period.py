"""The time from one line to the next, from a clock that jitters, loses lines or stalls."""

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values

BURST = 32  # lines that a link may deliver at once
_SAME_PACE = 1.04  # the ratio within which two paces count as one
_MAX_PAUSED = 0.98  # of the time
_MIN_SHARE = 0.2  # of a stretch, which must keep to a pace for that to be the camera's


def line_period(times: Values, arrivals: bool = False) -> float:
    """Estimate the period from `times`, which are NaN where unknown. It is NaN if none rise.

    It is the shortest common step, if the others are multiples of it: those are lost lines.
    Otherwise the times jitter or come in bursts, and the pace over many lines is taken. Among
    `arrivals`, frequent long steps are a sign of bursts rather than of lost lines.
    """
    lines = np.flatnonzero(~np.isnan(times))
    times = times[lines]
    if len(times) < 2 or times[-1] <= times[0]:
        return np.nan
    steps = np.diff(times) / np.diff(lines)
    pauses = _count_pauses(np.diff(times), steps)
    paces = _paces(lines, times, pauses, 2 * BURST)
    rough = float(np.quantile(paces, 0.75) or paces.mean())
    beat = np.sort(steps)[len(steps) // 4]
    in_bursts = beat <= rough / 16 or (arrivals and np.mean(steps > 4 * beat) > 0.5 / BURST)
    loses_lines = not arrivals or np.mean(steps > 1.5 * beat) > 0.5 / BURST
    if loses_lines and not in_bursts and (on_beat := _single_beats(steps / beat)).any():
        return float(steps[on_beat].mean())
    # Only the last line of a burst comes on time, so the pace is truest between those.
    ends = np.flatnonzero(np.r_[steps > min(rough / 2, steps.max() / 2), True])
    share = len(ends) / len(lines)
    ended = lines[ends], times[ends], pauses[ends]
    usual = _slowest_steady(_paces(*ended, int(2 * BURST * share) + 1))
    paces = _paces(*ended, int(8 * BURST * share) + 1)
    # Those over more lines are more exact, unless a backlog is in most of them.
    near = paces[(paces > usual / _SAME_PACE) & (paces < usual * _SAME_PACE)]
    return float(np.median(near)) if len(near) > len(paces) / 2 else usual


def _single_beats(steps: Values) -> NDArray[np.bool_]:
    """Mark the `steps` of one beat, if nearly all are whole beats and those occur throughout.

    A backlog's steps can be a fraction of the camera's too, but they all come together.
    """
    beats = np.rint(steps)
    on_beat = (np.abs(steps - beats) < 0.25) & (beats > 0)
    single = on_beat & (beats == 1)
    throughout = np.logical_or.reduceat(single, np.arange(0, len(steps), BURST)).mean() >= 0.85
    return np.asarray(single & (throughout and np.mean(on_beat | (beats > 4)) >= 0.9))


def _count_pauses(seconds: Values, steps: Values) -> NDArray[np.intp]:
    """Count, up to each line, the few steps that are far longer than any that comes regularly."""
    regular = np.sort(steps)[-min(max(len(steps) // (4 * BURST), 4), len(steps))]
    is_pause = steps > 4 * regular
    if seconds[is_pause].sum() > _MAX_PAUSED * seconds.sum():  # then they lie between bursts
        is_pause[:] = False
    return np.cumsum(np.r_[False, is_pause])


def _paces(
    lines: NDArray[np.intp], times: Values, pauses: NDArray[np.intp], max_apart: int
) -> Values:
    """Return the seconds a line between entries up to `max_apart` places apart, with no pause."""
    apart = min(max_apart, len(lines) // 4 + 1)
    paces = (times[apart:] - times[:-apart]) / (lines[apart:] - lines[:-apart])
    unbroken = pauses[apart:] == pauses[:-apart]
    return np.asarray(paces[unbroken] if paces[unbroken].any() else paces)


def _slowest_steady(paces: Values) -> float:
    """Return the slowest of the common `paces`: a link that is catching up outruns the camera."""
    paces = np.sort(paces)
    tops = np.searchsorted(paces, paces * _SAME_PACE, "right")
    counts = tops - np.arange(len(paces))
    common = np.flatnonzero((counts >= max(_MIN_SHARE * len(paces), 4)) & (paces > 0))
    if not len(common):
        return float(np.median(paces) or paces.mean())
    slowest = paces[common[-1]]
    return float(np.median(paces[(paces > slowest / _SAME_PACE) & (paces <= slowest * _SAME_PACE)]))

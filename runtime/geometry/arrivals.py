"""When lines were taken, from when they arrived. A line can arrive late, but never early.

A time that is not known is NaN.
"""

from collections.abc import Sequence

import numpy as np

from ...formats.text.values import Values
from .line_period import BURST

_STAMP_DRIFT = 1e-3  # the most by which a camera's clock runs faster or slower than the computer's
_PROMPT_SECONDS = 0.04  # a line that is no later than this shows how the two clocks stand
_PROOF_SECONDS = 2.0  # over which prompt lines must be spread, to show that the clocks keep pace
_JUMP_SECONDS = 0.03
_MAX_ODD_STAMPS = 0.05  # of all
_MIN_DRIFT, _MAX_DRIFT = 0.01, 0.25  # of the line rate, where there are no stamps
_MAX_BURST_SHARE = 0.1  # of the lines, for the line rate to be seen wandering
_SAME_CLOCK_SECONDS = 0.5
_FORGET_SECONDS = 1e3  # more than any lines fall behind between two gaps
_PROOF_LINES = 4
_SMALL_GAP = 3  # line periods: a few lost lines


def by_stamps(arrivals: Values, stamps: Values, outages: Sequence[int]) -> Values:
    """Put the camera's `stamps` on the clock of the `arrivals`, by the lines that came promptly.

    Stamps that do not keep pace with that clock, or that several lines share, give no times. The
    camera's clock may restart at any of the `outages`, unless it stands the same on both sides.
    """
    times = np.full(len(arrivals), np.nan)
    lines = np.flatnonzero((stamps > 0) & ~np.isnan(arrivals))
    if len(lines) < 2:
        return times
    steps = np.diff(stamps[lines])
    gaps = steps > max(4 * np.median(steps), _JUMP_SECONDS)
    # The camera's clock was set where it goes back, or leaps while the lines keep coming.
    was_set = (steps <= 0) | (gaps & (np.diff(arrivals[lines]) < steps / 2))
    if was_set.sum() <= max(_MAX_ODD_STAMPS * len(steps), 2):
        starts = np.union1d(np.flatnonzero(was_set) + 1, np.searchsorted(lines, outages))
        starts = starts[(starts > 0) & (starts < len(lines))].astype(int)
        least = np.minimum.reduceat((arrivals - stamps)[lines], np.r_[0, starts])
        is_new = was_set[starts - 1] | (np.abs(np.diff(least)) > _SAME_CLOCK_SECONDS)
        for part in np.split(lines, starts[is_new]):
            times[part] = _on_one_clock(arrivals[part], stamps[part] - stamps[part[0]])
    return times


def _on_one_clock(arrivals: Values, stamps: Values) -> Values:
    delays = arrivals - arrivals[0] - stamps
    drift = _STAMP_DRIFT * stamps
    late = np.maximum(_later_than_next(delays + drift), _later_than_last(delays - drift))
    prompt = arrivals[late <= _PROMPT_SECONDS]
    if np.ptp(prompt) <= min(stamps[-1] / 2, _PROOF_SECONDS):
        return stamps * np.nan
    quickest = late == 0
    return np.asarray(arrivals[0] + stamps + np.interp(stamps, stamps[quickest], delays[quickest]))


def by_pace(arrivals: Values, period: float) -> Values:
    """Move the late lines of one stretch back to their turn, which comes every `period`.

    A backlog has times if it fits exactly between the punctual lines on either side. If it does
    not, the camera also paused or lost lines, and nothing says where.
    """
    times = np.full(len(arrivals), np.nan)
    lines = np.flatnonzero(~np.isnan(arrivals))
    if len(lines) < 2:
        return times
    start = arrivals[lines[0]]
    turns = lines.astype(float) * period
    delays = arrivals[lines] - start - turns
    # Where lines come in bursts it is the link that is uneven. Otherwise it may be the camera.
    in_bursts = np.mean(np.diff(arrivals[lines]) < np.diff(turns) / 2) > _MAX_BURST_SHARE
    drift = turns * (_MIN_DRIFT if in_bursts else _drift(turns, delays))
    late = _later_than_next(delays + drift)
    burst_ends = np.flatnonzero(np.r_[np.diff(arrivals[lines]) > period / 2, True])
    jitter = period / 2 + min(3 * float(np.median(late[burst_ends])), BURST * period)
    burst_seconds = period * float(np.median(np.diff(np.r_[-1, burst_ends])))

    punctual = np.flatnonzero(late == 0)
    rises = np.r_[np.inf, np.diff((delays - drift)[punctual])]
    after_gap = rises > jitter
    after_long_gap = rises > jitter + _SMALL_GAP * period
    # One line alone proves nothing, and nor do lines that fall further and further behind.
    alone = after_long_gap & np.r_[after_long_gap[1:], True]
    behind = _later_than_last(np.cumsum(np.where(after_gap, -_FORGET_SECONDS, rises)))
    trusted = ~alone & (behind <= jitter + _SMALL_GAP * period)

    following = np.searchsorted(punctual, np.arange(len(lines)))
    if in_bursts and np.mean(late[burst_ends] > period / 2) > _MAX_BURST_SHARE:
        # On an uneven link, the last lines before a silence only seem punctual, as no quicker one
        # follows. So a gap is real only if many lines come after it, and some keep one beat.
        gaps_before = np.cumsum(after_gap) - 1
        on_the_beat = np.bincount(gaps_before[following], late + behind[following] <= period / 2)
        proven = (on_the_beat >= _PROOF_LINES) & (np.bincount(gaps_before[following]) >= BURST)
        trusted &= (gaps_before == 0) | proven[gaps_before]
    least = delays[punctual] - behind * in_bursts
    own_delays = np.where(
        after_gap[following], least[following], np.interp(turns, turns[punctual], least)
    )
    allowed = np.where(following == 0, max(BURST * period, burst_seconds), burst_seconds) + jitter
    known = trusted[following] & (~after_gap[following] | (delays - own_delays <= allowed))
    times[lines[known]] = (start + turns + own_delays)[known]
    return times


def _drift(turns: Values, delays: Values) -> float:
    """Return the share by which the line rate may wander, which is large for a software trigger."""
    if len(turns) <= BURST:
        return _MIN_DRIFT
    slopes = (delays[BURST:] - delays[:-BURST]) / (turns[BURST:] - turns[:-BURST])
    return float(np.clip(5 * np.quantile(np.abs(slopes), 0.25), _MIN_DRIFT, _MAX_DRIFT))


def _later_than_next(delays: Values) -> Values:
    """Return how far each delay exceeds the least of those from there on."""
    return _later_than_last(delays[::-1])[::-1]


def _later_than_last(delays: Values) -> Values:
    """Return how far each delay exceeds the least of those up to there."""
    return np.asarray(delays - np.minimum.accumulate(delays))

"""Stretches of a log in which the position cannot be true, as it got there at no real speed."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...formats.navigation.trajectory import Series
from ...formats.text.values import Values
from .level import metres_per_degree

MAX_SECONDS = 30.0  # after a jump, for which the new position is doubted
MAX_RETURN_SECONDS = 300.0  # within which a jump back ends an excursion
_STRAY_SECONDS = 1.0  # of fixes at the start, which count for less than any that follow
_MAX_SPEED = 100.0  # m/s
_MIN_JUMP, _MIN_TAIL = 5.0, 0.5  # metres
_ACCELERATION = 10.0  # m/s2, which a survey aircraft does not keep up
_WANDER = 2.0  # m/s2, with which one that ends up flying as before may have swerved meanwhile
_HOLE_SECONDS, _HOLE_STEPS = (1.0, 6.5), 4
_NEIGHBOURS = 3  # steps on each side, which give the velocity to expect
MIN_FIXES = _NEIGHBOURS + 2  # in which a jump can be seen
_NOISE = 8  # times the usual difference from that
_VELOCITY_SECONDS = 0.5  # either side of a fix, over which a sudden change of velocity is seen
_MAX_SLIDE_SECONDS = 5.0
_SETTLED_SPEED = 0.5  # m/s


@dataclass(frozen=True)
class Excursion:
    """The time from the last sound fix to the next."""

    start: float
    end: float
    metres: float
    """The length of the jump that began it or, unless it `returns`, of all its jumps together."""
    returns: bool
    """If not, the track goes on from another place, and one of its two parts is wrong."""


class _Jump(NamedTuple):
    start: float
    end: float
    move: Values
    """In metres, beyond the way that was flown meanwhile."""


def find_excursions(series: Mapping[str, Series], growing: bool = False) -> list[Excursion]:
    """Find where the position jumps away and back, or jumps and stays.

    Where it stays, a short start or end of the log is taken as the wrong part, and otherwise only
    the jump itself is doubted. A `growing` log's end is doubted until it is no longer short.
    """
    times = series["lat"].times
    if len(times) < MIN_FIXES or len(series["alt"].times) < 2:
        return []
    steps = steps_in_metres(series)
    moved = np.flatnonzero(steps.any(axis=1))
    found = []
    # A height often goes wrong by itself, and must not hide that the place has come back.
    for axes in np.s_[:2], np.s_[2:]:
        rows, ends, moves = _jumps(times, steps[:, axes])
        # A fix that stood exactly still and then catches up was lost, and is right again.
        frozen_from = np.r_[-1, moved][np.searchsorted(moved, rows)] + 1
        seconds = times[rows] - times[frozen_from]
        metres = np.linalg.norm(moves, axis=1)
        thawed = (seconds < MAX_SECONDS) & (metres < _MAX_SPEED * seconds) & (frozen_from > 0)
        spans = zip(times[frozen_from], ends, metres, strict=True)
        found += [Excursion(*span, True) for span in itertools.compress(spans, thawed)]
        jumps = list(map(_Jump, times[rows[~thawed]], ends[~thawed], moves[~thawed]))
        rest = steps[:, axes].copy()
        rest[rows] -= moves
        jumps += _slides(times, rest, moved, growing)
        found += _paired(times, sorted(jumps, key=lambda each: each.start), growing)
    return sorted(found, key=lambda each: each.start)


def _paired(times: Values, jumps: Sequence[_Jump], growing: bool) -> Iterator[Excursion]:
    """Yield the excursion that each jump begins, unless it belongs to the one before."""
    moments = np.array([each.start for each in jumps])
    moves = np.array([each.move for each in jumps])
    index = 0
    while index < len(jumps):
        start = moments[index]
        before = start - times[0]
        is_stray = before < _STRAY_SECONDS
        reach = _STRAY_SECONDS if is_stray else MAX_RETURN_SECONDS
        later = slice(index, np.searchsorted(moments, start + reach))
        away = np.linalg.norm(np.cumsum(moves[later], axis=0), axis=1)
        back = np.flatnonzero(away < np.maximum.accumulate(away) / 3)
        # Without a way back, the short stretches between one jump and the next are still wrong.
        apart = np.r_[np.diff(moments[later]), np.inf]
        count = int(back[0] if len(back) else np.argmax(apart > MAX_SECONDS))
        end = max(each.end for each in jumps[index : index + count + 1])
        while index + count + 1 < len(jumps) and moments[index + count + 1] <= end:
            count += 1  # the last jump has several steps
            end = max(end, jumps[index + count].end)
        after = times[-1] - end
        if not len(back) and (is_stray or (before < min(MAX_SECONDS, after / 3) and not growing)):
            start = -np.inf
        elif not len(back) and after < MAX_SECONDS and (growing or after < before / 3):
            end = np.inf
        metres = away[0 if len(back) else min(count, len(away) - 1)]
        yield Excursion(float(start), float(end), float(metres), returns=bool(len(back)))
        index += count + 1


def during(excursions: Iterable[Excursion], moments: Values) -> NDArray[np.bool_]:
    """Mark the `moments` that lie within one of the `excursions`."""
    spans = np.reshape([(each.start, each.end) for each in excursions], (-1, 2))
    begun, ended = np.sort(spans, axis=0).T
    return np.asarray(np.searchsorted(begun, moments) > np.searchsorted(ended, moments, "right"))


def steps_in_metres(series: Mapping[str, Series]) -> Values:
    """Return the way from each fix to the next, as `[fixes - 1, 3]` north, east and up."""
    lat, lon, alt = series["lat"], series["lon"], series["alt"]
    lons = np.interp(lat.times, lon.times, np.unwrap(lon.values, period=360))
    north, east = metres_per_degree(lat.values[1:])
    up = np.diff(np.interp(lat.times, alt.times, alt.values))
    return np.transpose([np.diff(lat.values) * north, np.diff(lons) * east, up])


def _jumps(times: Values, steps: Values) -> tuple[NDArray[np.intp], Values, Values]:
    """Return the fixes after which the position jumps, when each jump is over, and its metres."""
    seconds = np.diff(times)
    velocities = np.pad(steps / seconds[:, None], ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "reflect")
    usual = np.median(sliding_window_view(velocities, 2 * _NEIGHBOURS + 1, axis=0), axis=2)
    # The usual velocity is that of a step or two away, at the ends of the log at least.
    manoeuvre = _ACCELERATION * seconds * (seconds / 2 + 1.5 * np.median(seconds))
    # A hole would hide a large jump. In a short one, the velocities on its two sides show any turn.
    is_hole = seconds > max(_HOLE_SECONDS[0], _HOLE_STEPS * float(np.median(seconds)))
    for row in 1 + np.flatnonzero((is_hole & (seconds < _HOLE_SECONDS[1]))[1:-1]):
        sides = np.s_[max(row - _NEIGHBOURS, 0) : row], np.s_[row + 1 : row + 1 + _NEIGHBOURS]
        before, after = (np.median(steps[side] / seconds[side, None], axis=0) for side in sides)
        usual[row] = (before + after) / 2
        turn = float(np.linalg.norm(after - before)) / 2
        manoeuvre[row] = seconds[row] * (turn + _WANDER * seconds[row] / 4)
    moves = steps - usual * seconds[:, None]
    sizes = np.linalg.norm(moves, axis=1)
    noise = _NOISE * np.median(sizes)
    is_jump = sizes > _MIN_JUMP + noise + manoeuvre
    rows = np.flatnonzero(is_jump)
    # Slow fixes show a filter's tail as one lesser step, and the end of it as none at all. A fix
    # that comes back to where it froze leaves such a step too.
    has_tail = np.r_[(sizes > _MIN_TAIL + noise) & ~is_jump, False][rows + 1]
    return rows, times[(rows + 1 + 2 * has_tail).clip(max=len(times) - 1)], moves[rows]


def _slides(
    times: Values, steps: Values, moved: NDArray[np.intp], growing: bool
) -> Iterator[_Jump]:
    """Yield the jumps that a navigation filter has spread over several fixes.

    The velocity changes faster than an aircraft's can, and soon goes back to what it was. A dead
    stop is a frozen fix instead: `moved` are the steps in which any of the three axes changes.
    """
    places = np.cumsum(np.r_[0 * steps[:1], steps], axis=0)
    moments = times[1:-1]
    first = np.searchsorted(times, moments - _VELOCITY_SECONDS, "right").clip(1) - 1
    last = np.searchsorted(times, moments + _VELOCITY_SECONDS).clip(max=len(times) - 1)
    back, ahead = moments - times[first], times[last] - moments
    before = (places[1:-1] - places[first]) / back[:, None]
    after = (places[last] - places[1:-1]) / ahead[:, None]
    shorter = np.minimum(back, ahead)
    changes = np.linalg.norm(after - before, axis=1)
    slack = _MIN_JUMP + _NOISE * np.median(changes * shorter)
    sudden = changes > slack / shorter + _ACCELERATION * (back + ahead) / 2
    moves_by = np.searchsorted(moved, np.arange(len(times)))
    stood, stops = moves_by[first] == moves_by[1:-1], moves_by[last] == moves_by[1:-1]
    done = 0
    for row in np.flatnonzero(sudden):
        if row < done:
            continue
        stop = np.searchsorted(moments, moments[row] + _MAX_SLIDE_SECONDS, "right")
        gains = np.linalg.norm(after[row:stop] - before[row], axis=1)
        ebbed = gains < np.maximum.accumulate(gains) / 3
        count = int(np.argmax(np.r_[ebbed, True]))
        is_over = count < len(gains)
        if stops[row : row + count].any():
            done = last[row + count - 1]
            continue
        if is_over:
            # A filter closes in on the new place ever more slowly.
            later = gains[(last[row:stop] - 1 - row).clip(max=len(gains) - 1)]
            count += int(np.argmax((gains - later < _SETTLED_SPEED)[count:]))
        elif growing and stop == len(moments) and not stood[row]:
            count -= 1
        else:
            continue
        done = last[row + count] - 1
        start, end = moments[row], times[done + 1]
        move = places[done + 1] - places[row + 1] - before[row] * (end - start)
        yield _Jump(start, end if is_over else np.inf, move)

"""What the aircraft was doing at each line: standing, hovering, turning or flying straight."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values
from .level import metres_per_degree

Mask = NDArray[np.bool_]
GROUND_METRES = 3.0  # above the ground, within which a GPS cannot tell that the aircraft is flying
PARKED_SPEED = 0.3  # m/s
_HOVER_SPEED, _HOVER_SHARE = 1.0, 0.2  # m/s, and of the cruising speed: a hover is below both
_SMOOTHING_SECONDS = 0.5  # either side of a line
_COURSE_METRES = 4.0  # either side of a line, over which its course is taken at the least
_TURN_SECONDS, _TURN_DEGREES = 1.5, 6.0  # either side of a line, and the change of course over that
_STRAIGHT_DEGREES, _SAME_LINE_DEGREES = 5.0, 25.0


@dataclass(frozen=True)
class Motion:
    """The aircraft's way over the ground, at lines whose times and poses are known."""

    times: Values
    places: NDArray[np.complex128]
    """Metres north, plus i times metres east."""
    velocities: NDArray[np.complex128]
    """Likewise in m/s, so that their angle is the course. No gap between lines counts."""
    heights: Values
    """Metres above the usual ground."""


def motion_of(poses: Mapping[str, Values], moments: Values, ground: float) -> Motion:
    """Follow lines whose `poses` and `moments` are `[lines, 3]`, at their start, middle and end."""
    lat = poses["lat"]
    north, east = metres_per_degree(lat[0, 1])
    lon = (poses["lon"] - poses["lon"][0, 1] + 180) % 360 - 180
    places = (lat - lat[0, 1]) * north + 1j * lon * east
    times = np.maximum.accumulate(moments[:, 1])
    first = np.searchsorted(times, times - _SMOOTHING_SECONDS)
    stop = np.searchsorted(times, times + _SMOOTHING_SECONDS, "right")
    metres, seconds = (np.r_[0, np.cumsum(each[:, 2] - each[:, 0])] for each in (places, moments))
    velocities = (metres[stop] - metres[first]) / np.maximum(seconds[stop] - seconds[first], 1e-9)
    return Motion(times, places[:, 1], velocities, poses["alt"][:, 1] - ground)


def is_hovering(motion: Motion) -> Mask:
    """Mark the lines at which the aircraft stays over one spot, on the ground or above it."""
    speeds = np.abs(motion.velocities)
    return np.asarray(speeds < min(_HOVER_SPEED, _HOVER_SHARE * _cruising(speeds, speeds)))


def is_parked(heights: Values, speeds: Values) -> Mask:
    """Mark what is on the ground whatever the rest of the flight does."""
    return np.asarray((heights < GROUND_METRES) & (speeds < PARKED_SPEED))


def is_resting(motion: Motion) -> Mask:
    """Mark a standstill at the lowest point of a flight that goes on far above it.

    This finds the take-off point even if that is not as high as the ground that is surveyed.
    """
    heights = motion.heights
    flying = _cruising(heights, np.abs(motion.velocities))
    lowest = float(np.quantile(heights, 0.002))
    far_below = flying - lowest > max(3 * GROUND_METRES, flying / 2)
    return np.asarray(is_hovering(motion) & (heights < lowest + GROUND_METRES) & far_below)


def is_on_ground(motion: Motion, level: bool) -> Mask:
    """Mark the lines before take-off and after landing. Only on `level` ground is taxiing seen."""
    speeds = np.abs(motion.velocities)
    taxiing = np.abs(motion.heights) < min(GROUND_METRES, _cruising(motion.heights, speeds) / 10)
    parked = is_parked(motion.heights, speeds)
    return np.asarray(is_resting(motion) | (level & (taxiing | parked)))


def _cruising(values: Values, speeds: Values) -> float:
    """Return the median of `values` in flight, however long the aircraft stood still."""
    order = np.argsort(values)
    weights = np.cumsum(speeds[order] ** 2)
    return float(values[order[np.searchsorted(weights, weights[-1] / 2)]])


def straight_runs(motion: Motion, swath_width: float) -> list[range]:
    """Find the flight lines between the turns, as ranges of `motion`'s lines.

    One that is shorter than the swath is wide, in metres, counts as part of a turn.
    """
    motion = _steadied(motion)
    times, velocities = motion.times, motion.velocities
    gaps = np.flatnonzero(np.diff(times) > _TURN_SECONDS) + 1
    edges = np.r_[0, gaps, len(times)]
    stretch = np.searchsorted(edges, np.arange(len(times)), "right")
    starts, stops = edges[stretch - 1], edges[stretch]
    before = np.maximum(np.searchsorted(times, times - _TURN_SECONDS), starts)
    after = np.minimum(np.searchsorted(times, times + _TURN_SECONDS), stops - 1)
    steady = _degrees_apart(velocities[before], velocities[after]) < _TURN_DEGREES
    bounds = np.union1d(np.flatnonzero(np.diff(steady)) + 1, edges)
    runs: list[range] = []
    for run in map(range, bounds[:-1], bounds[1:]):
        if steady[run.start]:
            if runs and _is_same_line(motion, runs[-1], run, swath_width):
                runs[-1] = range(runs[-1].start, run.stop)
            else:
                runs.append(run)
    found: list[range] = []
    for run in (part for each in runs for part in _without_bends(velocities, each)):
        # The test for a turn looks ahead and behind, so it also takes a line's straight ends.
        room = range(max(before[run.start], found[-1].stop if found else 0), after[run[-1]] + 1)
        apart = _degrees_apart(velocities[room.start : room.stop], _course(motion, run))
        straight = room.start + np.flatnonzero(apart < _STRAIGHT_DEGREES)
        if len(straight) and abs(np.diff(motion.places[straight[[0, -1]]])[0]) >= swath_width:
            found.append(range(int(straight[0]), int(straight[-1]) + 1))
    return found


def _steadied(motion: Motion) -> Motion:
    """Average a slow aircraft's velocity for longer, as a GPS's noise hides its course."""
    speeds = np.abs(motion.velocities)
    cruising = max(_cruising(speeds, speeds), _HOVER_SPEED)
    seconds = _COURSE_METRES / cruising - _SMOOTHING_SECONDS
    if seconds <= 0:
        return motion
    first = np.searchsorted(motion.times, motion.times - seconds)
    stop = np.searchsorted(motion.times, motion.times + seconds, "right")
    sums = np.r_[0, np.cumsum(motion.velocities)]
    return replace(motion, velocities=(sums[stop] - sums[first]) / (stop - first))


def _without_bends(velocities: NDArray[np.complex128], run: range) -> Iterator[range]:
    """Cut a run that holds a slow turn into parts that each keep one course."""
    courses = np.rad2deg(np.unwrap(np.angle(velocities[run.start : run.stop])))
    limit = 2 * _STRAIGHT_DEGREES if np.ptp(courses) > _SAME_LINE_DEGREES else np.inf
    start = 0
    while start < len(run):
        stop = start + int(np.argmax(np.r_[np.abs(courses[start:] - courses[start]) > limit, True]))
        yield run[start:stop]
        start = stop


def _is_same_line(motion: Motion, first: range, second: range, swath_width: float) -> bool:
    """Tell whether a run goes on from where the one before ended, after a gust, hover or outage."""
    course = _course(motion, first)
    velocities = motion.velocities[first.stop : second.stop]
    offset = (motion.places[second.start] - motion.places[first[-1]]) * np.conj(course)
    ahead = offset.real > -swath_width and abs(offset.imag) < swath_width / 2
    return bool(ahead and (_degrees_apart(velocities, course) < _SAME_LINE_DEGREES).all())


def _course(motion: Motion, run: range) -> complex:
    """Return a run's direction, as a complex number of length 1."""
    return complex(np.exp(1j * np.angle(motion.velocities[run.start : run.stop].sum())))


def _degrees_apart(
    first: NDArray[np.complex128], second: NDArray[np.complex128] | complex
) -> Values:
    return np.asarray(np.abs(np.angle(first * np.conj(second), deg=True)))

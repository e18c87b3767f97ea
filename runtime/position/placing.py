"""Where finds lie on level ground, or why that is not known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...formats.run.finds import NO_NAVIGATION
from ...formats.run.track import Mount
from ...formats.text.values import Values
from ..geometry.level import locate, metres_per_degree
from ..geometry.phases import Mask, is_parked
from ..geometry.rays import optics_for
from .poses import Poses

Run = tuple[int, int, int]
"""A line, a first sample, and the sample after the last."""
NO_OPTICS = "the camera's field of view is not known"
NO_GROUND = "the height of the ground is not known"
NO_TIME = "the time of its lines is not known"
EXCURSION = "the position had jumped away"
NO_POSE = "there is no position or attitude for its lines"
PARKED = "the aircraft was on the ground"
NOT_DOWN = "the camera was not looking at the ground"
BROKEN = "its lines are not one stretch of ground"
_MIN_SHARE, _MAX_SHIFT = 0.9, 0.5  # of pixels that are placed, and lines by which the centre moves
_MAX_PAUSE = 0.5  # seconds within a find in which no line was taken


@dataclass(frozen=True)
class Place:
    lat: float | None = None
    lon: float | None = None
    area_m2: float | None = None
    unplaced: str | None = None


class Shapes:
    """The pixels of several finds, as runs along their lines."""

    def __init__(self, runs: Sequence[Sequence[Run]]) -> None:
        counts = [len(each) for each in runs]
        self.owners = np.repeat(np.arange(len(runs)), counts)
        self.firsts = np.cumsum([0, *counts[:-1]])
        self.lines, starts, stops = np.array([run for each in runs for run in each], float).T
        self.middles = (starts + stops - 1) / 2
        self.pixels = stops - starts

    def total(self, values: Any) -> Values:
        """Sum a value of each run over each find."""
        return np.asarray(np.add.reduceat(values, self.firsts, dtype=float))

    def mean(self, values: Values, counted: Any = True) -> Values:
        """Average a value of each run over each find's pixels, in the runs that are `counted`."""
        weights = self.pixels * counted
        with np.errstate(invalid="ignore"):
            return self.total(np.where(counted, values, 0) * weights) / self.total(weights)

    def extremes(self, values: Values) -> tuple[Values, Values]:
        """Return each find's least and greatest value, ignoring NaN."""
        return np.fmin.reduceat(values, self.firsts), np.fmax.reduceat(values, self.firsts)


def place_finds(shapes: Shapes, poses: Poses, mount: Mount | None, samples: int) -> list[Place]:
    """Place each find's centre. Each line has its own pose, so roll does not move it."""
    if not mount or mount.fov is None or mount.ground_height is None or samples < 2:
        lacks_optics = mount and (mount.fov is None or samples < 2)
        why = NO_OPTICS if lacks_optics else NO_GROUND if mount else NO_NAVIGATION
        return [Place(unplaced=why)] * len(shapes.firsts)
    # The middles of a pixel's back, front, left and right edges.
    lines = np.add.outer([-0.499999, 0.499999, 0, 0], shapes.lines)
    across = np.add.outer([0, 0, -0.5, 0.5], shapes.middles)
    times = poses.times(lines.ravel()) + mount.time_offset
    at = poses.at(times)
    spots = locate(optics_for(mount, samples), at, across.ravel(), mount.ground_height)
    lat, lon = (each.reshape(4, -1) for each in spots)
    faults = {
        NO_TIME: np.isnan(times),
        EXCURSION: poses.in_excursion(times),
        NO_POSE: np.isnan(sum(at.values())),
        PARKED: _is_parked(poses, times, at, mount.ground_height),
        NOT_DOWN: np.isnan(spots[0]),
    }
    in_runs = np.array([each.reshape(4, -1).any(axis=0) for each in faults.values()])
    known = ~in_runs.any(axis=0)
    pixels = shapes.total(shapes.pixels)
    # The centre of a part is not that of the whole.
    whole = shapes.total(shapes.pixels * known) >= _MIN_SHARE * pixels
    whole &= np.abs(shapes.mean(shapes.lines, known) - shapes.mean(shapes.lines)) <= _MAX_SHIFT
    causes = np.array([shapes.total(each) > 0 for each in in_runs]).argmax(axis=0)
    reasons = np.where(whole, "", np.array(list(faults))[causes]).astype(object)
    reasons[whole & _has_pause(shapes, times.reshape(4, -1))] = BROKEN

    origin = shapes.extremes(lon[0])[0]
    east = (lon - origin[shapes.owners] + 180) % 360 - 180
    cells = (lat[1] - lat[0]) * (east[3] - east[2]) - (east[1] - east[0]) * (lat[3] - lat[2])
    lats = shapes.mean(lat.mean(axis=0), known)
    lons = (origin + shapes.mean(east.mean(axis=0), known) + 180) % 360 - 180
    scale = np.prod(metres_per_degree(lats, mount.ground_height), axis=0)
    areas = np.abs(shapes.mean(cells, known)) * pixels * scale
    return [
        Place(unplaced=why) if why else Place(round(y, 8), round(x, 8), float(f"{area:.4g}"))
        for why, y, x, area in zip(reasons, lats.tolist(), lons.tolist(), areas, strict=True)
    ]


def _is_parked(poses: Poses, times: Values, at: dict[str, Values], ground: float) -> Mask:
    before = poses.at(times - 1)
    north, east = metres_per_degree(at["lat"])
    speeds = np.hypot((at["lat"] - before["lat"]) * north, (at["lon"] - before["lon"]) * east)
    return is_parked(at["alt"] - ground, np.nan_to_num(speeds))


def _has_pause(shapes: Shapes, times: Values) -> Mask:
    """Mark the finds during which the camera stopped, although no outage was logged."""
    first, last = shapes.extremes(shapes.lines)
    seconds = shapes.extremes(times[1])[1] - shapes.extremes(times[0])[0]
    period = shapes.mean(times[1] - times[0], ~np.isnan(times[0]))
    exposed = (last - first + 1) * period
    return np.asarray(seconds > 1.1 * exposed + _MAX_PAUSE)

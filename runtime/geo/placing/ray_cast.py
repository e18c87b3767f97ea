"""Scan lines placed from a log: each sample's ray is followed to level ground or to a DEM.

The Earth is taken as flat across one swath. Around each line's own position, metres north and
east turn into the map's and the DEM's coordinates by the local turn and scale of their systems.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.errors import SwathError
from ....formats.text.values import Values
from ...geometry.level import EQUATOR_RADIUS, metres_per_degree
from ...geometry.rays import MAX_OFF_NADIR, Optics, points_down, rotations
from .mesh import Mesh, Points, row_medians
from .placement import Indices, Mask, projected, transformer
from .terrain import Terrain

log = logging.getLogger(__name__)

MAX_JUMP = 50  # times the usual step between lines, or the pixel size if that is more
_PROBE = 10.0  # metres, over which a system's turn and scale are taken
_SURVEY_COLUMNS, _SURVEY_ROWS = 33, 1024


@dataclass(frozen=True)
class LoggedFlight:
    log: Path
    lines: range
    poses: dict[str, Values]
    """`[lines, 3]` at each line's start, middle and end, with alt on the ground's datum."""
    joined: Mask
    camera: Optics


class RayCastMesh(Mesh):
    def __init__(
        self,
        flight: LoggedFlight,
        terrain: Terrain | None,
        ground_height: float | None,
        pixel_size: float | None,
        named_crs: Any | None,
    ) -> None:
        """Prepare each line's rays. `ground_height` stands in wherever `terrain` has nothing."""
        poses, camera = flight.poses, flight.camera
        self._terrain, self._level = terrain, ground_height
        self._usual = _usual_ground(flight, terrain, ground_height)
        self.crs = projected(named_crs, np.nanmedian(poses["lon"]), np.nanmedian(poses["lat"]))
        self._rays = camera.rays(np.r_[-0.5, np.arange(camera.samples), camera.samples - 0.5])
        self._widths = np.linalg.norm(np.diff(self._rays[:, 1:-1]), axis=0)
        usable = _usable_lines(flight, self._rays[:, [0, -1]], self._usual, self._widths.min())
        if terrain is None:
            usable &= (poses["alt"] > self._usual).all(axis=1)
        _report_left_out(flight, usable)
        super().__init__(flight.lines, camera.samples, usable, flight.joined)
        at = {key: each[self.row_line, self.row_side + 1] for key, each in poses.items()}
        turn = rotations(at["roll"], at["pitch"], at["yaw"])
        arm = turn @ camera.lever_arm
        self._down = turn[:, 2:]
        self._alt = at["alt"] - arm[:, 2]
        self._map = _local(transformer("EPSG:4326", self.crs), at, turn, arm)
        self._dem = _local(terrain.position, at, turn, arm) if terrain else None
        self._metres = float(self.crs.axis_info[0].unit_conversion_factor)
        self._survey(flight, pixel_size)

    def points(self, rows: slice, columns: Indices) -> Points:
        rays = self._rays[:, columns].astype(np.float32)
        alt = self._alt[rows, None]
        down = self._down[rows].astype(np.float32) @ rays
        origin, turn = self._map[0][rows], self._map[1][rows]
        slopes = turn.astype(np.float32) @ rays / down
        depth: Any = np.broadcast_to(
            alt - (np.nan if self._level is None else self._level), down[:, 0].shape
        )
        reach = np.full(len(alt), np.inf)
        if self._terrain and self._dem:
            across = (
                self._dem[1][rows].astype(np.float32) @ rays / down * _to_ellipsoid(self._usual)
            )
            start = np.c_[self._dem[0][rows], alt]
            met = self._terrain.descents(start, across.swapaxes(0, 1), self._usual)
            depth = met if self._level is None else np.where(np.isnan(met), depth, met)
            reach = _reach(origin, slopes, np.fmax.reduce(depth, axis=1))
        depth = np.where(depth > 0, depth, np.nan)
        z = alt - depth
        spots = origin[..., None] + slopes * (depth * _to_ellipsoid(z))[:, None]
        return Points(spots[:, 0], spots[:, 1], z, reach)

    def _survey(self, flight: LoggedFlight, pixel_size: float | None) -> None:
        """Size the map from a few samples of every line."""
        columns = np.unique(np.linspace(0, self.samples + 1, _SURVEY_COLUMNS).astype(int))
        corners, depths, area, apart = [], [], 0.0, 0.0
        for first in range(0, len(self._alt), _SURVEY_ROWS):
            rows = slice(first, first + _SURVEY_ROWS)
            points = self.points(rows, columns)
            spots = np.array([points.x, points.y])
            corners += [pick.reduce(spots, axis=(1, 2)) for pick in (np.fmin, np.fmax)]
            lowest, highest = (pick.reduce(points.z, axis=1) for pick in (np.fmin, np.fmax))
            depths.append(self._alt[rows] - (lowest + highest) / 2)
            # Medians, as a ray that just clears a wall lands far from its neighbours.
            across = np.nan_to_num(row_medians(np.hypot(*np.diff(spots, axis=2))))
            along = np.nan_to_num(row_medians(np.hypot(*np.diff(spots, axis=1))))
            along[self.row_side[rows][:-1] == 1] = 0
            area = max(area, (across[1:] * along).max(initial=0) * len(columns))
            relief = np.nan_to_num(highest - lowest) * np.abs(self._rays[:2] / self._rays[2]).max()
            apart = max(apart, (across + relief / self._metres).max())
        depth = np.concatenate(depths)
        if self._terrain and np.isnan(depth).all():
            cause = f"has no heights below the flight in {flight.log}"
            fix = "Check that it covers the flight, and the unit and datum of both their heights."
            raise SwathError(self._terrain.path, cause, fix)
        nadir = float(np.nanmedian(depth) * self._widths.min())
        size = float(f"{(pixel_size or nadir) / self._metres:.{9 if pixel_size else 3}g}")
        # Between the samples that were tried, relief or the rim of a hole may reach further.
        spare = apart if self._terrain else 0
        bounds = np.array([np.nanmin(corners, axis=0) - spare, np.nanmax(corners, axis=0) + spare])
        self.lay_out(bounds, size, area)
        self.keep_track(np.c_[self._map[0], depth])


def _to_ellipsoid(height: Any) -> Any:
    """Return the factor from metres at a height to metres on the ellipsoid."""
    return 1 - height / EQUATOR_RADIUS


def _local(
    project: Callable[..., Any], at: dict[str, Values], turn: Values, arm: Values
) -> tuple[Values, Values]:
    """Return the camera's place in a CRS `[n, 2]`, and `[n, 2, 3]` from its rays to steps there."""
    lon, lat = at["lon"], at["lat"]
    north, east = metres_per_degree(lat)
    here = np.transpose(project(lon, lat))
    moved = project(lon, lat + _PROBE / north), project(lon + _PROBE / east, lat)
    if not np.isfinite(here + np.sum(moved, axis=0).T).all():
        cause = "lies outside the coordinate system of the map or the DEM"
        raise SwathError("the flight", cause, "Check --crs and --dem.")
    scale = (np.transpose(moved) - here[..., None]) / _PROBE
    return here + (scale @ arm[:, :2, None])[..., 0], scale @ turn[:, :2]


def _reach(origin: Values, slopes: Values, depth: Values) -> Values:
    """Return twice the reach that level ground needs. Beyond it lies ground hidden by a ridge."""
    across = np.abs(np.diff(slopes[:, 0] + 1j * slopes[:, 1])).max(axis=1) * depth
    sides = slopes[..., [0, -1]]
    moves = np.diff(origin, axis=0)[..., None] + np.diff(sides, axis=0) * depth[1:, None, None]
    along = np.pad(np.linalg.norm(moves, axis=1).max(axis=1), 1, constant_values=np.nan)
    return np.asarray(np.hypot(across, np.fmax(along[:-1], along[1:])))


def _usual_ground(flight: LoggedFlight, terrain: Terrain | None, level: float | None) -> float:
    poses = flight.poses
    known = np.flatnonzero(np.isfinite(poses["lon"][:, 1] + poses["lat"][:, 1]))
    few = known[:: len(known) // 32 + 1]
    height = terrain.usual_height(poses["lon"][few, 1], poses["lat"][few, 1]) if terrain else level
    if height is None or np.isnan(height):
        if level is None:
            subject = terrain.path if terrain else ""
            raise SwathError(subject, "holds no heights", "Name another DEM.")
        height = level
    if not np.nanmax(poses["alt"]) > height:
        cause = f"is at most {np.nanmax(poses['alt']):g} m high, which is not above the ground"
        fix = "Give --ground-height on the log's datum, or check --geoid-offset and --dem-unit."
        raise SwathError(flight.log, f"{cause} at {height:g} m", fix)
    return height


def _usable_lines(flight: LoggedFlight, sides: Values, ground: float, width: float) -> Mask:
    """Mark the lines that the log covers without a jump, and that look at the ground."""
    poses = flight.poses
    height = poses["alt"] - ground
    usual = float(np.median(height[height > 0]))
    north, east = metres_per_degree(poses["lat"][:, 1])
    spots = []
    usable = np.isfinite(sum(poses.values())).all(axis=1)
    for when in (0, 2):
        rays = rotations(*(poses[key][:, when] for key in ("roll", "pitch", "yaw"))) @ sides
        usable &= points_down(rays).all(axis=1)
        place = [poses["lat"][:, when] * north, poses["lon"][:, when] * east, height[:, when]]
        with np.errstate(invalid="ignore", divide="ignore"):
            spots.append(np.transpose(place)[..., None] + rays / rays[:, 2:] * usual)
    steps = np.linalg.norm(spots[1] - spots[0], axis=1).max(axis=1)
    if not usable.any():
        cause = f"has the camera more than {MAX_OFF_NADIR:g} degrees off nadir throughout"
        raise SwathError(flight.log, cause, "Check the angles and --boresight.")
    usable &= steps <= MAX_JUMP * max(float(np.median(steps[usable])), usual * width)
    return np.asarray(usable)


def _report_left_out(flight: LoggedFlight, usable: Mask) -> None:
    if not usable.any():
        raise SwathError(flight.log, "covers no line whole", "Check the times and the altitudes.")
    if not flight.joined.all():
        log.warning(
            "the lines' times have %d gaps, the first after line %d; that ground is left empty",
            np.count_nonzero(~flight.joined),
            flight.lines[flight.joined.argmin()],
        )
    if not usable.all():
        log.warning(
            "%d lines, the first of them line %d, are left out: the log does not cover them, "
            "jumps, or has the camera off the ground",
            np.count_nonzero(~usable),
            flight.lines[usable.argmin()],
        )

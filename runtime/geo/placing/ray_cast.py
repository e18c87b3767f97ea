"""Scan lines placed from a log: each sample's ray is followed to level ground or to a DEM.

The Earth is taken as flat across one swath. Around each line's own position, metres north and
east turn into the map's and the DEM's coordinates by the local turn and scale of their systems.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ....formats.errors import SwathError
from ....formats.text.values import Values
from ...geometry.level import EQUATOR_RADIUS, metres_per_degree
from ...geometry.phases import is_resting, straight_runs
from ...geometry.rays import rotations
from .left_out import LoggedFlight, left_out_lines
from .mesh import Mesh, Points, row_medians
from .placement import Indices, projected, transformer
from .terrain import Terrain

log = logging.getLogger(__name__)

MIN_FLYING_METRES = 5.0  # above the ground; anything lower is more likely a wrong datum
MAX_RESTING_METRES = 10.0  # between the ground and an aircraft that stands on it
_WALKING_SPEED = 2.0  # m/s
_PROBE = 10.0  # metres, over which a system's turn and scale are taken
_SURVEY_COLUMNS, _SURVEY_ROWS = 33, 1024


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
        self._rays = camera.rays(np.r_[-0.5, np.arange(camera.samples), camera.samples - 0.5])
        below = self._ground_below(poses["lon"][:, 1], poses["lat"][:, 1]) if terrain else None
        left_out = left_out_lines(flight, self._usual, below)
        self.left_out = {name: int(lines.sum()) for name, lines in left_out.items()}
        usable = ~np.any([np.zeros(len(flight.lines), bool), *left_out.values()], axis=0)
        middle = (float(np.median(poses[key][usable])) for key in ("lon", "lat"))
        self.crs = projected(named_crs, *middle)
        super().__init__(flight.lines, camera.samples, usable, flight.joined)
        at = {key: each[self.row_line, self.row_side + 1] for key, each in poses.items()}
        turn = rotations(at["roll"], at["pitch"], at["yaw"])
        arm = turn @ camera.lever_arm
        self._down = turn[:, 2:]
        self._alt = at["alt"] - arm[:, 2]
        self._map = _local(transformer("EPSG:4326", self.crs), at, turn, arm)
        self._dem = _local(terrain.position, at, turn, arm) if terrain else None
        self._metres = float(self.crs.axis_info[0].unit_conversion_factor)
        depth = self._survey(flight, pixel_size)
        self._check_heights(flight, depth)
        swath_width = depth * float(np.ptp(camera.tangents[1]))
        numbers = np.array(flight.lines)[usable].tolist()
        runs = straight_runs(flight.motion(usable, self._usual), swath_width)
        self.flight_lines = tuple((numbers[run[0]], numbers[run[-1]] + 1) for run in runs)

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

    def _ground_below(self, lon: Values, lat: Values) -> Values:
        """Return the ground's height at these places; NaN where it is not known."""
        below = self._terrain.heights_below(lon, lat) if self._terrain else lon * np.nan
        return below if self._level is None else np.where(np.isnan(below), self._level, below)

    def _check_heights(self, flight: LoggedFlight, depth: float) -> None:
        """Warn if the flight's usual `depth` to the ground, or its take-off point's, cannot be."""
        advice = "The log's heights and the ground's may have different datums: check "
        advice += "--geoid-offset and --ground-height"
        speed = float(np.quantile(np.abs(flight.motion(flight.known, self._usual).velocities), 0.9))
        if depth < MIN_FLYING_METRES and speed > _WALKING_SPEED:
            message = "%s: the camera is only %.1f m above the ground, at %.0f m/s. %s"
            log.warning(message, flight.log, depth, speed, advice)
        height = 0.0
        if place := _resting_place(flight, self._usual):
            lon, lat, alt = place
            ground = self._terrain.usual_height(lon, lat) if self._terrain else self._usual
            height = float(alt[0]) - ground
        elif flight.whole and (place := _resting_place(flight.whole, self._usual)):
            # Away from the lines, a standstill above the ground may well be a hover.
            lon, lat, alt = place
            height = float(np.fmin(alt - self._ground_below(lon, lat), 0)[0])
        if abs(height) > MAX_RESTING_METRES:
            message = "%s: at its lowest the aircraft stands still %.0f m %s the ground. If it was "
            message += "then on ground as high as that of the survey, the map is out of scale. %s"
            side = "above" if height > 0 else "below"
            log.warning(message, flight.log, abs(height), side, advice)

    def _survey(self, flight: LoggedFlight, pixel_size: float | None) -> float:
        """Size the map from a few samples of every line. Return the usual depth to the ground."""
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
        nadir = float(np.nanmedian(depth) * flight.camera.nadir_width)
        size = float(f"{(pixel_size or nadir) / self._metres:.{9 if pixel_size else 3}g}")
        # Between the samples that were tried, relief or the rim of a hole may reach further.
        spare = apart if self._terrain else 0
        bounds = np.array([np.nanmin(corners, axis=0) - spare, np.nanmax(corners, axis=0) + spare])
        self.lay_out(bounds, size, area)
        self.keep_track(np.c_[self._map[0], depth])
        return float(np.nanmedian(depth))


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


def _resting_place(flight: LoggedFlight, ground: float) -> list[Values] | None:
    """Return the lon, lat and alt `[1]` of a standstill at the flight's lowest, if it has one."""
    if not (known := flight.known).any():
        return None
    motion = flight.motion(known, ground)
    resting = is_resting(motion)
    if len(np.unique(motion.times[resting] // 1)) <= 2:
        return None
    return [flight.poses[key][known, 1][resting][:1] for key in ("lon", "lat", "alt")]

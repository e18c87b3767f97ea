"""Chooses how to place a flight line, from what was said and what lies beside its cube."""

from __future__ import annotations

import contextlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.cubes.map_info import MapInfo
from ....formats.cubes.opening import open_cube
from ....formats.errors import SwathError
from ....formats.navigation.beside import find_log, find_positions
from ....formats.navigation.opening import open_log
from ....formats.navigation.positions import contained_positions, is_lookup, open_positions
from ....formats.navigation.trajectory import GROUND
from ....formats.navigation.view_angles import read_view_angles
from ....formats.run.track import read_track
from ...geometry.excursions import find_excursions
from ...geometry.navigation import Navigation, mount_of
from ...geometry.rays import Optics, optics_for
from ..track.comparison import compare_sources
from ..track.heights import altitudes
from ..track.line_times import line_times
from ..track.poses import line_poses, whole_track
from .glt import GltPlacement
from .igm import IgmMesh
from .left_out import LoggedFlight
from .map_info import MapInfoPlacement
from .placement import Placement
from .ray_cast import RayCastMesh
from .terrain import Terrain

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scan:
    """The lines to place."""

    source: Path
    """A RUN folder or a cube."""
    cube: Path | None
    """The cube itself, or the one that the RUN was made from if that is known."""
    shape: tuple[int, int]
    lines: range
    map_info: MapInfo | None


def place(
    scan: Scan, navigation: Navigation, named_crs: Any | None, files: contextlib.ExitStack
) -> Placement:
    """Choose a placement. `named_crs` is the user's --crs; `files` takes what must stay open."""
    if scan.map_info and not (navigation.casts_rays or navigation.positions):
        if navigation.pixel_size:
            cause = "has map info, and is copied without resampling"
            raise SwathError(scan.source, cause, "Leave out --pixel-size.")
        return MapInfoPlacement(scan.source, scan.map_info, scan.lines, scan.shape[1], named_crs)
    if navigation.casts_rays and navigation.positions:
        cause = "already says where each pixel lies"
        raise SwathError("--positions", cause, "Leave out the log, the camera and the ground.")
    if navigation.casts_rays:
        return _cast_rays(scan, navigation, named_crs, files)
    cube = None
    if path := navigation.positions or (find_positions(scan.cube) if scan.cube else None):
        cube = contained_positions(Path(path), scan.shape) or files.enter_context(open_cube(path))
    elif scan.cube:
        cube = contained_positions(scan.cube, scan.shape)
    if cube is None:
        found = find_log(scan.cube) if scan.cube else None
        give = f"by {found}, give" if found else "give --log,"
        fix = f"To place raw scan lines {give} --fov, and --ground-height or --dem."
        raise SwathError(scan.source, "has no map info", fix)
    log.info("positions: %s", cube.path)
    if not is_lookup(cube):
        _check_size(scan)
        return IgmMesh(
            open_positions(cube, scan.shape), scan.lines, navigation.pixel_size, named_crs
        )
    if navigation.pixel_size:
        raise SwathError(cube.path, "is a GLT, which fixes the grid", "Leave out --pixel-size.")
    return GltPlacement(cube, scan.shape, scan.lines, named_crs)


def _check_size(scan: Scan) -> None:
    if min(len(scan.lines), scan.shape[1]) < 2:
        cause = f"has a single {'line' if len(scan.lines) < 2 else 'sample'}"
        raise SwathError(scan.source, cause, "At least two are needed to place them.")


def _cast_rays(
    scan: Scan, navigation: Navigation, named_crs: Any | None, files: contextlib.ExitStack
) -> RayCastMesh:
    logged = Path(navigation.log) if navigation.log else find_log(scan.cube) if scan.cube else None
    given = {
        "--log": logged,
        "--fov or --view-angles": navigation.fov or navigation.view_angles,
        "--ground-height or --dem": navigation.dem or navigation.ground_height is not None,
    }
    if logged is None or not all(given.values()):
        missing = ", ".join(option for option, value in given.items() if not value)
        fix = "Add that, or name the RUN's cube with --cube."
        if logged or scan.cube:
            fix = "Add that."
        raise SwathError("georef", f"placing raw scan lines also takes {missing}", fix)
    _check_size(scan)
    own = None if navigation.columns or navigation.radians else read_track(logged)
    trajectory = own or open_log(logged, navigation.columns, navigation.radians)
    log.info("log: %s (%s)", logged, trajectory.format)
    times = line_times(navigation, scan.source, scan.cube, logged, scan.shape[0], scan.lines)
    middles = np.full(scan.shape[0], np.nan)
    middles[scan.lines] = times.moments[:, 1]
    compare_sources(navigation, logged, trajectory, middles, scan.source, scan.cube)
    poses = line_poses(navigation, logged, trajectory, times.moments)
    terrain = None
    if navigation.dem:
        terrain = Terrain(Path(navigation.dem), navigation.dem_unit)
        files.callback(terrain.close)
    as_logged = poses["alt"]
    poses["alt"], statement = altitudes(navigation, logged, trajectory, poses, terrain)
    flight = LoggedFlight(
        logged,
        scan.lines,
        moments=trajectory.on_clock(times.moments),
        poses=poses,
        joined=times.joined,
        camera=_optics(navigation, scan.shape[1]),
        excursions=find_excursions(trajectory.series),
    )
    if trajectory.datum != GROUND and flight.known.any():
        moments, track = whole_track(navigation, trajectory)
        track["alt"] += np.nanmedian(poses["alt"] - as_logged)
        whole = replace(flight, lines=range(len(moments)), moments=moments, poses=track)
        flight = replace(flight, whole=whole)
    mesh = RayCastMesh(flight, terrain, navigation.ground_height, navigation.pixel_size, named_crs)
    mesh.heights = statement
    return mesh


def _optics(navigation: Navigation, samples: int) -> Optics:
    table = navigation.view_angles
    angles = read_view_angles(Path(table), samples) if table else None
    return optics_for(mount_of(navigation), samples, angles)

"""Brings the log's altitudes onto the datum of the ground's heights."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.navigation.trajectory import ELLIPSOID, GROUND, SEA_LEVEL, TAKE_OFF, Trajectory
from ....formats.text.values import Values
from ...geometry.navigation import Navigation
from ..placing.terrain import Terrain

log = logging.getLogger(__name__)

_LEVEL_ENOUGH = 0.05  # of the height above ground, by which the ground below may vary


def altitudes(
    navigation: Navigation,
    path: Path,
    trajectory: Trajectory,
    poses: dict[str, Values],
    terrain: Terrain | None,
) -> tuple[Values, str]:
    """Return the altitudes of `poses` on the ground's datum, and a sentence on the datums."""
    offset = navigation.geoid_offset
    if trajectory.datum == GROUND:
        if offset:
            log.warning("%s: has heights above the ground, so --geoid-offset is not used", path)
        below = _ground_below(path, poses, terrain, navigation.ground_height)
        return poses["alt"] + below, f"the log's are above {GROUND} straight below the aircraft"
    if trajectory.datum == TAKE_OFF and offset is None and (terrain or navigation.ground_height):
        cause = f"has heights above {TAKE_OFF}, whose own height is not known"
        fix = (
            "Give --geoid-offset as minus that point's height on the ground's datum, "
            "or --ground-height 0 alone for ground that is level with it."
        )
        raise SwathError(path, cause, fix)
    shift, statement = height_shift(trajectory, terrain, offset)
    return poses["alt"] + shift, statement


def _ground_below(
    path: Path, poses: dict[str, Values], terrain: Terrain | None, level: float | None
) -> Values:
    """Return the ground's height straight below each pose; NaN where it is not known."""
    below = np.full(poses["alt"].shape, np.nan)
    known = np.isfinite(poses["lon"] + poses["lat"] + poses["alt"])
    if terrain:
        below[known] = terrain.heights_below(poses["lon"][known], poses["lat"][known])
    if level is not None:
        below[np.isnan(below)] = level
    if np.isnan(below[known]).all():
        cause = "has heights above the ground, and the DEM has none below the flight"
        raise SwathError(path, cause, "Check that the DEM covers it, or give --ground-height.")
    relief = np.nanmax(below) - np.nanmin(below)
    if relief > _LEVEL_ENOUGH * np.nanmedian(poses["alt"]):
        message = "%s: its heights are taken as above the ground straight below, which varies by "
        message += "%.0f m. If they count from take-off, head them alt (m above take-off)"
        log.warning(message, path, relief)
    return below


def height_shift(
    trajectory: Trajectory, terrain: Terrain | None, geoid_offset: float | None
) -> tuple[float, str]:
    """Return the metres to add to the log's altitudes, and a sentence that states the datums."""
    logged = trajectory.datum
    ground = terrain.datum if terrain else None
    shift = 0.0
    # A log that gives both heights can meet either kind of ground.
    if trajectory.geoid is not None and (geoid_offset is not None or ground == ELLIPSOID):
        logged, shift = ELLIPSOID, trajectory.geoid
    if terrain and geoid_offset is None and logged and logged != ground:
        if ground:
            cause = f"has heights above {ground}, and the log above {logged}"
            fix = "Give --geoid-offset: the metres to add to the DEM's heights."
            raise SwathError(terrain.path, cause, fix)
        if logged == ELLIPSOID:
            log.warning(
                "%s: names no height datum, so is taken as above the ellipsoid, like the log. "
                "Most DEMs are above %s: give --geoid-offset, or 0 if this one is not",
                terrain.path,
                SEA_LEVEL,
            )
    offset = geoid_offset or 0.0
    statement = (
        f"the log's are above {logged or 'a datum it does not name'}; "
        f"the ground's{f', above {ground},' if ground else ''} "
        + (f"are on that datum once {offset:+g} m is added" if offset else "are taken as the same")
    )
    return shift - offset, statement

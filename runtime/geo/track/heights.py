"""Brings the log's altitudes onto the datum of the ground's heights."""

from __future__ import annotations

import logging

from ....formats.errors import SwathError
from ....formats.navigation.trajectory import ELLIPSOID, SEA_LEVEL, Trajectory
from ..placing.terrain import Terrain

log = logging.getLogger(__name__)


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

"""Which lines of a logged flight do not belong on the map, and why."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.text.values import Values
from ...geometry.excursions import Excursion, during
from ...geometry.level import metres_per_degree
from ...geometry.phases import GROUND_METRES, Motion, is_hovering, is_on_ground, motion_of
from ...geometry.rays import MAX_OFF_NADIR, Optics, points_down, rotations
from .placement import Mask

log = logging.getLogger(__name__)

MAX_JUMP = 50  # times the usual step between lines, or the pixel size if that is more
REASONS = {
    "no time": "it is not known when they were taken",
    "no pose": "the log does not cover them",
    "excursion": "the position jumps away at a speed that no aircraft has",
    "on the ground": "the aircraft is on the ground",
    "below the ground": "the aircraft is lower than the ground that was given",
    "hover": "the aircraft hovers, or climbs or descends on the spot",
    "off nadir": f"the camera points over {MAX_OFF_NADIR:g} degrees off nadir",
    "jump": "the log jumps",
}
"""Each reason's name, and its words in a warning. A line gets the first that applies."""
_STILL = "on the ground", "hover"


@dataclass(frozen=True)
class LoggedFlight:
    log: Path
    lines: range
    moments: Values
    """`[lines, 3]` seconds on the log's clock, at each line's start, middle and end."""
    poses: dict[str, Values]
    """At those moments, with alt on the ground's datum."""
    joined: Mask
    camera: Optics
    excursions: Sequence[Excursion] = ()
    whole: LoggedFlight | None = None
    """The positions of the whole log, in short steps that stand for lines."""

    def motion(self, lines: Mask, ground: float) -> Motion:
        """Follow the aircraft over the marked `lines`, above ground of that height."""
        poses = {key: each[lines] for key, each in self.poses.items()}
        return motion_of(poses, self.moments[lines], ground)

    @property
    def known(self) -> Mask:
        """Marks the lines whose poses are known and can be true."""
        covered = np.isfinite(sum(self.poses.values())).all(axis=1)
        return np.asarray(covered & ~during(self.excursions, self.moments).any(axis=1))


def left_out_lines(flight: LoggedFlight, ground: float, below: Values | None) -> dict[str, Mask]:
    """Mark the lines that are left out for each of the `REASONS`, and warn of them.

    `ground` is its usual height, and `below` its height under each line: NaN where that is not
    known, or None for level ground. Raises SwathError if no line is left.
    """
    poses, known = flight.poses, flight.known
    if not known.any():
        raise SwathError(flight.log, "covers no line whole", "Check the times and the altitudes.")
    level = below is None
    motion = flight.motion(known, ground)
    grounded, hovering = np.zeros((2, len(known)), bool)
    grounded[known] = is_on_ground(motion, level)
    if below is not None and (covered := known & ~np.isnan(below)).any():
        # By its height above the DEM, the aircraft flies over level ground.
        heights = poses["alt"][covered, 1] - below[covered]
        levelled = replace(flight.motion(covered, ground), heights=heights)
        grounded[covered] |= is_on_ground(levelled, True) & (heights < GROUND_METRES)
    hovering[known] = is_hovering(motion)
    sides = flight.camera.rays(np.array([-0.5, flight.camera.samples - 0.5]))
    rays = rotations(poses["roll"], poses["pitch"], poses["yaw"])[:, ::2] @ sides
    marks = {
        "no time": np.isnan(flight.moments).any(axis=1),
        "no pose": np.isnan(sum(poses.values())).any(axis=1),
        "excursion": ~known,
        "on the ground": grounded,
        "below the ground": level & ~(poses["alt"] > ground).all(axis=1),
        "hover": hovering,
        "off nadir": ~points_down(rays).all(axis=(1, 2)),
    }
    if marks["off nadir"].all():
        cause = f"has the camera more than {MAX_OFF_NADIR:g} degrees off nadir throughout"
        raise SwathError(flight.log, cause, "Check the angles and --boresight.")
    if not (flying := ~np.any(list(marks.values()), axis=0)).any():
        log.warning("%s: the aircraft stands still at all these lines", flight.log)
        marks = {name: each for name, each in marks.items() if name not in _STILL}
        flying = ~np.any(list(marks.values()), axis=0)
    if not flying.any():
        cause = "has no line at which the camera looks down at the ground from above"
        raise SwathError(flight.log, cause, "Check the times, the altitudes and the angles.")
    marks["jump"] = _jumps(flight, rays, flying, ground)
    first = np.argmax(list(marks.values()), axis=0)
    marks = {name: each & (first == k) for k, (name, each) in enumerate(marks.items())}
    marks = {name: each for name, each in marks.items() if each.any()}
    _warn(flight, marks)
    return marks


def _jumps(flight: LoggedFlight, rays: Values, flying: Mask, ground: float) -> Mask:
    """Mark the lines that sweep far more ground than the others. `rays` are the swath's sides."""
    lat, lon, alt = (flight.poses[key][:, ::2] for key in ("lat", "lon", "alt"))
    height = float(np.median(np.abs(alt[flying] - ground)))
    north, east = metres_per_degree(lat[:, :1])
    places = np.stack([lat * north, lon * east, alt], axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        spots = places[..., None] + rays / rays[:, :, 2:] * height
    steps = np.linalg.norm(spots[:, 1] - spots[:, 0], axis=1).max(axis=1)
    pixel = height * flight.camera.nadir_width
    return np.asarray(~(steps <= MAX_JUMP * max(float(np.median(steps[flying])), pixel)))


def _warn(flight: LoggedFlight, marks: dict[str, Mask]) -> None:
    timed = ~np.isnan(flight.moments[:, 1])
    if (gaps := ~flight.joined & timed[:-1] & timed[1:]).any():
        log.warning(
            "the lines' times have %d gaps, the first after line %d; that ground is left empty",
            np.count_nonzero(gaps),
            flight.lines[gaps.argmax()],
        )
    for name, lines in marks.items():
        message = "%d lines, the first of them line %d, are left out: %s"
        log.warning(message, np.count_nonzero(lines), flight.lines[lines.argmax()], REASONS[name])
    middles = flight.moments[:, 1]
    for each in flight.excursions:
        before, after = middles <= each.start, middles >= each.end
        if not each.returns and before.any() and after.any():
            log.warning(
                "%s: the position jumps by %.0f m at line %d, and stays there. The lines on one "
                "side of that are out by as much: choose the other side with --lines",
                flight.log,
                each.metres,
                flight.lines[after.argmax()],
            )

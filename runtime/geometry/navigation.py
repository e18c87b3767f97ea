"""The settings that place a flight's scan lines on the ground."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from ...formats.errors import SwathError
from ...formats.navigation.trajectory import LIMITS
from ...formats.paths import PathLike
from ...formats.run.times import CLOCKS
from ...formats.run.track import Mount
from ..options import flag

UNITS = {"m": 1.0, "ft": 0.3048, "us-ft": 1200 / 3937}
"""Metres in each unit that a DEM's heights may have."""
_NUMBERS = "ground_height", "time_offset", "start_time", "geoid_offset", "boresight", "lever_arm"


# These defaults equal zero, but a zero that the user gives must win over what a RUN has kept.
class _DefaultNumber(float): ...


class _DefaultTriple(tuple[float, float, float]): ...


class _DefaultSwitch(int):
    def __repr__(self) -> str:
        return repr(bool(self))


_NO_OFFSET = _DefaultNumber(0)
_ZEROS = _DefaultTriple((0.0, 0.0, 0.0))
_OFF = cast(bool, _DefaultSwitch(0))


@dataclass(frozen=True)
class Navigation:
    """What places raw scan lines.

    A log and line times that are not named are looked for beside the cube. Rays need `fov` or
    `view_angles`, and `ground_height` or `dem`. With none of these, an IGM, LOC or GLT is used.

    Attributes:
        log: A GPS/IMU log, in any format of docs/navigation.md.
        fov: The whole field of view, in degrees.
        ground_height: Metres, of level ground; with `dem`, of its holes and beyond its edges.
        boresight: The camera's roll, pitch and yaw from the IMU, in degrees.
        flip: Sample 0 looks to starboard, not to port.
        times: A file with a time for each line, or the RUN that recorded them.
        clock: Which of a RUN's times to use: "arrival" or "camera".
        start_time: Of line 0, in seconds, in place of `times`.
        line_rate: Lines a second, with `start_time`.
        time_offset: Seconds added to every line's time.
        columns: The log's column for each role, such as {"time": "UTC"}.
        radians: The log's attitude is in radians.
        pixel_size: Metres; by default a sample at nadir.
        dem: Terrain heights, in any raster and coordinate system that GDAL reads.
        dem_unit: "m", "ft" or "us-ft", in place of what the DEM says of its heights.
        geoid_offset: Metres added to the ground's heights to bring them to the log's datum.
        lever_arm: Metres forward, right and down from the logged position to the camera.
        view_angles: A table of each sample's angles, in place of `fov`.
        negate: Roles whose sign the log has the other way round, such as ("roll",).
        positions: An IGM, LOC or GLT, in place of a log.
        cube: The cube that a RUN was made from, if it has moved.

    Raises:
        SwathError: A value is out of range, or two exclude each other.
    """

    log: PathLike | None = None
    fov: float | None = None
    ground_height: float | None = None
    boresight: tuple[float, float, float] = _ZEROS
    flip: bool = _OFF
    times: PathLike | None = None
    clock: str = "arrival"
    start_time: float | None = None
    line_rate: float | None = None
    time_offset: float = _NO_OFFSET
    columns: Mapping[str, str] | None = None
    radians: bool = False
    pixel_size: float | None = None
    dem: PathLike | None = None
    dem_unit: str | None = None
    geoid_offset: float | None = None
    lever_arm: tuple[float, float, float] = _ZEROS
    view_angles: PathLike | None = None
    negate: Sequence[str] = ()
    positions: PathLike | None = None
    cube: PathLike | None = None

    @property
    def casts_rays(self) -> bool:
        """Whether anything is said of a log, a camera or the ground."""
        return self != Navigation(
            pixel_size=self.pixel_size, positions=self.positions, cube=self.cube
        )

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            if (value := getattr(self, name)) is not None and not np.isfinite(value).all():
                raise SwathError(flag(name), "was given no finite number", "Give one.")
        sizes = (self.pixel_size, self.line_rate)
        paired = (self.start_time is None) == (self.line_rate is None)
        viewed = self.fov is None or 0 < self.fov < 150
        roles = f"Choose from {', '.join(LIMITS)}."
        units = f"Choose from {', '.join(UNITS)}."
        for right, subject, cause, fix in (
            (viewed, "--fov", f"is {self.fov or 0:g}", "Give degrees, from 0 to 150."),
            (not (self.fov and self.view_angles), "--fov", "excludes --view-angles", "Give one."),
            (len(self.boresight) == 3, "--boresight", "is not three angles", "Give all three."),
            (len(self.lever_arm) == 3, "--lever-arm", "is not three lengths", "Give all three."),
            (all(s is None or s > 0 for s in sizes), "georef", "was given 0 or less", "Raise it."),
            (self.clock in CLOCKS, "--clock", f"is {self.clock!r}", "Choose arrival or camera."),
            (paired, "--start-time", "goes with --line-rate", "Give both."),
            (not (self.times and self.line_rate), "--times", "excludes --line-rate", "Give one."),
            (set(self.negate) <= set(LIMITS), "--negate", f"is {self.negate!r}", roles),
            (self.dem_unit in (None, *UNITS), "--dem-unit", f"is {self.dem_unit!r}", units),
            (self.dem or not self.dem_unit, "--dem-unit", "goes with --dem", "Give both."),
        ):
            if not right:
                raise SwathError(subject, cause, fix)


def mount_of(navigation: Navigation) -> Mount:
    """Return the part of `navigation` that a RUN keeps with its track."""
    mount = Mount(**{each.name: getattr(navigation, each.name) for each in fields(Mount)})
    return replace(mount, flip=bool(mount.flip))


def is_given(navigation: Navigation, name: str) -> bool:
    """Tell whether the user gave this setting, even as zero."""
    value = getattr(navigation, name)
    defaults = _DefaultNumber, _DefaultTriple, _DefaultSwitch
    return value is not None and not isinstance(value, defaults)

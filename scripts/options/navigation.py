"""The options that place raw scan lines on the map."""

import argparse
from dataclasses import fields

from ...formats.run.times import CLOCKS
from ...formats.text.arguments import number, positive_float
from ...formats.text.values import parse_moment
from ...runtime.geo import Navigation
from ...runtime.geometry.navigation import UNITS
from ...runtime.geometry.options import MountGroup
from .arguments import given
from .groups import add_options


def add_navigation(parser: argparse.ArgumentParser, one_line: bool) -> None:
    """Add the navigation flags. Without `one_line`, add only those that suit a whole campaign."""
    add = parser.add_argument_group("navigation (default: the files beside the cube)").add_argument
    add(
        "--log",
        metavar="FILE",
        help="GPS/IMU log: SBET, NMEA, Specim, HySpex, Headwall, Resonon, PX4, ArduPilot, or a "
        "table of time, lat, lon, alt, roll, pitch and yaw",
    )
    add(
        "--columns",
        metavar="ROLE=NAME,...",
        type=_columns,
        help="which column of the log holds each value, by heading or number, such as "
        "time=UTC,yaw=7",
    )
    add("--radians", action="store_true", help="the log's roll, pitch and yaw are in radians")
    add(
        "--negate",
        metavar="ROLE,...",
        type=lambda text: tuple(word.strip().lower() for word in text.split(",")),
        help="reverse the sign of these values in the log: for example roll, if the log counts "
        "the right wing up as positive",
    )
    if one_line:
        add(
            "--positions",
            metavar="FILE",
            help="file of per-pixel positions (IGM, LOC or GLT) to use instead of a log",
        )
        add("--cube", metavar="FILE", help="the cube that the RUN was made from, if it has moved")
    add = add_options(parser, MountGroup)[MountGroup.title].add_argument
    add("--no-flip", dest="flip", action="store_false", help="undo a --flip that a RUN has kept")
    parser.set_defaults(flip=None)
    add(
        "--view-angles",
        metavar="FILE",
        help="file of each sample's view angle to starboard, to use instead of --fov",
    )
    add = parser.add_argument_group("ground").add_argument
    add(
        "--dem",
        metavar="FILE",
        help="digital elevation model, in any raster format and coordinate system that GDAL reads",
    )
    add(
        "--dem-unit",
        choices=UNITS,
        help="unit of the DEM's heights (default: the unit that the file states, or m)",
    )
    add(
        "--ground-height",
        metavar="METRES",
        type=number,
        help="height of level ground, on the same datum as the log's altitude; with --dem, it "
        "is used where the DEM has no data",
    )
    add(
        "--geoid-offset",
        metavar="METRES",
        type=number,
        help="offset added to the ground's heights to bring them to the log's datum; for a DEM "
        "above sea level and a log above the ellipsoid, give the geoid's height above the "
        "ellipsoid",
    )
    title = "line times (default: those that a live run or the camera's software recorded)"
    add = parser.add_argument_group(title).add_argument
    if one_line:
        add(
            "--times",
            metavar="FILE|RUN",
            help="file with a time for each line, or a RUN folder that holds them",
        )
        add(
            "--start-time",
            metavar="TIME",
            type=_moment,
            help="time of line 0, in seconds or as a date and time",
        )
        add(
            "--line-rate",
            metavar="HZ",
            type=positive_float,
            help="lines per second, used with --start-time",
        )
    add(
        "--clock",
        choices=CLOCKS,
        help="use the times at which a RUN's lines arrived, or the camera's timestamps "
        "(default: arrival)",
    )
    add("--time-offset", metavar="SECONDS", type=number, help="offset added to every line's time")


def navigation_from(args: argparse.Namespace) -> Navigation:
    return Navigation(**given(args, (field.name for field in fields(Navigation))))


def _moment(text: str) -> float:
    moment = parse_moment(text)
    return number(text) if moment is None else moment


def _columns(text: str) -> dict[str, str]:
    pairs = [[part.strip() for part in item.split("=", 1)] for item in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME,... such as yaw=Hdg, got {text!r}")
    return {role.lower(): name for role, name in pairs}

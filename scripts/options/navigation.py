"""The options that place raw scan lines on the map."""

import argparse
from dataclasses import fields

from ...formats.run.times import CLOCKS
from ...formats.text.arguments import number, positive_float
from ...formats.text.values import parse_moment
from ...runtime.geo import Navigation
from ...runtime.geometry.navigation import UNITS
from ...runtime.geometry.options import MountGroup
from .groups import add_options


def add_navigation(parser: argparse.ArgumentParser, one_line: bool) -> None:
    """Without `one_line`, only the options that can hold for a whole campaign."""
    add = parser.add_argument_group("navigation (default: what lies beside the cube)").add_argument
    add(
        "--log",
        metavar="FILE",
        help="a GPS/IMU log: SBET, NMEA, Specim, HySpex, Headwall, Resonon, PX4, ArduPilot, or a "
        "table of time, lat, lon, alt, roll, pitch and yaw",
    )
    add("--columns", metavar="ROLE=NAME,...", type=_columns, help="as time=UTC,yaw=7")
    add("--radians", action="store_true", help="the log's roll, pitch and yaw are in radians")
    add(
        "--negate",
        metavar="ROLE,...",
        type=lambda text: tuple(word.strip().lower() for word in text.split(",")),
        help="turn these signs round: roll, for a log that counts the right wing up as positive",
    )
    if one_line:
        add("--positions", metavar="FILE", help="an IGM, LOC or GLT, in place of a log")
        add("--cube", metavar="FILE", help="the cube that the RUN was made from, if it has moved")
    add = add_options(parser, MountGroup)[MountGroup.title].add_argument
    add("--view-angles", metavar="FILE", help="in place of --fov: each sample's angle to starboard")
    add = parser.add_argument_group("ground").add_argument
    add("--dem", metavar="FILE", help="terrain heights, in any raster and system that GDAL reads")
    add("--dem-unit", choices=UNITS, help="of its heights (default: as it says, else m)")
    add(
        "--ground-height",
        metavar="METRES",
        type=number,
        help="of level ground, on the datum of the log's alt; with --dem, for its holes and edges",
    )
    add(
        "--geoid-offset",
        metavar="METRES",
        type=number,
        help="added to the ground's heights to bring them to the log's datum: the geoid's height "
        "above the ellipsoid, for a DEM above sea level and a log above the ellipsoid",
    )
    add = parser.add_argument_group(
        "line times (default: a live run's or the recorder's)"
    ).add_argument
    if one_line:
        add("--times", metavar="FILE|RUN", help="a time for each line, or the RUN that has them")
        add("--start-time", metavar="TIME", type=_moment, help="of line 0: seconds, or a date")
        add("--line-rate", metavar="HZ", type=positive_float, help="with --start-time")
    add("--clock", choices=CLOCKS, help="which of a RUN's times to use (default: arrival)")
    add("--time-offset", metavar="SECONDS", type=number, help="added to every line's time")


def navigation_from(args: argparse.Namespace) -> Navigation:
    values = {field.name: getattr(args, field.name, None) for field in fields(Navigation)}
    return Navigation(**{k: v for k, v in values.items() if v is not None and v is not False})


def _moment(text: str) -> float:
    moment = parse_moment(text)
    return number(text) if moment is None else moment


def _columns(text: str) -> dict[str, str]:
    pairs = [[part.strip() for part in item.split("=", 1)] for item in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME,... such as yaw=Hdg, got {text!r}")
    return {role.lower(): name for role, name in pairs}

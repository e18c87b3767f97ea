"""Write results as a Cloud-Optimised GeoTIFF, and a detector's objects as GeoJSON.

If the cube has map info, the result keeps it. Raw scan lines are placed either from a GPS/IMU log,
on a DEM or level ground, or from a file of per-pixel positions (IGM, LOC or GLT). Navigation files
beside the cube are found automatically.

Examples:
  swath georef run
  swath georef run --fov 34 --dem terrain.tif --geoid-offset=-34.2 --igm run/igm.img
  swath georef run -o line7.tif --log nav.csv --times frames.txt --fov 34 --ground-height 165
"""

import argparse
import math
import re
from dataclasses import asdict
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float
from ...runtime.geo.maps import RASTER, Maps, georeference, layer_files, write_flight_lines
from ..options.arguments import add_json, keywords, show
from ..options.navigation import add_navigation, navigation_from


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="RUN|CUBE", help="a folder that swath run wrote, or a cube")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="new .tif or .geojson file to write (default: files in the RUN folder)",
    )
    add("--igm", metavar="FILE", help="also write each pixel's x, y and height, as an ENVI image")
    add(
        "--lines",
        metavar="FIRST:STOP",
        type=_lines,
        help="place only these lines, counted from 0; STOP is excluded",
    )
    add(
        "--crs",
        help="coordinate system, such as EPSG:32618: that of the map for raw lines (default: "
        "UTM), or otherwise that of an input which names none",
    )
    add(
        "--pixel-size",
        metavar="METRES",
        type=positive_float,
        help="size of a map pixel (default: the ground size of one sample at nadir)",
    )
    add(
        "--split-turns",
        action="store_true",
        help="write a numbered map of each straight flight line, and leave out the turns",
    )
    add_json(parser)
    add_navigation(parser, one_line=True)


def main(args: argparse.Namespace) -> None:
    navigation = navigation_from(args)
    if args.split_turns:
        source = Path(args.source)
        if args.igm:
            raise SwathError("--igm", "is for one map, not --split-turns", "Leave one out.")
        if not (args.output or source.is_dir()):
            raise SwathError(source, "is not a RUN folder", "Name one, or give -o NAME.tif.")
        output = Path(args.output or source / RASTER)
        each = write_flight_lines(source, output, navigation, args.crs, args.lines)
        show(args, {"maps": list(map(asdict, each))}, "\n".join(map(_describe, each)))
        return
    options = keywords(args, "crs", "lines", "igm")
    maps = georeference(args.source, args.output, navigation=navigation, **options)
    count = len(maps.flight_lines)
    hint = f"\n{count} flight lines; --split-turns maps each by itself" if count > 1 else ""
    show(args, asdict(maps), _describe(maps) + hint)


def _describe(maps: Maps) -> str:
    lines = []
    if maps.geotiff:
        size = math.hypot(maps.transform[0], maps.transform[3])
        lines.append(
            f"{maps.geotiff}: {maps.width} x {maps.height} pixels of {size:g} in "
            f"{maps.crs or 'no known system'}; {maps.lines_placed} of {maps.lines} lines placed"
        )
    lines += [f"{path}: the {name} of each pixel" for name, path in layer_files(maps).items()]
    if maps.geojson:
        lines.append(f"{maps.geojson}: {maps.objects} objects")
    if maps.igm:
        lines.append(f"{maps.igm}: the position of each pixel")
    if maps.heights:
        lines.append(f"heights: {maps.heights}")
    return "\n".join(lines)


def _lines(text: str) -> tuple[int, int | None]:
    if not (match := re.fullmatch(r"(\d*)[:,](\d*)", text)):
        raise argparse.ArgumentTypeError(f"expected lines such as 1000:5000 or 1000:, got {text!r}")
    return int(match[1] or 0), int(match[2]) if match[2] else None

"""Join the flight lines of a campaign into one Cloud-Optimised GeoTIFF.

Where flight lines overlap, the one that saw the ground nearest to nadir is used, and an object seen
in several is counted once. The area of each class is printed. A RUN that swath georef has not yet
placed, or whose map is stale, is placed now. If navigation options are given, every RUN is placed
again.

Examples:
  swath mosaic campaign -o site.tif
  swath mosaic run1 run2 run3 -o site.tif --fov 34 --dem terrain.tif
  swath mosaic sortie -o site.tif --split-turns
"""

import argparse
from dataclasses import asdict

from ...formats.text.arguments import positive_float
from ...runtime.geo import mosaic
from ..options.arguments import add_json, keywords, show
from ..options.navigation import add_navigation, navigation_from


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        metavar="RUN|FOLDER|MAP",
        nargs="+",
        help="RUN folders, folders that hold them, or class maps from swath georef",
    )
    add(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help="new .tif file to write; detected objects go into a .geojson beside it",
    )
    add(
        "--crs", help="projected coordinate system of the mosaic (default: the first flight line's)"
    )
    add(
        "--pixel-size",
        dest="size",  # `navigation_from` would take `pixel_size` for each flight line's own map
        metavar="METRES",
        type=positive_float,
        help="size of a map pixel (default: the finest among the flight lines)",
    )
    add(
        "--match-distance",
        metavar="METRES",
        type=positive_float,
        default=1.0,
        help="maximum distance between the centres of two detections of the same object "
        "(default: %(default)g)",
    )
    add(
        "--split-turns",
        action="store_true",
        help="treat each straight part of a RUN as a flight line, and leave out the turns",
    )
    add_json(parser)
    add_navigation(parser, one_line=False)


def main(args: argparse.Namespace) -> None:
    options = keywords(args, "crs", "match_distance", "split_turns") | {"pixel_size": args.size}
    made = mosaic(args.inputs, args.output, navigation=navigation_from(args), **options)
    lines = [
        f"{made.geotiff}: {made.width} x {made.height} pixels of {made.transform[0]:g} in "
        f"{made.crs}, from {made.flight_lines} flight lines"
    ]
    if made.geojson:
        lines.append(f"{made.geojson}: {made.objects} objects")
    total = sum(each.area_m2 for each in made.classes) or 1
    width = max(len(each.name) for each in made.classes)
    for each in made.classes:
        count = f"  {each.objects} objects" if each.objects else ""
        lines.append(
            f"  {each.name:{width}}  {each.area_m2:14,.1f} m2  {each.area_m2 / total:6.1%}{count}"
        )
    show(args, asdict(made), "\n".join(lines))

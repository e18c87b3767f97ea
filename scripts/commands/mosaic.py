"""Join the flight lines of a campaign into one Cloud-Optimised GeoTIFF.

Where lines overlap, the one that saw the ground nearest to nadir wins, and an object that several
saw is counted once. Prints the area of each class. A RUN that swath georef has not placed yet is
placed now; with navigation options, all are.

Examples:
  swath mosaic campaign -o site.tif
  swath mosaic run1 run2 run3 -o site.tif --fov 34 --dem terrain.tif
"""

import argparse
from dataclasses import asdict

from ...formats.text.arguments import positive_float
from ...runtime.geo import mosaic
from ..options.arguments import add_json, show
from ..options.navigation import add_navigation, navigation_from


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", metavar="RUN|FOLDER|MAP", nargs="+", help="RUNs, folders of them, or their .tif")
    add("-o", "--output", metavar="FILE", required=True, help="a new .tif; objects go beside it")
    add("--crs", help="a projected system (default: the first line's)")
    add(
        "--pixel-size",
        dest="size",
        metavar="METRES",
        type=positive_float,
        help="(default: the finest line's)",
    )
    add(
        "--match-distance",
        metavar="METRES",
        type=positive_float,
        default=1.0,
        help="how far apart two lines may place one object's centre (default: %(default)g)",
    )
    add_json(parser)
    add_navigation(parser, one_line=False)


def main(args: argparse.Namespace) -> None:
    options = {"crs": args.crs, "pixel_size": args.size, "match_distance": args.match_distance}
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

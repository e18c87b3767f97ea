"""Write a raw cube through a sensor profile, in the bands and units that a model sees in flight.

Example:
  swath correct flight.hdr --profile camera.npz -o reflectance.hdr
"""

import argparse

from ...calib import correct_cube
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cube", metavar="CUBE", help="the camera's raw lines")
    add(
        "--profile", metavar="FILE", required=True, help="sensor profile that swath calibrate wrote"
    )
    add("-o", "--output", metavar="NAME.hdr", required=True, help="new ENVI header to write")
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    header = correct_cube(args.cube, args.output, args.profile)
    show(args, {"output": str(header)}, f"Wrote {header}: float32, with NaN for no data")

"""Make a sensor profile, which converts a camera's raw lines to a model's bands and units.

Each step is optional: dark and white (or gain) correction with bad-pixel repair, resampling to the
model's wavelengths, and an empirical line through two or more panels.

Examples:
  swath calibrate -o camera.npz --model model --dark dark.hdr --white white.hdr --scale 10000
  swath calibrate -o camera.npz --model model --dark dark.hdr --scale 10000 \
      --panel flight.hdr 120:140 300:320 0.05 --panel flight.hdr 120:140 400:420 grey.csv
"""

import argparse

from ...calib.sensor.fitting import calibrate
from ...calib.sensor.panels import Panel
from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float, span
from ..options.arguments import add_json, keywords, show

_KEYWORDS = (
    *("model", "like", "camera", "dark", "white", "white_value", "gain"),
    *("scale", "bandwidth", "saturation", "dark_lines", "white_lines"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="PROFILE", required=True, help="new .npz file to write"
    )
    add_json(parser)
    add = parser.add_argument_group("camera").add_argument
    add("--dark", metavar="CUBE", help="lines recorded with the shutter closed")
    add("--white", metavar="CUBE", help="lines of a uniform target that fills the slit")
    for name in ("dark", "white"):
        about = f"use only these lines of the --{name} cube"
        add(f"--{name}-lines", metavar="START:STOP", type=span, help=about)
    add("--gain", metavar="CUBE", help="gain for each detector pixel, to use instead of --white")
    add(
        "--camera",
        metavar="CUBE",
        help="any cube from the camera, to read its wavelengths and bad bands from",
    )
    add(
        "--saturation",
        metavar="COUNT",
        type=positive_float,
        help="raw value at which the sensor saturates, such as 4095 for 12 bits",
    )
    add = parser.add_argument_group("bands").add_argument
    add("--model", metavar="MODEL", help="resample to this model's wavelengths")
    add(
        "--like",
        metavar="CUBE",
        help="resample to this cube's wavelengths, if the model lists none",
    )
    add(
        "--bandwidth",
        metavar="NM",
        type=positive_float,
        help="spectral width that each output band averages over (default: the band spacing)",
    )
    add = parser.add_argument_group("units").add_argument
    add(
        "--white-value",
        metavar="VALUE",
        type=_value,
        help="reflectance or radiance of the white target: a number, or a spectrum from a "
        "spectrometer or a spectral library (default: 1)",
    )
    add(
        "--panel",
        nargs=4,
        metavar=("CUBE", "LINES", "SAMPLES", "VALUE"),
        action="append",
        default=[],
        help="a calibration panel: the raw cube that shows it, its lines and samples as "
        "START:STOP counted from 0, and its value as for --white-value; may be repeated",
    )
    add(
        "--scale",
        metavar="N",
        type=positive_float,
        help="number that stands for a value of 1 in the model's training data, such as 10000 "
        "(default: 1)",
    )


def _value(text: str) -> float | str:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def _range(text: str) -> tuple[int, int]:
    try:
        return span(text)
    except argparse.ArgumentTypeError:
        fix = "Give START:STOP, such as 120:140."
        raise SwathError("--panel", f"{text!r} is not a range", fix) from None


def main(args: argparse.Namespace) -> None:
    panels = [Panel(cube, _range(y), _range(x), _value(value)) for cube, y, x, value in args.panel]
    profile = calibrate(args.output, panels=panels, **keywords(args, *_KEYWORDS))
    result = {
        "samples": profile.samples,
        "bands": profile.bands,
        "bands_used": len(profile.used_bands),
        "output_bands": profile.output_bands,
        "bad_pixels": profile.bad_pixels,
    }
    text = (
        "{output}: {samples} samples; {output_bands} bands from {bands_used} of the camera's "
        "{bands}; {bad_pixels} bad pixels to repair"
    )
    show(args, result, text.format(output=args.output, **result))

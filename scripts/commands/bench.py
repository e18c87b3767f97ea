"""Measure a model's throughput, latency, memory, power and time per layer on this machine.

Each option under "sweeps" takes several values, and every combination is measured.

Examples:
  swath bench model --peers
  swath bench model --width 640 1600 --strip 8 32 --line-rate 250 --html report.html
  swath bench model --profile camera.npz --record --line-rate 250
"""

import argparse
from pathlib import Path

from ...formats.model.folder import MODES, PRECISIONS
from ...formats.new_file import check_new, new_file
from ...formats.text.arguments import positive_float, positive_int
from ...runtime.backends import NAMES
from ..options.arguments import add_json, keywords, show

_KEYWORDS = (
    *("widths", "backends", "precisions", "modes", "strips", "threads"),
    *("peers", "line_rate", "sustained", "rounds", "seconds", "data", "checkpoint"),
    *("bands", "profile", "record"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add(
        "--peers",
        action="store_true",
        help="also time plain PyTorch, ONNX Runtime and OpenVINO loops, for comparison",
    )
    add("--data", metavar="CUBE", help="use this cube's first lines as the input, instead of noise")
    add(
        "--checkpoint",
        metavar="FILE",
        help="a detector's checkpoint, which --peers needs to time PyTorch",
    )
    add(
        "--line-rate",
        metavar="HZ",
        type=positive_float,
        help="also measure latency at this many lines per second",
    )
    add(
        "--no-sustained",
        dest="sustained",
        action="store_false",
        help="skip the search for the highest line rate that drops no lines",
    )
    add("--threads", metavar="N", type=positive_int, help="CPU threads (default: one per core)")
    add(
        "--rounds",
        metavar="N",
        type=positive_int,
        default=3,
        help="times to measure each case (default: 3)",
    )
    add(
        "--seconds",
        metavar="S",
        type=positive_float,
        default=2.0,
        help="length of each measurement (default: 2)",
    )
    add("--html", metavar="FILE", type=Path, help="also write an HTML report with plots")
    add_json(parser)
    add = parser.add_argument_group("simulated camera").add_argument
    add(
        "--bands",
        metavar="N",
        type=positive_int,
        help="number of bands that the camera delivers; without --profile or --data, a sensor "
        "profile is simulated",
    )
    add("--profile", metavar="FILE", help="apply a sensor profile that swath calibrate wrote")
    add(
        "--record",
        action="store_true",
        help="also record every raw line, in the temporary folder ($TMPDIR)",
    )
    add = parser.add_argument_group("sweeps").add_argument
    add(
        "--width",
        dest="widths",
        metavar="N",
        nargs="+",
        type=positive_int,
        help="samples per line (default: the sensor profile's, or 1600)",
    )
    add(
        "--backend",
        dest="backends",
        nargs="+",
        choices=NAMES,
        default=["auto"],
        metavar="NAME",
        help=f"backends to measure, from {', '.join(NAMES)} (default: auto)",
    )
    add(
        "--precision",
        dest="precisions",
        nargs="+",
        choices=PRECISIONS,
        default=[],
        help="precisions to measure",
    )
    add(
        "--mode",
        dest="modes",
        nargs="+",
        choices=MODES,
        default=[],
        help="inference modes to measure (default: both)",
    )
    add(
        "--strip",
        dest="strips",
        metavar="N",
        nargs="+",
        type=positive_int,
        default=[],
        help="lines per inference step in continuous mode",
    )


def main(args: argparse.Namespace) -> None:
    from ...bench import benchmark
    from ...bench.suite.html_report import as_html
    from ...bench.suite.tables import as_text

    if args.html:
        check_new(args.html)
    result = benchmark(args.model, **keywords(args, *_KEYWORDS))
    show(args, result, as_text(result))
    if args.html:
        with new_file(args.html) as file:
            file.write(as_html(result).encode(errors="replace"))

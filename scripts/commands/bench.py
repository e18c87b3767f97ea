"""Measure throughput, latency, memory, power and layers, for choosing hardware and settings.

Options that take several values are swept in every combination.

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
from ..options.arguments import add_json, show

_KEYWORDS = (
    *("widths", "backends", "precisions", "modes", "strips", "threads"),
    *("peers", "line_rate", "sustained", "rounds", "seconds", "data", "checkpoint"),
    *("bands", "profile", "record"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add("--peers", action="store_true", help="also time PyTorch, ONNX Runtime and OpenVINO loops")
    add("--data", metavar="CUBE", help="repeat this cube's first lines, in place of noise")
    add("--checkpoint", metavar="FILE", help="a detector's, for its PyTorch peers")
    add("--line-rate", metavar="HZ", type=positive_float, help="also measure latency at this rate")
    add(
        "--no-sustained",
        dest="sustained",
        action="store_false",
        help="skip the search for the highest live rate",
    )
    add("--threads", metavar="N", type=positive_int, help="(default: one for each core)")
    add("--rounds", metavar="N", type=positive_int, default=3, help="(default: 3)")
    add(
        "--seconds",
        metavar="S",
        type=positive_float,
        default=2.0,
        help="for each turn in a round (default: 2)",
    )
    add("--html", metavar="FILE", type=Path, help="also write a report with plots")
    add_json(parser)
    add = parser.add_argument_group("the camera's load").add_argument
    add(
        "--bands",
        metavar="N",
        type=positive_int,
        help="the camera's own bands; without --profile or --data, a profile is simulated",
    )
    add("--profile", metavar="FILE", help="apply a sensor profile that swath calibrate wrote")
    add("--record", action="store_true", help="also record every raw line, in the folder TMPDIR")
    add = parser.add_argument_group("sweeps").add_argument
    add(
        "--width",
        dest="widths",
        metavar="N",
        nargs="+",
        type=positive_int,
        help="samples in a line (default: the profile's, or 1600)",
    )
    add(
        "--backend",
        dest="backends",
        nargs="+",
        choices=NAMES,
        default=["auto"],
        metavar="NAME",
        help=", ".join(NAMES),
    )
    add("--precision", dest="precisions", nargs="+", choices=PRECISIONS, default=[])
    add("--mode", dest="modes", nargs="+", choices=MODES, default=[], help="(default: both)")
    add(
        "--strip",
        dest="strips",
        metavar="N",
        nargs="+",
        type=positive_int,
        default=[],
        help="lines a step, in continuous mode",
    )


def main(args: argparse.Namespace) -> None:
    from ...bench import benchmark
    from ...bench.suite.html_report import as_html
    from ...bench.suite.tables import as_text

    if args.html:
        check_new(args.html)
    result = benchmark(args.model, **{name: getattr(args, name) for name in _KEYWORDS})
    show(args, result, as_text(result))
    if args.html:
        with new_file(args.html) as file:
            file.write(as_html(result).encode(errors="replace"))

"""Make a faster or lower-latency copy of a checkpoint, and distil it without labels.

Speed is measured in INT8 on this machine, so keep it idle. For other hardware, give --speedup.

Examples:
  swath shrink unet.pt --scale 16384 --calib flight.hdr --line-rate 1000 -o small.pt
  swath shrink gated.pt --calib flight.hdr --look-ahead 48 -o prompt.pt
  swath shrink unet.pt --scale 16384 --calib flight.hdr --other-light -o sturdy.pt
"""

import argparse
import sys

from ...formats.text.arguments import positive_float, positive_int
from ...runtime.backends import NAMES
from ...train import ShrinkReport, shrink
from ...train.shrinking.shrinker import DEFAULT_STEPS
from ..options.arguments import (
    add_device,
    add_fold_gates,
    add_json,
    add_new_checkpoint,
    add_normalisation,
    add_trained_tile,
    keywords,
    show,
)

_KEYWORDS = (
    *("calib", "line_rate", "speedup", "look_ahead", "width", "scale", "mean_std", "tile"),
    *("config", "fold_gates", "labels", "steps", "backend", "device", "seed", "other_light"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="checkpoint to shrink")
    add_new_checkpoint(parser)
    add(
        "--calib",
        required=True,
        action="append",
        metavar="DATA",
        help="cube or folder of unlabelled data to distil on; may be repeated",
    )
    budget = parser.add_mutually_exclusive_group().add_argument
    budget(
        "--line-rate", type=positive_float, metavar="HZ", help="target speed, in lines per second"
    )
    budget(
        "--speedup",
        type=positive_float,
        metavar="X",
        help="target speed, as a multiple of the original's",
    )
    add(
        "--look-ahead",
        type=int,
        metavar="LINES",
        help="maximum number of later lines that continuous mode may wait for before it gives "
        "a line's result",
    )
    add(
        "--other-light",
        action="store_true",
        help="refit the network to bear other light and shifted bands, as swath train does",
    )
    add(
        "--width",
        metavar="N",
        type=positive_int,
        default=1600,
        help="samples per line (default: %(default)s)",
    )
    add_normalisation(parser)
    add_trained_tile(parser)
    add("--config", metavar="FILE", help="a detector's settings, as for swath export")
    add_fold_gates(add)
    add("--labels", help="labels of the cube, used only to report accuracy")
    add(
        "--steps",
        metavar="N",
        type=int,
        default=DEFAULT_STEPS,
        help="distillation steps (default: %(default)s)",
    )
    add(
        "--backend",
        choices=NAMES,
        default="auto",
        help="backend on which to measure speed (default: auto)",
    )
    add_device(parser)
    add(
        "--seed",
        metavar="N",
        type=int,
        default=0,
        help="random seed for the crops (default: %(default)s)",
    )
    add_json(parser)


def _text(report: ShrinkReport) -> str:
    speed = report.speed
    where = (
        "held out from distillation"
        if report.agreement_held_out
        else "it learnt from (too few to hold any out; expect less elsewhere)"
    )
    lines = [
        f"Wrote {report.checkpoint}",
        "Multiply-adds  {:,} -> {:,} a pixel".format(*report.macs_per_pixel),
        f"INT8 speed     {speed.original_lines_per_second:.0f} -> {speed.lines_per_second:.0f} "
        f"lines/s, {speed.speedup:.2f}x ({speed.backend}, {speed.mode}, {report.samples} samples)",
        f"Agreement      {report.agreement:.2%} with the original, on ground {where}",
    ]
    if report.accuracy:
        lines.append("Accuracy       {:.2%} -> {:.2%} (FP32, tiles)".format(*report.accuracy))
    if wait := report.look_ahead:
        gates = f"gates pool over {wait.window} pixels" if wait.window else "no gate pools"
        lines.append("Look-ahead     {} -> {} lines; ".format(*wait.lines) + gates)
        accuracy = "" if wait.accuracy is None else f", accuracy {wait.accuracy:.2%}"
        lines.append(f"Continuous     agreement {wait.agreement:.2%}{accuracy} (FP32)")
    if report.other_light:
        what = "Accuracy" if report.accuracy else "Agreement with the original in its own light"
        lines.append(f"{what} under simulated changes:")
        lines += [
            f"  {each.change:<16} " + "{:.2%} -> {:.2%}".format(*each.scores)
            for each in report.other_light
        ]
    return "\n".join(lines)


def main(args: argparse.Namespace) -> int:
    report = shrink(args.checkpoint, args.output, **keywords(args, *_KEYWORDS))
    show(args, report.to_json(), _text(report))
    if not report.met:
        print(
            f"swath: error: {report.checkpoint}: the last timing fell short of the budget. "
            "Check it with swath bench on an idle machine, or ask for more.",
            file=sys.stderr,
        )
    return 0 if report.met else 1

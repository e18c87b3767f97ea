"""Sharpen a cube with a panchromatic image of the same ground, 2 to 16 times as fine.

The default method, MTF-GLP, needs no training and no PyTorch. --train first fits a network to the
two images. --compare scores every method on half of the cube, with or without a panchromatic image.

Examples:
  swath sharpen cube.hdr pan.tif -o sharp.hdr
  swath sharpen cube.hdr pan.tif -o sharp.hdr --train net.pt --perceptual backbone.pt
  swath sharpen next.hdr next_pan.tif -o next_sharp.tif --model net.pt
  swath sharpen cube.hdr pan.tif --compare
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float, positive_int, span
from ...runtime.options import flag
from ...runtime.sharpening.output import check_output
from ...runtime.sharpening.sharpener import METHODS, Refiner, sharpen
from ..options.arguments import add_device, add_json, given, keywords, show

# The defaults stand in SharpenRecipe, which would bring PyTorch with it.
_RECIPE: dict[str, tuple[Callable[[str], float], str]] = {
    "steps": (positive_int, "training steps (default: 300)"),
    "batch": (positive_int, "crops per training step (default: 4)"),
    "tile": (positive_int, "size of the network's input, in cube pixels (default: 8)"),
    "width": (positive_int, "channels at the network's finest scale (default: 8)"),
    "depth": (positive_int, "residual blocks at each scale (default: 1)"),
    "learning_rate": (positive_float, "peak learning rate (default: 0.002)"),
    "perceptual_weight": (positive_float, "perceptual loss weight, relative to L1 (default: 0.1)"),
    "seed": (int, "random seed for the initial weights and the crops (default: 0)"),
}
_COLUMNS = {"cc": ("CC", 4), "sam": ("SAM", 3), "rmse": ("RMSE %", 3)}
_COLUMNS |= {"ergas": ("ERGAS", 3), "psnr": ("PSNR", 2)}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="CUBE", help="cube to sharpen, in any format that Swath reads")
    add("pan", metavar="PAN", nargs="?", help="the panchromatic image")
    add("-o", "--output", metavar="FILE", help="new .hdr (ENVI) or .tif file to write")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--method", choices=METHODS, help="method that needs no training (default: mtf-glp)")
    add(
        "--train",
        metavar="CHECKPOINT",
        help="train a network, save it to this new file, and sharpen with it",
    )
    add("--model", metavar="CHECKPOINT", help="use a network from an earlier --train")
    add(
        "--compare",
        action="store_true",
        help="score the methods by Wald's protocol: degrade the cube, sharpen it, and compare "
        "it with the original",
    )
    add = parser.add_argument_group("with --train or --compare").add_argument
    add(
        "--perceptual",
        metavar="BACKBONE",
        help="pre-trained HyperKon checkpoint, used to add a perceptual loss",
    )
    for name, (kind, text) in _RECIPE.items():
        add(flag(name), type=kind, metavar="N", help=text)
    add = parser.add_argument_group("with --compare").add_argument
    add("--seeds", type=positive_int, metavar="N", help="times to train each network (default: 1)")
    add(
        "--ratio",
        type=positive_int,
        metavar="N",
        help="resolution ratio to simulate if there is no PAN (default: 4)",
    )
    text = "bands to average into a panchromatic image if there is no PAN (default: 400 to 700 nm)"
    add("--pan-bands", type=span, metavar="START:STOP", help=text)
    add_device(parser)
    add_json(parser)


def _check(args: argparse.Namespace) -> None:
    unused = [] if args.compare else ["seeds", "ratio", "pan_bands"]
    unused += [] if args.compare or args.train else ["perceptual", *_RECIPE]
    for name in unused:
        if getattr(args, name) is not None:
            modes = "--train or --compare" if name in ("perceptual", *_RECIPE) else "--compare"
            raise SwathError(flag(name), f"is for {modes}", "Leave it out.")
    if args.train and args.perceptual_weight and not args.perceptual:
        raise SwathError(
            "--perceptual-weight", "has no loss to weigh", "Add --perceptual BACKBONE."
        )
    if args.compare and args.output:
        raise SwathError("--compare", "only prints scores", "Leave out -o.")
    if not args.compare and not (args.pan and (args.output or args.train)):
        raise SwathError("sharpen", "needs two images and a result", "Give CUBE PAN -o FILE.")
    if args.output:
        check_output(output := Path(args.output))
        taken = output.resolve(), output.with_suffix(".img").resolve()
        if args.train and Path(args.train).resolve() in taken:
            raise SwathError(args.train, "is also the name of the result", "End it in .pt.")


def _table(found: dict[str, Any]) -> str:
    def cell(runs: list[dict[str, Any]], key: str) -> str:
        if any(run[key] is None for run in runs):
            return "-"
        values = [run[key] * (100 / found["peak"] if key == "rmse" else 1) for run in runs]
        digits = _COLUMNS[key][1]
        spread = f" +-{stdev(values):.{digits}f}" if len(values) > 1 else ""
        return f"{fmean(values):.{digits}f}{spread}"

    rows = [["", *(title for title, _ in _COLUMNS.values())]]
    rows += [[name, *(cell(runs, k) for k in _COLUMNS)] for name, runs in found["methods"].items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    about = "Ratio {ratio}; trained on {training_pixels} pixels, scored on {test_pixels} others."
    return "\n".join([*lines, about.format_map(found)])


def main(args: argparse.Namespace) -> None:
    _check(args)
    result: dict[str, Any] = {}
    lines: list[str] = []
    method: str | Refiner = args.method or METHODS[0]
    if args.compare or args.train or args.model:
        from ... import train

        settings = keywords(args, "perceptual", "device")
        settings["recipe"] = train.SharpenRecipe(**given(args, _RECIPE))
        if args.compare:
            settings |= {"ratio": args.ratio, "pan_bands": args.pan_bands, "seeds": args.seeds or 1}
            found = train.compare_sharpening(args.data, args.pan, **settings)
            return show(args, found, _table(found))
        if args.train:
            done = train.train_sharpener(args.data, args.pan, args.train, **settings)
            result["training"] = done.to_json()
            lines.append(f"Wrote {done.checkpoint}: {done.steps} steps in {done.seconds:.0f} s.")
        method = train.load_sharpener(args.train or args.model, device=args.device)
    if args.output:
        made = sharpen(args.data, args.pan, args.output, method=method)
        result |= made.to_json()
        lines.append(
            f"Wrote {made.output}: {made.lines} lines x {made.samples} samples x {made.bands} "
            f"bands, {made.ratio} times as fine, by {made.method} in {made.seconds:.0f} s."
        )
    return show(args, result, "\n".join(lines))

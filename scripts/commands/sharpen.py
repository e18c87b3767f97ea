"""Sharpen a cube with a panchromatic image of the same ground, 2 to 16 times as fine.

The default, MTF-GLP, needs no training and no PyTorch. --train first fits a network to these two
images. --compare scores every method on half of the cube, with or without a panchromatic image.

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
from ...runtime.sharpening.output import check_output
from ...runtime.sharpening.sharpener import METHODS, Refiner, sharpen
from ..options.arguments import add_json, show

# The defaults stand in SharpenRecipe, which would bring PyTorch with it.
_RECIPE: dict[str, tuple[Callable[[str], float], str]] = {
    "steps": (positive_int, "of the optimiser (default: 300)"),
    "batch": (positive_int, "crops a step (default: 4)"),
    "tile": (positive_int, "side of the network's input, in the cube's pixels (default: 8)"),
    "width": (positive_int, "channels at the finest scale (default: 8)"),
    "depth": (positive_int, "residual blocks at each scale (default: 1)"),
    "learning_rate": (positive_float, "at its peak (default: 0.002)"),
    "perceptual_weight": (positive_float, "of that loss beside L1 (default: 0.1)"),
    "seed": (int, "for the weights and the crops (default: 0)"),
}
_COLUMNS = {"cc": ("CC", 4), "sam": ("SAM", 3), "rmse": ("RMSE %", 3)}
_COLUMNS |= {"ergas": ("ERGAS", 3), "psnr": ("PSNR", 2)}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="CUBE", help="in any format that Swath reads")
    add("pan", metavar="PAN", nargs="?", help="the panchromatic image")
    add("-o", "--output", metavar="FILE", help="a new .hdr (ENVI) or .tif")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--method", choices=METHODS, help="one that needs no training (default: mtf-glp)")
    add("--train", metavar="CHECKPOINT", help="train a network, save it as this new file, use it")
    add("--model", metavar="CHECKPOINT", help="use a network from an earlier --train")
    add("--compare", action="store_true", help="score the methods by Wald's protocol")
    add = parser.add_argument_group("with --train or --compare").add_argument
    add("--perceptual", metavar="BACKBONE", help="a HyperKon, to add its perceptual loss")
    for name, (kind, text) in _RECIPE.items():
        add(f"--{name.replace('_', '-')}", type=kind, metavar="N", help=text)
    add = parser.add_argument_group("with --compare").add_argument
    add("--seeds", type=positive_int, metavar="N", help="trainings of each network (default: 1)")
    add("--ratio", type=positive_int, metavar="N", help="without PAN: how much finer (default: 4)")
    text = "without PAN: the bands whose mean stands in for it (default: 400 to 700 nm)"
    add("--pan-bands", type=span, metavar="START:STOP", help=text)
    add = parser.add_argument
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="for a network")
    add_json(parser)


def _check(args: argparse.Namespace) -> None:
    unused = [] if args.compare else ["seeds", "ratio", "pan_bands"]
    unused += [] if args.compare or args.train else ["perceptual", *_RECIPE]
    for name in unused:
        if getattr(args, name) is not None:
            modes = "--train or --compare" if name in ("perceptual", *_RECIPE) else "--compare"
            raise SwathError(f"--{name.replace('_', '-')}", f"is for {modes}", "Leave it out.")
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

        given = {name: getattr(args, name) for name in _RECIPE if getattr(args, name) is not None}
        settings = {"recipe": train.SharpenRecipe(**given), "perceptual": args.perceptual}
        settings["device"] = args.device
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

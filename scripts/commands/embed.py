"""Embed a cube's patches with a pre-trained HyperKon, find similar ones, or export the network.

Examples:
  swath embed backbone.pt flight.hdr -o patches.npz
  swath embed backbone.pt flight.hdr --like 120,48 --top 10
  swath embed backbone.pt --onnx embedder.onnx
"""

import argparse
import re
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError
from ...formats.new_file import check_new
from ...formats.text.arguments import positive_int
from ...train.pretraining.embedding import embed, export_embedding
from ..options.arguments import add_json, add_normalisation, show


def _pixel(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"\s*(\d{1,15})\s*,\s*(\d{1,15})\s*", text)):
        raise argparse.ArgumentTypeError(f"expected LINE,SAMPLE such as 120,48, got {text!r}")
    return int(found[1]), int(found[2])


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="from swath pretrain, or its authors' code")
    add("data", metavar="DATA", nargs="?", help="the cube")
    add("-o", "--output", metavar="FILE", help="a new .npz of the vectors and their corners")
    add("--like", type=_pixel, metavar="LINE,SAMPLE", help="list patches like the one here")
    add("--top", type=positive_int, default=5, metavar="K", help="how many (default: %(default)s)")
    add("--stride", type=positive_int, metavar="N", help="between patches (default: a tile)")
    add(
        "--tile", type=positive_int, metavar="N", help="a patch's side (default: the file's or 160)"
    )
    add_normalisation(parser)
    add("--onnx", metavar="FILE", help="write the network, from stored values to vectors")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="auto: CUDA if present")
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    if bool(args.data) != bool(args.output or args.like) or not (args.data or args.onnx):
        fix = "Give DATA with -o or --like, or give --onnx."
        raise SwathError("embed", "needs something to do", fix)
    for path in filter(None, (args.output, args.onnx)):
        check_new(Path(path))
    result: dict[str, Any] = {}
    lines, reading = [], {"tile": args.tile, "scale": args.scale, "mean_std": args.mean_std}
    if args.data:
        found = embed(args.checkpoint, args.data, stride=args.stride, device=args.device, **reading)
        result |= {"patches": len(found.corners), "tile": found.tile, "output": args.output}
        lines.append(f"Embedded {len(found.corners)} patches of {found.tile} x {found.tile}.")
        if args.like:
            result["like"] = found.like(args.like[0], args.like[1], args.top)
            row = "from line {line}, sample {sample}: similarity {similarity:.3f}"
            lines += [row.format_map(patch) for patch in result["like"]]
        if args.output:
            found.save(args.output)
            lines.append(f"Wrote {args.output}.")
    if args.onnx:
        error = export_embedding(args.checkpoint, args.onnx, **reading)
        result |= {"onnx": args.onnx, "error": error}
        lines.append(f"Wrote {args.onnx}, within {result['error']:.1g} of PyTorch.")
    show(args, result, "\n".join(lines))

"""Embed a cube's patches with a pre-trained HyperKon, find similar ones, or export the network.

Examples:
  swath embed backbone.pt flight.hdr -o patches.npz
  swath embed backbone.pt flight.hdr --like 120,48 --top 10
  swath embed backbone.pt --onnx embedder.onnx
"""

import argparse
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError
from ...formats.new_file import check_new
from ...formats.text.arguments import positive_int
from ...train.pretraining.embedding import embed, export_embedding
from ..options.arguments import add_device, add_json, add_normalisation, keywords, pixel, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "checkpoint",
        metavar="CHECKPOINT",
        help="HyperKon weights, from swath pretrain or its authors' code",
    )
    add("data", metavar="DATA", nargs="?", help="cube to embed")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="new .npz file for each patch's embedding and position",
    )
    add(
        "--like",
        type=pixel,
        metavar="LINE,SAMPLE",
        help="list the patches most similar to the one at this pixel",
    )
    add(
        "--top",
        type=positive_int,
        default=5,
        metavar="K",
        help="number of patches that --like lists (default: %(default)s)",
    )
    add(
        "--stride",
        type=positive_int,
        metavar="N",
        help="pixels between patches (default: the patch size)",
    )
    add(
        "--tile",
        type=positive_int,
        metavar="N",
        help="patch size in pixels (default: the checkpoint's, or 160)",
    )
    add_normalisation(parser)
    add(
        "--onnx",
        metavar="FILE",
        help="export the network, with its normalisation, to this ONNX file",
    )
    add_device(parser)
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    if bool(args.data) != bool(args.output or args.like) or not (args.data or args.onnx):
        fix = "Give DATA with -o or --like, or give --onnx."
        raise SwathError("embed", "needs something to do", fix)
    for path in filter(None, (args.output, args.onnx)):
        check_new(Path(path))
    result: dict[str, Any] = {}
    lines = []
    reading = keywords(args, "tile", "scale", "mean_std")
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

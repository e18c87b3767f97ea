"""List the architectures, with their parameter counts and multiply-adds per pixel.

Example:
  swath models --bands 64 --classes 11
"""

import argparse
from dataclasses import asdict

from ...formats.text.arguments import positive_int
from ...models.catalogue import list_models
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--bands",
        type=positive_int,
        default=51,
        metavar="N",
        help="input bands (default: %(default)s)",
    )
    add(
        "--classes",
        type=positive_int,
        default=6,
        metavar="N",
        help="classes (default: %(default)s)",
    )
    add(
        "--base-width",
        type=positive_int,
        metavar="N",
        help="channels in the first layer of each segmentation network (default: its own)",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    costs = list_models(args.bands, args.classes, args.base_width)
    row = "{:<24}{:>6}{:>13}{:>15}{:>15}  {}".format
    lines = [row("name", "width", "parameters", "paper's count", "multiply-adds", "").rstrip()]
    for cost in costs:
        counts = cost.parameters, cost.paper_parameters, cost.macs_per_pixel
        figures = (f"{count:,}" if count else "" for count in counts)
        lines.append(row(cost.name, cost.base_width or "", *figures, cost.summary))
    lines += [
        f"\nFor {args.bands} bands and {args.classes} classes. Multiply-adds are for one pixel.",
        "A detector's are those of its backbone and neck, without its heads.",
        "The paper's count is the Spectral-Spatial FPN's: less the stem, the first stage and CBAM.",
    ]
    result = {"bands": args.bands, "classes": args.classes, "models": list(map(asdict, costs))}
    show(args, result, "\n".join(lines))

"""Score a class map against labels, or a detector's objects against COCO annotations.

For a class map, PREDICTION and TRUTH are each a RUN folder or a label file: ENVI, GeoTIFF, .npy,
.mat, or an index or colour image. If the prediction is georeferenced, TRUTH may also be GeoJSON, a
GeoPackage or a shapefile. A labelled pixel that is predicted as 0 (no data) counts as wrong.

Examples:
  swath eval run truth.png --json
  swath eval run fields.gpkg:crop --lines 2000:4000
  swath eval run annotations.json --max-detections 1000
"""

import argparse
import re
from typing import Any

from ...formats.annotations.labels import Colour
from ...formats.errors import SwathError
from ...formats.text.arguments import span
from ...metrics import evaluate
from ...metrics.instances import RESAMPLES
from ..options.arguments import add_json, keywords, show, warn_of_no_effect
from . import detector_scores

_MEANS = {"oa": "OA", "aa": "AA", "miou": "mIoU", "mdice": "mDice"}
_COLUMNS = {"accuracy": "accuracy", "precision": "precision", "iou": "IoU", "dice": "Dice"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("prediction", metavar="PREDICTION", help="the results to score")
    parser.add_argument("truth", metavar="TRUTH", help="the true labels")
    parser.add_argument(
        "--ignore",
        metavar="LABEL",
        type=_label_or_none,
        default=0,
        help="label in TRUTH that marks unlabelled pixels, or none (default: 0)",
    )
    parser.add_argument(
        "--colours",
        metavar="RRGGBB,...",
        type=_colours,
        help="for a colour image, the colours of labels 1, 2, ... (default: in ascending order)",
    )
    for axis in ("lines", "samples"):
        about = f"score only these {axis}, counted from 0; STOP is excluded"
        parser.add_argument(f"--{axis}", metavar="START:STOP", type=span, help=about)
    add_json(parser)
    detector_scores.configure(parser)


def main(args: argparse.Namespace) -> None:
    if detector_scores.is_wanted(args):
        if args.lines or args.samples:
            fix = "Leave them out, or give annotations of only that part."
            raise SwathError(
                args.prediction, "is scored by objects, not by --lines or --samples", fix
            )
        for name in "ignore", "colours":
            if getattr(args, name) not in (0, None):
                warn_of_no_effect(name, "is for a class map, and these are objects")
        return detector_scores.main(args)
    if args.resamples != RESAMPLES:
        warn_of_no_effect("resamples", "is for a detector's objects")
    options = keywords(args, "ignore", "colours", "lines", "samples")
    result = evaluate(args.prediction, args.truth, **options)
    show(args, result, _table(result))


def _label_or_none(text: str) -> int | None:
    if text.lower() != "none" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or none, got {text!r}")
    return int(text) if text.isdecimal() else None


def _colours(text: str) -> list[Colour]:
    codes = text.lower().replace("#", "").replace(",", " ").split()
    if not codes or not all(re.fullmatch("[0-9a-f]{6}", code) for code in codes):
        raise argparse.ArgumentTypeError(f"expected colours such as ff0000,00ff00, got {text!r}")
    if len(set(codes)) < len(codes):
        raise argparse.ArgumentTypeError("a colour is listed twice")
    return [(red, green, blue) for red, green, blue in map(bytes.fromhex, codes)]


def _table(result: dict[str, Any]) -> str:
    def percent(value: float | None) -> str:
        return "-" if value is None else f"{100 * value:.2f}"

    rows = [["class", "pixels", *_COLUMNS.values()]]
    for row in result["per_class"]:
        name = f"{row['label']} {row['name'] or ''}"
        rows.append([name, str(row["pixels"]), *(percent(row[key]) for key in _COLUMNS)])
    lines = detector_scores.class_table(rows, cell_width=11)
    means = "   ".join(f"{title} {percent(result[key])} %" for key, title in _MEANS.items())
    counts = f"{result['pixels']} labelled pixels, {result['pixels_no_data']} predicted as no data"
    return "\n".join([*lines, "", f"{means}   kappa {result['kappa']:.4f}", counts])

"""The part of `swath eval` that is for detectors."""

import argparse
from typing import Any

from ...formats.annotations.coco_labels import is_coco
from ...formats.annotations.instances import has_instances
from ...formats.errors import SwathError
from ...formats.text.arguments import positive_int
from ...formats.text.printable import printable
from ...metrics import evaluate_instances
from ...metrics.instances import RESAMPLES
from ..options.arguments import comma_list, show

_COLUMNS = {
    "mask_ap": "mask AP",
    "mask_ap50": "mask AP50",
    "box_ap": "box AP",
    "box_ap50": "box AP50",
}


def configure(parser: argparse.ArgumentParser) -> None:
    about = (
        "PREDICTION is a RUN folder or COCO results, and TRUTH is COCO annotations or a label map"
    )
    add = parser.add_argument_group("detectors", about).add_argument
    add(
        "--max-detections",
        metavar="N",
        type=positive_int,
        help="maximum detections to score per class and image (default: 100)",
    )
    add(
        "--categories",
        metavar="A,B,...",
        type=comma_list,
        help="category names or ids to score (default: those that the RUN knows)",
    )
    add(
        "--resamples",
        metavar="N",
        type=int,
        default=RESAMPLES,
        help="bootstrap resamples of the images for the 95 %% confidence intervals, or 0 for "
        "no intervals (default: %(default)s)",
    )


def is_wanted(args: argparse.Namespace) -> bool:
    wanted = is_coco(args.truth) or is_coco(args.prediction) or has_instances(args.prediction)
    if not wanted and (args.max_detections or args.categories):
        cause = "is not COCO annotations, which --max-detections and --categories are for"
        raise SwathError(args.truth, cause, "Leave them out.")
    return bool(wanted)


def main(args: argparse.Namespace) -> None:
    result = evaluate_instances(
        args.prediction,
        args.truth,
        max_detections=args.max_detections or 100,
        categories=args.categories,
        resamples=args.resamples,
    )
    show(args, result, _table(result))


def class_table(rows: list[list[str]], cell_width: int) -> list[str]:
    """Align rows that each start with a class's name, which is made printable and cut short."""
    names = [printable(row[0], instead="")[:40] for row in rows]
    width = max(map(len, names))
    cells = ("".join(cell.rjust(cell_width) for cell in row[1:]) for row in rows)
    return [name.ljust(width) + rest for name, rest in zip(names, cells, strict=True)]


def _table(result: dict[str, Any]) -> str:
    rows = [["class", "objects", *_COLUMNS.values()]]
    for row in (*result["per_class"], result | {"name": "all"}):
        cells = ("-" if row[key] is None else f"{100 * row[key]:.2f}" for key in _COLUMNS)
        rows.append([row["name"], str(row["objects"]), *cells])
    if spread := result["intervals"]:
        ranges = ("-".join(f"{100 * end:.1f}" for end in spread[key]) for key in _COLUMNS)
        rows.append(["95 % interval", "", *ranges])
    lines = class_table(rows, cell_width=12)
    counts = f"{result['detections']} detections in {result['images']} images"
    return "\n".join(
        [*lines, "", f"{counts}; the best {result['max_detections']} of a class count"]
    )

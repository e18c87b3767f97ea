"""Train a network on a labelled cube (label 0 is unlabelled), or a detector on COCO annotations.

Some blocks of labels are held out for testing, and saved for swath eval. The network and two
baselines are scored on them.

Examples:
  swath train scene.hdr --labels truth.hdr --arch unet-m -o unet.pt
  swath train scene.hdr --labels truth.hdr --init encoder.pt --train-fraction 0.5 -o tuned.pt
  swath train lines --labels fields.geojson --test-cube lines/3.hdr --arch unet-m -o unet.pt
  swath train images --labels annotations.json --arch slim-mask-rcnn -o slim.pt
"""

import argparse

from ...formats.text.arguments import positive_float, positive_int
from ...runtime.options import flag
from ...train import Recipe, Split, train
from ...train.data.presets import PRESETS
from ...train.data.splits import KINDS
from ...train.segmentation.baselines import gap_table
from ..options.arguments import add_json, comma_list, given, keywords, show
from ..options.recipe import add_recipe, recipe_from
from . import detector_training

_KEYWORDS = (
    "arch",
    "preset",
    "init",
    "freeze",
    "resume",
    "scale",
    "ignore",
    "class_names",
    "device",
)
_SPLIT = {
    "train_fraction": (positive_float, "F", "share of each class to train on; 1 holds nothing out"),
    "validation": (float, "F", "share of the training labels set aside to choose the best weights"),
    "block": (positive_int, "N", "block size in pixels for a disjoint split"),
    "gap": (int, "N", "minimum pixels between training blocks and held-out labels"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        nargs="+",
        help="cubes to train on, or folders of them; for a detector, one cube or one folder",
    )
    add("--labels", required=True, help="a label map, polygons, or COCO annotations")
    add(
        "--test-cube",
        dest="test_cubes",
        metavar="CUBE",
        action="append",
        help="flight line to hold out whole as the test; may be repeated",
    )
    add_recipe(parser)
    add("--init", metavar="CHECKPOINT", help="start from these trained or pre-trained weights")
    add("--freeze", action="store_true", help="do not train the encoder that --init loads")
    add(
        "--split",
        dest="kind",
        choices=KINDS,
        help="how to hold out test data: disjoint holds out whole blocks (for a detector, "
        "images of separate ground), and random holds out single pixels or images "
        "(default: disjoint where the labels allow it; random for a detector)",
    )
    for name, (kind, metavar, text) in _SPLIT.items():
        about = f"{text} (default: {getattr(Split, name):g})"
        add(flag(name), type=kind, metavar=metavar, help=about)
    add(
        "--ignore",
        type=int,
        default=0,
        metavar="LABEL",
        help="label to treat as unlabelled, in addition to 0",
    )
    add(
        "--class-names",
        metavar="A,B,...",
        type=comma_list,
        help="names of labels 1, 2, ... (default: those in the label file)",
    )
    add_json(parser)
    detector_training.configure(parser)


def main(args: argparse.Namespace) -> None:
    if detector_training.is_wanted(args):
        return detector_training.main(args)
    split = given(args, ("kind", *_SPLIT))
    report = train(
        args.data,
        args.labels,
        args.output,
        test_cubes=args.test_cubes or (),
        recipe=recipe_from(args, PRESETS[args.preset].recipe if args.preset else Recipe()),
        split=Split(**split) if split else None,
        **keywords(args, *_KEYWORDS),
    )
    lines = [
        f"Wrote {report.checkpoint}: {report.arch}, trained on {report.training_pixels} pixels "
        f"for {report.steps} steps in {report.seconds:.0f} s on {report.device}. "
        f"The curve is in {report.curve}."
    ]
    parts = {
        "validation pixels": report.validation,
        f"held-out pixels in {report.test_labels or 'the cubes'}": report.test,
    }
    lines += [
        f"On the {scores.pixels} {what}: overall accuracy {scores.oa:.2%}, "
        f"average {scores.aa:.2%}, mIoU {scores.miou:.2%}."
        for what, scores in parts.items()
        if scores
    ]
    if report.other_light:
        relit = ", ".join(f"{each.change} {each.oa:.1%}" for each in report.other_light)
        lines.append(f"Overall accuracy there in other light, simulated: {relit}.")
    if report.baselines:
        lines += ["", gap_table(report.baselines)]
    if report.test and report.split == "random":
        lines += [
            "",
            "The split is random: test pixels lie beside training pixels, which flatters.",
        ]
    show(args, report.to_json(), "\n".join(lines))

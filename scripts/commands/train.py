"""Train a network on a labelled cube (label 0 is unlabelled), or a detector on COCO annotations.

Blocks of labels are held out, scored beside two baselines, and saved for swath eval.

Examples:
  swath train scene.hdr --labels truth.hdr --arch unet-m -o unet.pt
  swath train scene.hdr --labels truth.hdr --init encoder.pt --train-fraction 0.5 -o tuned.pt
  swath train images --labels annotations.json --arch slim-mask-rcnn -o slim.pt
"""

import argparse

from ...formats.text.arguments import positive_float, positive_int
from ...train import Recipe, Split, train
from ...train.data.presets import PRESETS
from ...train.data.splits import KINDS
from ...train.segmentation.baselines import gap_table
from ..options.arguments import add_json, show
from ..options.recipe import add_recipe, recipe_from
from . import detector_training

_SPLIT = {
    "train_fraction": (positive_float, "F", "share of each class to train on; 1 tests nothing"),
    "validation": (float, "F", "share of those kept back to choose the best weights"),
    "block": (positive_int, "N", "side of a disjoint split's blocks"),
    "gap": (int, "N", "pixels between them and the nearest held-out label"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="the cube; for a detector, also a folder of images or cubes")
    add("--labels", required=True, help="its label map, or COCO annotations")
    add_recipe(parser)
    add("--init", metavar="CHECKPOINT", help="start from these trained or pre-trained weights")
    add("--freeze", action="store_true", help="leave the encoder of --init as it is")
    add(
        "--split",
        dest="kind",
        choices=KINDS,
        help="disjoint: by block, or a detector's images by place "
        "(default: disjoint where the labels allow it; random for a detector)",
    )
    for name, (kind, metavar, text) in _SPLIT.items():
        flag, text = f"--{name.replace('_', '-')}", f"{text} (default: {getattr(Split, name):g})"
        add(flag, type=kind, metavar=metavar, help=text)
    add("--ignore", type=int, default=0, metavar="LABEL", help="another label to leave out")
    add("--class-names", metavar="A,B,...", help="of labels 1, 2, ... (default: the label file's)")
    add_json(parser)
    detector_training.configure(parser)


def main(args: argparse.Namespace) -> None:
    if detector_training.is_wanted(args):
        return detector_training.main(args)
    split = {name: value for name in ("kind", *_SPLIT) if (value := vars(args)[name]) is not None}
    report = train(
        args.data,
        args.labels,
        args.output,
        arch=args.arch,
        recipe=recipe_from(args, PRESETS[args.preset].recipe if args.preset else Recipe()),
        split=Split(**split) if split else None,
        preset=args.preset,
        init=args.init,
        freeze=args.freeze,
        resume=args.resume,
        scale=args.scale,
        ignore=args.ignore,
        class_names=args.class_names and [name.strip() for name in args.class_names.split(",")],
        device=args.device,
    )
    lines = [
        f"Wrote {report.checkpoint}: {report.arch}, trained on {report.training_pixels} pixels "
        f"for {report.steps} steps in {report.seconds:.0f} s on {report.device}. "
        f"The curve is in {report.curve}."
    ]
    parts = {
        "validation pixels": report.validation,
        f"held-out pixels in {report.test_labels}": report.test,
    }
    lines += [
        f"On the {scores.pixels} {what}: overall accuracy {scores.oa:.2%}, "
        f"average {scores.aa:.2%}, mIoU {scores.miou:.2%}."
        for what, scores in parts.items()
        if scores
    ]
    if report.baselines:
        lines += ["", gap_table(report.baselines)]
    if report.test and report.split == "random":
        lines += [
            "",
            "The split is random: test pixels lie beside training pixels, which flatters.",
        ]
    show(args, report.to_json(), "\n".join(lines))

"""Train a network on a labelled cube. Label 0 is unlabelled.

A share of each class is held out, scored, and saved beside the checkpoint for swath eval.

Example:
  swath train scene.hdr --labels truth.hdr --arch unet-m -o unet.pt
"""

import argparse
from dataclasses import fields

from ..models.architectures import ARCHITECTURES
from ..train import Recipe, train
from .options import add_json, positive_float, positive_int, show

_RECIPE = {
    "epochs": (positive_int, "passes over the labelled area (default: %(default)s)"),
    "batch": (positive_int, "crops per step (default: %(default)s)"),
    "tile": (positive_int, "side of a crop, and of the model's tiles (default: %(default)s)"),
    "learning_rate": (positive_float, "at its peak (default: %(default)s)"),
    "base_width": (positive_int, "channels of the first layer (default: the paper's, 64)"),
    "components": (int, "principal components to learn from; 0: raw bands (default: %(default)s)"),
    "spread": (int, "lend sparse labels to pixels this near (default: %(default)s)"),
    "seed": (int, "for the split, the weights and the crops (default: %(default)s)"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="the cube")
    add("--labels", required=True, help="its label map")
    add("--arch", required=True, metavar="NAME", help=", ".join(ARCHITECTURES))
    add("-o", "--output", required=True, metavar="CHECKPOINT", help="a new .pt or .safetensors")
    add(
        "--train-fraction",
        type=positive_float,
        default=0.8,
        metavar="F",
        help="share of each class to train on; 1 holds nothing out (default: %(default)s)",
    )
    add(
        "--scale",
        type=positive_float,
        metavar="N",
        help="clip to 0..N and divide by N (default: per-band mean and deviation)",
    )
    add("--ignore", type=int, default=0, metavar="LABEL", help="another label to leave out")
    add("--class-names", metavar="A,B,...", help="of labels 1, 2, ... (default: the label file's)")
    for field in fields(Recipe):
        kind, text = _RECIPE[field.name]
        flag = f"--{field.name.replace('_', '-')}"
        add(flag, type=kind, default=field.default, metavar="N", help=text)  # type: ignore[arg-type]
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="auto: CUDA if present")
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    report = train(
        args.data,
        args.labels,
        args.output,
        arch=args.arch,
        recipe=Recipe(**{name: getattr(args, name) for name in _RECIPE}),
        train_fraction=args.train_fraction,
        scale=args.scale,
        ignore=args.ignore,
        class_names=args.class_names and [name.strip() for name in args.class_names.split(",")],
        device=args.device,
    )
    lines = [
        f"Wrote {report.checkpoint}: {report.arch}, trained on {report.training_pixels} pixels "
        f"for {report.steps} steps in {report.seconds:.0f} s on {report.device}."
    ]
    if test := report.test:
        lines += [
            f"On the {test.pixels} held-out pixels in {report.test_labels}: overall accuracy "
            f"{test.oa:.2%}, average {test.aa:.2%}, mIoU {test.miou:.2%}.",
            "Held-out pixels lie beside training pixels, so expect less on a new scene.",
        ]
    show(args, report.to_json(), "\n".join(lines))

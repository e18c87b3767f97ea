"""The part of `swath train` that is for detectors."""

import argparse
import textwrap

from ...formats.annotations.coco_labels import is_coco
from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float, positive_int
from ...models.detection.design import PARTS, PRESETS, preset
from ...models.detection.network import HEADS
from ...runtime.options import flag
from ...train.detection import DetectorRecipe, train_detector
from ...train.detection.recipe import PAPERS
from ..options.arguments import add_fold_gates, comma_list, given, keywords, show, warn_of_no_effect

_NUMBERS = {
    "steps": (positive_int, "training steps (default: {}, or 20000 for a ResNet)"),
    "crop": (positive_int, "training crop size; --tile sets the inference window (default: {})"),
    "zoom": (positive_float, "factor to enlarge images by, for very small objects (default: {:g})"),
    "rois": (positive_int, "boxes per crop that the box head trains on (default: {})"),
    "masks": (positive_int, "boxes per crop that the mask head trains on (default: {})"),
}
_PART_NAMES = {
    "backbone": "backbone network",
    "neck": "feature pyramid",
    "upsampler": "mask upsampler",
    "assigner": "rule that assigns anchors to objects",
    "head": "detection head",
    "bottom_up": "bottom-up path of the feature pyramid",
    "pooling": "pool each box from one pyramid level, or adaptively from all",
    "mask_branch": "mask branch: convolutions only, or also a fully connected layer",
}
_SHARED = ("batch", "tile", "learning_rate", "seed")
_SWITCHES = ("multi_scale", "bfloat16")
_SEGMENTATION_ONLY = (
    "same_light",
    *("epochs", "weight_decay", "base_width", "groups", "components", "spread", "schedule"),
    *("method", "preset", "validation", "block", "gap", "ignore", "class_names"),
)


def _factors(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.5,1,1.5") from None


def configure(parser: argparse.ArgumentParser) -> None:
    about = textwrap.fill(
        f"To train a detector, give --arch one of: {', '.join(PRESETS)}. --init also takes a "
        "pre-trained ResNet, such as timm/resnet50.a1_in1k.",
        width=76,
        break_on_hyphens=False,
    )
    add = parser.add_argument_group("detectors", about).add_argument
    add(
        "--categories",
        metavar="A,B,...",
        type=comma_list,
        help="category names or ids to train on (default: all)",
    )
    for part, choices in PARTS.items():
        add(flag(part), choices=choices, help=f"{_PART_NAMES[part]} (default: set by --arch)")
    for name, (kind, text) in _NUMBERS.items():
        add(f"--{name}", type=kind, metavar="N", help=text.format(getattr(DetectorRecipe, name)))
    add(
        "--recipe",
        choices=PAPERS,
        help="use a paper's SGD settings, schedule and scales instead of AdamW",
    )
    add(
        "--multi-scale",
        type=_factors,
        metavar="A,B,...",
        help="enlarge each crop by one of these factors, such as 0.5,1,1.5",
    )
    add(
        "--bfloat16",
        action="store_true",
        default=None,
        help="train in mixed precision, which is faster on a CPU with bfloat16 instructions",
    )
    add_fold_gates(add)


def is_wanted(args: argparse.Namespace) -> bool:
    """Return whether to train a detector. Raise SwathError for options of the other kind."""
    wanted = args.arch in PRESETS
    if not wanted and is_coco(args.labels):
        fix = f"Give --arch one of {', '.join(PRESETS)}."
        raise SwathError(args.labels, "holds annotations, which train a detector", fix)
    if wanted and (args.data[1:] or args.test_cubes):
        fix = "Give one folder that holds all its images, without --test-cube."
        raise SwathError(args.arch, "is a detector, which takes one cube or one folder", fix)
    own = "categories", "recipe", "fold_gates", *PARTS, *_NUMBERS, *_SWITCHES
    cause = "does not apply to detectors" if wanted else "is only for detectors"
    for name, value in given(args, _SEGMENTATION_ONLY if wanted else own).items():
        if not value and name != "ignore":  # whose default is 0
            warn_of_no_effect(name, cause)
        if value:
            raise SwathError(
                flag(name), cause, "Leave it out; swath train --help lists the options."
            )
    return wanted


def main(args: argparse.Namespace) -> None:
    parts = keywords(args, *PARTS)
    settings = given(args, (*_NUMBERS, *_SHARED, *_SWITCHES, "freeze"))
    if args.recipe:
        settings["schedule"] = args.recipe
    design = preset(args.arch, **parts)
    unused = [name for name in ("rois", "masks") if name in settings]
    if unused and not HEADS[design.head].pools_boxes:
        cause = f"does not apply to {design.head}, which learns from every cell"
        raise SwathError(f"--{unused[0]}", cause, "Leave it out.")
    report = train_detector(
        args.data[0],
        args.labels,
        args.output,
        arch=args.arch,
        parts=parts,
        recipe=DetectorRecipe.for_design(design, **settings),
        categories=args.categories,
        train_fraction=args.train_fraction or 0.8,
        disjoint=args.kind == "disjoint",
        keep_resizing=args.zoom is None,
        **keywords(args, "scale", "init", "resume", "device", "fold_gates"),
    )
    lines = [
        f"Wrote {report.checkpoint}: {report.arch}, trained on {report.training_objects} objects "
        f"in {report.training_images} images for {report.steps} steps in {report.seconds:.0f} s on "
        f"{report.device}. The curve is in {report.curve}."
    ]
    if test := report.test:
        lines.append(
            f"On the {test['images']} held-out images in {report.test_labels} "
            f"({test['scored_with']}): "
            f"mask AP {test['mask_ap']:.3f}, AP50 {test['mask_ap50']:.3f}; "
            f"box AP {test['box_ap']:.3f}, AP50 {test['box_ap50']:.3f}."
        )
        if spread := test["intervals"]:
            lines.append(
                "Mask AP50's 95 % interval is {:.3f} to {:.3f}.".format(*spread["mask_ap50"])
            )
    show(args, report.to_json(), "\n".join(lines))

"""The part of `swath train` that is for detectors."""

import argparse

from ...formats.annotations.coco_labels import is_coco
from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float, positive_int
from ...models.detection.design import PARTS, PRESETS, preset
from ...models.detection.network import HEADS
from ...train.detection import DetectorRecipe, train_detector
from ...train.detection.recipe import PAPERS
from ..options.arguments import add_fold_gates, show

_OWN = {
    "steps": (positive_int, "to train for (default: {}; 20000 for a ResNet)"),
    "crop": (positive_int, "side of a training crop; --tile is the window in flight (default: {})"),
    "zoom": (positive_float, "enlarge images by this, for objects of a few pixels (default: {:g})"),
    "rois": (positive_int, "boxes that the box head learns from in a crop (default: {})"),
    "masks": (positive_int, "and that the mask head learns from (default: {})"),
}
_SHARED = ("batch", "tile", "learning_rate", "seed")
_SWITCHES = ("multi_scale", "bfloat16")
_FOR_PIXELS = (
    *("epochs", "weight_decay", "base_width", "groups", "components", "spread", "schedule"),
    *("method", "preset", "validation", "block", "gap", "ignore", "class_names"),
)


def _factors(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0.5,1,1.5") from None


def configure(parser: argparse.ArgumentParser) -> None:
    about = f"--arch {', '.join(PRESETS)}\n--init also takes a ResNet, as timm/resnet50.a1_in1k"
    add = parser.add_argument_group("detectors", about).add_argument
    add("--categories", metavar="A,B,...", help="names or ids to learn (default: all)")
    for part, choices in PARTS.items():
        add(f"--{part.replace('_', '-')}", choices=choices, help="in place of the preset's")
    for name, (kind, text) in _OWN.items():
        add(f"--{name}", type=kind, metavar="N", help=text.format(getattr(DetectorRecipe, name)))
    add("--recipe", choices=PAPERS, help="a paper's SGD, schedule and scales in place of AdamW")
    add("--multi-scale", type=_factors, metavar="A,B,...", help="enlarge each crop by one of these")
    add("--bfloat16", action="store_true", default=None, help="faster on a CPU that has it")
    add_fold_gates(add)


def is_wanted(args: argparse.Namespace) -> bool:
    """Also refuses the options of the other kind of network."""
    wanted = args.arch in PRESETS
    if not wanted and is_coco(args.labels):
        fix = f"Give --arch one of {', '.join(PRESETS)}."
        raise SwathError(args.labels, "holds annotations, which train a detector", fix)
    own = "categories", "recipe", "fold_gates", *PARTS, *_OWN, *_SWITCHES
    for name in _FOR_PIXELS if wanted else own:
        if getattr(args, name, None):
            flag = f"--{name.replace('_', '-')}"
            cause = "does not apply to detectors" if wanted else "is only for detectors"
            raise SwathError(flag, cause, "Leave it out; swath train --help lists the options.")
    return wanted


def main(args: argparse.Namespace) -> None:
    parts = {part: getattr(args, part) for part in PARTS}
    given = {name: vars(args)[name] for name in (*_OWN, *_SHARED, *_SWITCHES, "freeze")}
    given = {k: v for k, v in (given | {"schedule": args.recipe}).items() if v is not None}
    design = preset(args.arch, **parts)
    unused = [name for name in ("rois", "masks") if name in given]
    if unused and not HEADS[design.head].pools_boxes:
        cause = f"does not apply to {design.head}, which learns from every cell"
        raise SwathError(f"--{unused[0]}", cause, "Leave it out.")
    report = train_detector(
        args.data,
        args.labels,
        args.output,
        arch=args.arch,
        parts=parts,
        recipe=DetectorRecipe.for_design(design, **given),
        categories=args.categories and [name.strip() for name in args.categories.split(",")],
        train_fraction=args.train_fraction or 0.8,
        disjoint=args.kind == "disjoint",
        scale=args.scale,
        init=args.init,
        resume=args.resume,
        device=args.device,
        keep_resizing=args.zoom is None,
        fold_gates=args.fold_gates,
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

"""The options that `swath train` and `swath pretrain` share."""

import argparse
from collections.abc import Collection
from dataclasses import replace

from ...formats.text.arguments import positive_float, positive_int
from ...runtime.options import flag
from ...train import Recipe
from ...train.data.presets import PRESETS
from ...train.optimisation.loop import SCHEDULES
from ...train.optimisation.recipe import METHODS
from .arguments import add_device, add_new_checkpoint, given

_NUMBERS = {
    "epochs": (positive_int, "passes over the data (default: 200, or more for a small scene)"),
    "batch": (positive_int, "crops per training step (default: set by the method or task)"),
    "tile": (positive_int, "size in pixels of training crops and inference tiles (default: {})"),
    "learning_rate": (positive_float, "peak learning rate (default: set by the method or task)"),
    "weight_decay": (float, "weight decay of the AdamW optimiser (default: {})"),
    "base_width": (positive_int, "channels in the first layer (default: set by the architecture)"),
    "groups": (positive_int, "number of groups in RESSU's or HyperKon's grouped convolutions"),
    "components": (int, "spectral components to train on, or 0 for the raw bands (default: {})"),
    "spread": (int, "copy training labels N pixels outwards, except to test pixels (default: {})"),
    "seed": (int, "random seed for the split, the initial weights and the crops (default: {})"),
}


def add_recipe(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    add = parser.add_argument
    add("--arch", metavar="NAME", help="network architecture; swath models lists them")
    add_new_checkpoint(parser)
    add(
        "--preset",
        choices=PRESETS,
        help="use the bands, split and schedule that a paper used for its scene",
    )
    add(
        "--resume",
        action="store_true",
        help="continue an interrupted training run, if there is one",
    )
    add(
        "--scale",
        type=positive_float,
        metavar="N",
        help="normalise the input by clipping it to 0..N and dividing by N (default: z-scores "
        "from each band's mean and standard deviation)",
    )
    for name, (kind, text) in _NUMBERS.items():
        if name not in without:
            add(flag(name), type=kind, metavar="N", help=text.format(getattr(Recipe, name)))
    if "method" not in without:
        add(
            "--method",
            choices=METHODS,
            help="training method: transfer is designed to generalise to unseen ground; plain uses "
            "only real crops and true labels (default: transfer)",
        )
        add(
            "--same-light",
            action="store_true",
            default=None,
            help="do not train for other light; for data whose light and bands never change",
        )
    add("--schedule", choices=SCHEDULES, help="learning-rate schedule (default: cosine)")
    add_device(parser)


def recipe_from(args: argparse.Namespace, defaults: Recipe) -> Recipe:
    if getattr(args, "same_light", False):
        defaults = replace(defaults, other_light=False)
    return replace(defaults, **given(args, (*_NUMBERS, "schedule", "method")))

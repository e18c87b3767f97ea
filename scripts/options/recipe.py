"""The options that `swath train` and `swath pretrain` share."""

import argparse
from collections.abc import Collection
from dataclasses import replace

from ...formats.text.arguments import positive_float, positive_int
from ...train import Recipe
from ...train.data.presets import PRESETS
from ...train.optimisation.loop import SCHEDULES
from ...train.optimisation.recipe import METHODS

_NUMBERS = {
    "epochs": (positive_int, "passes over the area (default: 200, or more on a small one)"),
    "batch": (positive_int, "crops per step (default: the method's or task's own)"),
    "tile": (positive_int, "side of a crop, and of the model's tiles (default: {})"),
    "learning_rate": (positive_float, "at its peak (default: the method's or task's own)"),
    "weight_decay": (float, "of AdamW (default: {})"),
    "base_width": (positive_int, "channels of the first layer (default: the architecture's)"),
    "groups": (positive_int, "of RESSU's or HyperKon's grouped convolutions"),
    "components": (int, "spectral components to learn from; 0: raw bands (default: {})"),
    "spread": (int, "lend sparse labels to pixels this near, unless held out (default: {})"),
    "seed": (int, "for the split, the weights and the crops (default: {})"),
}


def add_recipe(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    add = parser.add_argument
    add("--arch", metavar="NAME", help="the network; swath models lists them")
    add("-o", "--output", required=True, metavar="CHECKPOINT", help="a new .pt or .safetensors")
    add("--preset", choices=PRESETS, help="a paper's bands, split and schedule, for its own scene")
    add("--resume", action="store_true", help="go on with an interrupted run, if there is one")
    add(
        "--scale",
        type=positive_float,
        metavar="N",
        help="clip to 0..N and divide by N (default: per-band mean and deviation)",
    )
    for name, (kind, text) in _NUMBERS.items():
        if name not in without:
            flag = f"--{name.replace('_', '-')}"
            text = text.format(getattr(Recipe, name))
            add(flag, type=kind, metavar="N", help=text)
    if "method" not in without:
        text = "transfer: made for new ground (the default); plain: real crops and true labels only"
        add("--method", choices=METHODS, help=text)
    add("--schedule", choices=SCHEDULES, help="of the learning rate (default: cosine)")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="auto: CUDA if present")


def recipe_from(args: argparse.Namespace, defaults: Recipe) -> Recipe:
    given = {name: getattr(args, name, None) for name in (*_NUMBERS, "schedule", "method")}
    return replace(defaults, **{k: v for k, v in given.items() if v is not None})

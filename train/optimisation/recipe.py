"""The settings of a training run, with or without labels."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ..ranges import check_positive, check_range
from .loop import SCHEDULES

METHODS = {"transfer": (2, 1e-2), "plain": (4, 2e-3)}
"""Each one's own batch and learning rate."""
EPOCHS, MIN_STEPS = 200, 900
_MINIMUMS = {
    **dict.fromkeys(("batch", "base_width", "groups"), 1),
    **dict.fromkeys(("epochs", "components", "spread", "seed"), 0),
}


@dataclass(frozen=True)
class Recipe:
    """How to train.

    Attributes:
        epochs: Each is as many crops as there are grid tiles with a label. 0 stands for 200, and
            with the transfer method for at least 900 steps; SegNet then takes three times as many.
        batch: Crops a step; 0 for the method's own.
        tile: Pixels on a side of a crop, and of the model's tiles.
        learning_rate: AdamW's, at its peak; 0 for the method's own.
        base_width: Channels of the first layer; by default the architecture's.
        components: Spectral components to learn from; 0 for the raw bands.
        spread: Pixels this near to a training pixel take its label, unless they are held out.
        seed: For the split, the weights and the crops.
        groups: Of RESSU's or HyperKon's grouped convolutions.
        schedule: Of the learning rate: "cosine" or "steps".
        weight_decay: AdamW's.
        method: "transfer" is made for ground that training has not seen; "plain" is the papers'
            way, with real crops and true labels only. Pre-training ignores it.
        other_light: Whether "transfer" also trains for other light and for shifted bands.
    """

    epochs: int = 0
    batch: int = 0
    tile: int = 64
    learning_rate: float = 0
    base_width: int | None = None
    components: int = 32
    spread: int = 0
    seed: int = 0
    groups: int | None = None
    schedule: str = "cosine"
    weight_decay: float = 0.05
    method: str = "transfer"
    other_light: bool = True


class EarlierRecipe(Recipe):
    """Trains as release 0.2.0 did, to go on with its runs and its comparisons."""


def with_defaults(recipe: Recipe, tuning: bool = False) -> Recipe:
    """Fill unset fields with the method's defaults. Trained weights get the gentler rate."""
    if recipe.method not in METHODS:
        raise SwathError(recipe.method, "is not a method", f"Give {' or '.join(METHODS)}.")
    batch = METHODS[recipe.method][0]
    rate = METHODS["plain" if tuning else recipe.method][1]
    if recipe.method == "plain":
        recipe = replace(recipe, epochs=recipe.epochs or EPOCHS)
    return replace(recipe, batch=recipe.batch or batch, learning_rate=recipe.learning_rate or rate)


def settings_of(recipe: Recipe, version: int) -> dict[str, Any]:
    """Return the settings that a journal of this format version holds. Pre-training's is 1."""
    added = {"method": 2, "other_light": 3}
    return {key: value for key, value in asdict(recipe).items() if added.get(key, 1) <= version}


def check_recipe(recipe: Recipe, multiple: int, scale: float | None) -> None:
    for name, minimum in _MINIMUMS.items():
        check_range(name, getattr(recipe, name), minimum)
    check_positive("learning_rate", recipe.learning_rate)
    check_positive("scale", scale)
    if not 0 <= recipe.weight_decay < math.inf:
        raise SwathError("--weight-decay", f"is {recipe.weight_decay}", "Give 0 or more.")
    if recipe.schedule not in SCHEDULES:
        raise SwathError(recipe.schedule, "is not a schedule", f"Give {' or '.join(SCHEDULES)}.")
    if recipe.tile % multiple or recipe.tile <= multiple:
        fix = f"Give a multiple of {multiple}, at least {2 * multiple}."
        raise SwathError("--tile", f"{recipe.tile} does not fit the network's poolings", fix)


def fitted_to(recipe: Recipe, side: int, multiple: int) -> Recipe:
    """Return the recipe with its tile no larger than it takes to cover a scene's longest side."""
    return replace(recipe, tile=min(recipe.tile, max(2, math.ceil(side / multiple)) * multiple))


def count_steps(recipe: Recipe, *wanted: NDArray[Any], length_factor: int = 1) -> int:
    """Count a run's steps. An epoch has a crop for each grid tile where a `wanted` map is not 0.

    `length_factor` multiplies the default length, but not epochs that were asked for.
    """
    count = 0
    for plane in wanted:
        tiles = plane > 0
        for axis in (0, 1):
            starts = np.arange(0, plane.shape[axis], recipe.tile)
            tiles = np.logical_or.reduceat(tiles, starts, axis)
        count += int(tiles.sum())
    steps = math.ceil((recipe.epochs or EPOCHS) * count / recipe.batch)
    return steps if recipe.epochs else length_factor * max(steps, MIN_STEPS)

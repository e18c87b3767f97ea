"""How a detector is trained: Swath's defaults, and the papers' recipes."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ...formats.errors import SwathError
from ...formats.model.detector import MULTIPLE
from ...formats.model.versions import since
from ...models.detection.design import Design
from ...models.detection.network import HEADS
from ..ranges import flag_of


@dataclass(frozen=True)
class Drops:
    """A schedule for SGD: a linear rise, then a tenth of the rate at each drop."""

    first: float
    """The share of the rate that the rise starts from."""
    at: tuple[float, ...]
    """Shares of the run."""

    def __call__(self, step: int, steps: int) -> float:
        rise = min(500, math.ceil(steps / 6))  # both papers' 500 steps, unless the run is short
        share = self.first + (1 - self.first) * min(step / rise, 1)
        return share * 0.1 ** sum(step >= round(drop * steps) for drop in self.at)


SGD_SCHEDULES = {
    "ssfpn": Drops(0.001, (240 / 300, 270 / 300)),
    "csaf": Drops(1 / 3, (2 / 3, 8 / 9)),
}
PAPERS: dict[str, dict[str, Any]] = {
    # 300 epochs of its 40 training images.
    "ssfpn": {"steps": 3000, "learning_rate": 0.01, "multi_scale": (1.0,)},
    # Sides of 400 to 1200 pixels, against 1000 in its test.
    "csaf": {"steps": 180_000, "learning_rate": 0.025, "multi_scale": (0.4, 0.6, 0.8, 1.0, 1.2)},
}
_SCALES = 0.1, 10.0


@dataclass(frozen=True)
class DetectorRecipe:
    """The defaults suit the slim presets on a CPU. `for_design` gives those of the larger ones.

    Each of the `steps` takes a `batch` of crops, and in each crop the box head learns from `rois`
    boxes and the mask head from `masks`. `learning_rate` is the peak. `seed` is for the split,
    the weights and the crops. Sides are in pixels. Raises SwathError for a value out of range.
    """

    steps: int = 2500
    batch: int = 8
    crop: int = 160
    """The side of a training crop, as the network sees it."""
    tile: int = 448
    """The side of a window in flight, as the network sees it."""
    zoom: float = 1.0
    """Images are enlarged by this, in training and in flight. For objects of a few pixels."""
    learning_rate: float = 2e-3
    rois: int = 48
    masks: int = 4
    seed: int = 0
    schedule: str = since(2, "cosine")
    """"cosine" with AdamW, or a paper's with SGD: "ssfpn" or "csaf"."""
    multi_scale: tuple[float, ...] = since(2, ())
    """Each crop is enlarged by one of these; with none, by anything from 0.78 to 1.28."""
    bfloat16: bool = since(2, False)
    """Mixed precision on a CPU too. It is only faster on one with bfloat16 instructions."""
    freeze: bool = since(2, False)
    """Keep the ResNet's weights as they start; its batch norms' statistics follow the data."""

    @staticmethod
    def for_design(design: Design, **changes: Any) -> "DetectorRecipe":
        """Return the defaults that suit `design`, with any fields replaced by `changes`.

        A paper's `schedule` brings that paper's steps, batch, rate, scales and crop as defaults.
        """
        recipe = DetectorRecipe()
        large = design.backbone != "slim"
        if large:
            recipe = DetectorRecipe(
                steps=20000, batch=4, crop=512, tile=512, learning_rate=2e-4, rois=512, masks=64
            )
        if paper := PAPERS.get(changes.get("schedule", "")):
            recipe = replace(recipe, batch=4, **paper)
            recipe = replace(recipe, crop=800, tile=800, masks=128) if large else recipe
        recipe = replace(recipe, **changes)
        # The gates pool over the window, and SOLO's grids and QueryInst's first boxes divide it.
        divided = HEADS[design.head].divides_window
        if (design.neck == "ssfpn" or divided) and "tile" not in changes:
            recipe = replace(recipe, tile=recipe.crop)
        return recipe

    def __post_init__(self) -> None:
        minimums = {"seed": 0, "crop": 2 * MULTIPLE, "tile": MULTIPLE, "rois": 4}
        for name in "steps", "batch", "zoom", "learning_rate", "masks", *minimums:
            flag = flag_of(name)
            low = minimums.get(name, 1e-9)
            if not low <= (value := getattr(self, name)) < 2**31:
                fix = f"Give {low} or more." if name in minimums else "Give a number above 0."
                raise SwathError(flag, f"is {value}", fix)
            if name in ("crop", "tile") and value % MULTIPLE:
                raise SwathError(flag, f"is {value}", f"Give a multiple of {MULTIPLE}.")
        if self.schedule not in ("cosine", *PAPERS):
            raise SwathError("--recipe", f"is {self.schedule!r}", f"Give {' or '.join(PAPERS)}.")
        for scale in self.multi_scale:
            if not _SCALES[0] <= scale <= _SCALES[1]:
                fix = "Give factors from {:g} to {:g}, such as 0.5,1,1.5.".format(*_SCALES)
                raise SwathError("--multi-scale", f"has {scale:g}", fix)

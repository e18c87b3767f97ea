"""How well a class map keeps FP32's: over all pixels, and class by class.

Background agrees with itself, so the share of all pixels says nothing of a rare class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats

CLASS_ALLOWANCE = 2.5
"""A class may lose this many times the share that all pixels may: 5 % with a budget of 98 %."""
_NEAR_TIE, _NEAR_TIE_SHARE = 0.5, 0.1  # in logits, and of the median margin; the lesser holds
# A class is judged as if it had at least this many pixels, so that one or two decide nothing.
_MIN_SURE, _MIN_NET = 40, 120


@dataclass(frozen=True)
class Agreement:
    overall: float
    """The share of the pixels that keep their class."""
    kept: dict[int, float]
    """The same for each class that FP32 gives, over all the tiles."""
    harm: dict[int, float]
    """The share of each class that is lost other than by the give and take of near ties."""
    held_out: float = 1
    """The share on held-out tiles, where `overall` is that of a flight."""

    @property
    def least(self) -> float:
        return min(self.overall, self.held_out)

    def with_flight(self, flown: "Agreement") -> "Agreement":
        """Add a flight's result to that of some tiles. Each class is judged by the worse."""
        harm = {k: max(self.harm.get(k, 0), flown.harm.get(k, 0)) for k in self.harm | flown.harm}
        kept = {k: min(self.kept.get(k, 1), flown.kept.get(k, 1)) for k in harm}
        return Agreement(flown.overall, kept, harm, held_out=self.overall)

    @property
    def worst_class(self) -> int:
        return max(self.harm, key=self.harm.__getitem__)

    @property
    def score(self) -> float:
        """What has to reach the budget."""
        return min(self.least, 1 - max(self.harm.values(), default=0) / CLASS_ALLOWANCE)


@dataclass(frozen=True, eq=False)
class Expected:
    """FP32's answer on some tiles, of which the first `held_out` were not calibrated on."""

    classes: NDArray[Any]
    sure: NDArray[np.bool_]
    held_out: int

    @staticmethod
    def of(logits: Floats, held_out: int) -> "Expected":
        second, first = np.moveaxis(np.partition(logits, -2, 1)[:, -2:], 1, 0)
        near = min(_NEAR_TIE, _NEAR_TIE_SHARE * float(np.median(first - second)))
        return Expected(logits.argmax(1), first - second > near, held_out)

    @staticmethod
    def of_classes(classes: NDArray[Any]) -> "Expected":
        """Without margins, a class is judged only by how many pixels it loses on balance."""
        return Expected(classes, np.zeros(classes.shape, bool), len(classes))

    def compare(self, classes: NDArray[Any]) -> Agreement:
        wrong = classes != self.classes
        size = int(max(classes.max(), self.classes.max())) + 1
        groups = self.classes, classes, self.classes[wrong], self.classes[wrong & self.sure]
        pixels, given, lost, sure = (np.bincount(each.ravel(), minlength=size) for each in groups)
        harm = np.maximum(
            sure / np.maximum(pixels, _MIN_SURE),
            (pixels - given) / np.maximum(pixels, _MIN_NET),
        )
        present = [int(k) for k in np.flatnonzero(pixels)]
        return Agreement(
            1 - float(wrong[: self.held_out].mean()),
            {k: 1 - float(lost[k] / pixels[k]) for k in present},
            {k: float(harm[k]) for k in present},
        )


def weighted_error(
    run: Callable[[set[str]], Floats], exact: Floats
) -> Callable[[set[str]], Floats]:
    """Return the error of `run` against NCHW logits, weighted so that every class counts alike."""
    classes = exact.argmax(1, keepdims=True)
    weights: Floats = np.maximum(np.bincount(classes.ravel()), _MIN_NET)[classes] ** -0.5
    return lambda in_float: (run(in_float) - exact) * weights

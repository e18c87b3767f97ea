"""Dividing a scene's labels into those to train on, to validate on and to test on."""

import itertools
import logging
from dataclasses import dataclass, replace

import numpy as np

from ...formats.errors import SwathError, require
from .labels import LabelMap, stratified_split
from .scene import TrainingScene

log = logging.getLogger(__name__)

KINDS = ("disjoint", "random")
AUTO = "auto"
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Split:
    """Which labels are held out.

    Attributes:
        kind: "disjoint", by block, or "random", by pixel. "auto" is disjoint, unless the labels lie
            too close together to leave two classes to test on.
        train_fraction: The share of each class to train on; 1 holds nothing out.
        validation: The share of those kept back to choose the best weights.
        block: Pixels on a side of a disjoint split's blocks.
        gap: Pixels between them and the nearest held-out label.

    Raises:
        SwathError: A value is out of range.
    """

    kind: str = AUTO
    train_fraction: float = 0.8
    validation: float = 0.0
    block: int = 16
    gap: int = 4

    def __post_init__(self) -> None:
        if self.kind not in (AUTO, *KINDS):
            raise SwathError(self.kind, "is not a kind of split", f"Give {' or '.join(KINDS)}.")
        if not 0 < self.train_fraction <= 1:
            fix = "Give a share above 0, at most 1."
            raise SwathError("--train-fraction", f"is {self.train_fraction}", fix)
        if not 0 <= self.validation < 1:
            raise SwathError("--validation", f"is {self.validation}", "Give a share under 1.")
        if self.block < 1 or self.gap < 0:
            fix = "Give a --block of 1 or more and a --gap of 0 or more."
            raise SwathError("--split disjoint", "got a negative size", fix)


@dataclass(frozen=True, eq=False)
class SplitPart:
    """Some of a scene's labels, and the window that the network may see for them."""

    labels: LabelMap
    """As large as the scene."""
    window: Window = (slice(None), slice(None))

    def within(self, scene: TrainingScene) -> tuple[TrainingScene, LabelMap]:
        return scene.part(self.window), self.labels[self.window]


def disjoint_split(
    labels: LabelMap, fraction: float, block: int, gap: int, seed: int
) -> tuple[LabelMap, LabelMap]:
    """Give training whole blocks, and hold out the rest but for what lies within `gap` of them.

    Classes draw blocks, the rarest first, until each has its share. A block that would leave a
    class with nothing held out is passed over, unless the drawing class has no other.
    """
    lines, samples = np.nonzero(labels)
    grid = lines // block * (labels.shape[1] // block + 1) + samples // block
    blocks = np.unique(grid, return_inverse=True)[1]
    classes = np.unique(labels[lines, samples], return_inverse=True)[1]
    counts = np.zeros((blocks.max() + 1, classes.max() + 1), np.int64)
    np.add.at(counts, (blocks, classes), 1)
    totals = counts.sum(0)
    random = np.random.default_rng(seed)
    chosen = np.full(len(counts), fraction == 1)
    taken = np.zeros_like(totals)
    for k, last_resort in itertools.product(np.argsort(totals, kind="stable"), (False, True)):
        for index in random.permutation(np.flatnonzero(~chosen & (counts[:, k] > 0))):
            if taken[k] >= (1 if last_resort else fraction * totals[k]):
                break
            empties = (counts[index] > 0) & (taken + counts[index] == totals)
            if last_resort or not empties.any():
                chosen[index], taken = True, taken + counts[index]
    training = np.zeros_like(labels)
    inside = lines[chosen[blocks]], samples[chosen[blocks]]
    training[inside] = labels[inside]
    ndimage = require("scipy.ndimage", "export", "--split disjoint")
    near = ndimage.maximum_filter(training > 0, 2 * min(gap, max(labels.shape)) + 1)
    return training, np.where(near, 0, labels).astype(np.uint8)


def _split_three_ways(
    labels: LabelMap, split: Split, spread: int, seed: int
) -> tuple[LabelMap, ...]:
    def halves(some: LabelMap, fraction: float) -> tuple[LabelMap, LabelMap]:
        if split.kind == "random":
            return stratified_split(some, fraction, seed)
        return disjoint_split(some, fraction, split.block, max(split.gap, spread), seed)

    training, test = halves(labels, split.train_fraction)
    validation = np.zeros_like(labels)
    if split.validation:
        training, validation = halves(training, 1 - split.validation)
    return training, validation, test


def resolve_kind(labels: LabelMap, split: Split, spread: int, seed: int) -> Split:
    """Return the split, with the kind that "auto" stands for on these labels."""
    if split.kind != AUTO:
        return split
    _, validation, test = _split_three_ways(labels, split, spread, seed)
    testable = split.train_fraction == 1 or len(np.unique(test[test > 0])) > 1
    if testable and (validation.any() or not split.validation):
        return replace(split, kind="disjoint")
    log.warning(
        "Too few labels lie apart for a disjoint split, so this one is random and its scores "
        "flatter. A smaller --block, --gap or --train-fraction helps"
    )
    return replace(split, kind="random")


def divide(
    labels: LabelMap, split: Split, spread: int, seed: int
) -> tuple[SplitPart, SplitPart, SplitPart]:
    """Split into training, validation and test. Validation comes out of the training share."""
    split = resolve_kind(labels, split, spread, seed)
    training, validation, test = _split_three_ways(labels, split, spread, seed)
    if split.validation and not validation.any():
        raise SwathError("--validation", "is left with no pixel", "Raise it, or leave it out.")
    untested = np.setdiff1d(labels[labels > 0], test).tolist()
    if split.kind == "disjoint" and split.train_fraction < 1 and untested:
        log.warning("No pixel of labels %s is held out; smaller --block or --gap helps", untested)
    return SplitPart(training), SplitPart(validation), SplitPart(test)

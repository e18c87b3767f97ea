"""Divides the labels of one cube, or of a survey, into training, validation and test."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...formats.errors import SwathError
from ..data.labelled import Labelled
from ..data.labels import LabelMap, spread_labels
from ..data.presets import parts_in
from ..data.splits import Split, SplitPart, divide, resolve_kind
from ..optimisation.recipe import Recipe

log = logging.getLogger(__name__)


def check_survey_split(preset: str | None, split: Split, has_test_cubes: bool) -> None:
    if preset:
        raise SwathError(f"--preset {preset}", "is for its own one scene", "Give one cube.")
    if has_test_cubes and split.train_fraction not in (1, Split.train_fraction):
        cause = "holds out flight lines in place of a share of the labels"
        raise SwathError("--test-cube", cause, "Leave out --train-fraction.")
    if not has_test_cubes and split.train_fraction < 1:
        log.warning(
            "The test is cut from the training cubes, whose light it shares, and whose ground too "
            "where they overlap. --test-cube holds out a whole flight line"
        )


def divided(
    given: Labelled, split: Split, recipe: Recipe, has_test_cubes: bool
) -> tuple[Split, Sequence[SplitPart]]:
    """Return the split with its kind settled, and the parts to train, validate and test on."""
    truth = given.truth
    if given.windows:
        parts = parts_in(truth, given.windows)
        if not has_test_cubes:
            return split, parts
        truth, split = parts[0].labels, replace(split, train_fraction=1)
    split = resolve_kind(truth, split, recipe.spread, recipe.seed)
    training, validation, test = divide(truth, split, recipe.spread, recipe.seed)
    if has_test_cubes:
        return split, (replace(training, window=parts[0].window), validation, parts[2])
    return split, (training, validation, test)


def spread_targets(
    training: SplitPart, held_out: LabelMap, radius: int, from_first_release: bool
) -> LabelMap:
    """Spread the labels, but not over held-out pixels unless release 0.1.0 began the run."""
    labels = spread_labels(training.labels[training.window], radius)
    leaked = (labels > 0) & (held_out[training.window] > 0)
    if not from_first_release:
        return np.where(leaked, 0, labels).astype(np.uint8)
    if leaked.any():
        log.warning(
            "This run's --spread puts %d held-out pixels into the loss, so its scores are no test",
            leaked.sum(),
        )
    return labels

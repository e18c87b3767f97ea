"""Scores a class map against its ground truth."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..formats.annotations.labels import Colour, Labels, open_labels
from ..formats.annotations.shapes import PixelGrid
from ..formats.annotations.truth import Mask, open_truth
from ..formats.cubes.region import Region, Span, region_in
from ..formats.errors import SwathError
from ..formats.paths import PathLike
from ..formats.run.scene import region_of
from .class_order import in_truths_numbers, warn_if_misnumbered
from .semantic import score

log = logging.getLogger(__name__)


def evaluate(
    prediction: PathLike,
    truth: PathLike,
    *,
    ignore: int | None = 0,
    colours: Sequence[Colour] | None = None,
    lines: tuple[int, int] | None = None,
    samples: tuple[int, int] | None = None,
) -> dict[str, Any]:
    """Score a class map against labels. Returns what `swath eval --json` prints, in fractions.

    `prediction` and `truth` are RUN folders or label files; `truth` may also be shapes on the
    ground. `ignore` is the label in the truth that means unlabelled, or None. `colours[k]` is label
    k + 1 in a colour image. `lines` and `samples` are (start, stop) of the part to score, from 0
    and without the stop. For a RUN of part of a cube they count in the cube, and `truth` may be of
    either. Raises SwathError if a file cannot be read, the maps are not of the same scene or no
    pixel is labelled.
    """
    guess, actual, covered = _open_both(prediction, truth, colours, ignore or 0)
    held = region_of(prediction)
    if held and actual.values.shape == held.whole:
        actual = replace(actual, values=actual.values[held.slices])
    if guess.values.shape != actual.values.shape:
        size, wanted = ("{} lines x {} samples".format(*m.values.shape) for m in (guess, actual))
        cause = f"has {size}, and {truth} has {wanted}"
        raise SwathError(prediction, cause, "Compare maps of the same scene.")
    whole = guess.values.shape
    part = _part(prediction, held or region_in(prediction, whole, None, None), lines, samples)
    renumbered, names = in_truths_numbers(guess, actual, ignore)
    ours, theirs = renumbered[part], actual.values[part]
    if covered is not None:
        ours, theirs = ours[covered[part]], theirs[covered[part]]
    try:
        result = score(ours, theirs, ignore).to_json()
    except SwathError as error:
        where = " in that range" if lines or samples else ""
        raise SwathError(truth, error.cause + where, error.fix) from None
    warn_if_misnumbered(ours, theirs, ignore)
    for row in result["per_class"]:
        row["name"] = names.get(row["label"])
    return result


def _part(
    subject: PathLike, held: Region, lines: Span | None, samples: Span | None
) -> tuple[slice, slice]:
    """Where the cube's `lines` and `samples` lie in a map that holds only a region of it."""
    wanted = region_in(subject, held.whole, lines or held.lines, samples or held.samples)
    (top, bottom), (left, right) = held.lines, held.samples
    (first, stop), (start, end) = wanted.lines, wanted.samples
    if first < top or stop > bottom or start < left or end > right:
        raise SwathError(subject, f"holds only {held} of its cube", "Score a range inside those.")
    return slice(first - top, stop - top), slice(start - left, end - left)


def _open_both(
    prediction: PathLike, truth: PathLike, colours: Sequence[Colour] | None, unlabelled: int
) -> tuple[Labels, Labels, Mask | None]:
    guess = open_labels(prediction, colours=colours)
    pixels = PixelGrid(Path(prediction), guess.values.shape, guess.map_info)
    actual, covered = open_truth(
        truth, pixels, colours=colours, unlabelled=unlabelled, order=guess.names or ()
    )
    if guess.from_colours and actual.from_colours and guess.colours != actual.colours:
        # Numbered separately, a colour missing from one image would shift the rest.
        shared = list(dict.fromkeys((actual.colours or ()) + (guess.colours or ())))
        return open_labels(prediction, colours=shared), actual, covered
    if guess.from_colours != actual.from_colours:
        log.warning("colours were numbered by sorting; give --colours if the classes run otherwise")
    return guess, actual, covered

"""Scores a class map against its ground truth."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..formats.annotations.labels import Colour, Labels, open_labels
from ..formats.annotations.rle import Mask
from ..formats.annotations.shapes import PixelGrid
from ..formats.annotations.truth import open_truth
from ..formats.cubes.region import Region, Span, region_in
from ..formats.errors import SwathError
from ..formats.paths import PathLike
from ..formats.run.scene import region_of
from .class_order import renumber_to_truth, warn_if_misnumbered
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
    predicted, actual, covered = _open_both(prediction, truth, colours, ignore or 0)
    held = region_of(prediction)
    if held and actual.values.shape == held.whole:
        actual = replace(actual, values=actual.values[held.slices])
    if predicted.values.shape != actual.values.shape:
        size, wanted = (
            "{} lines x {} samples".format(*m.values.shape) for m in (predicted, actual)
        )
        cause = f"has {size}, and {truth} has {wanted}"
        raise SwathError(prediction, cause, "Compare maps of the same scene.")
    whole = predicted.values.shape
    held = held or region_in(prediction, whole, lines=None, samples=None)
    part = _part(prediction, held, lines, samples)
    renumbered, names = renumber_to_truth(predicted, actual, ignore)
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
    """Locate the cube's `lines` and `samples` in a map that holds only a region of it."""
    wanted = region_in(subject, held.whole, lines or held.lines, samples or held.samples)
    (top, bottom), (left, right) = held.lines, held.samples
    (first, stop), (start, end) = wanted.lines, wanted.samples
    if first < top or stop > bottom or start < left or end > right:
        raise SwathError(subject, f"holds only {held} of its cube", "Score a range inside those.")
    return slice(first - top, stop - top), slice(start - left, end - left)


def _open_both(
    prediction: PathLike, truth: PathLike, colours: Sequence[Colour] | None, unlabelled: int
) -> tuple[Labels, Labels, Mask | None]:
    predicted = open_labels(prediction, colours=colours)
    pixels = PixelGrid(Path(prediction), predicted.values.shape, predicted.map_info)
    actual, covered = open_truth(
        truth, pixels, colours=colours, unlabelled=unlabelled, order=predicted.names or ()
    )
    if predicted.from_colours and actual.from_colours and predicted.colours != actual.colours:
        # Numbered separately, a colour missing from one image would shift the rest.
        shared = list(dict.fromkeys((actual.colours or ()) + (predicted.colours or ())))
        return open_labels(prediction, colours=shared), actual, covered
    if predicted.from_colours != actual.from_colours:
        log.warning("colours were numbered by sorting; give --colours if the classes run otherwise")
    return predicted, actual, covered

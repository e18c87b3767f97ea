"""Accuracy of a class map against labels. Every figure is a fraction."""

from dataclasses import asdict, dataclass
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formats.errors import SwathError
from ..formats.limits import MAX_LABEL

_CHUNK = 1 << 20  # bincount widens its input to 64 bits


@dataclass(frozen=True)
class ClassScores:
    label: int
    pixels: int
    """How many pixels the truth gives this label."""
    predicted: int
    accuracy: float | None
    """Recall; None for a class that is only predicted."""
    precision: float | None
    """None for a class that is never predicted."""
    iou: float
    dice: float


@dataclass(frozen=True)
class Scores:
    """Fractions over the labelled `pixels`, with a row for each label in `per_class`.

    `oa` is overall accuracy and `kappa` is Cohen's. `aa`, `miou` and `mdice` are accuracy, IoU and
    Dice, averaged over the classes in the truth.
    """

    oa: float
    aa: float
    kappa: float
    miou: float
    mdice: float
    pixels: int
    pixels_no_data: int
    """Labelled pixels for which no class was predicted. They count as wrong."""
    per_class: tuple[ClassScores, ...]

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"per_class": [asdict(scores) for scores in self.per_class]}


def score(prediction: NDArray[Any], truth: NDArray[Any], ignore: int | None = 0) -> Scores:
    """Score the pixels whose truth is not `ignore`. Means are over the classes in the truth.

    `prediction` and `truth` are whole numbers of one shape, such as `[lines, samples]`. Raises
    SwathError if no pixel is labelled.
    """
    actual, predicted, correct = _counts(prediction, truth, ignore)
    total = int(actual.sum())
    if total == 0:
        raise SwathError("the truth", "has no labelled pixels", f"Label {ignore} is left out.")
    no_data = 0 if actual[0] else int(predicted[0])
    predicted[0] -= no_data
    classes = tuple(
        _class_scores(int(k), int(actual[k]), int(predicted[k]), int(correct[k]))
        for k in np.flatnonzero(actual + predicted)
    )
    present = [scores for scores in classes if scores.pixels]
    oa = int(correct.sum()) / total
    chance = sum(scores.pixels * scores.predicted for scores in present) / total**2
    return Scores(
        oa=oa,
        aa=fmean(scores.accuracy or 0 for scores in present),
        # Chance is 1 only when both maps are one and the same class.
        kappa=(oa - chance) / (1 - chance) if chance < 1 else 1.0,
        miou=fmean(scores.iou for scores in present),
        mdice=fmean(scores.dice for scores in present),
        pixels=total,
        pixels_no_data=no_data,
        per_class=classes,
    )


def _counts(prediction: NDArray[Any], truth: NDArray[Any], ignore: int | None) -> NDArray[np.int64]:
    """Count, per label: pixels in the truth, in the prediction, and in both."""
    if prediction.shape != truth.shape:
        cause = f"has the shape {prediction.shape} and the truth has {truth.shape}"
        raise SwathError("the prediction", cause, "Compare maps of the same scene.")
    counts = np.zeros((3, MAX_LABEL + 1), np.int64)
    prediction = prediction.reshape(-1)
    truth = truth.reshape(-1)
    for start in range(0, truth.size, _CHUNK):
        guess, actual = prediction[start : start + _CHUNK], truth[start : start + _CHUNK]
        if ignore is not None:
            guess, actual = guess[actual != ignore], actual[actual != ignore]
        for row, labels in zip(counts, (actual, guess, actual[actual == guess]), strict=True):
            if labels.size and not 0 <= labels.min() <= labels.max() <= MAX_LABEL:
                raise ValueError(f"labels must lie between 0 and {MAX_LABEL}")
            row += np.bincount(labels.astype(np.intp), minlength=len(row))
    return counts


def _class_scores(label: int, actual: int, predicted: int, correct: int) -> ClassScores:
    return ClassScores(
        label=label,
        pixels=actual,
        predicted=predicted,
        accuracy=correct / actual if actual else None,
        precision=correct / predicted if predicted else None,
        iou=correct / (actual + predicted - correct),
        dice=2 * correct / (actual + predicted),
    )

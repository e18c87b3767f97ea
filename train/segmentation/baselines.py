"""What a network has to beat: copying the nearest training label, and an SVM on single spectra."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import require
from ...formats.normalisation import Floats
from ...formats.progress import progress_bar
from ..data.labels import LabelMap, at_most
from ..data.scene import TrainingScene, standardisation
from ..data.splits import Split

# An SVM's cost grows with the square of its pixels or faster, so each stage has a limit.
TUNING_PIXELS, FITTING_PIXELS, SCORED_PIXELS = 1_500, 8_000, 20_000
_ITERATIONS = 100_000
_FOLDS = 4
_PENALTIES = (100.0, 10.0, 1000.0, 1.0, 10_000.0)
_SHARPNESS = (0.3, 1.0, 0.1, 3.0, 0.03)
"""The kernel's gamma, times the bands. Both lists begin with the likeliest, which wins a tie."""
_WIDER_GAPS = (8, 16, 32)
_MIN_GAP_PIXELS = 100
"""A wider gap is not scored on fewer pixels."""


@dataclass(frozen=True)
class GapScores:
    """Overall accuracy on the test `pixels` that lie more than `gap` from every training label.

    `nearest_label` copies the nearest training label and never reads the cube. `svm` is a tuned
    support vector machine on single spectra. Over several cubes there is no gap and no nearest
    label, and both are None.
    """

    gap: int | None
    pixels: int
    network: float
    svm: float
    nearest_label: float | None


def scikit_learn() -> ModuleType:
    return require("sklearn.svm", "train", "the SVM baseline")


def _fitted(spectra: Floats, labels: LabelMap, **settings: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of reaching max_iter, and of classes with one pixel
        return scikit_learn().SVC(max_iter=_ITERATIONS, **settings).fit(spectra, labels)


def _folds(labels: LabelMap, block: int) -> NDArray[np.intp]:
    """Return each labelled pixel's fold. Blocks stay whole, and those of a class take turns."""
    lines, samples = np.nonzero(labels)
    grid = lines // block * labels.shape[1] + samples // block
    _, first, blocks = np.unique(grid, return_index=True, return_inverse=True)
    order = np.argsort(labels[lines, samples][first], kind="stable")
    return np.asarray(np.argsort(order)[blocks] % _FOLDS)


def _tuned(spectra: Floats, labels: LabelMap, folds: NDArray[np.intp]) -> dict[str, float]:
    """Return the penalty and gamma that cross-validate best."""
    squares = np.square(spectra).sum(1, dtype=float)
    distances = (squares[:, None] + squares - 2 * spectra @ spectra.T) / spectra.shape[1]
    outs = [folds == k for k in np.unique(folds) if len(np.unique(labels[folds != k])) > 1]
    best = {}
    min_wrong = len(labels) + 1
    with progress_bar("tuning the SVM", len(_SHARPNESS) * len(_PENALTIES), "trial") as bar:
        for sharpness in _SHARPNESS:
            kernel = np.exp(-sharpness * distances)
            parts = [(kernel[np.ix_(~out, ~out)], kernel[np.ix_(out, ~out)], out) for out in outs]
            for penalty in _PENALTIES:
                wrong = 0
                for among, across, out in parts:
                    machine = _fitted(among, labels[~out], kernel="precomputed", C=penalty)
                    wrong += int(np.sum(machine.predict(across) != labels[out]))
                if wrong < min_wrong:
                    best, min_wrong = {"C": penalty, "gamma": sharpness / spectra.shape[1]}, wrong
                if min_wrong == 0:
                    return best
                bar.update()
    return best


def svm_labels(
    scene: TrainingScene, training: LabelMap, wanted: NDArray[np.bool_], block: int
) -> NDArray[np.uint8]:
    """Classify the `wanted` pixels with an SVM that is tuned by holding out whole blocks."""
    fitting, tuning = at_most(training, FITTING_PIXELS), at_most(training, TUNING_PIXELS)
    normalisation = standardisation(TrainingScene(scene.values, fitting > 0, scene.ignore_value))
    spectra = [
        scene.normalised(where, normalisation) for where in (tuning > 0, fitting > 0, wanted)
    ]
    settings = _tuned(spectra[0], tuning[tuning > 0], _folds(tuning, block))
    machine = _fitted(spectra[1], fitting[fitting > 0], **settings)
    return np.asarray(machine.predict(spectra[2]), np.uint8)


class Baselines:
    """Both baselines' answers on a split's test pixels, or on a sample of very many."""

    def __init__(
        self, scene: TrainingScene, training: LabelMap, test: LabelMap, split: Split
    ) -> None:
        ndimage = require("scipy.ndimage", "train", "the baselines")
        self._scored = scored = at_most(test, SCORED_PIXELS) > 0
        self._truth = test[scored]
        unlabelled = training == 0
        self._distance = ndimage.distance_transform_cdt(unlabelled, "chessboard")[scored]
        nearest = ndimage.distance_transform_edt(
            unlabelled, return_distances=False, return_indices=True
        )
        self._copied = training[tuple(nearest[:, scored])]
        block = 1 if split.kind == "random" else split.block
        self._svm = svm_labels(scene, training, scored, block)

    def beside(self, prediction: NDArray[Any]) -> tuple[GapScores, ...]:
        """Score `prediction` and both baselines on all the pixels, then beyond ever wider gaps."""
        own = int(self._distance.min()) - 1
        rows = list[GapScores]()
        answers = prediction[self._scored], self._svm, self._copied
        for gap in (own, *(gap for gap in _WIDER_GAPS if gap > own > 0)):
            far = self._distance > gap
            pixels = int(far.sum())
            if not rows or _MIN_GAP_PIXELS <= pixels < rows[-1].pixels:
                shares = (float(np.mean(each[far] == self._truth[far])) for each in answers)
                rows.append(GapScores(gap, pixels, *shares))
        return tuple(rows)


def gap_table(rows: Sequence[GapScores]) -> str:
    """Lay out the scores as a table for a terminal."""
    titles = "Gap", "Test pixels", "Network", "SVM on spectra", "Nearest training label"
    lines = ["   ".join(titles)]
    for row in rows:
        shares = (
            "-" if s is None else f"{s:.2%}" for s in (row.network, row.svm, row.nearest_label)
        )
        cells = zip(("-" if row.gap is None else row.gap, row.pixels, *shares), titles, strict=True)
        lines.append("   ".join(f"{cell:>{len(title)}}" for cell, title in cells))
    return "\n".join(lines)

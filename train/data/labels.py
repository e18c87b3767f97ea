"""Splitting and weighting labels. Throughout, 0 is unlabelled and label k + 1 is output k."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.feature_classes import name_key
from ...formats.annotations.labels import Colour
from ...formats.annotations.shapes import NoOverlapError, PixelGrid
from ...formats.annotations.truth import open_truth
from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError, require
from ...formats.normalisation import Floats
from ...formats.paths import PathLike

log = logging.getLogger(__name__)

LabelMap = NDArray[np.uint8]
MAX_CLASSES = 255


def stratified_split(labels: LabelMap, fraction: float, seed: int) -> tuple[LabelMap, LabelMap]:
    """Split into training and held-out maps. Each class trains on its share, at least a pixel."""
    random = np.random.default_rng(seed)
    training = np.zeros(labels.shape, np.uint8)
    for label in np.unique(labels[labels > 0]):
        pixels = np.flatnonzero(labels == label)
        count = max(1, round(fraction * len(pixels)))
        training.flat[random.permutation(pixels)[:count]] = label
    return training, labels - training


def at_most(labels: LabelMap, count: int) -> LabelMap:
    """Return the labels, or a sample of about `count` of them in which every class has a pixel."""
    total = np.count_nonzero(labels)
    return labels if total <= count else stratified_split(labels, count / total, 0)[0]


def median_frequency_weights(labels: LabelMap, classes: int) -> Floats:
    """Return the median class's pixel count over each class's; 0 for an absent class."""
    counts = np.bincount(labels.ravel(), minlength=classes + 1)[1:]
    weights = np.where(counts > 0, np.median(counts[counts > 0]) / np.maximum(counts, 1), 0)
    return weights.astype(np.float32)


def edge_share(labels: LabelMap) -> float:
    """Return how often labelled neighbours differ, as a mean over the classes."""
    pairs = [(labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])]
    both = np.concatenate([[a[(a > 0) & (b > 0)], b[(a > 0) & (b > 0)]] for a, b in pairs], axis=1)
    counts = np.bincount(both.ravel())
    differing = np.bincount(both[:, both[0] != both[1]].ravel(), minlength=len(counts))
    return float(np.mean(differing[counts > 0] / counts[counts > 0])) if counts.any() else 0.0


def read_labels(
    path: PathLike,
    cube: Cube,
    ignore: int = 0,
    colours: Sequence[Colour] | None = None,
    order: Sequence[str] = (),
) -> tuple[LabelMap, tuple[str, ...]]:
    """Read a cube's labels, with `ignore` turned into 0, and whatever class names the file has."""
    pixels = PixelGrid(cube.path, (cube.lines, cube.samples), cube.map_info)
    labels, _ = open_truth(path, pixels, colours=colours, unlabelled=ignore, order=order)
    if ignore and not (colours or labels.from_colours) and (labels.values == 0).any():
        log.warning(
            "%s: label 0 is left out as well as %d; if it is a class, add 1 to each", path, ignore
        )
    stored = [name_key(name) for name in labels.names or ()]
    if order and stored != (given := [name_key(name) for name in order]) and {*stored} == {*given}:
        cause = f"numbers its classes as {', '.join(labels.names or ())[:200]}"
        raise SwathError(path, cause, "Give --class-names in that order, or leave it out.")
    if labels.from_names and order:
        cause = f"has classes that --class-names lacks, among {', '.join(labels.names or ())[:200]}"
        raise SwathError(path, cause, "List them all, or leave it out.")
    values = np.where(labels.values == ignore, 0, labels.values)
    if values.shape != (cube.lines, cube.samples):
        cause = f"has {values.shape[0]} lines x {values.shape[1]} samples, but {cube.path} has"
        raise SwathError(path, f"{cause} {cube.lines} x {cube.samples}", "Give the cube's labels.")
    if not values.any():
        raise NoOverlapError(
            path, "has no labelled pixel", "Number the classes from 1; 0 is unlabelled."
        )
    if values.max() > MAX_CLASSES:
        cause = f"holds the label {values.max()}, and a class map stores at most {MAX_CLASSES}"
        raise SwathError(path, cause, "Renumber the classes.")
    return values.astype(np.uint8), labels.names or ()


def spread_labels(labels: LabelMap, radius: int) -> LabelMap:
    """Give each unlabelled pixel the nearest label within `radius` pixels."""
    if radius == 0:
        return labels
    ndimage = require("scipy.ndimage", "export", "--spread")
    distance, nearest = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    return np.where(distance <= radius, labels[tuple(nearest)], 0).astype(np.uint8)

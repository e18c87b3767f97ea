"""Which images show the same ground, found by matching features."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...formats.annotations.coco import Image, ImageId
from ...formats.errors import require
from ...formats.progress import progress_bar
from .data import Scenes

_SIDE, _FEATURES, _NEIGHBOURS = 640, 800, 8
_RATIO = 0.6  # of a match's distance to that of the last neighbour, which is taken to be chance
_MIN_MATCHES, _SLACK_PIXELS = 12, 3.0


def same_ground(images: Sequence[Image], scenes: Scenes) -> list[list[ImageId]]:
    """Group the images so that no two groups were found to overlap."""
    groups = [[image.id] for image in images]
    for a, b in overlapping(images, scenes):
        joined = sorted({*groups[a], *groups[b]}, key=str)
        groups = [joined if group[0] in joined else group for group in groups]
    return list({group[0]: group for group in groups}.values())


def overlapping(images: Sequence[Image], scenes: Scenes) -> Iterator[tuple[int, int]]:
    """Yield the pairs of indices whose features agree on one shift, turn and scale."""
    cv2 = require("cv2", "detect", "--split disjoint")
    owners, places, descriptors = [], [], []
    with progress_bar("matching", len(images), "image") as bar:
        for index, image in enumerate(images):
            grey = _grey(cv2, scenes[image].values, scenes[image].valid)
            points, described = cv2.SIFT_create(_FEATURES).detectAndCompute(grey, None)
            owners += [index] * len(points)
            places += [point.pt for point in points]
            descriptors += [described] if points else []
            bar.update()
    if len(owners) < _NEIGHBOURS:
        return
    cv2.setRNGSeed(0)
    every = np.concatenate(descriptors)
    matches = defaultdict(set)
    trees = cv2.flann_Index(every, {"algorithm": 1, "trees": 4})
    nearest, squares = trees.knnSearch(every, _NEIGHBOURS, params={"checks": 48})
    for ours, rank in np.argwhere(squares <= _RATIO**2 * squares[:, -1:]):
        first, second = sorted((ours, nearest[ours, rank]))
        if owners[first] != owners[second]:
            matches[owners[first], owners[second]].add((places[first], places[second]))
    for pair, found in matches.items():
        if len(found) >= _MIN_MATCHES:
            ends = np.array(sorted(found), np.float32).swapaxes(0, 1).copy()
            fits = cv2.estimateAffinePartial2D(*ends, ransacReprojThreshold=_SLACK_PIXELS)[1]
            # Distinct places: many features that all match one would fit a scale of 0.
            if min(len(np.unique(end[fits[:, 0] > 0], axis=0)) for end in ends) >= _MIN_MATCHES:
                yield pair


def _grey(cv2: Any, values: Any, valid: Any) -> Any:
    plane = np.zeros(valid.shape, np.float32)
    if valid.any():
        means = values[valid].mean(1, dtype=np.float32)
        plane[valid] = np.interp(means, np.percentile(means, (1, 99)), (0, 255))
    # By area, so that a long flight line keeps its width.
    zoom = min(1.0, _SIDE / np.sqrt(plane.size))
    size = [max(1, round(side * zoom)) for side in plane.shape[::-1]]
    return cv2.resize(plane.astype(np.uint8), size, interpolation=cv2.INTER_AREA)

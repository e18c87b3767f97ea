"""Rotated boxes, as rows of centre x and y, width, height and an angle.

The angle is in radians. It turns the width from along the samples towards later lines.
"""

import numpy as np

from ...formats.annotations.rle import Mask, Runs
from ...formats.normalisation import Floats

_MAX_CANDIDATES = 2000  # of one class, since every pair is compared
_TINY = 1e-7


def bounds_of(boxes: Floats) -> Floats:
    """Return the corners of the upright box around each."""
    cos, sin = np.abs(np.cos(boxes[:, 4])), np.abs(np.sin(boxes[:, 4]))
    width, height = boxes[:, 2], boxes[:, 3]
    half = np.column_stack([width * cos + height * sin, width * sin + height * cos]) / 2
    return np.hstack([boxes[:, :2] - half, boxes[:, :2] + half])


def is_inside(box: Floats, down: Floats, across: Floats) -> Mask:
    """Mark the points of a grid, given by its lines and samples, that lie in one box."""
    x, y, width, height, angle = box.tolist()
    right, below = across - x, down[:, None] - y
    cos, sin = np.cos(angle), np.sin(angle)
    along, aside = right * cos + below * sin, below * cos - right * sin
    return np.asarray((2 * np.abs(along) <= width) & (2 * np.abs(aside) <= height))


def probabilistic_iou(boxes: Floats) -> Floats:
    """Return each pair's ProbIoU (Llerena et al., 2021).

    That is 1 less the Hellinger distance between Gaussians with the boxes' means and covariances.
    """
    x, y, width, height, angle = boxes.astype(np.float64).T
    long, short, cos, sin = width**2 / 12, height**2 / 12, np.cos(angle), np.sin(angle)
    own = long * cos**2 + short * sin**2, long * sin**2 + short * cos**2, (long - short) * cos * sin
    xx, yy, xy = (np.add.outer(each, each) / 2 for each in own)
    dx, dy = np.subtract.outer(x, x), np.subtract.outer(y, y)
    shared = xx * yy - xy**2 + _TINY
    apart = (yy * dx**2 + xx * dy**2 - 2 * xy * dx * dy) / shared / 8
    sizes = np.sqrt(long * short + _TINY)
    bhattacharyya = np.maximum(apart + np.log(shared / np.outer(sizes, sizes)) / 2, 0)
    return np.asarray(1 - np.sqrt(-np.expm1(-bhattacharyya)), np.float32)


def rotated_nms(boxes: Floats, scores: Floats, labels: Runs, limit: float, most: int) -> Runs:
    """Return the best boxes, best first, less any that a better one of its class overlaps."""
    order = np.argsort(-scores, kind="stable")
    kept = np.zeros(len(boxes), bool)
    for label in np.unique(labels):
        own = order[labels[order] == label][:_MAX_CANDIDATES]
        kept[own] = np.triu(probabilistic_iou(boxes[own]), 1).max(0) < limit
    return order[kept[order]][:most]

"""What lies between a detector's dense stages: anchors, box coding, NMS and the choice of level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.boxes import nms
from ...formats.model.detector import MAX_GROWTH, Four, Rules
from ...formats.normalisation import Floats

Size = tuple[int, int]
"""Lines and samples."""


def apply_deltas(start: Floats, deltas: Floats, stds: Four, rules: Rules) -> Floats:
    deltas = deltas * np.array(stds, np.float32)
    sides = start[..., 2:] - start[..., :2]
    minimum = -np.inf if rules.style == "torchvision" else -MAX_GROWTH
    half = np.exp(np.minimum(np.maximum(deltas[..., 2:], minimum), MAX_GROWTH)) * sides * 0.5
    middle = (start[..., :2] + start[..., 2:]) * 0.5 + deltas[..., :2] * sides
    return np.concatenate([middle - half, middle + half], -1)


def decode(start: Floats, deltas: Floats, stds: Four, rules: Rules, seen: Size) -> Floats:
    boxes = apply_deltas(start, deltas, stds, rules)
    clipped: Floats = np.minimum(np.maximum(boxes, 0), np.array(seen[::-1] * 2, np.float32))
    return clipped


def is_large(boxes: Floats, min_side: float) -> Any:
    return (boxes[..., 2] - boxes[..., 0] > min_side) & (boxes[..., 3] - boxes[..., 1] > min_side)


def reaches_core(boxes: Floats, core: Floats | None, middle: float) -> Any:
    """Tell which boxes reach `core` with the `middle` share of each side."""
    if core is None:
        return np.full(len(boxes), True)
    margin = (boxes[:, 2:] - boxes[:, :2]) * (1 - middle) / 2
    return ((boxes[:, :2] + margin <= core[2:]) & (boxes[:, 2:] - margin >= core[:2])).all(1)


def level_of(boxes: Floats, rules: Rules) -> NDArray[np.intp]:
    area = (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])
    return np.searchsorted([2, 4, 8], np.sqrt(area) / rules.finest_scale + 1e-6, "right")


def propose(dense: Sequence[Floats], rules: Rules, padded: Size, seen: Size) -> Floats:
    """Return the RPN's proposals.

    `dense` has, for each level with anchors, `[1, H, W, 5 anchors]`: logits, then deltas.
    """
    parts = []
    count = rules.anchors
    for level, values in zip(rules.proposal_levels, dense, strict=True):
        height, width = values.shape[1:3]
        cells = values.reshape(-1, 5 * count)
        logits = cells[:, :count].ravel()
        quota = min(rules.proposals_per_level, len(cells) * count)
        index = np.sort(np.argpartition(-logits, quota - 1)[:quota])
        cell, anchor = np.divmod(index, count)
        y, x = np.divmod(cell, width)
        y *= rules.anchor_step(level, padded[0], height)
        x *= rules.anchor_step(level, padded[1], width)
        anchors = rules.cell_anchors(level)[anchor] + np.array([x, y, x, y], np.float32).T
        steps = cells[:, count:].reshape(-1, count, 4)[cell, anchor]
        parts.append((anchors, steps, logits[index], np.full(quota, level)))
    anchors, steps, logits, groups = map(np.concatenate, zip(*parts, strict=True))
    boxes = decode(anchors, steps, rules.proposal_stds, rules, seen)
    kept = is_large(boxes, rules.proposal_min_side)
    if rules.proposal_min_score:
        kept &= 0.5 + 0.5 * np.tanh(logits / 2) >= rules.proposal_min_score
    boxes = boxes[kept]
    best: Floats = boxes[
        nms(boxes, logits[kept], groups[kept], rules.proposal_nms, rules.proposals)
    ]
    return best


def select(
    proposals: Floats, deltas: Floats, logits: Floats, rules: Rules, seen: Size
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """Return the last box head's boxes, scores and labels, decoding only high enough scores."""
    odds = np.exp(logits - logits.max(1, keepdims=True))
    scores = odds[:, 1:] / odds.sum(1, keepdims=True)
    rows, labels = np.nonzero(scores > rules.min_score)
    steps = deltas[rows, np.minimum(labels, deltas.shape[1] - 1)]
    boxes = decode(proposals[rows], steps, rules.box_stds[-1], rules, seen)
    large = is_large(boxes, rules.min_side)
    boxes, scores, labels = boxes[large], scores[rows, labels][large], labels[large]
    kept = nms(boxes, scores, labels, rules.nms, rules.detections)
    return boxes[kept], scores[kept], labels[kept]

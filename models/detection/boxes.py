"""Box arithmetic. Boxes are left, top, right and bottom, with a pixel one unit wide."""

from typing import Any

import torch
from torch import Tensor

from ...cpp_ext import boxes as native
from ...formats.model.detector import MAX_GROWTH, Four, Rules


def area(boxes: Tensor) -> Tensor:
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def intersection(a: Tensor, b: Tensor) -> Tensor:
    """Return the shared area. Like `iou`, it broadcasts: give `a[:, None]` for every pair."""
    sides = torch.minimum(a[..., 2:], b[..., 2:]) - torch.maximum(a[..., :2], b[..., :2])
    sides = sides.clamp(min=0)
    return sides[..., 0] * sides[..., 1]


def iou(a: Tensor, b: Tensor) -> Tensor:
    shared = intersection(a, b)
    return shared / (area(a) + area(b) - shared).clamp(min=1e-9)


def centres(boxes: Tensor) -> Tensor:
    return (boxes[..., :2] + boxes[..., 2:]) * 0.5


def encode(start: Tensor, goal: Tensor, stds: Four) -> Tensor:
    sides = (start[..., 2:] - start[..., :2]).clamp(min=1e-3)
    growth = ((goal[..., 2:] - goal[..., :2]) / sides).log()
    return torch.cat([(centres(goal) - centres(start)) / sides, growth], -1) / goal.new_tensor(stds)


def apply_deltas(start: Tensor, deltas: Tensor, stds: Four, rules: Rules) -> Tensor:
    deltas, sides = deltas * deltas.new_tensor(stds), start[..., 2:] - start[..., :2]
    minimum = None if rules.style == "torchvision" else -MAX_GROWTH
    half = deltas[..., 2:].clamp(minimum, MAX_GROWTH).exp() * sides * 0.5
    middle = centres(start) + deltas[..., :2] * sides
    return torch.cat([middle - half, middle + half], -1)


def decode(start: Tensor, deltas: Tensor, stds: Four, rules: Rules, corner: Tensor) -> Tensor:
    """Apply `deltas`, and clip to the image whose right and bottom edges are `corner`."""
    return torch.minimum(apply_deltas(start, deltas, stds, rules).clamp(min=0), corner.repeat(2))


def is_large(boxes: Tensor, minimum: float) -> Tensor:
    return (boxes[..., 2] - boxes[..., 0] > minimum) & (boxes[..., 3] - boxes[..., 1] > minimum)


def anchors_at(index: Tensor, logits: Tensor, level: int, rules: Rules, padded: Any) -> Tensor:
    """Return the anchors at flat positions in a level's `logits`, `[H, W, anchors]`."""
    height, width = logits.shape[:2]
    cell = index // rules.anchors
    row = cell // width
    x = (cell - row * width) * rules.anchor_step(level, padded[1], width)
    y = row * rules.anchor_step(level, padded[0], height)
    shapes = torch.tensor(rules.cell_anchors(level).tolist(), device=index.device)
    return shapes[index - cell * rules.anchors] + torch.stack([x, y, x, y], 1).float()


def nms(boxes: Tensor, scores: Tensor, groups: Tensor, threshold: float, limit: int) -> Tensor:
    """Return the indices of the best `limit` boxes that no better one of their group overlaps."""
    a, b, c = (each.detach().cpu().numpy() for each in (boxes, scores, groups))
    return torch.from_numpy(native.nms(a, b, c, float(threshold), limit)).to(boxes.device)

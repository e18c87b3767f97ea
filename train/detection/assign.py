"""Which object, if any, each anchor or proposal is trained towards."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...models.detection.boxes import area, centres, intersection, iou

BACKGROUND, IGNORED = -1, -2
DSS_CANDIDATES = 9
"""On each level, for each object."""


def by_iou(boxes: Tensor, truth: Tensor, low: float, high: float, rescue: bool = False) -> Tensor:
    """Match each box to an object's index at an IoU of `high` or more, or background under `low`.

    With `rescue`, each object also gets the boxes that fit it best, however badly.
    """
    if len(truth) == 0:
        return torch.full((len(boxes),), BACKGROUND, device=boxes.device)
    overlaps = iou(boxes[:, None], truth)
    best, matched = overlaps.max(1)
    kept = best >= high
    if rescue:
        kept |= ((overlaps == overlaps.amax(0)) & (overlaps > 0)).any(1)
    return torch.where(kept, matched, torch.where(best < low, BACKGROUND, IGNORED))


def penalised_iou(a: Tensor, b: Tensor) -> Tensor:
    """Return the IoU less the share of the enclosing rectangle that neither box covers."""
    shared = intersection(a, b)
    union = area(a) + area(b) - shared
    corners = torch.minimum(a[..., :2], b[..., :2]), torch.maximum(a[..., 2:], b[..., 2:])
    enclosing = area(torch.cat(corners, -1))
    return shared / union - (enclosing - union) / enclosing


def by_dss(levels: Sequence[Tensor], truth: Tensor, candidates: int = DSS_CANDIDATES) -> Tensor:
    """Match the anchors of all `levels`, joined in order, by dynamic sample selection.

    An object's threshold is the mean plus the deviation of its nearest anchors' penalised IoU.
    """
    anchors = torch.cat(list(levels))
    if len(truth) == 0:
        return torch.full((len(anchors),), BACKGROUND, device=anchors.device)
    nearest, offset = [], 0
    for level in levels:
        distances = (centres(level)[:, None] - centres(truth)).square().sum(2)
        count = min(candidates, len(level))
        nearest.append(distances.topk(count, dim=0, largest=False).indices + offset)
        offset += len(level)
    index = torch.cat(nearest)
    quality = penalised_iou(anchors[index], truth)
    middle = centres(anchors[index])
    inside = ((middle > truth[:, :2]) & (middle < truth[:, 2:])).all(2)
    chosen = inside & (quality >= quality.mean(0) + quality.std(0))
    table = anchors.new_full((len(anchors), len(truth)), -torch.inf)
    best, matched = table.scatter_(0, index, quality.masked_fill(~chosen, -torch.inf)).max(1)
    return matched.masked_fill(best == -torch.inf, BACKGROUND)


def ignore_within(matched: Tensor, boxes: Tensor, regions: Tensor) -> Tensor:
    """Mark background boxes that lie on a crowd, or on a sliver of an object, as ignored."""
    if len(regions) == 0:
        return matched
    share = intersection(boxes[:, None], regions).amax(1) / area(boxes).clamp(min=1e-6)
    return matched.masked_fill((matched == BACKGROUND) & (share > 0.5), IGNORED)


def sample(matched: Tensor, count: int, share: float, random: np.random.Generator) -> Tensor:
    """Draw indices of up to `count` boxes, of which at most `share` are on objects."""
    values = matched.cpu().numpy()
    chosen: list[np.typing.NDArray[np.intp]] = []
    for wanted, limit in (values >= 0, int(count * share)), (values == BACKGROUND, count):
        among = np.flatnonzero(wanted)
        size = min(len(among), limit - sum(map(len, chosen)))
        chosen.append(random.choice(among, size, replace=False))
    return torch.from_numpy(np.concatenate(chosen)).to(matched.device)


def mask_targets(masks: Tensor, boxes: Tensor, side: int) -> Tensor:
    """Resample each of `masks` `[n, H, W]` within its box, as `[n, side, side]` from 0 to 1."""
    steps = (torch.arange(2 * side, device=boxes.device) + 0.5) / (2 * side)
    edges = boxes * 2 / boxes.new_tensor([*masks.shape[:0:-1]] * 2) - 1
    x, y = (edges[:, k, None] + (edges[:, k + 2] - edges[:, k])[:, None] * steps for k in (0, 1))
    grid = torch.stack(
        [x[:, None].expand(-1, 2 * side, -1), y[..., None].expand(-1, -1, 2 * side)], 3
    )
    sampled = functional.grid_sample(
        masks[:, None], grid, padding_mode="border", align_corners=False
    )
    return functional.avg_pool2d(sampled, 2)[:, 0]

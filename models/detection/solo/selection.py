"""Which of SOLO's cells become objects. `runtime/detection` does the same in flight."""

import torch
from torch import Tensor

from ....formats.model.grids import MASK_STRIDE, Grids


def candidates(scores: Tensor, grids: Grids) -> tuple[Tensor, Tensor, Tensor]:
    """Return the cells, labels and scores of the peaks in `[cells, classes]`, by rising cell."""
    rivals = scores[torch.tensor(grids.rivals, device=scores.device)].amax(1)
    cells, labels = ((scores > grids.min_class_score) & (scores >= rivals)).nonzero().unbind(1)
    return cells, labels, scores[cells, labels]


def matrix_nms(masks: Tensor, labels: Tensor, scores: Tensor, grids: Grids) -> Tensor:
    """Lower each of the descending `scores` for its mask's IoU with a better one of its class,
    but less so where that one is itself overlapped by a better."""
    if not len(scores):
        return scores
    flat = masks.flatten(1).float()
    shared = flat @ flat.T
    areas = flat.sum(1)
    iou = (shared / (areas + areas[:, None] - shared) * (labels == labels[:, None])).triu(1)
    own = iou.amax(0)[:, None]
    if grids.decay == "linear":
        return scores * ((1 - iou) / (1 - own).clamp(min=1e-6)).amin(0)
    return scores * (grids.sigma * (own**2 - iou**2)).amin(0).exp()


def boxes_around(masks: Tensor, corner: Tensor) -> Tensor:
    """Return the masks' boxes in pixels, within the image whose far corner is `corner`."""
    spans = [masks.any(axis).int() for axis in (1, 2)]
    edges = [span.argmax(1) for span in spans]
    edges += [span.shape[1] - span.flip(1).argmax(1) for span in spans]
    return torch.minimum(torch.stack(edges, 1) * MASK_STRIDE, torch.cat([corner, corner]))

"""The losses of PointRend's masks: the coarse one, and points drawn mostly where it is in doubt."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...models.detection.rcnn import own_class
from ...models.detection.refining.pointrend import PointRend, at_points, fine_features, in_boxes
from .assign import mask_targets

POINTS = 196
"""For each mask."""
OVERSAMPLING, DOUBTFUL_SHARE = 3, 0.75


def training_points(logits: Tensor, random: np.random.Generator) -> Tensor:
    """Draw `[n, POINTS, 2]` for masks `[n, side, side]`: most where in doubt, the rest anywhere."""
    doubtful = int(DOUBTFUL_SHARE * POINTS)
    pool = OVERSAMPLING * POINTS
    drawn = random.random((len(logits), pool + POINTS - doubtful, 2), np.float32)
    many, rest = torch.from_numpy(drawn).to(logits.device).tensor_split([pool], 1)
    index = at_points(logits[:, None], many)[:, 0].abs().topk(doubtful, largest=False).indices
    return torch.cat([many.take_along_dim(index[..., None], 1), rest], 1)


def point_losses(
    head: PointRend,
    finest: Tensor,
    boxes: Tensor,
    image: Tensor,
    labels: Tensor,
    masks: Tensor,
    random: np.random.Generator,
) -> dict[str, Tensor]:
    """Return the coarse and the point losses. `masks` `[n, H, W]` has each box's object."""
    coarse = head.coarse_masks(finest, boxes, image).float()
    own = own_class(coarse, labels)
    points = training_points(own.detach(), random)
    fine = fine_features(finest, boxes, image, points)
    logits = own_class(head.points(fine, at_points(coarse, points)), labels).float()
    places = in_boxes(points, boxes) / boxes.new_tensor(masks.shape[:0:-1])
    loss = functional.binary_cross_entropy_with_logits
    return {
        "mask": loss(own, mask_targets(masks, boxes, own.shape[1])),
        "points": loss(logits, at_points(masks[:, None], places)[:, 0]),
    }

"""QueryInst's losses. In every stage, each object is matched with the query that costs least."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn import functional

from ...models.detection.network import DetectorNetwork
from ...models.detection.rcnn import own_class
from ...models.detection.refining.queryinst import Guesses, QueryInst
from ...models.detection.roi_align import roi_align
from .assign import BACKGROUND, IGNORED, ignore_within, mask_targets, penalised_iou
from .data import Truth
from .losses import Sampling

CLASS_WEIGHT, DISTANCE_WEIGHT, OVERLAP_WEIGHT, MASK_WEIGHT = 2.0, 5.0, 2.0, 8.0
_ALPHA, _GAMMA = 0.25, 2


def _focal(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the focal loss of each logit, should its class be there and should it not."""
    there = _ALPHA * functional.softplus(-logits) * (-logits).sigmoid() ** _GAMMA
    return there, (1 - _ALPHA) * functional.softplus(logits) * logits.sigmoid() ** _GAMMA


def _misfit(boxes: Tensor, truth: Tensor, corner: Tensor) -> Tensor:
    distance = ((boxes - truth) / corner.repeat(2)).abs().sum(-1)
    return DISTANCE_WEIGHT * distance + OVERLAP_WEIGHT * (1 - penalised_iou(boxes, truth))


@torch.no_grad()
def match(logits: Tensor, boxes: Tensor, truth: Truth, corner: Tensor) -> Tensor:
    """Return for each of an image's queries its object's index, `BACKGROUND` or `IGNORED`."""
    there, absent = _focal(logits[:, truth.labels])
    costs = CLASS_WEIGHT * (there - absent) + _misfit(boxes[:, None], truth.boxes, corner)
    # A run that has diverged is reported by its loss.
    queries, objects = linear_sum_assignment(costs.nan_to_num(0, 0, 0).cpu().numpy())
    matched = np.full(len(boxes), BACKGROUND)
    matched[queries] = objects
    return ignore_within(torch.from_numpy(matched).to(boxes.device), boxes, truth.ignored)


def query_losses(
    network: DetectorNetwork, images: Tensor, truths: Sequence[Truth], sampling: Sampling
) -> dict[str, Tensor]:
    head = network.head
    losses = dict[str, Tensor]()
    assert isinstance(head, QueryInst)
    levels = [level.float() for level in network.pyramid(images)]
    corner = levels[0].new_tensor(images.shape[:1:-1])
    for stage, guesses in enumerate(head.guesses(levels, corner)):
        terms = _stage_losses(head, stage, levels, guesses, truths, corner, sampling)
        losses |= {name: losses.get(name, 0) + term for name, term in terms.items()}
    return losses


def _stage_losses(
    head: QueryInst,
    stage: int,
    levels: Sequence[Tensor],
    guesses: Guesses,
    truths: Sequence[Truth],
    corner: Tensor,
    sampling: Sampling,
) -> dict[str, Tensor]:
    each = zip(guesses.logits, guesses.boxes, truths, strict=True)
    matched = torch.stack([match(logits, boxes, truth, corner) for logits, boxes, truth in each])
    image, query = (matched >= 0).nonzero().unbind(1)
    counts = image.new_tensor([len(truth.boxes) for truth in truths])
    objects = matched[image, query] + (counts.cumsum(0) - counts)[image]
    count = max(len(image), 1)
    labels = torch.cat([truth.labels for truth in truths])[objects]
    goals = torch.cat([truth.boxes for truth in truths])[objects]
    present = torch.zeros_like(guesses.logits, dtype=torch.bool)
    present[image, query, labels] = True
    missed = torch.where(present, *_focal(guesses.logits))[matched != IGNORED]
    losses = {
        "class": CLASS_WEIGHT * missed.sum() / count,
        "box": _misfit(guesses.boxes[image, query], goals, corner).sum() / count,
    }
    if len(image):
        some = sampling.draw_masks(len(image), len(truths)).to(image.device)
        image, query = image[some], query[some]
        boxes = guesses.boxes[image, query].detach()
        pooled = roi_align(levels, boxes, image, head.rules.mask_bins, head.rules)
        logits = head.mask[stage](guesses.attended[image, query], pooled)
        masks = torch.cat([truth.masks for truth in truths])[objects[some]]
        # A box may reach past the crop, where there is no object.
        targets = mask_targets(functional.pad(masks, [1] * 4), boxes + 1, logits.shape[2])
        drawn = own_class(logits, labels[some]).float().sigmoid()
        sizes = (drawn.square() + targets.square()).sum((1, 2)) + 1e-5
        losses["mask"] = MASK_WEIGHT * (1 - 2 * (drawn * targets).sum((1, 2)) / sizes).mean()
    return losses

"""The losses of an R-CNN head on one batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...models.detection.boxes import anchors_at, decode, encode, is_large
from ...models.detection.network import DetectorNetwork
from ...models.detection.rcnn import RCNN, Dense, own_class
from ...models.detection.refining.pointrend import PointRend
from ...models.detection.roi_align import roi_align
from .assign import by_dss, by_iou, ignore_within, mask_targets, sample
from .data import Truth
from .point_losses import point_losses

ANCHOR_SAMPLES = 256
STAGE_IOUS, STAGE_WEIGHTS = (0.5, 0.6, 0.7), (1.0, 0.5, 0.25)
QUALITY_WEIGHT = 0.5


@dataclass(frozen=True)
class Sampling:
    rois: int
    """For each crop and box head. At most a quarter are on objects."""
    masks: int
    """For each crop and mask head, on average."""
    random: np.random.Generator
    per_anchor: bool = False
    """Average the RPN's losses over the sampled anchors, as the papers' rates for SGD assume."""

    def draw_masks(self, positives: int, crops: int) -> Tensor:
        """Draw which of a batch's `positives` boxes on objects train the mask head."""
        return torch.from_numpy(self.random.permutation(positives))[: self.masks * crops]


def rcnn_losses(
    network: DetectorNetwork, images: Tensor, truths: Sequence[Truth], sampling: Sampling
) -> dict[str, Tensor]:
    head, size = network.head, images.shape[2:]
    assert isinstance(head, RCNN)
    pyramid = network.pyramid(images)
    # Under mixed precision, boxes still need all their digits.
    dense = [(logits.float(), deltas.float()) for logits, deltas in head.dense(pyramid)]
    levels = [level.float() for level in pyramid]
    corner = dense[0][0].new_tensor(size[::-1])
    losses = _proposal_losses(network, dense, size, truths, sampling)
    with torch.no_grad():
        proposals = [head.propose(dense, k, size, corner) for k in range(len(images))]
    for stage, weight in enumerate(STAGE_WEIGHTS[: len(head.box)]):
        terms, proposals = _stage_losses(head, stage, levels, proposals, truths, corner, sampling)
        losses |= {name: losses.get(name, 0) + weight * term for name, term in terms.items()}
    return losses


def _proposal_losses(
    network: DetectorNetwork,
    dense: Dense,
    size: Sequence[int],
    truths: Sequence[Truth],
    sampling: Sampling,
) -> dict[str, Tensor]:
    rules = network.design.rules
    device = dense[0][0].device
    levels = [
        anchors_at(torch.arange(logits[0].numel(), device=device), logits[0], level, rules, size)
        for level, (logits, _) in zip(rules.proposal_levels, dense, strict=True)
    ]
    anchors = torch.cat(levels)
    parts = []
    for k, truth in enumerate(truths):
        if network.design.assigner == "dss":
            matched = by_dss(levels, truth.boxes)
        else:
            matched = by_iou(anchors, truth.boxes, low=0.3, high=0.7, rescue=True)
        matched = ignore_within(matched, anchors, truth.ignored)
        chosen = sample(matched, ANCHOR_SAMPLES, share=0.5, random=sampling.random)
        own = matched[chosen]
        goals = encode(anchors[chosen[own >= 0]], truth.boxes[own[own >= 0]], rules.proposal_stds)
        parts.append((chosen + k * len(anchors), own >= 0, goals))
    index, positive, goals = map(torch.cat, zip(*parts, strict=True))
    logits, deltas = (torch.cat([pair[k].flatten(1) for pair in dense], 1) for k in (0, 1))
    missed = functional.binary_cross_entropy_with_logits(
        logits.flatten()[index], positive.float(), reduction="sum"
    )
    # Small crops have few positives among their anchors, so those set the scale.
    count = max(len(index), 1) if sampling.per_anchor else 2 * positive.sum().clamp(min=len(truths))
    offsets = (deltas.reshape(-1, 4)[index[positive]] - goals).abs().sum()
    return {"objectness": missed / count, "proposal": offsets / count}


def _stage_losses(
    head: RCNN,
    stage: int,
    levels: Sequence[Tensor],
    proposals: Sequence[Tensor],
    truths: Sequence[Truth],
    corner: Tensor,
    sampling: Sampling,
) -> tuple[dict[str, Tensor], list[Tensor]]:
    """Return one stage's losses, and each image's boxes as it has refined them for the next."""
    rules = head.rules
    threshold = STAGE_IOUS[stage]
    parts = []
    offset = 0
    for k, (found, truth) in enumerate(zip(proposals, truths, strict=True)):
        # Only the best proposals, so that the negatives are ones that the RPN believes in.
        found = found[: 2 * sampling.rois]
        boxes = torch.cat([truth.boxes, found[is_large(found, 1)]])
        matched = by_iou(boxes, truth.boxes, low=threshold, high=threshold)
        matched = ignore_within(matched, boxes, truth.ignored)
        chosen = sample(matched, sampling.rois, share=0.25, random=sampling.random)
        own = torch.where(matched[chosen] < 0, -1, matched[chosen] + offset)
        parts.append((boxes[chosen], torch.full_like(own, k), own, chosen >= len(truth.boxes)))
        offset += len(truth.boxes)
    boxes, image, matched, proposed = map(torch.cat, zip(*parts, strict=True))
    if len(boxes) < 2:  # too few for a batch norm
        return {}, list(proposals)
    positive = (matched >= 0).nonzero()[:, 0]
    objects, stds = matched[positive], rules.box_stds[stage]
    labels = torch.cat([truth.labels for truth in truths])[objects]
    goals = encode(boxes[positive], torch.cat([truth.boxes for truth in truths])[objects], stds)
    pooled = roi_align(levels, boxes, image, rules.box_bins, rules)
    logits, deltas = (values.float() for values in head.box[stage](pooled))
    own = own_class(deltas[positive], labels.clamp(max=deltas.shape[1] - 1))
    losses = {
        "class": functional.cross_entropy(
            logits, torch.zeros_like(image).index_put((positive,), labels + 1)
        ),
        "box": (own - goals).abs().sum() / len(boxes),
    }
    if len(positive):
        some = sampling.draw_masks(len(positive), len(truths)).to(positive.device)
        masks, rows = torch.cat([truth.masks for truth in truths])[objects[some]], positive[some]
        if isinstance(head, PointRend):
            losses |= point_losses(
                head, levels[0], boxes[rows], image[rows], labels[some], masks, sampling.random
            )
        else:
            pooled = roi_align(levels, boxes[rows], image[rows], rules.mask_bins, rules)
            losses |= _mask_losses(head, stage, pooled, boxes[rows], labels[some], masks)
    refined = decode(boxes, deltas.detach()[:, 0], stds, rules, corner)
    return losses, [refined[proposed & (image == k)] for k in range(len(truths))]


def _mask_losses(
    head: RCNN, stage: int, pooled: Tensor, boxes: Tensor, labels: Tensor, masks: Tensor
) -> dict[str, Tensor]:
    logits = own_class(head.mask[stage](pooled), labels).float()
    targets = mask_targets(masks, boxes, logits.shape[1])
    losses = {"mask": functional.binary_cross_entropy_with_logits(logits, targets)}
    if head.quality is not None:
        drawn = logits.detach() > 0
        # The whole object counts, the part outside the box too.
        whole = masks.sum((1, 2)) * drawn[0].numel() / (boxes[:, 2:] - boxes[:, :2]).prod(1)
        shared = (drawn * targets).sum((1, 2))
        actual = shared / (drawn.sum((1, 2)) + whole - shared).clamp(min=1e-6)
        estimate = own_class(head.quality(pooled, logits.sigmoid()), labels).float()
        losses["quality"] = QUALITY_WEIGHT * functional.mse_loss(estimate, actual)
    return losses

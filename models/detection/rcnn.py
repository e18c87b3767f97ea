"""R-CNN's way from a pyramid to objects: propose, classify and refine, then draw masks."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .boxes import anchors_at, decode, is_large, nms
from .design import Design
from .head import Head
from .heads import BoxHead, MaskHead, ProposalHead, QualityHead
from .roi_align import roi_align

Dense = Sequence[tuple[Tensor, Tensor]]
"""The RPN's logits and deltas, for each level that has anchors."""


class Detections(NamedTuple):
    """The objects in one image, in the pixels of the network's input."""

    boxes: Tensor
    scores: Tensor
    labels: Tensor
    """From 0."""
    masks: Tensor
    """Probabilities `[n, side, side]` over each box; the side is 0 with no mask head."""


def own_class(values: Tensor, labels: Tensor) -> Tensor:
    """Return `values[k, labels[k]]` for each k."""
    rows = torch.arange(labels.shape[0], device=labels.device)
    return values.flatten(0, 1)[rows * values.shape[1] + labels]


class RCNN(Head):
    """Plain, Mask Scoring or Cascade."""

    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        self.rules, self.classes = design.rules, classes
        self.rpn = ProposalHead(design)
        self.box = nn.ModuleList(BoxHead(classes, design) for _ in self.rules.box_stds)
        masks = len(self.box) if self.rules.mask_bins else 0
        self.mask = nn.ModuleList(MaskHead(classes, design) for _ in range(masks))
        self.quality = QualityHead(classes, design) if design.head == "scoring" else None

    def dense(self, levels: Sequence[Tensor]) -> Dense:
        return [self.rpn(levels[level]) for level in self.rules.proposal_levels]

    def propose(self, dense: Dense, image: int, padded: Sequence[int], corner: Tensor) -> Tensor:
        rules, parts = self.rules, []
        for level, (logits, deltas) in zip(rules.proposal_levels, dense, strict=True):
            flat = logits[image].flatten()
            best, index = flat.topk(min(len(flat), rules.proposals_per_level))
            anchors = anchors_at(index, logits[image], level, rules, padded)
            steps = deltas[image].reshape(-1, 4)[index]
            parts.append((anchors, steps, best, torch.full_like(index, level)))
        anchors, steps, best, groups = map(torch.cat, zip(*parts, strict=True))
        boxes = decode(anchors, steps, rules.proposal_stds, rules, corner)
        wanted = best.sigmoid() >= rules.proposal_min_score
        kept = (wanted & is_large(boxes, rules.proposal_min_side)).nonzero()[:, 0]
        boxes = boxes[kept]
        return boxes[nms(boxes, best[kept], groups[kept], rules.proposal_nms, rules.proposals)]

    def _pool(self, levels: Sequence[Tensor], boxes: Tensor, bins: int) -> Tensor:
        return roi_align(levels, boxes, torch.zeros_like(boxes[:, 0]).long(), bins, self.rules)

    def forward(
        self, levels: Sequence[Tensor], padded: Sequence[int], corner: Tensor
    ) -> Detections:
        """Find the objects in one image, whose far corner before padding is `corner`."""
        rules, votes = self.rules, []
        boxes = self.propose(self.dense(levels), 0, padded, corner)[:, None]
        for head, stds in zip(self.box, rules.box_stds, strict=True):
            logits, deltas = head(self._pool(levels, boxes[:, 0], rules.box_bins))
            boxes = decode(boxes, deltas, stds, rules, corner)
            votes.append(logits)
        scores = torch.stack(votes).mean(0).softmax(1)[:, 1:].flatten()
        boxes = boxes.expand(-1, self.classes, -1).flatten(0, 1)
        index = ((scores > rules.min_score) & is_large(boxes, rules.min_side)).nonzero()[:, 0]
        labels = index - index // self.classes * self.classes
        kept = nms(boxes[index], scores[index], labels, rules.nms, rules.detections)
        boxes, scores, labels = boxes[index[kept]], scores[index[kept]], labels[kept]
        if not self.mask:
            return Detections(boxes, scores, labels, boxes.new_zeros(len(boxes), 0, 0))
        pooled = self._pool(levels, boxes, rules.mask_bins)
        logits = [head(pooled) for head in self.mask]
        masks, quality = self.finish_masks(pooled, labels, logits)
        return Detections(boxes, scores * quality, labels, masks)

    def finish_masks(
        self, pooled: Tensor, labels: Tensor, logits: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return each object's mask, and a factor for its score, from all mask heads' logits."""
        masks = torch.stack([own_class(each, labels).sigmoid() for each in logits]).mean(0)
        if self.quality is None:
            return masks, torch.ones_like(masks[:, 0, 0])
        return masks, own_class(self.quality(pooled, masks), labels).clamp(0, 1)

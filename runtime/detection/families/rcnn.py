"""Mask R-CNN and its kin: an RPN's proposals go through box heads, and the best get masks."""

import numpy as np

from ...backends.base import Arrays
from ..decode import Size, decode, propose, reaches_core, select
from ..paste import BoxesAndMasks, without_masks
from ..stages import Array, StagedModel, Stages

# An object belongs to the window whose core holds its centre. The box heads can move a proposal's
# centre by a good part of its side, while two windows place a finished box almost alike.
_PROPOSAL_MIDDLE, _OBJECT_MIDDLE = 1 / 2, 1 / 8


class RcnnStages(StagedModel):
    def outputs(self, stage: str) -> list[str]:
        if stage == "trunk":
            return [f"rpn{level}" for level in self.rules.proposal_levels]
        return ["masks", "quality"] if stage == "mask" else ["predictions"]

    def cpu_inputs(self, head: str, boxes: Array, labels: Array, levels: Arrays) -> Arrays:
        pooled = {"pooled": self.pool(head, boxes, levels)}
        return pooled | {"labels": labels} if head == "mask" else pooled

    def find(
        self, stages: Stages, image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        proposals = propose(stages.trunk(image), self.rules, (image.shape[1], image.shape[2]), seen)
        boxes, scores, labels = self._best_boxes(stages, proposals, seen, core)
        kept = reaches_core(boxes, core, _OBJECT_MIDDLE)
        boxes, scores, labels = boxes[kept], scores[kept], labels[kept]
        if len(boxes) == 0 or not self.rules.mask_bins:
            return without_masks(boxes, scores, labels)
        masks, *quality = self.run_head(stages, "mask", boxes, labels)
        return BoxesAndMasks(boxes, scores * quality[0] if quality else scores, labels, masks)

    def _best_boxes(
        self, stages: Stages, proposals: Array, seen: Size, core: Array | None
    ) -> tuple[Array, Array, Array]:
        """Return boxes, scores and labels.

        Proposals away from `core` count only in a crowded window. There they take their share of
        its quota, so that it has no more masks to draw than without.
        """
        rules = self.rules
        classes = len(self.model.classes)

        def run_box_heads(boxes: Array) -> tuple[Array, Array, Array]:
            stage_logits = []
            deltas: Array = np.zeros(0)
            for stage, head in enumerate(self.box_heads):
                if stage:
                    boxes = decode(boxes, deltas[:, 0], rules.box_stds[stage - 1], rules, seen)
                (predictions,) = self.run_head(stages, head, boxes, np.zeros(len(boxes), np.int64))
                stage_logits.append(predictions[:, : classes + 1])
                deltas = predictions[:, classes + 1 :].reshape(len(boxes), -1, 4)
            return boxes, deltas, np.mean(stage_logits, 0)

        wanted = reaches_core(proposals, core, _PROPOSAL_MIDDLE)
        batch = self.batch("box1")
        if not wanted.any():
            return proposals[:0], np.zeros(0, np.float32), np.zeros(0, np.int64)
        proposals = proposals[np.argsort(~wanted, kind="stable")]
        first, rest = np.split(proposals, [-(-wanted.sum() // batch) * batch])
        ours = run_box_heads(first)
        best = select(*ours, rules, seen)
        if len(best[0]) < rules.detections or not len(rest):
            return best
        boxes, deltas, logits = map(np.concatenate, zip(ours, run_box_heads(rest), strict=True))
        return select(boxes, deltas, logits, rules, seen)


FAMILY = RcnnStages

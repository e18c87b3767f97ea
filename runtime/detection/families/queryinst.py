"""QueryInst: a fixed set of learnt queries goes through each box stage together."""

import numpy as np

from ...backends.base import Arrays
from ..decode import Size, apply_deltas
from ..paste import BoxesAndMasks, without_masks
from ..stages import Array, StagedModel, Stages


class QueryInstStages(StagedModel):
    """QueryInst's stages. Each of a head's `labels` is a row: the label, and then the query."""

    def outputs(self, stage: str) -> list[str]:
        if stage == "trunk":
            return ["queries"]
        return ["masks"] if stage == "mask" else ["predictions", "refined", "attended"]

    def batch(self, head: str) -> int:
        """Return the boxes in one call. A box stage takes all, as queries attend to one another."""
        return super().batch(head) if head == "mask" else self.rules.proposals

    def blank_labels(self, count: int) -> Array:
        return np.zeros((count, 1 + self.detector.channels), np.float32)

    def cpu_inputs(self, head: str, boxes: Array, labels: Array, levels: Arrays) -> Arrays:
        return super().cpu_inputs(head, boxes, labels, {"pooled": self.pool(head, boxes, levels)})

    def find(
        self, stages: Stages, image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        rules = self.rules
        classes = len(self.model.classes)
        (first,) = stages.trunk(image)
        boxes = first[:, :4] * np.array(seen[::-1] * 2, np.float32)
        queries = first[:, 4:]
        for head, stds in zip(self.box_heads, rules.box_stds, strict=True):
            carried = np.column_stack([np.zeros(len(boxes), np.float32), queries])
            predictions, queries, attended = self.run_head(stages, head, boxes, carried)
            boxes = apply_deltas(boxes, predictions[:, classes:], stds, rules)
        logits = predictions[:, :classes].ravel()
        index = np.argsort(-logits, kind="stable")[: rules.detections]
        scores = np.exp(-np.logaddexp(0, -logits[index]))
        rows, labels = np.divmod(index[scores > rules.min_score], classes)
        if not len(rows):
            return without_masks(boxes[rows], scores[:0], labels)
        carried = np.column_stack([labels, attended[rows]])
        (masks,) = self.run_head(stages, "mask", boxes[rows], carried)
        return BoxesAndMasks(boxes[rows], scores[: len(rows)], labels, masks)


FAMILY = QueryInstStages

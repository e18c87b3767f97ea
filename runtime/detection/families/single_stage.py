"""YOLO and its kin: the trunk gives finished boxes, and there is no head."""

import numpy as np

from ....cpp_ext.boxes import nms
from ..decode import Size, is_large
from ..paste import BoxesAndMasks, without_masks
from ..stages import Array, StagedModel, Stages


class SingleStageStages(StagedModel):
    """A trunk alone. Each row of its output is a box's corners, and then each class's score."""

    box_heads = levels = ()

    def outputs(self, stage: str) -> list[str]:
        return ["predictions"]

    def find(
        self, stages: Stages, image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        rules = self.rules
        rows = stages.trunk(image)[0][0]
        rows = rows[rows[:, 4:].max(1) > rules.min_score]
        boxes = np.clip(rows[:, :4], 0, np.array(seen[::-1] * 2, np.float32))
        scores, labels = rows[:, 4:].max(1), rows[:, 4:].argmax(1)
        # Overlaps are judged before the window's edge cuts the boxes, as YOLO judges them.
        large = np.flatnonzero(is_large(boxes, rules.min_side))
        best = nms(rows[large, :4], scores[large], labels[large], rules.nms, rules.detections)
        kept = large[best]
        return without_masks(boxes[kept], scores[kept], labels[kept])


FAMILY = SingleStageStages

"""YOLO and its kin: the trunk gives finished boxes, and there is no head."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....cpp_ext.boxes import nms
from ....formats.annotations.instances import Instance
from ....formats.annotations.rle import Mask
from ....formats.model.detector import Rules
from ....formats.normalisation import Floats
from ..decode import Size, is_large
from ..paste import BoxesAndMasks, paste_boxes, without_masks
from ..rotated import bounds_of, is_inside, rotated_nms
from ..stages import Array, StagedModel, Stages


class SingleStageStages(StagedModel):
    """A trunk alone. Each row of its output is a box's corners, and then each class's score.

    After those come a rotated box's angle, or the weight of each prototype in the box's mask.
    What `find` gives as masks are the rotated boxes themselves, or logits on the prototypes' grid.
    """

    box_heads = levels = ()
    is_exact_on_one_window = True

    def outputs(self, stage: str) -> list[str]:
        return ["predictions", "prototypes"] if self.rules.prototype_stride else ["predictions"]

    def find(
        self, stages: Stages, image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        rules, end = self.rules, 4 + len(self.model.classes)
        (rows,), *prototypes = stages.trunk(image)
        rows = rows[rows[:, 4:end].max(1) > rules.min_score]
        corners = rows[:, :4]
        if rules.rotated:
            starts, stops = corners[:, :2], corners[:, 2:]
            turned = np.column_stack([(starts + stops) / 2, stops - starts, rows[:, end]])
            corners = bounds_of(turned)
        boxes = np.clip(corners, 0, np.array(seen[::-1] * 2, np.float32))
        scores, labels = rows[:, 4:end].max(1), rows[:, 4:end].argmax(1)
        # Overlaps are judged before the window's edge cuts the boxes, as YOLO judges them.
        large = np.flatnonzero(is_large(boxes, rules.min_side))
        suppress, shapes = (rotated_nms, turned) if rules.rotated else (nms, corners)
        kept = large[
            suppress(shapes[large], scores[large], labels[large], rules.nms, rules.detections)
        ]
        found = without_masks(boxes[kept], scores[kept], labels[kept])
        if prototypes:
            return found._replace(masks=np.tensordot(rows[kept, end:], prototypes[0][0], 1))
        return found._replace(masks=turned[kept]) if rules.rotated else found

    @staticmethod
    def paste(
        found: BoxesAndMasks, seen: Size, size: Size, rules: Rules, categories: Mapping[int, str]
    ) -> list[Instance]:
        filled = paste_boxes(without_masks(*found[:3]), seen, size, rules, categories)
        if not (rules.rotated or rules.prototype_stride):
            return filled
        objects = []
        for each, shape in zip(filled, found.masks, strict=True):
            down, across = (
                (first + np.arange(count, dtype=np.float32) + 0.5) * seen[axis] / size[axis]
                for axis, (first, count) in enumerate(
                    zip((each.top, each.left), each.mask.shape, strict=True)
                )
            )
            if rules.rotated:
                mask = is_inside(shape, down, across)
                mask[len(down) // 2, len(across) // 2] |= not mask.any()  # as a filled box has one
            else:
                mask = _above_zero(
                    shape, down / rules.prototype_stride, across / rules.prototype_stride
                )
            objects += [replace(each, mask=mask)] * bool(mask.any())
        return objects


FAMILY = SingleStageStages


def _above_zero(logits: Floats, down: Floats, across: Floats) -> Mask:
    """Interpolate logits at these places, which count cells from the grid's edge."""
    for axis, places in enumerate((down, across)):
        places = np.clip(places - 0.5, 0, logits.shape[axis] - 1)
        before = places.astype(int)
        after = np.minimum(before + 1, logits.shape[axis] - 1)
        share = np.expand_dims(places - before, 1 - axis)
        logits = logits.take(before, axis) * (1 - share) + logits.take(after, axis) * share
    return logits > 0

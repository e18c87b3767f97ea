"""PointRend: an R-CNN whose mask stage reads points from the finest level itself."""

from ...backends.base import Arrays
from ..stages import LEVELS, Array, StagedModel
from .rcnn import RcnnStages


class PointRendStages(RcnnStages):
    def levels_read(self, head: str) -> tuple[str, ...]:
        return LEVELS[:1] if head == "mask" else LEVELS

    def outputs(self, stage: str) -> list[str]:
        return ["masks"] if stage == "mask" else super().outputs(stage)

    def cpu_inputs(self, head: str, boxes: Array, labels: Array, levels: Arrays) -> Arrays:
        like = StagedModel if head == "mask" else RcnnStages
        return like.cpu_inputs(self, head, boxes, labels, levels)


FAMILY = PointRendStages

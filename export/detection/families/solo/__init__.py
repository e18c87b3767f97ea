"""SOLO's and SOLOv2's graphs: a trunk that scores the cells, and a stage that draws their masks."""

from .graphs import SoloFamily

FAMILY = SoloFamily

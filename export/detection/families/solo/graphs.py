"""SOLO's stages. Only the trunk's convolutions are ever INT8 or FP16."""

import hashlib
from dataclasses import replace
from pathlib import Path

from .....formats.model.detector import Rules, padded
from .....formats.model.folder import Model
from .....models.detection.checkpoint import DetectorCheckpoint
from .....models.detection.solo.head import Solo
from .....runtime.detection.stages import StagedModel, window_side
from ....graph.network import Network, Port
from ....int8.calibration import Calibration, quantisable_layers
from ....targets.tensorrt import Finish
from ...assemble import Grid, begin_trunk
from ...family import Family
from ...tracing import TRACED_SIDE, Parts
from .masks import mask_part
from .trunk import PLACES, trunk_part
from .whole import whole_solo


class SoloFamily(Family):
    float_order = ("mask branch", "class branch", "stem", "neck")
    keeps_to_windows = "SOLO's grids divide a whole window"
    stores_pyramid = False
    shared_layers = "head."

    @staticmethod
    def with_detections(rules: Rules, count: int, source: Path) -> Rules:
        assert rules.grids
        grids = replace(rules.grids, candidates=max(rules.grids.candidates, 2 * count))
        return replace(rules, detections=count, grids=grids)

    def trace(self, checkpoint: DetectorCheckpoint) -> Parts:
        network = checkpoint.network
        assert isinstance(network.head, Solo)
        trunk = trunk_part(network)
        return Parts({"trunk": trunk, "mask": mask_part(network.head, trunk.outputs[:-1])})

    def whole(self, staged: StagedModel) -> Network:
        return whole_solo(staged, self.parts)

    def window_macs(self, model: Model) -> float:
        """Count a window's multiply-adds. The grids cost the same at any size; the rest grows."""
        traced = self.trunk_macs(TRACED_SIDE)
        growth = self.trunk_macs(2 * TRACED_SIDE, TRACED_SIDE) - traced
        return traced + growth * ((padded(window_side(model)) / TRACED_SIDE) ** 2 - 1)

    def float_layers(self, stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
        """Choose layers by the modules in their names, and always the cheap ones of the places."""
        first, *names = (layer.name for layer in quantisable_layers(calibration.network))
        marks = dict(zip(self.float_order, ("head.masks", "head.class", "", "neck"), strict=True))
        wanted = [PLACES, *(marks[part] for part in kept if marks[part])]
        chosen = {name for name in names if any(mark in name for mark in wanted)}
        return chosen | ({first} if "stem" in kept else set())

    def trunk(self, staged: StagedModel, part: Network, grid: Grid | None = None) -> Network:
        graph, results = begin_trunk(staged, _without_copies(part))
        for port, value in zip(self.parts.dense["trunk"].outputs, results, strict=True):
            graph.add("Identity", value, output=port.name)
            graph.outputs.append(_sized(staged, port))
        return graph.pruned()

    def cpu_head(self, staged: StagedModel, head: str, part: Network, grid: Grid | None) -> Network:
        inputs = [_sized(staged, port) for port in part.inputs]
        return replace(part, inputs=inputs, outputs=[_sized(staged, port) for port in part.outputs])

    def gpu_heads(
        self, staged: StagedModel, head: str, part: Network, finish: Finish
    ) -> tuple[Network, None]:
        return self.cpu_head(staged, head, part, None), None


def _sized(staged: StagedModel, port: Port) -> Port:
    """Fix a port's free axes: the image's size too for a GPU, whose graphs take one size."""
    sizes = {"cells": staged.batch("mask")}
    for stride in ("", "4", "8", "16", "32") if staged.trunk.family != "cpu" else ():
        sizes |= dict.fromkeys(
            (f"height{stride}", f"width{stride}"), staged.side // int(stride or 1)
        )
    return replace(port, shape=tuple(sizes.get(str(size), size) for size in port.shape))


def _without_copies(network: Network) -> Network:
    """Merge the copies of a tower's weights, which quantising writes out for each level."""
    firsts: dict[object, str] = {}
    same = {
        name: firsts.setdefault((v.dtype, v.shape, hashlib.sha256(v.tobytes()).digest()), name)
        for name, v in network.constants.items()
        if v.ndim == 4
    }
    return network.renamed(same)

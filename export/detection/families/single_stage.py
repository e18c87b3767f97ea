"""YOLO and its kin, whose own ONNX graph is the trunk and gives finished boxes."""

from collections.abc import Sequence
from dataclasses import replace

from ....formats.model.folder import Model
from ....runtime.detection.stages import Array, StagedModel
from ....runtime.detection.workers import WindowWorkers
from ...graph.network import Network
from ...int8.calibration import Calibration, calibrate, quantisable_layers
from ..assemble import Grid, begin_trunk
from ..family import Family
from ..single_stage import SingleStage
from ..tracing import Parts

_DEPTHS = (0, 2, 3, 5, 8)  # of the last layers that stay in float, for each step of the ladder


class SingleStageFamily(Family):
    keeps_to_windows = "its graph gives finished boxes, not features"

    def trace(self, checkpoint: SingleStage) -> Parts:
        return Parts({"trunk": checkpoint.network})

    def whole(self, staged: StagedModel) -> Network:
        return self.parts.dense["trunk"]

    def window_macs(self, model: Model) -> float:
        return self.trunk_macs(model.tile)

    def calibrate(
        self, workers: WindowWorkers, images: Sequence[Array], batch: Array, fast: bool
    ) -> dict[str, Calibration]:
        return {"trunk": calibrate(self.parts.dense["trunk"], batch, fast)}

    def float_layers(self, stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
        """Its layers' names say nothing, so they go by how near they are to the output."""
        layers = quantisable_layers(calibration.network)
        behind = _layers_behind(calibration.network)
        last = {layer.name for layer in layers if behind[layer.output] < _DEPTHS[len(kept)]}
        return last | {layer.name for layer in layers[:1] if "stem and RPN" in kept}

    def trunk(self, staged: StagedModel, part: Network, grid: Grid | None = None) -> Network:
        graph, results = begin_trunk(staged, part)
        graph.add("Identity", *results, output="predictions")
        graph.outputs = [replace(part.outputs[0], name="predictions")]
        return graph.pruned()

    def stored(self, graph: Network, precision: str, pyramid_scale: float) -> Network:
        return graph


FAMILY = SingleStageFamily


def _layers_behind(network: Network) -> dict[str, int]:
    """For each tensor, the fewest convolutions between it and the output."""
    behind = {network.outputs[0].name: 0}
    for node in reversed(network.nodes):
        count = min(behind.get(name, len(network.nodes)) for name in node.outputs)
        for name in node.inputs:
            behind[name] = min(behind.get(name, len(network.nodes)), count + (node.op == "Conv"))
    return behind

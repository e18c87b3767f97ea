"""YOLO and its kin, whose own ONNX graph is the trunk and gives finished boxes."""

from dataclasses import replace

from ....formats.model.folder import Model
from ....runtime.detection.stages import StagedModel
from ...graph.network import Network
from ...int8.calibration import Calibration, quantisable_layers
from ..assemble import Grid, begin_trunk
from ..family import Family
from ..single_stage import SingleStage
from ..tracing import Parts

_DEPTHS = (0, 2, 3, 5, 8)  # of the last layers that stay in float, by the number of kept parts


class SingleStageFamily(Family):
    keeps_to_windows = "its graph gives finished boxes, not features"
    stores_pyramid = False

    def trace(self, checkpoint: SingleStage) -> Parts:
        return Parts({"trunk": checkpoint.network})

    def whole(self, staged: StagedModel) -> Network:
        return self.parts.dense["trunk"]

    def window_macs(self, model: Model) -> float:
        return self.trunk_macs(model.tile)

    def float_layers(self, stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
        """Choose layers by how near they are to the output, since their names say nothing."""
        layers = quantisable_layers(calibration.network)
        behind = _layers_behind(calibration.network)
        last = {layer.name for layer in layers if behind[layer.output] < _DEPTHS[len(kept)]}
        return last | {layer.name for layer in layers[:1] if "stem and RPN" in kept}

    def trunk(self, staged: StagedModel, part: Network, grid: Grid | None = None) -> Network:
        graph, results = begin_trunk(staged, part)
        for name, port, result in zip(staged.outputs("trunk"), part.outputs, results, strict=True):
            graph.add("Identity", result, output=name)
            graph.outputs.append(replace(port, name=name))
        return graph.pruned()


FAMILY = SingleStageFamily


def _layers_behind(network: Network) -> dict[str, int]:
    """Count, for each tensor, the fewest convolutions between it and the output."""
    behind = {port.name: 0 for port in network.outputs}
    for node in reversed(network.nodes):
        count = min(behind.get(name, len(network.nodes)) for name in node.outputs)
        for name in node.inputs:
            behind[name] = min(behind.get(name, len(network.nodes)), count + (node.op == "Conv"))
    return behind

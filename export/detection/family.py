"""How one family of detectors becomes graphs. Each module in `families` has a subclass."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from ...formats.model.detector import STRIDES, Rules, padded
from ...formats.model.folder import Model
from ...runtime.detection.stages import LEVELS, Array, StagedModel, window_side
from ...runtime.detection.streamed.trunk import view_side
from ...runtime.detection.workers import WindowWorkers
from ..graph.network import Network
from ..graph.operators import multiply_adds
from ..graph.probe import shapes
from ..int8.calibration import Calibration, calibrate, quantisable_layers
from ..targets.tensorrt import Finish, has_plugins
from .assemble import Grid, cpu_head, gpu_head, trunk_graph
from .calibration import calibrate_pooled_heads
from .gpu_pooling import grid_pooling, plugin_pooling
from .refining.calibration import calibrate_stages
from .refining.ports import for_cpu, for_gpu, products_in_half
from .tracing import TRACED_SIDE, Parts


class Family(ABC):
    """The base of the families. Its defaults suit heads that pool boxes from a trunk's pyramid."""

    float_order: ClassVar[tuple[str, ...]] = ("box heads", "mask head", "stem and RPN", "neck")
    """The parts that go back to float, one after another, until INT8 agrees with FP32."""
    keeps_to_windows: ClassVar[str | None] = None
    """Why it has no continuous mode, if it has none."""
    stores_pyramid: ClassVar[bool] = True
    """Whether its heads read a pyramid in the trunk's precision. If not, they stay in FP32."""
    shared_layers: ClassVar[str] = ""
    """Begins the names of the layers that share weights, and so are rounded to nearest."""

    def __init__(self, checkpoint: Any) -> None:
        """Trace `checkpoint`, which is a `DetectorCheckpoint` or a `SingleStage`."""
        self.parts = self.trace(checkpoint)
        self._poolings: dict[tuple[int, int], Network] = {}

    @staticmethod
    def with_detections(rules: Rules, count: int, source: Path) -> Rules:
        """Return rules under which a window can have `count` objects."""
        return replace(rules, detections=count)

    @abstractmethod
    def trace(self, checkpoint: Any) -> Parts:
        """Make the float networks from which every graph is assembled."""

    @abstractmethod
    def whole(self, staged: StagedModel) -> Network:
        """Make model.onnx, which goes from an image to objects on any runtime."""

    def window_macs(self, model: Model) -> float:
        """Count the trunk's multiply-adds for one window."""
        return self.trunk_macs(TRACED_SIDE) * (padded(window_side(model)) / TRACED_SIDE) ** 2

    def trunk_macs(self, height: int, width: int | None = None) -> int:
        trunk = self.parts.dense["trunk"]
        return multiply_adds(trunk, shapes(trunk, height, width or height))

    def calibrate(
        self, workers: WindowWorkers, images: Sequence[Array], batch: Array, quick: bool
    ) -> dict[str, Calibration]:
        """Calibrate each stage on prepared `images`, which `batch` holds as NCHW.

        `quick` measures ranges alone, so that weights are rounded to the nearest integer.
        """
        staged, dense = workers.staged, self.parts.dense
        trunk = calibrate(dense["trunk"], batch, quick=quick, nearest=self.shared_layers)
        if not self.stores_pyramid:
            return {"trunk": trunk}
        # The levels, and all that is pooled from them, share one range.
        lows, highs = zip(*(trunk.ranges[name] for name in LEVELS), strict=True)
        trunk.ranges.update(dict.fromkeys(LEVELS, (min(lows), max(highs))))
        whole = {head: dense[head] for head in self.parts.whole_stages}
        pooled = {head: dense[head] for head in staged.heads if head not in whole}
        return (
            {"trunk": trunk}
            | calibrate_stages(whole, workers.stages[0], staged, images)
            | calibrate_pooled_heads(pooled, workers, images, trunk.ranges[LEVELS[0]], quick)
        )

    def float_layers(self, stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
        """Name the layers of a stage that lie in the `kept` parts of `float_order`."""
        names = [layer.name for layer in quantisable_layers(calibration.network)]
        if stage != "trunk":
            return set(names if ("mask head" if stage == "mask" else "box heads") in kept else ())
        # A layer is named for its weight, and so for the modules around it.
        groups = {name: "stem and RPN" for name in names if "backbone" not in name}
        groups |= {name: "neck" for name in names if "neck" in name}
        groups[names[0]] = "stem and RPN"
        return {name for name, group in groups.items() if group in kept}

    def trunk(self, staged: StagedModel, part: Network, grid: Grid | None = None) -> Network:
        """Give the trunk, in any precision, its ports. `grid` is that of the CPU's INT8 pyramid."""
        return trunk_graph(staged, part, grid)

    def cpu_head(self, staged: StagedModel, head: str, part: Network, grid: Grid | None) -> Network:
        if head in self.parts.whole_stages:
            return for_cpu(part, grid)
        return cpu_head(staged, head, part, self.parts.mask_ending, grid)

    def gpu_heads(
        self, staged: StagedModel, head: str, part: Network, finish: Finish
    ) -> tuple[Network, Network | None]:
        """Make a head in operators that TensorRT-RTX has too, and with the plugin if it pools."""

        def around(pooling: Network) -> Network:
            if head not in self.parts.whole_stages:
                return gpu_head(staged, head, finish(part), self.parts.mask_ending, pooling)
            in_half = staged.trunk.precision == "fp16"
            return for_gpu(staged, head, products_in_half(part) if in_half else part, pooling)

        if not has_plugins(fused := around(plugin_pooling(staged, head))):
            return fused, None
        if (key := (staged.bins(head), staged.batch(head))) not in self._poolings:
            # The heads serve continuous mode too, where a window's edges are rounded outwards.
            largest_box = None if self.keeps_to_windows else view_side(staged.model, STRIDES[-1])
            self._poolings[key] = grid_pooling(staged, head, largest_box)
        return around(self._poolings[key]), fused

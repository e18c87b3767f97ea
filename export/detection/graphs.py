"""Adds a detector's stage graphs to a MODEL, and keeps parts in float until INT8 agrees."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...calib.int8.ranges import affine_uint8
from ...formats.errors import SwathError
from ...formats.model.detector import STRIDES
from ...formats.model.folder import Graph, Model
from ...runtime.backends import Choice
from ...runtime.detection.band.trunk import view_side
from ...runtime.detection.stages import LEVELS, StagedModel, detector_of
from ...runtime.detection.workers import open_workers
from ...runtime.selection.reference import as_written
from ..graph.network import Network
from ..int8.calibration import Calibration, quantisable_layers
from ..int8.float_layers import fewest_in_float
from ..int8.quantise import quantise
from ..steps.build import Build
from ..steps.parity import on_each_backend
from ..tensorrt.check import refusals
from ..tensorrt.half import to_half
from ..tensorrt.plugin_passes import PLUGIN_DOMAIN, use_plugins
from ..tensorrt.quantise import input_step, quantise_symmetric, symmetric_step, with_int8_input
from .agreement import agreement
from .assemble import Grid, cpu_head, gpu_head, trunk_graph
from .calibration import Sample
from .gpu_pooling import grid_pooling, plugin_pooling, with_stored_pyramid
from .refining.ports import for_cpu, for_gpu, products_in_half
from .tracing import Parts

log = logging.getLogger(__name__)

Calibrations = Mapping[str, Calibration]


class NotForTensorRTError(Exception):
    """A graph holds operators that TensorRT lacks."""


@dataclass(frozen=True)
class GpuTrunk:
    """What one of TensorRT's trunks was made from, so that a streamed one can be made alike."""

    graph: Graph
    part: Network
    finish: Callable[[Network], Network]
    step: float | None
    """The scale of its input, if that is int8."""
    pyramid_step: float


class Graphs:
    ladder = ("box heads", "mask head", "stem and RPN", "neck")
    """What goes back to float, one step after another, until INT8 agrees with FP32."""

    def __init__(self, build: Build, parts: Parts, sample: Sample | None, budget: float) -> None:
        self._build, self._parts, self.sample, self._budget = build, parts, sample, budget
        self._poolings: dict[int, Network] = {}
        self.gpu_trunks: dict[str, GpuTrunk] = {}
        """By precision, for those that the MODEL holds."""
        self._rungs = [list(self.ladder[:steps]) for steps in range(len(self.ladder) + 1)]

    def _float_layers(self, stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
        return _float_layers(stage, calibration, kept)

    def _add(self, trunk: Graph, stage: str, network: Network) -> Graph:
        suffix = {"cpu": "", "tensorrt": ".tensorrt", "tensorrt-plugins": ".plugins"}[trunk.family]
        graph = trunk if stage == "trunk" else Graph("", "tiles", trunk.precision, trunk.family)
        graph = replace(graph, file=f"{stage}.{trunk.precision}{suffix}.onnx", stage=stage)
        self._build.add(graph, network)
        return graph

    def add_cpu(
        self, trunk: Graph, dense: Mapping[str, Network], grid: Grid | None = None
    ) -> StagedModel:
        self._build.remove(trunk.precision, "cpu")
        staged, ending = StagedModel(self._build.model, trunk), self._parts.mask_ending
        trunk = self._add(trunk, "trunk", trunk_graph(staged, dense["trunk"], grid))
        for head in staged.detector.heads:
            if staged.refines(head):
                self._add(trunk, head, for_cpu(dense[head], grid))
            else:
                self._add(trunk, head, cpu_head(staged, head, dense[head], ending, grid))
        return StagedModel(self._build.model, trunk)

    def add_gpu(
        self,
        trunk: Graph,
        dense: Mapping[str, Network],
        finish: Callable[[Network], Network] = lambda network: network,
        step: float | None = None,
        pyramid_step: float = 1,
    ) -> StagedModel:
        """Both forms: in standard operators that TensorRT-RTX has too, and with the plugins."""
        self._remove_gpu(trunk.precision)
        staged, ending = StagedModel(self._build.model, trunk), self._parts.mask_ending
        fused = replace(trunk, family="tensorrt-plugins")

        def stored(graph: Network) -> Network:
            return (
                with_stored_pyramid(graph, trunk.precision, pyramid_step)
                if staged.levels
                else graph
            )

        def whole_trunk(part: Network) -> Network:
            graph = stored(trunk_graph(staged, finish(part)))
            return with_int8_input(graph, step) if step else graph

        def whole_head(head: str, pooling: Network) -> Network:
            if staged.refines(head):
                part = products_in_half(dense[head]) if trunk.precision == "fp16" else dense[head]
                return stored(for_gpu(staged, head, part, pooling))
            return stored(gpu_head(staged, head, finish(dense[head]), ending, pooling))

        networks = {}
        for head in staged.detector.heads:
            with_plugin = whole_head(head, plugin_pooling(staged, head))
            self._add(fused, head, with_plugin)
            if not any(node.domain == PLUGIN_DOMAIN for node in with_plugin.nodes):
                networks[head] = with_plugin
                continue
            if (key := staged.bins(head) * 10_000 + staged.batch(head)) not in self._poolings:
                self._poolings[key] = grid_pooling(staged, head, self._largest_box())
            networks[head] = whole_head(head, self._poolings[key])
        staged = self._add_both_forms(trunk, dense["trunk"], whole_trunk, networks)
        made = GpuTrunk(staged.trunk, dense["trunk"], finish, step, pyramid_step)
        self.gpu_trunks[trunk.precision] = made
        return staged

    def _largest_box(self) -> int | None:
        """The heads serve continuous mode too, where a window's edges are rounded outwards."""
        model = self._build.model
        return None if detector_of(model).rules.queries else view_side(model, STRIDES[-1])

    def _add_both_forms(
        self,
        trunk: Graph,
        part: Network,
        whole_trunk: Callable[[Network], Network],
        heads: Mapping[str, Network],
    ) -> StagedModel:
        """Of the trunk; `heads` are those without plugins."""
        networks, fused = (
            {"trunk": whole_trunk(part), **heads},
            replace(trunk, family="tensorrt-plugins"),
        )
        if faults := [fault for each in networks.values() for fault in refusals(each, rtx=True)]:
            raise NotForTensorRTError(f"TensorRT would refuse {'; '.join(faults[:3])}")
        trunk, *_ = [self._add(trunk, stage, network) for stage, network in networks.items()]
        gated = use_plugins(part)
        if any(node.domain == PLUGIN_DOMAIN for node in gated.nodes):
            self._add(fused, "trunk", whole_trunk(gated))
        else:
            self._build.add(replace(trunk, family=fused.family))
        return StagedModel(self._build.model, trunk)

    def _as_written(self, staged: StagedModel) -> float:
        assert self.sample
        return _agreement(self.sample, staged.model, as_written(staged.trunk))

    def add_quantised(self, calibrations: Calibrations, kept: list[str]) -> StagedModel:
        """The CPU's INT8 graphs, with the `kept` parts of the ladder in float."""
        detector, grid = detector_of(self._build.model), None
        if len(calibrations) > 1:  # The heads read the pyramid in INT8.
            grid = affine_uint8(*calibrations["trunk"].ranges[LEVELS[0]])
            self._build.update(detector=replace(detector, zero_point=grid[1]))
        done = {s: quantise(c, self._float_layers(s, c, kept)) for s, c in calibrations.items()}
        source = done["trunk"]
        scale = tuple(map(float, source.input_scale))
        dtype, zero = source.network.inputs[0].dtype, source.input_zero_point
        trunk = Graph("", "tiles", "int8", "cpu", dtype, scale, zero)
        return self.add_cpu(trunk, {stage: each.network for stage, each in done.items()}, grid)

    def add_cpu_int8(self, calibrations: Calibrations, subject: object) -> dict[str, object]:
        def measure(kept: list[str]) -> Iterator[tuple[str, float]]:
            staged = self.add_quantised(calibrations, kept)
            assert self.sample
            on_backend = partial(_agreement, self.sample)
            yield from on_each_backend(staged.model, "tiles", "int8", on_backend).items()

        best = fewest_in_float(self._rungs, measure, self._budget)
        if best.worst >= self._budget:
            return {"agreement": best.agreement, "float_parts": best.in_float}
        fix = "Give --calib more data, lower --min-agreement, or use --precision fp32."
        raise SwathError(subject, self._shortfall("INT8", best.worst), fix)

    def add_gpu_int8(self, calibrations: Calibrations) -> dict[str, object]:

        def measure(kept: list[str]) -> Iterator[tuple[str, float]]:
            dense = {
                s: quantise_symmetric(c, self._float_layers(s, c, kept))
                for s, c in calibrations.items()
            }
            step = input_step(dense["trunk"])
            scale = tuple(map(float, calibrations["trunk"].band_scale * np.float32(step or 1)))
            trunk = Graph("", "tiles", "int8", "tensorrt", "int8" if step else "float32", scale)
            pyramid_step = symmetric_step(calibrations["trunk"], LEVELS) if len(dense) > 1 else 1
            staged = self.add_gpu(trunk, dense, step=step, pyramid_step=pyramid_step)
            yield "tensorrt", self._as_written(staged)

        best = fewest_in_float(self._rungs, measure, self._budget)
        if best.worst >= self._budget:
            return {"agreement": best.worst, "float_parts": best.in_float}
        return self._refused("int8", best.worst)

    def add_gpu_fp16(self) -> dict[str, object]:
        staged = self.add_gpu(Graph("", "tiles", "fp16", "tensorrt"), self._parts.dense, to_half)
        if self.sample is None:
            return {}
        measured = self._as_written(staged)
        if measured < self._budget:
            return self._refused("fp16", measured)
        return {"agreement": measured}

    def _remove_gpu(self, precision: str) -> None:
        self._build.remove(precision, "tensorrt")
        self.gpu_trunks.pop(precision, None)

    def _shortfall(self, what: str, share: float) -> str:
        budget = f"under the budget of {self._budget:.1%}"
        return f"{what} agrees with FP32 on {share:.1%} of objects, {budget}"

    def _refused(self, precision: str, share: float) -> dict[str, object]:
        self._remove_gpu(precision)
        reason = self._shortfall("it", share)
        log.warning("The MODEL has no %s graph for TensorRT: %s", precision.upper(), reason)
        return {"refused": reason}


def _agreement(sample: Sample, model: Model, choice: Choice) -> float:
    with closing(open_workers(model, choice)) as workers:
        windows = [workers.encoding.apply(window) for window in sample.held_out]
        return agreement(workers.map(workers.detect_window, windows), sample.expected)[0]


def _float_layers(stage: str, calibration: Calibration, kept: list[str]) -> set[str]:
    layers = quantisable_layers(calibration.network)
    if stage != "trunk":
        stays = ("mask head" if stage == "mask" else "box heads") in kept
        return {layer.name for layer in layers if stays}
    if len(calibration.network.outputs) == 1:  # a single stage, whose layers' names say nothing
        behind = _layers_behind(calibration.network)
        depth = (0, 2, 3, 5, 8)[len(kept)]
        return {x.name for x in layers if behind[x.output] < depth or (kept[2:] and x is layers[0])}
    # A layer is named for its weight, and so for the modules around it.
    groups = {layer.name: "stem and RPN" for layer in layers if "backbone" not in layer.name}
    groups |= {layer.name: "neck" for layer in layers if "neck" in layer.name}
    groups[layers[0].name] = "stem and RPN"
    return {name for name, group in groups.items() if group in kept}


def _layers_behind(network: Network) -> dict[str, int]:
    """For each tensor, the fewest convolutions between it and the output."""
    behind = {network.outputs[0].name: 0}
    for node in reversed(network.nodes):
        count = min(behind.get(name, len(network.nodes)) for name in node.outputs)
        for name in node.inputs:
            behind[name] = min(behind.get(name, len(network.nodes)), count + (node.op == "Conv"))
    return behind

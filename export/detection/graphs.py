"""Adds a detector's stage graphs to a MODEL, in one precision for one target at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ...calib.int8.ranges import affine_uint8
from ...formats.model.folder import Graph
from ...runtime.detection.families import staged_model
from ...runtime.detection.stages import LEVELS, StagedModel, detector_of
from ..graph.network import Network
from ..int8.calibration import Calibration
from ..int8.quantise import quantise
from ..steps.build import Build
from ..targets.tensorrt import Finish, add_plugin_form, check_legal, plugin_twin
from ..tensorrt.quantise import (
    input_scale,
    quantise_symmetric,
    symmetric_scale,
    with_input,
    with_int8_input,
)
from .assemble import Grid
from .family import Family
from .gpu_pooling import with_stored_pyramid

Calibrations = Mapping[str, Calibration]


@dataclass(frozen=True)
class GpuForm:
    """What one precision's graphs for TensorRT are made from. A streamed trunk is made alike."""

    trunk: Graph
    dense: Mapping[str, Network]
    finish: Finish = lambda network: network
    input_scale: float | None = None
    """That of the trunk's input, if it is int8."""
    pyramid_scale: float = 1


def trunk_of(precision: str, family: str) -> Graph:
    return _stage_of(Graph("", "tiles", precision, family), "trunk")


def _stage_of(trunk: Graph, stage: str) -> Graph:
    file = f"{stage}.{trunk.precision}{'.tensorrt' * trunk.for_gpu}.onnx"
    graph = trunk if stage == "trunk" else Graph("", "tiles", trunk.precision, trunk.family)
    return replace(graph, file=file, stage=stage)


def add_cpu(
    build: Build,
    family: Family,
    trunk: Graph,
    parts: Mapping[str, Network],
    grid: Grid | None = None,
) -> StagedModel:
    """Write the CPU's stages. A stage that `parts` lacks stays in float."""
    build.remove(trunk.precision, "cpu")
    staged = staged_model(build.model, trunk)
    dense = {**family.parts.dense, **parts}
    build.add(trunk, family.trunk(staged, dense["trunk"], grid))
    for head in staged.heads:
        build.add(_stage_of(trunk, head), family.cpu_head(staged, head, dense[head], grid))
    return staged_model(build.model, trunk)


def add_cpu_int8(build: Build, family: Family, calibrations: Calibrations, kept: list[str]) -> None:
    """Write the CPU's INT8 stages, with the `kept` parts of `Family.float_order` in float."""
    grid = None
    if len(calibrations) > 1:  # The heads read the pyramid in INT8.
        grid = affine_uint8(*calibrations["trunk"].ranges[LEVELS[0]])
        build.update(detector=replace(detector_of(build.model), zero_point=grid[1]))
    done = {
        stage: quantise(each, family.float_layers(stage, each, kept))
        for stage, each in calibrations.items()
    }
    trunk = done["trunk"].with_input(trunk_of("int8", "cpu"))
    add_cpu(build, family, trunk, {stage: each.network for stage, each in done.items()}, grid)


def gpu_int8_form(family: Family, calibrations: Calibrations, kept: list[str]) -> GpuForm:
    dense = {
        stage: quantise_symmetric(each, family.float_layers(stage, each, kept))
        for stage, each in calibrations.items()
    }
    scale = input_scale(dense["trunk"])
    trunk = with_input(trunk_of("int8", "tensorrt"), calibrations["trunk"], scale)
    pyramid_scale = symmetric_scale(calibrations["trunk"], LEVELS) if len(dense) > 1 else 1
    return GpuForm(
        trunk, family.parts.dense | dense, input_scale=scale, pyramid_scale=pyramid_scale
    )


def add_gpu(build: Build, family: Family, form: GpuForm) -> None:
    """Write TensorRT's stages, without the plugins and with them. Raises UnfitError."""
    trunk = form.trunk
    build.remove(trunk.precision, "tensorrt")
    staged = staged_model(build.model, trunk)

    def stored(graph: Network) -> Network:
        if not family.stores_pyramid:
            return graph
        return with_stored_pyramid(graph, trunk.precision, form.pyramid_scale)

    def whole_trunk(part: Network) -> Network:
        return with_int8_input(stored(family.trunk(staged, form.finish(part))), form.input_scale)

    def add(graph: Graph, network: Network) -> None:
        check_legal(network, rtx=True)
        build.add(graph, network)

    # Every stage is listed in both forms. One in which the plugins replace nothing has one file.
    add(trunk, whole_trunk(form.dense["trunk"]))
    if not add_plugin_form(build, trunk, form.dense["trunk"], whole_trunk):
        build.add(replace(plugin_twin(trunk), file=trunk.file))
    for head in staged.heads:
        graph = _stage_of(trunk, head)
        plain, fused = family.gpu_heads(staged, head, form.dense[head], form.finish)
        add(graph, stored(plain))
        if fused:
            build.add(plugin_twin(graph), stored(fused))
        else:
            build.add(replace(plugin_twin(graph), file=graph.file))

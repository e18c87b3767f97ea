"""Gives a detector its continuous mode: the trunk as a streamed graph, and as a native plan."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import onnx

from ....cpp_ext.engine.schedule import Schedule
from ....formats.model.detector import MULTIPLE, STRIDES
from ....formats.model.folder import STREAMED_TRUNK, Continuous, GateWindow, Graph, Model
from ....formats.model.native_plan import NativePlan
from ....runtime.detection.families import staged_model
from ....runtime.detection.pieces import Rect
from ....runtime.detection.stages import LEVELS, Array, StagedModel
from ....runtime.detection.streamed.features import FeatureBuffer
from ....runtime.detection.streamed.trunk import Trunk, geometry_of
from ....runtime.inference.continuous import round_up
from ....runtime.planning.checks.reference import as_written
from ...graph.network import TO_NCHW, TO_NHWC, Network
from ...graph.operators import GLOBAL_POOLS
from ...graph.probe import open_probe
from ...native.lowering import native_plan
from ...steps.build import Build, why_not_streamed
from ...streaming.compiler import Streamed, compile_streaming
from ...streaming.gates import window_gates
from ...streaming.norms import has_norms
from ...streaming.state import NotStreamableError
from ...targets.native import add_native_plan
from .heads import add_head_plans

_SIDE = 2 * STRIDES[-1]  # at which shapes are taken
_TOLERANCE = 1e-3  # of each map's range
# On average, where values are rounded: a tie that tips in one layer moves many in the next.
_ROUNDED_TOLERANCE = 0.02
# A very deep trunk's rounding is noisier than that. Rows that are out of step give nearly 0.1.
_NOISY_TOLERANCE = 0.05
_MIN_CELLS = 8  # across a gate's window, unless the strides make them larger


def add_streamed_trunk(build: Build, trunks: list[Graph]) -> None:
    """Add a streamed form of each of the CPU's `trunks`. After a failure it runs in windows."""
    try:
        for trunk in trunks:
            _add_precision(build, staged_model(build.model, trunk))
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        build.drop_streaming(why_not_streamed(error))


def _add_precision(build: Build, staged: StagedModel) -> None:
    network = _channels_first(Network.from_onnx(onnx.load(staged.path("trunk"))))
    window = _gate_window(network, staged.side)
    windowed, streamed = stream(network, window)
    geometry = Continuous(streamed.delay, streamed.multiple, streamed.history, window)
    if build.model.continuous not in (None, geometry):
        raise NotStreamableError(None, "its precisions differ in their look-ahead")
    build.update(continuous=geometry)
    graph = replace(staged.trunk, mode="continuous", stage=STREAMED_TRUNK)
    graph = replace(graph, file=f"{STREAMED_TRUNK}.{graph.precision}.onnx")
    build.add(graph, with_flight_ports(streamed.network, len(network.outputs)))
    if graph.precision == "fp32":
        check_strips(build.model, graph, windowed)
    else:
        _add_plans(build, staged, graph, network)


def stream(
    trunk: Network, window: GateWindow | None, integer_state: bool = True
) -> tuple[Network, Streamed]:
    """Return the trunk with its gates pooling over `window`, and that compiled for strips."""
    windowed = window_gates(trunk, window, _SIDE)
    return windowed, compile_streaming(windowed, _SIDE, integer_state, maps=True)


def _channels_first(trunk: Network) -> Network:
    """Return the trunk without the transposes at its ports."""
    source = trunk.inputs[0]
    producers = trunk.producers()
    first, *others = trunk.consumers()[source.name]
    if others or len(trunk.inputs) > 1 or first.attrs.get("perm") != TO_NCHW:
        raise NotStreamableError(None, "its trunk takes more than an image")
    network = trunk.extended()
    network.nodes.remove(first)
    network.inputs = [replace(source, name=first.output, shape=(1, source.shape[3], "y", "x"))]
    for index, port in enumerate(trunk.outputs):
        last = producers[port.name]
        if last.attrs.get("perm") != TO_NHWC:
            raise NotStreamableError(None, f"its trunk's {port.name} is not a map of features")
        shape = 1, port.shape[3], *port.shape[1:3]
        network.outputs[index] = replace(port, name=last.inputs[0], shape=shape)
    return network.pruned()


def with_flight_ports(streamed: Network, maps: int, channels_first: int = 0) -> Network:
    """Make the lines and the maps channels last, but for the first `channels_first` maps."""
    source = streamed.inputs[0]
    graph = streamed.blank()
    graph.add("Transpose", "lines", output=source.name, perm=TO_NCHW)
    graph.nodes += streamed.nodes
    graph.inputs[0] = replace(source, name="lines", shape=(1, "lines", "samples", source.shape[1]))
    for index, port in enumerate(streamed.outputs[:maps]):
        name, channels, size = f"map{index}", port.shape[1], (f"rows{index}", f"columns{index}")
        if index < channels_first:
            graph.add("Identity", port.name, output=name)
            graph.outputs[index] = replace(port, name=name, shape=(1, channels, *size))
        else:
            graph.add("Transpose", port.name, output=name, perm=TO_NHWC)
            graph.outputs[index] = replace(port, name=name, shape=(1, *size, channels))
    return graph


def _gate_window(network: Network, side: int) -> GateWindow | None:
    """Choose a gate window of about `side` pixels, over which the gates were trained to pool."""
    if has_norms(network):
        raise NotStreamableError(None, "its trunk has norms over the whole window")
    if not any(node.op in GLOBAL_POOLS.values() for node in network.nodes):
        return None
    cell = STRIDES[-1] if side >= _MIN_CELLS * STRIDES[-1] else MULTIPLE
    return GateWindow(cell, reach=side // cell // 2)


def check_strips(
    model: Model, graph: Graph, whole: Network, input_scale: float = 1, pyramid_scale: float = 1
) -> None:
    """Raise NotStreamableError unless strips give the whole image's maps, at an untried size.

    The scales are those of the graph's input and pyramid, where those are integers.
    """
    samples = geometry_of(model).multiple
    lines = round_up(_SIDE + 1, samples)
    spread = 1 if graph.input_dtype == "float32" else 20
    image = np.random.default_rng(0).normal(0, spread, (lines, samples, model.bands))
    image = image.astype(graph.input_dtype)
    with closing(FeatureBuffer(model, graph, Trunk(model, as_written(graph), 1))) as features:
        features.start(samples, 1)
        features.add(image)
        features.end()
        maps = features.view(Rect(0, 0, samples, lines)).maps()
    batch = np.ascontiguousarray(image.transpose(2, 0, 1)[None] * np.float32(input_scale))
    probe = open_probe(whole)
    wanted = nudged = probe(batch)
    if graph.input_dtype == "int8":
        # One step in one band hardly changes the scene, but it makes every layer round afresh.
        nudged = probe(
            batch + np.float32(input_scale) * (np.arange(model.bands) == 0)[:, None, None]
        )
    for index, (port, got) in enumerate(zip(whole.outputs, maps, strict=True)):
        values = wanted[port.name].transpose(TO_NHWC)
        if graph.for_gpu and index < len(LEVELS):  # in a square that is as tall as a window
            got = got.transpose(TO_NHWC)[:, : values.shape[1], : values.shape[2]]
            values = values[:, : got.shape[1]] / pyramid_scale
            values = values.round().clip(-128, 127) if got.dtype == np.int8 else values
        if graph.precision == "fp32":
            error = _gaps(got, values).max()
            tolerance = _TOLERANCE
        else:
            noise = _gaps(nudged[port.name], wanted[port.name]).mean()
            error = _gaps(got, values).mean()
            tolerance = rounded_tolerance(noise)
        if not error <= tolerance:
            raise NotStreamableError(
                None, f"strips differ from the whole image by {error:.2g} of the range"
            )


def rounded_tolerance(noise: float) -> float:
    """Return the mean gap allowed in a map that rounding alone moves by `noise` of its range."""
    return min(max(_ROUNDED_TOLERANCE, 2 * noise), _NOISY_TOLERANCE)


def _gaps(got: Array, wanted: Array) -> Array:
    """Return the absolute differences, as shares of the range of what is wanted."""
    gaps: Array = np.abs(got - wanted) / max(np.ptp(wanted), 1e-12)
    return gaps


def _add_plans(build: Build, staged: StagedModel, graph: Graph, network: Network) -> None:
    geometry = geometry_of(build.model)

    def lower() -> NativePlan:
        plan = native_plan(network, maps=True)
        schedule = Schedule(plan, geometry.gate_window or GateWindow(_SIDE, 0), geometry.delay)
        schedule.check(geometry.multiple, geometry.multiple)
        return plan

    if add_native_plan(build, lower, f"{STREAMED_TRUNK}.int8.npz", [graph]):
        add_head_plans(build, staged)

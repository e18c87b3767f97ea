"""A segmentation network's graphs for TensorRT."""

from collections.abc import Iterator

import numpy as np

from ...formats.model.folder import Graph
from ...formats.model.report import PrecisionReport
from ...formats.normalisation import Floats
from ..graph.network import Network
from ..graph.probe import logits, noise, open_probe
from ..int8.agreement import weighted_error
from ..int8.calibration import Calibration
from ..int8.float_layers import most_sensitive_first
from ..steps.build import Build
from ..steps.guard import Int8Form
from ..steps.task import UnfitError
from ..targets.tensorrt import Finish, add_plugin_form, check_legal
from ..tensorrt.half import LARGEST, to_half
from ..tensorrt.quantise import (
    input_scale,
    quantise_symmetric,
    tensor_core_layers,
    with_input,
    with_int8_input,
)
from ..tensorrt.state import with_int8_state
from .comparison import network_input
from .guard import PixelGuard

_HEADROOM = 4  # a flight may be brighter than the data seen here
_FP16_TILES = 4  # its error is small and even, so a few tiles show it


def _noise(build: Build) -> Floats:
    """Return one tile of stored values that normalise to between 0 and 1."""
    model = build.model
    gain, offset = model.normalisation.affine(model.bands)
    return (noise(1, model.tile, model.tile, model.bands) - offset) / gain


def add_fp32(build: Build, with_plugins: bool) -> None:
    """Check the FP32 graphs that every backend runs, which serve TensorRT too."""
    for mode, network in build.forms(build.network):
        check_legal(network)
        if with_plugins:
            add_plugin_form(build, _graph(mode, "fp32"), network, lambda fused: fused)


def fp16_guard(build: Build, on_data: PixelGuard | None) -> PixelGuard:
    """Take a few tiles from the guard `on_data`, or else noise, which is held to no budget."""
    images = on_data.most_varied(_FP16_TILES) if on_data else _noise(build)
    return PixelGuard.of(build, images, images[:0], on_data.budget if on_data else 0)


def add_fp16(build: Build, calibration: Calibration | None, images: Floats) -> None:
    peaks = dict(_peaks(build, calibration, images))
    name = max(peaks, key=peaks.__getitem__)
    if not peaks[name] * _HEADROOM <= LARGEST:
        raise UnfitError(
            f"{name!r} reaches {peaks[name]:.3g}, too near FP16's limit of {LARGEST:g}"
        )
    for mode, network in build.forms(build.network):
        _add(build, _graph(mode, "fp16"), network, to_half)


def _peaks(
    build: Build, calibration: Calibration | None, images: Floats
) -> Iterator[tuple[str, float]]:
    """Yield the largest magnitude in each weight and activation."""
    network = build.network
    weights = (name for node in network.nodes if node.op == "Conv" for name in node.inputs[1:])
    values = {name: network.constants[name] for name in weights if name in network.constants}
    if calibration:
        values |= {name: np.array(bounds) for name, bounds in calibration.ranges.items()}
    else:
        values |= open_probe(network, list(network.producers()))(network_input(build.model, images))
    for name, value in values.items():
        if value.dtype.kind == "f":
            yield name, float(np.abs(value).max(initial=0))


def int8_form(build: Build, calibration: Calibration, guard: PixelGuard) -> Int8Form:
    """Return the symmetric INT8 form. Being coarser, it begins with the CPU's float layers."""
    inputs, tile = (
        network_input(build.model, images) / calibration.band_scale[:, None, None]
        for images in (guard.images, guard.most_varied(1))
    )
    headroom = guard.headroom(calibration, lambda tried: logits(quantise_symmetric(tried), inputs))
    calibration = calibration.widened(headroom)
    error = weighted_error(
        lambda in_float: logits(quantise_symmetric(calibration, in_float), tile),
        exact=logits(calibration.network, tile),
    )

    def write(in_float: list[str]) -> None:
        build.remove("int8", "tensorrt")
        quantised = quantise_symmetric(calibration, in_float)
        scale = input_scale(quantised)
        for mode, network in build.forms(quantised, integer_state=False):
            graph = with_input(_graph(mode, "int8"), calibration, scale)
            _add(build, graph, with_int8_input(network, scale), with_int8_state)

    on_cpu = build.model.report.int8
    layers = sorted(layer.name for layer in tensor_core_layers(calibration.network))
    return Int8Form(
        write=write,
        choices=most_sensitive_first(layers, (on_cpu and on_cpu.float_layers) or [], error),
        report=lambda in_float: PrecisionReport(float_layers=in_float, headroom=headroom),
    )


def _graph(mode: str, precision: str) -> Graph:
    return Graph(f"{mode}.{precision}.tensorrt.onnx", mode, precision, "tensorrt")


def _add(build: Build, graph: Graph, network: Network, finish: Finish) -> None:
    finished = finish(network)
    check_legal(finished)
    build.add(graph, finished)
    add_plugin_form(build, graph, network, finish)

"""A segmentation network's INT8 graphs for the CPU, and which layers to put back into float."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ...calib.int8.tiles import CalibrationData
from ...formats.model.folder import Graph
from ...formats.model.report import PrecisionReport
from ...formats.normalisation import Floats
from ..graph.probe import logits
from ..int8.agreement import weighted_error
from ..int8.calibration import Calibration, quantisable_layers
from ..int8.float_layers import most_sensitive_first
from ..int8.quantise import quantise
from ..native.lowering import plan_for
from ..steps.build import Build
from ..steps.guard import Int8Form
from ..targets.native import add_native_plan
from .comparison import network_input
from .guard import PixelGuard

_RANKING_TILES = 4


def add_int8_graphs(build: Build, calibration: Calibration, float_layers: list[str]) -> None:
    quantised = quantise(calibration, float_layers)
    build.remove("int8")
    graph = quantised.with_input(Graph("", "", "int8", "cpu"))
    added = []
    for mode, network in build.forms(quantised.network):
        added.append(replace(graph, file=f"{mode}.int8.onnx", mode=mode))
        build.add(added[-1], network)
    lower = partial(plan_for, quantised.network, build.model)
    add_native_plan(build, lower, "native.int8.npz", added)


def cpu_int8_form(
    build: Build, calibration: Calibration, data: CalibrationData, guard: PixelGuard
) -> Int8Form:
    inputs = network_input(build.model, guard.images)

    def run(tried: Calibration, tiles: Floats = inputs, in_float: Collection[str] = ()) -> Floats:
        quantised = quantise(tried, in_float)
        return logits(quantised.network, quantised.encode(tiles))

    headroom = guard.headroom(calibration, run)
    calibration = calibration.widened(headroom)
    layers = [layer.name for layer in quantisable_layers(calibration.network)]
    tiles = network_input(build.model, guard.most_varied(_RANKING_TILES))
    exact = logits(calibration.network, tiles / calibration.band_scale[:, None, None])
    error = weighted_error(lambda in_float: run(calibration, tiles, in_float), exact)

    report = PrecisionReport(
        headroom=headroom, calibration_tiles=len(data.fit), held_out_tiles=len(data.held_out)
    )
    return Int8Form(
        write=partial(add_int8_graphs, build, calibration),
        choices=most_sensitive_first(layers, [], error) if layers else (),
        report=lambda in_float: replace(report, float_layers=in_float),
    )

"""A segmentation network's INT8 graphs for the CPU, and which layers to put back into float."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ...calib.int8.tiles import CalibrationData
from ...formats.model.folder import Graph
from ...formats.model.report import PrecisionReport
from ...formats.normalisation import Floats
from ..graph.probe import logits
from ..int8.agreement import weighted_error
from ..int8.calibration import Calibration, quantisable_layers
from ..int8.float_layers import most_sensitive_first
from ..int8.preprocessing import spectral_steps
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

    def run(tried: Calibration) -> Floats:
        quantised = quantise(tried)
        return logits(quantised.network, quantised.encode(inputs))

    headroom = guard.headroom(calibration, run)
    calibration = calibration.widened(headroom)
    layers = [layer.name for layer in quantisable_layers(calibration.network)]
    steps = spectral_steps(calibration.network)
    tiles = network_input(build.model, guard.most_varied(_RANKING_TILES))
    streams = build.model.default_mode == "continuous"
    if streams:  # Layers are ranked in the mode that will fly, where each tile has neighbours.
        quarters = np.resize(tiles, (2, 2, *tiles.shape[1:]))
        tiles = np.block([list(row) for row in quarters])[None]
    form = build.windowed if streams else lambda network: network
    exact = logits(form(calibration.network), tiles / calibration.band_scale[:, None, None])

    def ranked(in_float: Collection[str]) -> Floats:
        quantised = quantise(calibration, in_float)
        return logits(form(quantised.network), quantised.encode(tiles))

    error = weighted_error(ranked, exact)
    report = PrecisionReport(
        headroom=headroom,
        calibration_tiles=len(data.fit),
        held_out_tiles=len(data.held_out),
        flown_pixels=sum(each[..., 0].size for each in guard.stretches),
    )
    return Int8Form(
        write=partial(add_int8_graphs, build, calibration),
        choices=most_sensitive_first(layers, steps, error) if layers else (),
        report=lambda in_float: replace(report, float_layers=in_float),
    )

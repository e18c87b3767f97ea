"""A network with several outputs of different strides, streamed by the engine."""

from dataclasses import replace

import numpy as np
import pytest
from engine_cases import pixels
from graphs import Builder

from swath.cpp_ext.engine import Engine, instruction_sets
from swath.export.graph.probe import open_probe
from swath.export.graph.simplify import simplify
from swath.export.int8.calibration import calibrate
from swath.export.int8.quantise import quantise
from swath.export.native.lowering import native_plan
from swath.export.streaming.compiler import compile_streaming
from swath.formats.model.native_plan import load_plan, save_plan

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")


def pyramid():
    """Its first output is read by later layers, and its last is ready before the second."""
    b = Builder(5)
    fine = b.op("Relu", b.conv("x", 20, 3, 2))
    coarse = b.conv(b.op("Relu", b.conv(fine, 16, 3, 2)), 7, 5)
    early, network = b.conv(fine, 16, 1), b.net
    port = replace(network.inputs[0], shape=(1, "c", "y", "x"))
    network.outputs = [replace(port, name=name) for name in (fine, coarse, early)]
    tiles = np.random.default_rng(0).normal(size=(2, 5, 16, 16)).astype(np.float32)
    return quantise(calibrate(simplify(network, 16), tiles, quick=True)).network


def test_every_map_is_the_graphs_at_one_width_after_another(tmp_path):
    network = pyramid()
    save_plan(native_plan(network, maps=True), tmp_path / "plan.npz")
    plan, delay = load_plan(tmp_path / "plan.npz"), compile_streaming(network, 16, maps=True).delay
    with pytest.raises(ValueError, match="delay of 4"):
        Engine(plan, 8, 16, 1, delay=4)
    engine = Engine(plan, 8, 16, 2, delay=delay)
    for lines, samples in (28, 16), (12, 52):
        image = pixels(samples, 48, samples, 5)
        wanted = open_probe(network)(np.moveaxis(image[None, :lines], -1, 1))
        engine.reset(samples)
        steps = [engine.advance(image[y : y + 8], max(lines - y, 0)) for y in range(0, 48, 8)]
        for port, stride, rows in zip(
            network.outputs, (2, 4, 2), zip(*steps, strict=True), strict=True
        ):
            got = np.concatenate(rows)[delay // stride : (delay + lines) // stride]
            values = np.moveaxis(wanted[port.name][0], 0, -1)
            error = np.abs(got - values) / np.ptp(values)
            assert np.median(error) < 1e-5 and error.max() < 0.03

"""Continuous INT8 graphs keep their rows as int8, and give the same logits for it."""

import math

import numpy as np
import onnx
import pytest
from build_log import input_shapes

from swath.export.graph.network import Network, Port
from swath.export.graph.ports import flight_graph
from swath.export.int8.calibration import calibrate
from swath.export.streaming.compiler import compile_streaming
from swath.export.tensorrt.check import refusals
from swath.export.tensorrt.quantise import quantise_symmetric
from swath.export.tensorrt.state import with_int8_state
from swath.formats.model.folder import open_model
from swath.runtime.backends.tensorrt.reference import open_reference


def _streamed(float_layers):
    """Two convolutions about a padded maximum, with a skip that waits for them."""
    ports = [[Port(name, "float32", (1, 4, "lines", "samples"))] for name in "xy"]
    net, random = Network([], {}, *ports).blank(), np.random.default_rng(0)
    window = {"kernel_shape": [3, 3], "pads": [1] * 4, "strides": [1, 1]}

    def conv(x, output, depth=4):
        weight = net.constant(random.normal(size=(4, depth, 3, 3)), "f4")
        return net.add("Conv", x, weight, output=output, **window)

    inner = conv(net.add("MaxPool", conv("x", "first"), **window), "second")
    conv(net.add("Concat", inner, "first", axis=1), "y", 8)
    calibration = calibrate(net, random.random((1, 4, 8, 8), np.float32), quick=True)
    quantised = quantise_symmetric(calibration, float_layers)
    return flight_graph(compile_streaming(quantised, 8, integer_state=False).network, 4)


def _fly(network):
    session, random = open_reference(network.to_bytes()), np.random.default_rng(1)
    shapes = input_shapes(network, 1, 4, 8)
    state = {port.name: np.zeros(shapes[port.name], port.dtype) for port in network.inputs[2:]}
    for real in 4, 4, 4, 1, 0:
        valid = (np.arange(4) < real).astype("f4").reshape(1, 1, 4, 1)
        feed = {"lines": random.random(shapes["lines"], "f4") * 2 - 0.5, "valid": valid, **state}
        logits, *kept = session.run(["logits", *(f"next_{name}" for name in state)], feed)
        state = dict(zip(state, kept, strict=True))
        yield logits


@pytest.mark.parametrize(("float_layers", "floats"), [((), 0), (("y",), 1)])
def test_int8_state_changes_no_logit(float_layers, floats):
    before = _streamed(float_layers)
    after = with_int8_state(before)
    kinds = [port.dtype for port in after.inputs[2:] if port.shape[1] > 1]
    assert (kinds.count("float32"), len(kinds), refusals(after, rtx=True)) == (floats, 5, [])
    assert np.array_equal([*_fly(after)], [*_fly(before)])


def _state_bytes(model, file, samples):
    network = Network.from_onnx(onnx.load(model.folder / file))
    shapes = input_shapes(network, 1, 16, samples)
    return sum(math.prod(shapes[p.name]) * np.dtype(p.dtype).itemsize for p in network.inputs[2:])


def test_a_gated_model_keeps_no_more_for_tensorrt_than_for_the_cpu(tiny_model):
    files = "continuous.int8.tensorrt.onnx", "continuous.int8.onnx"
    ours, cpus = (_state_bytes(open_model(tiny_model), file, 64) for file in files)
    assert ours <= cpus


@pytest.mark.slow
def test_the_reference_model_keeps_at_most_50_mb(reference_model):
    assert _state_bytes(reference_model, "continuous.int8.tensorrt.onnx", 1600) <= 50e6

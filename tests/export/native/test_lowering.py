"""Networks of every kind, lowered and run by the engine, against their own INT8 graphs."""

import numpy as np
import pytest
from engine_cases import pixels, run, run_strips
from graphs import Builder, random_network

from swath.cpp_ext.engine import Engine, instruction_sets
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify
from swath.export.int8.calibration import calibrate, quantisable_layers
from swath.export.int8.quantise import quantise
from swath.export.native.draft import NoKernelError
from swath.export.native.formulas import FORMULAS
from swath.export.native.lowering import native_plan
from swath.export.streaming.compiler import compile_streaming
from swath.export.streaming.gates import centred_window, window_gates

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")
TILE = 24


def quantised(network, in_float=()):
    """`in_float` counts among the convolutions."""
    network, bands = simplify(network, TILE), network.inputs[0].shape[1]
    tiles = np.random.default_rng(0).normal(size=(2, bands, TILE, TILE)).astype(np.float32)
    layers = quantisable_layers(network)
    return quantise(
        calibrate(network, tiles, quick=True), [layers[i].name for i in in_float]
    ).network


def assert_same_but_for_ties(actual, expected):
    error = np.abs(actual - expected) / np.ptp(expected)
    assert np.median(error) < 1e-5 and error.max() < 0.03


def assert_runs_as_its_graph(network, streams=True):
    """In tiles, and in strips with no more delay than the streaming graph has."""
    plan, bands = native_plan(network, TILE), network.inputs[0].shape[1]
    image = pixels(0, 2 * TILE, 2 * TILE, bands)
    image = (image / np.float32(64) - 2) if plan.input.is_float else image
    tiles = np.stack([image[:TILE, :TILE], image[TILE:, TILE:] // 2])
    expected = logits(network, np.moveaxis(tiles, -1, 1))
    engine = Engine(plan, TILE, TILE, 2, logits=True, batch=2)
    assert_same_but_for_ties(run(engine, tiles, TILE, expected.shape), expected)
    if streams:
        window = centred_window(network, TILE)
        whole = window_gates(network, window, TILE) if window else network
        streamed, expected = (
            compile_streaming(whole, TILE),
            logits(whole, np.moveaxis(image[None], -1, 1))[0],
        )
        strip, delay = streamed.multiple, streamed.delay
        engine = Engine(plan, strip, 2 * TILE, 2, logits=True, delay=delay, window=window)
        assert_same_but_for_ties(run_strips(engine, image, strip, delay, len(expected)), expected)
    return [layer.kind for layer in plan.layers]


@pytest.mark.parametrize("seed", range(40))
def test_random_networks(seed):
    try:
        assert_runs_as_its_graph(quantised(random_network(seed)))
    except NoKernelError as error:
        assert "larger than the image" in str(error)


def residual_u_net():
    b = Builder(5)
    six = b.net.constant(0, np.float32), b.net.constant(1.5, np.float32)
    stem = b.op("Relu", b.conv("x", 20, 7, 2))
    x = b.pool("MaxPool", stem, 3, 2)
    wide = b.op("Clip", b.conv(b.op("Clip", b.conv(x, 40, 1), *six), 40, group=40), *six)
    x = b.op("Relu", b.op("Add", b.conv(wide, 20, 1), x))
    x = b.op("Relu", b.conv(b.concat(b.resize(x, 2, "nearest", "asymmetric"), stem), 8))
    return b.done(b.conv(b.resize(x, 2, "nearest", "asymmetric"), 3))


def test_a_residual_u_net_stays_in_bytes_with_its_activations_fused():
    kinds = assert_runs_as_its_graph(quantised(residual_u_net()))
    assert kinds == "conv max_pool conv conv conv formula copy conv copy conv".split()  # noqa: SIM905


@pytest.mark.parametrize("in_float", [[0], [2], [3], [4], [5], [0, 1, 2, 3, 4]], ids=str)
def test_a_layer_in_float_costs_only_itself(in_float):
    kinds = assert_runs_as_its_graph(quantised(residual_u_net(), in_float))
    assert (kinds.count("float_conv"), kinds.count("conv")) == (len(in_float), 6 - len(in_float))


@pytest.mark.parametrize("op", sorted(FORMULAS))
def test_each_element_wise_operator(op):
    b = Builder()
    x, y = b.conv("x", 18), b.conv("x", 18, 5)
    b.net.opset = 20 if op in ("Gelu", "Mish") else b.net.opset
    above_0 = b.op("Add", b.op("Abs", y), b.net.constant(0.5, np.float32))
    inputs = {
        **dict.fromkeys(["Add", "Sub", "Mul", "Div", "Max", "Min"], (x, above_0)),
        **dict.fromkeys(["Sum", "Mean"], (x, y, above_0)),
        **dict.fromkeys(["Sqrt", "Log", "Reciprocal"], (above_0,)),
        "Pow": (x, b.net.constant(3, np.float32)),
        "PRelu": (x, b.weights(18, 1, 1)),
        "Clip": (x, "", b.net.constant(0.3, np.float32)),
    }.get(op, (x,))
    attrs = {"alpha": 0.3} if op in ("LeakyRelu", "Elu", "Celu", "HardSigmoid") else {}
    assert_runs_as_its_graph(quantised(b.done(b.conv(b.op(op, *inputs, **attrs), 3, 1))), False)


def _integers(b, *values):
    return b.net.constant(values, np.int64)


def _swish_gate(b, x):
    hidden = b.conv(b.op("GlobalAveragePool", x), 5, 1)
    hidden = b.op("Mul", hidden, b.op("Sigmoid", hidden))
    return b.op("Mul", b.op("HardSigmoid", b.conv(hidden, 8, 1)), x)


def _spatial_gate(b, x):
    both = b.concat(*(b.op(op, x, channels=1, axes=[1]) for op in ("ReduceMean", "ReduceMax")))
    return b.op("Mul", x, b.op("Sigmoid", b.conv(both, 1, 7)))


def _dense_block(b, x):
    for _ in range(9):
        x = b.concat(x, b.op("Relu", b.conv(x, 2)))
    return x


def _norm_after_activation(b, x):
    variance = b.net.constant(np.linspace(0.5, 2, 8), np.float32)
    return b.op("BatchNormalization", b.op("Relu", x), *(b.weights(8) for _ in "gsm"), variance)


def _reflected(b, x):
    x = b.op("Pad", b.op("Relu", x), _integers(b, 0, 0, 1, 1, 0, 0, 1, 1), mode="reflect")
    return b.op("Conv", x, b.weights(8, 8, 3, 3, fan=36))


BLOCKS = {
    "swish gate": _swish_gate,
    "max gate": lambda b, x: b.gate(x, "GlobalMaxPool"),
    "spatial gate": _spatial_gate,
    "dense block": _dense_block,
    "norm after activation": _norm_after_activation,
    "slice": lambda b, x: b.op("Slice", x, *(_integers(b, n) for n in (1, 7, 1, 2)), channels=3),
    "reflected": _reflected,
    "aligned corners": lambda b, x: b.resize(b.conv(x, 8, 3, 2), 2, "linear", "align_corners"),
    "image pooling": lambda b, x: b.concat(
        x, b.resize(b.conv(b.op("GlobalAveragePool", x), 4, 1), TILE, "linear")
    ),
}


@pytest.mark.parametrize("block", BLOCKS)
def test_blocks(block):
    b = Builder()
    assert_runs_as_its_graph(quantised(b.done(b.conv(BLOCKS[block](b, b.conv("x", 8)), 3, 1))))


def test_a_layer_without_a_kernel_is_named():
    b = Builder()
    with pytest.raises(NoKernelError, match="Softmax node 'softmax'"):
        native_plan(quantised(b.done(b.conv(b.op("Softmax", b.conv("x", 3), axis=2), 2, 1))))

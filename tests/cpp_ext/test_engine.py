"""The engine on plans that export makes. test_engine_kernels.py has the plans made by hand."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest
from engine_cases import Plans, each_isa, oracle, pixels, run, run_strips
from graphs import u_net
from hypothesis import given, settings
from hypothesis import strategies as st

from swath.cpp_ext.engine import Engine, instruction_sets
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify
from swath.export.int8.calibration import calibrate
from swath.export.int8.quantise import quantise
from swath.export.native.lowering import native_plan
from swath.export.streaming.compiler import compile_streaming
from swath.export.streaming.gates import window_gates
from swath.formats.model.folder import GateWindow
from swath.formats.model.native_plan import CENTRED_3X3, Tensor, Window

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")


def quantised_u_net(widths, bands, classes, seed, gated=False):
    network = simplify(u_net(widths, bands, classes, seed, gated), 16)
    tiles = np.random.default_rng(seed).normal(size=(2, bands, 16, 16)).astype(np.float32)
    return quantise(calibrate(network, tiles, quick=True)).network


networks = st.tuples(
    st.lists(st.integers(1, 40), min_size=1, max_size=3),
    st.integers(1, 35),
    st.integers(2, 20),
    st.integers(0, 999),
)
workers = st.integers(1, 3)


@each_isa
@settings(max_examples=15)
@given(networks, st.integers(1, 7), st.integers(1, 4), workers)
def test_tiles_equal_direct_convolution_bit_for_bit(isa, shape, size, batch, workers):
    _, bands, _, seed = shape
    plan, size = native_plan(quantised_u_net(*shape)), size * 2 ** (len(shape[0]) - 1)
    tiles = pixels(seed, batch, size, size, bands)
    expected = np.stack([oracle(plan, tile) for tile in tiles])
    engine = Engine(plan, size, size, workers, logits=True, instruction_set=isa)
    np.testing.assert_array_equal(run(engine, tiles, size, expected.shape), expected)
    engine = Engine(plan, size, size, workers, instruction_set=isa)
    np.testing.assert_array_equal(
        run(engine, tiles, size, tiles.shape[:3], np.uint8), expected.argmax(1)
    )


@each_isa
@settings(max_examples=15)
@given(networks, st.integers(1, 12), st.integers(1, 40), st.integers(1, 5), workers)
def test_strips_equal_the_whole_image_bit_for_bit(isa, shape, height, width, strip, workers):
    _, bands, classes, seed = shape
    network = quantised_u_net(*shape)
    plan, streamed = native_plan(network), compile_streaming(network, 16)
    height, width, strip = (n * streamed.multiple for n in (height, width, strip))
    engine = Engine(
        plan, strip, width, workers, logits=True, delay=streamed.delay, instruction_set=isa
    )
    for flight in range(2):
        image = pixels(seed + flight, height, width, bands)
        np.testing.assert_array_equal(
            run_strips(engine, image, strip, streamed.delay, classes), oracle(plan, image)
        )
        engine.reset()


def assert_same_but_for_ties(actual, expected):
    error = np.abs(actual - expected) / np.ptp(expected)
    assert np.median(error) < 1e-5 and error.max() < 0.03


@each_isa
@pytest.mark.parametrize("gated", [False, True])
def test_tiles_match_the_onnx_graph(isa, gated):
    network, tiles = quantised_u_net([20, 7, 33], 5, 4, 0, gated), pixels(0, 3, 16, 16, 5)
    engine = Engine(native_plan(network), 16, 16, 2, logits=True, instruction_set=isa)
    expected = logits(network, np.moveaxis(tiles, -1, 1))
    assert_same_but_for_ties(run(engine, tiles, 16, expected.shape), expected)


@each_isa
@pytest.mark.parametrize(
    ("height", "width", "strip", "reach"), [(8, 8, 8, 1), (72, 296, 8, 2), (40, 24, 24, 4)]
)
def test_windowed_gates_match_the_onnx_graph(isa, height, width, strip, reach):
    network, window = quantised_u_net([20, 7, 33], 5, 4, 0, True), GateWindow(8, reach)
    windowed = window_gates(network, window, 16)
    delay = compile_streaming(windowed, 16).delay
    # A brightness ramp, so that a misplaced window changes the gates.
    image = (
        pixels(0, height, width, 5) * np.outer(*map(np.hamming, (height, width)))[..., None]
    ).astype(np.uint8)
    engine = Engine(
        native_plan(network),
        strip,
        width,
        2,
        logits=True,
        delay=delay,
        window=window,
        instruction_set=isa,
    )
    expected = logits(windowed, np.moveaxis(image[None], -1, 1))[0]
    assert_same_but_for_ties(run_strips(engine, image, strip, delay, 4), expected)


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_run_names_the_kernels(backend, tiny_model, tiny_files, tmp_path, cli):
    cli("run", tiny_model, tiny_files / "cube.hdr", "-o", tmp_path / "run", "--backend", backend)
    named = json.loads((tmp_path / "run" / "run.json").read_text())["kernels"]
    assert named == (instruction_sets()[0] if backend == "native" else None)


def test_a_wrong_buffer_is_refused():
    plan = native_plan(quantised_u_net([4], 3, 2, 0))
    engine = Engine(plan, 4, 4, 1)
    with pytest.raises(ValueError, match="expected contiguous"):
        engine.run(pixels(0, 1, 4, 4, 3), 4, np.zeros(15, np.uint8))


@pytest.mark.parametrize("way", ["tiles", "stacked tiles", "strips"])
def test_a_timed_engine_charges_each_layer_for_its_own_work(way):
    p = Plans(8, 0)
    low = p.add(
        "max_pool", (0,), replace(p.tensors[0], stride=2), Window((2, 2), 2, border="absent")
    )
    doubled = p.repeat(p.conv((low,), 128), 2)  # its reader does this layer's work
    heavy = p.conv((doubled,), 128, CENTRED_3X3)
    p.add("channel_max", (p.conv((heavy,), 2),), Tensor(1, 1))
    plan, tiles = p.done(), pixels(0, 1 if way == "strips" else 3, 16, 16, 8)
    settings = {"delay": 16} if way == "strips" else {"stack": 1 if way == "tiles" else 3}
    timed, plain = (
        Engine(plan, 16, 16, 2, logits=True, timed=each, **settings) for each in (True, False)
    )
    totals = [timed.layer_seconds()]
    began = time.monotonic()
    for _ in range(20):
        results = [run(engine, tiles, 16, (len(tiles), 1, 16, 16)) for engine in (timed, plain)]
        totals.append(timed.layer_seconds())
    elapsed = time.monotonic() - began
    np.testing.assert_array_equal(*results)
    least = np.diff(totals, axis=0)[2:].min(0)  # a busy machine lengthens some of the runs
    assert totals[0] == [0] * 6 and 0 < sum(totals[-1]) <= 2 * elapsed
    assert list(np.flatnonzero(least <= 0)) == [doubled - 1] and least.argmax() == heavy - 1
    timed.close()
    assert timed.layer_seconds() == totals[-1]
    with pytest.raises(ValueError, match="timed=True"):
        plain.layer_seconds()

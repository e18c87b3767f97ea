"""Every instruction set against the oracle. `make arm-test` also runs this file on aarch64."""

from dataclasses import replace

import numpy as np
import pytest
from engine_cases import Plans, each_isa, oracle, pixels, random_plan, run, run_strips
from hypothesis import given, settings
from hypothesis import strategies as st

from swath.cpp_ext.engine import Engine, instruction_sets, structs
from swath.cpp_ext.engine.library import FORMS, KINDS
from swath.cpp_ext.engine.schedule import Schedule
from swath.formats.model.folder import GateWindow
from swath.formats.model.native_plan import (
    CENTRED_3X3,
    OPERATIONS,
    Layer,
    NativePlan,
    Tensor,
    Window,
)

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")
DELAY = 24  # enough for every random plan
channels = st.sampled_from([1, 3, 8, 15, 16, 17, 32, 51])
shapes = st.tuples(st.tuples(*[channels] * 4), channels, st.integers(2, 20), st.integers(0, 999))
even = st.integers(1, 6).map(lambda n: 2 * n)
workers = st.integers(1, 3)


@pytest.fixture(autouse=True, scope="module")
def winograd_however_small():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(structs, "MIN_WINOGRAD_TILES", 0)
        patch.setattr(structs, "MIN_STEM_BANDS", 0)
        yield


@each_isa
@settings(max_examples=15)
@given(shapes, even, st.integers(1, 3), workers)
def test_tiles(isa, shape, size, batch, workers):
    _, bands, _, seed = shape
    plan, tiles = random_plan(*shape), pixels(seed, batch, size, size, bands)
    expected = np.stack([oracle(plan, tile) for tile in tiles])
    engine = Engine(plan, size, size, workers, logits=True, instruction_set=isa)
    np.testing.assert_array_equal(run(engine, tiles, size, expected.shape), expected)
    engine = Engine(plan, size, size, workers, instruction_set=isa)
    classes = run(engine, tiles, size, tiles.shape[:3], np.uint8)
    np.testing.assert_array_equal(classes, expected.argmax(1))


@each_isa
@settings(max_examples=15)
@given(shapes, even, st.sampled_from([2, 6, 34, 70]), even, workers)
def test_strips(isa, shape, height, width, strip, workers):
    _, bands, classes, seed = shape
    plan, image = random_plan(*shape), pixels(seed, height, width, bands)
    engine = Engine(plan, strip, width, workers, logits=True, delay=DELAY, instruction_set=isa)
    actual = run_strips(engine, image, strip, DELAY, classes)
    np.testing.assert_array_equal(actual, oracle(plan, image))


@settings(max_examples=10)
@given(shapes, st.sampled_from([4, 28, 140]), st.integers(0, 2))
def test_gates_round_as_the_portable_kernels_do(shape, width, reach):
    _, bands, classes, seed = shape
    plan, image = random_plan(*shape, gated=True), pixels(seed, 12, width, bands)
    options = {"logits": True, "delay": DELAY, "window": GateWindow(4, reach)}
    *tuned, portable = (
        run_strips(
            Engine(plan, 8, width, 2, instruction_set=i, **options), image, 8, DELAY, classes
        )
        for i in range(len(instruction_sets()))
    )
    for actual in tuned:
        np.testing.assert_array_equal(actual, portable)


@each_isa
@pytest.mark.parametrize(("size", "bands"), [(2, 228), (8, 228), (8, 400)])
def test_the_largest_sums_and_operands_stay_exact(isa, size, bands):
    """228 * 9 * 255 * 64 is just under 2 ** 25, the most that Winograd's form can hold."""
    signs = np.array([np.ones((3, 3)), -np.ones((3, 3)), [[1, -1, 1], [-1, 1, -1], [1, -1, 1]]])
    weight = np.repeat(64 * signs[:, None], bands, 1).astype(np.int8)
    ones = {"bias": np.zeros(3, np.int32), "multiplier": np.ones(3, np.float32)}
    scaled = ones | {"weight": weight, "multiplier": np.full(3, 2.0**-18, np.float32)}
    identity = ones | {"weight": np.eye(3, dtype=np.int8).reshape(3, 3, 1, 1)}
    layers = (
        Layer("conv", (0,), Tensor(3, 1, 128), CENTRED_3X3, arrays=scaled),
        Layer("conv", (1,), Tensor(3, 1, is_float=True), arrays=identity),
    )
    plan = NativePlan(Tensor(bands, 1), layers)
    tiles = np.repeat(
        255 * (pixels(0, 200 // size, size, size, 1) > 127).astype(np.uint8), bands, -1
    )
    tiles[0] = 255
    expected = np.stack([oracle(plan, tile) for tile in tiles])
    engine = Engine(plan, size, size, 1, logits=True, instruction_set=isa)
    np.testing.assert_array_equal(run(engine, tiles, size, expected.shape), expected)


def assert_both_modes(isa, plan, seed, tolerance=0.0):
    """Tiles alone and stacked, then strips, each against the oracle."""
    rng, step, bands = np.random.default_rng(seed), plan.deepest_stride, plan.input.channels
    size, height, width, strip = (
        int(step * rng.integers(*n)) for n in [(7, 10), (7, 14), (7, 60), (1, 6)]
    )
    options = {"workers": int(rng.integers(1, 4)), "logits": True, "instruction_set": isa}
    dtype = np.float32 if plan.input.is_float else np.uint8
    tiles, image = (
        pixels(seed, 3, size, size, bands).astype(dtype),
        pixels(seed, height, width, bands).astype(dtype),
    )

    def check(actual, expected):
        assert np.ptp(expected) > 0
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.ptp(expected))

    expected = np.stack([oracle(plan, tile) for tile in tiles])
    with pytest.MonkeyPatch.context() as patch:
        for stack in 1, 2:
            patch.setattr("swath.cpp_ext.engine.runner._stack", lambda *_, stack=stack: stack)
            check(run(Engine(plan, size, size, **options), tiles, size, expected.shape), expected)
    engine = Engine(plan, strip, width, delay=DELAY, **options)
    check(run_strips(engine, image, strip, DELAY, expected.shape[1]), oracle(plan, image))


@st.composite
def windows(draw, borders=("zero", "edge", "reflect")):
    size = draw(st.tuples(*[st.sampled_from([3, 1, 2, 4, 7])] * 2))
    dilation = tuple(draw(st.integers(1, 6 // max(n - 1, 2))) for n in size)
    before = tuple(
        draw(st.integers(0, (n - 1) * gap)) for n, gap in zip(size, dilation, strict=True)
    )
    return Window(size, draw(st.integers(1, 3)), dilation, before, draw(st.sampled_from(borders)))


seeds = st.integers(0, 999)
# Groups, and the inputs and outputs of each: dense, depthwise, narrow groups and wide ones.
groupings = [(1, 51, 16), (1, 16, 100), (1, 3, 40), (40, 1, 1), (5, 1, 2), (8, 3, 4), (2, 17, 48)]


@each_isa
@pytest.mark.parametrize(("groups", "inputs", "outputs"), groupings)
@settings(max_examples=4)
@given(windows(), seeds)
def test_convolutions_of_any_window_and_grouping(isa, groups, inputs, outputs, window, seed):
    p = Plans(groups * inputs, seed)
    p.conv((0,), groups * outputs, window, groups=groups)
    p.layers[-1] = replace(p.layers[-1], limits=(p.layers[-1].limits[0], 230))
    p.repeat(1, window.stride)
    assert_both_modes(isa, p.done(), seed)


def forms(plan, samples=64):
    schedule = Schedule(plan, GateWindow(samples, 0), None)
    made = (structs.layer_struct(schedule, i, 64, samples, 1) for i in range(len(schedule.layers)))
    return [FORMS[each.form] if KINDS[each.kind] == "conv" else KINDS[each.kind] for each in made]


@each_isa
@pytest.mark.parametrize(("bands", "before"), [(51, (3, 3)), (70, (2, 0)), (5, (6, 5))])
def test_a_stem_in_winograds_form(isa, bands, before):
    p = Plans(bands, bands)
    p.repeat(p.conv((0,), 40, Window((7, 7), 2, before=before)), 2)
    assert forms(p.done())[1] == "winograd3"
    assert_both_modes(isa, p.done(), bands)


@each_isa
def test_a_stems_largest_operands_and_sums_stay_exact(isa):
    """Filters and pixels of the extreme signs, which need three passes."""
    p, signs = Plans(64, 0), (-1) ** (np.arange(7) // 2)
    p.tensors[0] = Tensor(64, 1)
    p.repeat(p.conv((0,), 32, Window((7, 7), 2, before=(3, 3))), 2)
    arrays = p.layers[0].arrays
    arrays["weight"][:3] = 64 * np.array([1, -1, 1]).reshape(3, 1, 1, 1)
    arrays["weight"][2] *= np.outer(signs, signs).astype(np.int8)
    arrays["multiplier"][:3] = 2.0**-20
    tiles = np.repeat(255 * (pixels(0, 3, 24, 24, 1) > 127).astype(np.uint8), 64, -1)
    tiles[0] = 255
    expected = np.stack([oracle(p.done(), tile) for tile in tiles])
    engine = Engine(p.done(), 24, 24, 1, logits=True, instruction_set=isa)
    np.testing.assert_array_equal(run(engine, tiles, 24, expected.shape), expected)


@each_isa
@pytest.mark.parametrize("min_tiles", [0, 9999], ids=["winograd", "direct"])
@pytest.mark.parametrize(("low", "skip"), [(20, 0), (35, 7), (290, 18)])
def test_a_convolution_doubles_its_own_input(isa, min_tiles, low, skip, monkeypatch):
    monkeypatch.setattr(structs, "MIN_WINOGRAD_TILES", min_tiles)
    p = Plans(skip or 3, low)
    doubled = p.repeat(p.conv((0,), low, Window((3, 3), 2, before=(1, 1))), 2)
    p.conv((doubled, 0) if skip else (doubled,), 37, CENTRED_3X3)
    assert "copy" not in forms(p.done())
    assert_both_modes(isa, p.done(), low)


@each_isa
@pytest.mark.parametrize(("outputs", "classes", "size"), [(16, 6, 3), (5, 16, 1), (13, 23, 3)])
@pytest.mark.parametrize("largest", [31, 63, 64])
def test_few_outputs_with_pixels_in_the_lanes(isa, outputs, classes, size, largest, monkeypatch):
    """Two rows' weights are added up where the instruction set can take the sums."""
    monkeypatch.setattr(structs, "MIN_NARROW_COLUMNS", 0)
    p = Plans(6, largest)
    x = p.conv((p.repeat(p.conv((0,), 19, Window(stride=2)), 2),), outputs, CENTRED_3X3)
    weight = p.layers[-1].arrays["weight"]
    weight[:], weight[0, 0] = weight.clip(-largest, largest), largest
    p.conv((x, 0), classes, CENTRED_3X3 if size == 3 else None, is_float=True)
    assert forms(p.done())[-2:] == ["narrow", "narrow"]
    assert_both_modes(isa, p.done(), largest)
    image = pixels(0, 1, 4, 300, 6)
    classes = run(Engine(p.done(), 4, 300, 2, instruction_set=isa), image, 4, (4, 300), np.uint8)
    np.testing.assert_array_equal(classes, oracle(p.done(), image[0]).argmax(0))


@each_isa
@pytest.mark.parametrize(("wide", "stride"), [(96, 1), (150, 2), (16, 1), (44, 2)])
def test_an_inverted_bottleneck(isa, wide, stride):
    p = Plans(21, wide)
    x = p.conv((p.conv((0,), wide),), wide, replace(CENTRED_3X3, stride=stride), groups=wide)
    p.conv((p.conv((x,), 24),), 64, shuffle=stride)
    assert_both_modes(isa, p.done(), wide)


def test_workers_that_lose_their_cores_change_nothing():
    """With far more workers than cores, tasks are taken over and start ahead of earlier layers."""
    plan, image = random_plan((17, 32, 16, 20), 8, 5, 0, gated=True), pixels(0, 192, 400, 8)
    options = {"logits": True, "delay": DELAY, "window": GateWindow(4, 1)}
    alone, crowd = (
        run_strips(Engine(plan, 48, 400, n, **options), image, 48, DELAY, 5) for n in (1, 24)
    )
    np.testing.assert_array_equal(crowd, alone)


@each_isa
def test_a_deep_layer_whose_weights_the_workers_share(isa):
    p = Plans(40, 0)
    deep = p.conv((p.conv((0,), 70, Window((4, 4), 4)),), 150, CENTRED_3X3)
    deep = p.conv((deep,), 140, Window((3, 2), before=(1, 0)))
    p.conv((p.conv((deep,), 9, shuffle=4), 0), 20, CENTRED_3X3, is_float=True)
    assert_both_modes(isa, p.done(), 4)


@each_isa
@pytest.mark.parametrize("border", ["zero", "edge", "reflect"])
def test_unpadded_windows_after_one_wide_padding(isa, border):
    p = Plans(5, 0)
    wide = replace(p.tensors[0], extra=(6, 4))
    x = p.add("max_pool", (0,), wide, Window(before=(3, 2), border=border))
    x = p.conv((x,), 20, Window((3, 3)), extra=(4, 2))
    x = p.add("max_pool", (x,), replace(p.tensors[x], extra=(3, 1)), Window((2, 2)))
    p.conv((x,), 4, Window((2, 2), dilation=(3, 1)), is_float=True)
    assert_both_modes(isa, p.done(), 1)


@each_isa
@pytest.mark.parametrize("kind", ["max_pool", "average_pool"])
@settings(max_examples=6)
@given(windows(("absent", "zero", "reflect")), st.sampled_from([3, 90]), st.booleans(), seeds)
def test_pools(isa, kind, window, bands, real, seed):
    p, window = Plans(bands, seed, real), replace(window, dilation=(1, 1))
    window = replace(window, before=tuple(map(min, window.before, np.subtract(window.size, 1))))
    output = replace(p.tensors[0], stride=window.stride)
    if kind == "average_pool":
        output = Tensor(bands, window.stride, is_float=True)
    p.repeat(p.add(kind, (0,), output, window), window.stride)
    assert_both_modes(isa, p.done(), seed, 1e-5)


@each_isa
@pytest.mark.parametrize(
    ("grid", "factor"), [("half_pixel", 2), ("half_pixel", 3), ("asymmetric", 4)]
)
def test_linear_resizing(isa, grid, factor):
    p = Plans(4, factor)
    p.add(
        "resize",
        (p.conv((0,), 19, Window(stride=factor)),),
        Tensor(19, 1, is_float=True),
        grid=grid,
    )
    assert_both_modes(isa, p.done(), factor, 1e-5)


@each_isa
@settings(max_examples=6)
@given(windows(), st.sampled_from([(1, 5, 20), (6, 1, 1), (2, 3, 16)]), st.booleans(), seeds)
def test_convolutions_in_float(isa, window, grouping, real, seed):
    groups, inputs, outputs = grouping
    p, channels = Plans(groups * inputs, seed, real), groups * outputs
    arrays = {"float_weight": p.rng.normal(size=(channels, inputs, *window.size))}
    arrays["float_bias"] = p.rng.normal(0, 99, channels)
    p.add("float_conv", (0,), Tensor(channels, window.stride, is_float=True), window, arrays=arrays)
    p.repeat(1, window.stride)
    assert_both_modes(isa, p.done(), seed, 1e-5)


@each_isa
@pytest.mark.parametrize("operation", OPERATIONS[2:])
def test_formulas(isa, operation):
    """`operation(x * constant, largest channel of y)`, where y lags behind x."""
    p, positive = Plans(21, 0), operation in ("sqrt", "log")
    p.tensors[0] = Tensor(21, 1, is_float=True) if positive else Tensor(21, 1, 100, 0.02)
    late = p.add("max_pool", (0,), p.tensors[0], Window((3, 1), before=(1, 0), border="absent"))
    largest = p.add("channel_max", (late,), Tensor(1, 1, is_float=True))
    steps = [("input", 0, 0), ("constant", 0, 0), ("multiply", 0, 1), ("input", 1, 0)]
    steps += [("add", 2, 3), (operation, 4 if positive else 2, 3)]
    arrays = {"steps": np.array([(OPERATIONS.index(name), a, b) for name, a, b in steps])}
    arrays["constants"] = p.rng.uniform(0.5, 1.5, (1, 21)).astype(np.float32)
    p.add("formula", (0, largest), Tensor(21, 1, is_float=True), arrays=arrays)
    assert_both_modes(isa, p.done(), 2, 1e-5)


@each_isa
def test_a_residual_sum_is_rounded_and_limited(isa):
    p = Plans(35, 3)
    steps = {"steps": np.array([(0, 0, 0), (0, 1, 0), (OPERATIONS.index("add"), 0, 1)])}
    inputs = 0, p.conv((0,), 35, CENTRED_3X3)
    p.add("formula", inputs, Tensor(35, 1, 60, 2.0), limits=(50, 120), arrays=steps)
    assert_both_modes(isa, p.done(), 3)


@each_isa
def test_copies_pick_channels_from_several_inputs(isa):
    p = Plans(90, 0)
    low = p.conv((0,), 90, Window(stride=2))
    other = p.add("max_pool", (low,), p.tensors[low], replace(CENTRED_3X3, border="absent"))
    picks = np.array([np.r_[phase : phase + 87, 170 - phase, 5, 80:95] for phase in range(4)])
    output = replace(p.tensors[low], channels=picks.shape[1], stride=1)
    p.add("copy", (low, other), output, shuffle=2, arrays={"picks": picks})
    assert_both_modes(isa, p.done(), 5)

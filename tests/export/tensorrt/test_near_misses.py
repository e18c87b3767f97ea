"""A subgraph that differs from a plugin's pattern in one respect is left as it is."""

import numpy as np
import pytest

from swath.export.graph.network import Network, Port
from swath.export.graph.writer import GraphWriter
from swath.export.tensorrt.plugin_passes import use_plugins

RANDOM = np.random.default_rng(0)


def writer(*names):
    return GraphWriter(Network.empty(*(Port(name, "float32", (1, 4, 8, 8)) for name in names)))


def plugins(g, *results):
    g.graph.outputs = [Port(name, "float32", ()) for name in results]
    g.graph = use_plugins(g.graph)
    return [node for node in g.graph.nodes if node.domain]


def pair(g, x, scale=0.5, zero=0, dtype=np.int8):
    grid = scale, np.array(zero, dtype)
    return g("DequantizeLinear", g("QuantizeLinear", x, *grid), *grid)


def cell_pool(op="MaxPool", grid=(), between="Concat", then=(1, 1), **change):
    g = writer("x")
    attrs = {"kernel_shape": [2, 4], "strides": [2, 4], "dilations": [1, 1]} | change
    cells = g(op, pair(g, "x", 0.5, *grid), **attrs)
    return plugins(g, g(op, g(between, cells), strides=list(then), kernel_shape=[3, 3]))


@pytest.mark.parametrize(("op", "maximum"), [("MaxPool", 1), ("AveragePool", 0)])
def test_a_sliding_gates_first_pool_is_taken_over(op, maximum):
    (node,) = cell_pool(op)
    wanted = {"cell_height": 2, "cell_width": 4, "maximum": maximum, "input_scale": 0.5}
    assert wanted.items() <= node.attrs.items()


@pytest.mark.parametrize(
    "change",
    [
        {"op": "LpPool"},
        {"strides": [2, 2]},
        {"kernel_shape": [1, 1], "strides": [1, 1]},
        {"kernel_shape": [2048, 2], "strides": [2048, 2]},
        {"pads": [0, 1, 0, 1]},
        {"ceil_mode": 1},
        {"dilations": [1, 2]},
        {"grid": (3,)},
        {"grid": (0, np.uint8)},
        {"between": "Relu"},
        {"then": (2, 2)},
    ],
    ids=str,
)
def test_any_other_pool_stays(change):
    assert not cell_pool(**change)


def channel_gate(slope=(3, 1, 1), epsilon=0.25, varied="x", pools=("GlobalMaxPool",), outputs=4):
    g = writer("x", "other")
    first, second = RANDOM.random((3, 4, 1, 1)), RANDOM.random((outputs, 3, 1, 1))
    slopes = np.resize([0.25, 0.5, 0.75], slope)
    centred = g("Sub", varied, g("GlobalAveragePool", varied))
    deviation = g("Sqrt", g("Add", g("GlobalAveragePool", g("Mul", centred, centred)), epsilon))
    pooled = deviation, *(g(op, "x") for op in pools)
    terms = [g("Conv", g("PRelu", g("Conv", each, first), slopes), second) for each in pooled]
    return g, plugins(g, g("Mul", "x", g("Sigmoid", g("Sum", *terms))))


@pytest.mark.parametrize(("slope", "slopes"), [((3, 1, 1), [0.25, 0.5, 0.75]), ((1,), [0.25] * 3)])
def test_a_channel_gate_keeps_its_slopes_and_epsilon(slope, slopes):
    g, (node,) = channel_gate(slope)
    assert (g.graph.constants[node.inputs[3]].tolist(), node.attrs["epsilon"]) == (slopes, 0.25)


@pytest.mark.parametrize(
    "change",
    [
        {"slope": (3,)},
        {"epsilon": 2.0},
        {"epsilon": -0.5},
        {"varied": "other"},
        {"pools": ("GlobalMaxPool", "GlobalMaxPool")},
        {"outputs": 1},
    ],
    ids=str,
)
def test_any_other_channel_gate_stays(change):
    assert not channel_gate(**change)[1]


def spatial_gate(
    axis=-3, outputs=1, pooled="x", over=1, second="ReduceMax", ending=lambda g, y: [y]
):
    g = writer("x", "other")
    maps = g("ReduceMean", "x", axes=[1]), g(second, pooled, axes=[over])
    score = g("Conv", g("Concat", *maps, axis=axis), RANDOM.random((outputs, 2, 1, 1)))
    return plugins(g, *ending(g, g("Mul", "x", g("Sigmoid", score))))


@pytest.mark.parametrize(
    "change",
    [{"axis": 2}, {"outputs": 4}, {"pooled": "other"}, {"over": 2}, {"second": "ReduceMean"}],
    ids=str,
)
def test_any_other_spatial_gate_stays(change):
    assert spatial_gate() and not spatial_gate(**change)


def test_a_plugin_writes_integers_only_if_nothing_else_needs_its_floats():
    endings = (
        lambda g, y: [pair(g, y, 0.25)],
        lambda g, y: [pair(g, y), y],
        lambda g, y: [pair(g, y), g("Relu", y)],
    )
    scales = [spatial_gate(ending=each)[0].attrs.get("output_scale") for each in endings]
    assert scales == [0.25, None, None]


def fusion(scales=(1, 1, 2, 2), softmax=1, concat=1, cut=(1, 1, 1), **resize):
    g = writer("small", "x")
    how = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"} | resize
    levels = g("Resize", "small", "", np.array(scales, float), output="large", **how), "x"
    scores = (g("Conv", level, RANDOM.random((1, 4, 1, 1))) for level in levels)
    shares = g(
        "Softmax", g("Concat", *scores, axis=concat), **({"axis": softmax} if softmax else {})
    )
    length, axis, step = cut
    parts = (g("Slice", shares, [k], [k + length], [axis], [step]) for k in (0, 1))
    return plugins(g, g("Add", *(g("Mul", *each) for each in zip(parts, levels, strict=True))))


@pytest.mark.parametrize(
    "change",
    [
        {"softmax": None},
        {"concat": 2},
        {"cut": (2, 1, 1)},
        {"cut": (1, 2, 1)},
        {"cut": (1, 1, -1)},
    ],
    ids=str,
)
def test_any_other_fusion_stays(change):
    assert not fusion(**change)


@pytest.mark.parametrize(
    "change",
    [
        {"scales": (1, 1, 1.5, 1.5)},
        {"scales": (1, 2, 2, 2)},
        {"mode": "linear"},
        {"nearest_mode": "ceil"},
    ],
    ids=str,
)
def test_a_fusion_takes_over_only_an_enlargement_that_repeats_pixels(change):
    (plain,), (other,) = fusion(), fusion(**change)
    assert (plain.inputs[2:], plain.attrs["target"]) == (("small", "x"), 1)
    assert (other.inputs[2:], other.attrs["target"]) == (("large", "x"), 0)


def pyramid(opset=17, level=1, decider="level", boxes="boxes", both=(), **second):
    g = writer("p0", "p1", "boxes", "images", "level", "other")
    g.graph.opset = opset
    first = g("RoiAlign", "p0", "boxes", "images", **dict(both))
    other = g("RoiAlign", "p1", boxes, "images", spatial_scale=0.5, **dict(both), **second)
    terms = g("Mul", first, g("Equal", "level", 0)), g("Mul", other, g("Equal", decider, level))
    return plugins(g, g("Add", *terms))


@pytest.mark.parametrize(("opset", "aligned"), [(15, 0), (16, 1)])
def test_roi_aligns_default_grid_is_that_of_its_opset(opset, aligned):
    assert [node.attrs["aligned"] for node in pyramid(opset)] == [aligned]
    assert not pyramid(opset, both={"mode": "max"})


@pytest.mark.parametrize(
    "change",
    [{"level": 2}, {"decider": "other"}, {"boxes": "other"}, {"sampling_ratio": 2}],
    ids=str,
)
def test_levels_that_are_no_pyramid_are_pooled_one_by_one(change):
    assert len(pyramid(**change)) == 2

"""The windows that gates and norms are given, and gates that hold steady."""

import numpy as np
import pytest
from written_graphs import graph_of, noise, ops

from swath.export.graph.probe import logits
from swath.export.streaming.gates import centred_window, depends_on_tile_edges, window_gates
from swath.export.streaming.look_ahead import (
    shorter_windows,
    streamed_without_gates,
    without_steady_gates,
)
from swath.export.streaming.norms import norms_from_pools
from swath.formats.model.folder import GateWindow

POOL = "GlobalAveragePool"


def conv(g, x="x", side=1, stride=1, dilation=1):
    pads = [(side - 1) * dilation // 2] * 4
    steps = {"strides": [stride] * 2, "dilations": [dilation] * 2}
    return g(
        "Conv", x, noise(4, 4, side, side), noise(4), kernel_shape=[side] * 2, pads=pads, **steps
    )


def gate(g, x="x"):
    return g("Mul", x, g("Sigmoid", conv(g, g(POOL, x))))


def norm(g, x="x", count=4):
    return g("InstanceNormalization", x, noise(count), noise(count + 1)[1:], epsilon=0.3)


def corners(g, x="x", factor=2.0):
    grid = {"mode": "linear", "coordinate_transformation_mode": "align_corners"}
    return g("Resize", x, "", [1, 1, factor, factor], **grid)


@pytest.mark.parametrize(
    ("build", "windows"),
    [
        (conv, []),
        (norm, [(48, 0)]),
        (gate, [(8, 3), (8, 2), (8, 1), (4, 1), (4, 0)]),
        (corners, [(8, 3), (8, 2), (8, 1), (4, 1), (4, 0)]),
        (lambda g: gate(g, conv(g, stride=8)), [(8, 3), (8, 2), (8, 1), (8, 0)]),
        (lambda g: gate(g, conv(g, stride=3)), [(24, 1), (12, 1), (12, 0)]),
    ],
)
def test_the_usual_window_is_about_a_tile_and_the_shorter_ones_follow_in_order(build, windows):
    network = graph_of(build)
    found = [centred_window(network, 48), *shorter_windows(network, 48)]
    assert found == ([GateWindow(*each) for each in windows] or [None])


@pytest.mark.parametrize(
    ("build", "depends"),
    [
        (lambda g: conv(g, side=15), False),
        (lambda g: norm(g, conv(g, side=13)), False),
        (lambda g: norm(g, conv(g, side=15)), True),
        (lambda g: norm(g, conv(g, conv(g, side=7), 5, dilation=2)), True),
        (lambda g: corners(g, conv(g, conv(g, stride=3), 5), 3.0), False),
        (lambda g: corners(g, conv(g, conv(g, side=3, stride=3), 5), 3.0), True),
        (lambda g: norm(g, g("Mul", "x", g(POOL, conv(g, side=15)))), False),
    ],
)
def test_a_network_knows_its_place_if_it_has_norms_and_sees_over_half_a_tile(build, depends):
    assert depends_on_tile_edges(graph_of(build), 12) == depends


def grouped(g, shape, back=(1, 4, 6, 6)):
    return g("Reshape", norm(g, g("Reshape", "x", shape), shape[1]), back)


@pytest.mark.parametrize(
    ("build", "rewritten"),
    [
        (norm, True),
        (lambda g: grouped(g, [1, 1, -1]), True),
        (lambda g: grouped(g, [1, 2, -1]), True),
        (lambda g: grouped(g, [1, 3, -1]), False),
        (lambda g: grouped(g, [2, 2, -1]), False),
        (lambda g: grouped(g, [1, 2, -1], (1, 4, 4, 9)), False),
        (lambda g: g("Reshape", g("Neg", g("Flatten", norm(g))), [1, 4, 6, 6]), True),
        (lambda g: g("InstanceNormalization", "x", g("Neg", noise(4)), noise(4)), False),
    ],
)
def test_a_norm_of_whole_channels_becomes_pools_with_the_same_answer(build, rewritten):
    network, image = graph_of(build), noise(1, 4, 6, 6) + noise(4, 1, 1)
    result = norms_from_pools(network, 6)
    assert ("Normalization" not in ops(result)) == rewritten
    np.testing.assert_allclose(logits(result, image), logits(network, image), atol=1e-4)


@pytest.mark.parametrize(
    ("build", "statistic"),
    [
        (lambda g: g("Expand", g(POOL, "x"), [1, 4, 12, 12]), np.mean),
        (lambda g: g("Tile", g("GlobalMaxPool", "x"), [1, 1, 12, 12]), np.max),
        (
            lambda g: g(
                "Add", g("Sub", "x", "x"), g(POOL, g("Pow", g("Sub", "x", g(POOL, "x")), 2.0))
            ),
            np.var,
        ),
    ],
)
def test_a_statistic_is_that_of_the_cells_around(build, statistic):
    image = noise(1, 4, 9, 15)
    found = logits(window_gates(graph_of(build), GateWindow(3, 1), 12), image)
    assert found.shape == image.shape
    expected = statistic(image[..., :9, 3:12], (2, 3))
    np.testing.assert_allclose(found[..., 4, 8], expected, atol=1e-5)


def test_without_its_gates_a_network_waits_only_for_its_convolutions():
    network = graph_of(lambda g: conv(g, gate(g, conv(g, side=5)), 3))
    assert streamed_without_gates(network, 16).delay == 3


def steady(g, gains):
    return g("Conv", g(POOL, "x"), np.zeros((4, 4, 1, 1)), gains)


@pytest.mark.parametrize(
    ("build", "left"),
    [
        (lambda g: g("Mul", g("Relu", conv(g)), steady(g, [0.0, 2, 3, 0.5])), "Conv Relu"),
        (lambda g: g("Mul", g("Relu", conv(g)), steady(g, [1.0, -2, 3, 4])), "Conv Relu Mul"),
        (lambda g: g("Mul", g("Tanh", conv(g)), steady(g, [1.0, 2, 3, 4])), "Conv Tanh Mul"),
        (lambda g: g("Add", g("Relu", conv(g)), steady(g, [1.0, 2, 3, 4])), "Conv Relu Add"),
        (
            lambda g: g("Sub", g("Mul", y := g("Relu", conv(g)), steady(g, [1.0, 2, 3, 4])), y),
            "Conv Relu Mul Sub",
        ),
        (gate, f"{POOL} Conv Sigmoid Mul"),
        (lambda g: g("Conv", "x", np.zeros((4, 4, 1, 1)), noise(4)), "Conv"),
    ],
)
def test_a_steady_gate_folds_into_its_layer_where_that_is_exact(build, left):
    network, image = graph_of(build), noise(1, 4, 5, 7)
    result = without_steady_gates(network, 6)
    assert ops(result) == left
    np.testing.assert_allclose(logits(result, image), logits(network, image), atol=1e-4)

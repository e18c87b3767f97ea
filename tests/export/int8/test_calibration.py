"""What calibration measures, and which tensors the INT8 graph holds as bytes."""

import logging

import numpy as np
import pytest
from written_graphs import graph_of, noise

from swath.export.graph.network import Node
from swath.export.graph.probe import logits
from swath.export.int8.agreement import Agreement, Expected, weighted_error
from swath.export.int8.calibration import calibrate, quantisable_layers
from swath.export.int8.float_layers import fewest_in_float
from swath.export.int8.quantise import integer_groups, moved_inputs, quantise


def conv(g, x, name, kernel=(1, 1), group=1, weight=None, **attrs):
    weight = noise(4, 4 // group, *kernel) if weight is None else weight
    attrs = {"kernel_shape": kernel, "pads": [0] * 4, "group": group} | attrs
    return g("Conv", x, weight, noise(4), output=name, **attrs)


BRIGHTNESS = np.float32([0.05, 3, 40, 7])[:, None, None]
TILES = (noise(2, 4, 8, 8) + 0.5) * BRIGHTNESS


def test_each_band_is_scaled_to_its_peak_and_a_dead_one_stays_finite():
    tiles = np.float32([[-0.5, 3, 0, 2000], [0.25, 6, 0, -10]])[..., None, None]
    network = graph_of(lambda g: conv(g, "x", "a"))
    found = calibrate(network, tiles, quick=True)
    np.testing.assert_allclose(found.band_scale, [0.5, 6, 0.2, 2000])
    scores = logits(network, tiles)
    assert found.ranges["x"] == (-1, 1) and not found.moments
    assert found.ranges["a"] == pytest.approx((scores.min(), scores.max()), 1e-4)
    assert found.widened(3).ranges["x"] == (-3, 3)
    plain = calibrate(network, tiles, quick=True, plain=True)
    assert plain.ranges["x"] == (-10, 2000) and (plain.band_scale == 1).all()


@pytest.mark.parametrize(
    ("count", "options", "turned"),
    [(11, {}, True), (12, {}, False), (2, {"quick": True}, False), (2, {"plain": True}, False)],
)
def test_only_a_small_sample_of_images_is_turned(count, options, turned):
    tiles = np.tile(np.float32([[0, 1], [0, 1]]), (count, 4, 1, 1))
    down = np.tile(np.float32([[1], [-1]]), (1, 4, 1, 1))
    network = graph_of(
        lambda g: g("Conv", "x", down, output="a", kernel_shape=[2, 1], pads=[0] * 4)
    )
    assert (calibrate(network, tiles, **options).ranges["a"] != (0, 0)) == turned


def test_a_layers_moments_are_those_of_the_patches_that_it_reads():
    window = {"dilations": [3, 2], "pads": [2, 0, 1, 3]}
    found = calibrate(graph_of(lambda g: conv(g, "x", "a", (3, 4), **window)), TILES, plain=True)
    unfolding = graph_of(lambda g: g("Conv", "x", np.eye(48).reshape(48, 4, 3, 4), **window))
    patches = np.moveaxis(logits(unfolding, TILES), 1, -1).reshape(-1, 48)
    np.testing.assert_allclose(found.moments["a"].mean, patches.mean(0), atol=1e-3)
    np.testing.assert_allclose(found.moments["a"].covariance, np.cov(patches.T, ddof=0), atol=0.01)


def test_groups_gates_and_layers_asked_to_round_to_nearest_get_no_moments():
    def build(g):
        x = conv(g, conv(g, conv(g, "x", "a"), "grouped", group=2), "head")
        x = g("Mul", x, conv(g, g("GlobalAveragePool", x), "gate"))
        return g("ArgMax", g("ConvTranspose", x, noise(4, 4, 1, 1)), output="classes")

    network = graph_of(build)
    assert [layer.name for layer in quantisable_layers(network)] == ["a", "grouped", "head"]
    assert set(calibrate(network, TILES).moments) == {"a", "head"}
    found = calibrate(network, TILES, nearest="he")
    assert set(found.moments) == {"a"} and "classes" not in found.ranges


@pytest.mark.parametrize(("in_float", "dtype"), [([], "uint8"), (["a"], "float32")])
def test_the_int8_graph_follows_the_float_one_through_dim_bands_and_a_dead_channel(in_float, dtype):
    weight = noise(4, 4, 1, 1) / BRIGHTNESS * np.float32([1, 1e-9, 1, 1])[:, None, None, None]
    network = graph_of(lambda g: conv(g, g("Abs", conv(g, "x", "a", weight=weight)), "b"))
    result = quantise(calibrate(network, TILES, quick=True), in_float)
    stored, expected = result.encode(TILES), logits(network, TILES)
    assert stored.dtype == dtype
    assert np.abs(logits(result.network, stored) - expected).max() < 0.025 * np.ptp(expected)


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_a_nearly_dead_channel_keeps_its_bias_and_the_others_their_levels(size):
    weight = noise(4, 4, 1, 1) * np.float32([1, 1e-9, 1, 1])[:, None, None, None] / size
    network = graph_of(lambda g: conv(g, "x", "a", weight=weight))
    tiles = noise(1, 4, 3, 3) * size
    result = quantise(calibrate(network, tiles, quick=True, plain=True))
    (stored,) = (value for value in result.network.constants.values() if value.ndim == 4)
    peaks = np.abs(stored).max((1, 2, 3))
    assert peaks[1] < 64 and peaks[[0, 2, 3]].tolist() == [64] * 3
    assert logits(result.network, result.encode(tiles))[0, 1, 0, 0] == pytest.approx(
        noise(4)[1], 1e-4
    )


@pytest.mark.parametrize(
    ("op", "mode", "moved"),
    [
        ("Concat", None, "ab"),
        ("Resize", None, "a"),
        ("Resize", "linear", ""),
        ("Pad", "edge", "a"),
        ("Pad", None, ""),
        ("Split", None, "a"),
        ("Add", None, ""),
    ],
)
def test_only_operators_that_copy_values_work_on_bytes(op, mode, moved):
    assert moved_inputs(Node(op, ("a", "b"), ("y",), {"mode": mode} if mode else {})) == (*moved,)


def test_tensors_that_are_moved_together_share_a_scale_and_the_logits_stay_float():
    def build(g):
        joined = g("Concat", g("Relu", conv(g, "x", "a"), output="r"), "x", axis=1, output="j")
        g.graph.nodes.append(Node("Split", (joined,), ("p", "q"), {"axis": 1}))
        last = conv(g, g("Tanh", conv(g, "q", "b"), output="t"), "c")
        return conv(g, last, "d")

    def groups(*in_float):
        layers = [each for each in quantisable_layers(graph_of(build)) if each.name not in in_float]
        return sorted("".join(sorted(group)) for group in integer_groups(graph_of(build), layers))

    assert groups() == ["b", "c", "jpqrx", "t"]
    assert groups("d") == ["b", "jpqrx", "t"]


def test_agreement_over_all_pixels_counts_only_held_out_tiles():
    classes = np.zeros((2, 10, 10), int)
    classes[:, :1] = 1
    expected = Expected.of(np.stack([1 - classes, classes], 1) * np.float32(3), held_out=1)
    classes[0, 0, :2] = classes[1, 0, :3] = 0
    found = expected.compare(classes)
    assert (found.overall, found.kept) == (0.98, {0: 1, 1: 0.75})
    assert found.harm == {0: 0, 1: 5 / 40}
    assert Agreement(0.99, {}, {0: 0.01, 1: 0.05}).score == pytest.approx(0.98)


@pytest.mark.parametrize(
    ("usual", "margins"), [(2, [0.15, 0.25]), (40, [0.45, 0.55])], ids=["median", "logits"]
)
def test_a_near_tie_is_under_half_a_logit_and_a_tenth_of_the_usual_margin(usual, margins):
    lead = np.float32([*margins, usual, usual, usual])
    scores = np.stack([lead * 0 + 7, lead * 0 - 90, lead + 7])[None]
    assert Expected.of(scores, 1).sure.tolist() == [[False, True, True, True, True]]


def test_every_class_weighs_alike_in_the_error():
    exact = np.float32([[3] * 1000, [1] * 800 + [5] * 200])[None]
    error = weighted_error(lambda in_float: exact + len(in_float), exact)({"a", "b"})
    assert [np.square(part).sum() for part in np.split(error[0, 0], [800])] == pytest.approx([4, 4])


def test_a_choice_that_falls_short_is_logged_in_per_cent(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("swath"), "propagate", True)
    with caplog.at_level(logging.INFO, "swath"):
        fewest_in_float([["a"]], lambda _: [("tiles", 0.925)], 0.98)
    assert "92.50 %, under the budget of 98.00 %" in caplog.text

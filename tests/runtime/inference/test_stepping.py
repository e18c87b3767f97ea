"""Strips, tiles and the filling of holes, on stand-ins for a network."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.model.folder import Continuous, GateWindow, Graph, Model
from swath.formats.normalisation import Normalisation
from swath.runtime.backends import Choice
from swath.runtime.backends.base import WITH_CONFIDENCE
from swath.runtime.backends.confidence import classes_with_confidence
from swath.runtime.inference.continuous import Strips, strip_within, strips_stepping, usual_strip
from swath.runtime.inference.no_data import fill_no_data
from swath.runtime.inference.tiles import BlendedTiles

GATES = GateWindow(8, 2)


def parts(mode, run, geometry=None):
    graph = Graph("net.onnx", mode, "fp32", "any")
    model = Model(Path("m"), "net", 3, None, Normalisation(scale=1), tuple("abc"), 8, (graph,))
    model = Model(**vars(model) | {"continuous": geometry})
    return model, Choice("native", graph, lambda _: [SimpleNamespace(run=run, reset=lambda: None)])


@pytest.mark.parametrize(
    ("delay", "multiple", "gates", "for_file", "live"),
    [
        (20, 4, None, 32, 8),
        (63, 4, GATES, 16, 8),
        (64, 4, GATES, 32, 16),
        (400, 16, None, 64, 32),
        (90, 16, None, 48, 32),
        (60, 16, None, 32, 16),
    ],
)
def test_the_usual_strip_grows_with_stride_and_look_ahead(delay, multiple, gates, for_file, live):
    geometry = Continuous(delay, multiple, delay, gates)
    assert (usual_strip(geometry, False), usual_strip(geometry, True)) == (for_file, live)


def test_the_strip_for_a_latency_is_the_tallest_with_which_the_first_line_is_in_time():
    geometry = Continuous(21, 4, 21)
    for latency in range(10, 70):
        in_time = [strip for strip in range(4, 33, 4) if (strip - 1) + 21 <= latency]
        assert strip_within(geometry, latency) == max(in_time, default=4)
    assert strips_stepping(geometry, 9) == (12, 32)


@pytest.mark.parametrize(
    ("gates", "lines", "samples"),
    [(None, [8, 9, 10, 10, 10], [10] * 5), (GateWindow(8, 0), [8, 9, 10, 10, 9], [10, 9, 8, 8, 9])],
)
def test_a_partial_stride_repeats_its_edge_or_is_mirrored_as_a_tile_is(gates, lines, samples):
    seen, geometry = [], Continuous(3, 8, 3, gates)

    def run(inputs):
        seen.append(inputs["lines"][0].copy())
        return {"classes": np.zeros((1, 16, 16), np.uint8)}

    model, choice = parts("continuous", run, geometry)
    image = np.stack([*np.indices((11, 11)), np.zeros((11, 11))], 2).astype(np.float32)
    strips = Strips(model, geometry, choice, 11, None, 16)
    assert strips.push(image).shape == (11, 11) and len(strips.finish()) == 0
    assert seen[0][8:13, 0, 0].tolist() == lines and seen[0][0, 11:, 1].tolist() == samples


@pytest.mark.parametrize(("overlap", "context"), [(3, 5), (4, 4), (5, 6)])
def test_blended_logits_are_a_mean_that_favours_each_tiles_middle(overlap, context):
    def run(inputs):  # as a network's do, these depend on the rest of the tile
        tiles = inputs["lines"]
        return {"logits": (tiles + tiles[:, :1, :1]).transpose(0, 3, 1, 2)}

    step = 8 - overlap
    image = np.random.default_rng(0).normal(size=(8 + 2 * step, 8 + step, 3)).astype(np.float32)
    ramp = np.minimum([1, 2, 3, 4, 4, 3, 2, 1], overlap + 1)
    sums, weights = np.zeros(image.shape), np.zeros((*image.shape[:2], 1))
    for top, left in np.ndindex(3, 2):
        place = np.s_[top * step : top * step + 8, left * step : left * step + 8]
        weights[place] += (weight := np.outer(ramp, ramp)[..., None])
        sums[place] += weight * (image[place] + image[place][0, 0])
    wanted = classes_with_confidence((sums / weights).astype(np.float32), axis=2)
    tiles = BlendedTiles(*parts("tiles", run), 8 + step, None, overlap, WITH_CONFIDENCE)
    assert tiles.context == context
    for _ in range(2):
        rows = [tiles.push(image[top : top + step]) for top in range(0, len(image), step)]
        got = np.concatenate([*rows, tiles.finish()])
        assert np.array_equal(got & 255, wanted & 255)
        np.testing.assert_allclose(got >> 8, (wanted >> 8).astype(int), atol=1)


@pytest.mark.parametrize(
    ("given", "filled"),
    [
        ("...abcd..", "cbaabcddc"),
        ("abc.....defg", "abccbaeddefg"),
        ("abc....def", "abccbeddef"),
        (".....ab......", "aabbaabbaabba"),
    ],
)
def test_a_hole_mirrors_the_scene_in_its_nearest_edge_across_and_along(given, filled):
    row = np.frombuffer(given.encode(), np.uint8)
    for shape in (1, -1), (-1, 1):
        lines = row.reshape(*shape, 1).copy()
        fill_no_data(lines, (row != ord(".")).reshape(shape), np.zeros(1, np.uint8))
        assert lines.tobytes().decode() == filled

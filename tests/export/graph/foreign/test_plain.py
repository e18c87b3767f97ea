"""From a file's graph to the plain one: its tile, what is reported as assumed, and refusals."""

import numpy as np
import pytest
from written_graphs import noise

from swath.export.graph.foreign.conventions import Conventions, UnsupportedError
from swath.export.graph.foreign.plain import plain_graph
from swath.export.graph.network import Network, Port
from swath.export.graph.probe import logits
from swath.export.graph.writer import GraphWriter

FREE = (1, 4, "height", "width")


def plain(build, shape=FREE, tile=None, **told):
    g = GraphWriter(Network.empty(Port("x", "float32", shape)))
    outputs = build(g)
    g.graph.outputs = [Port(name, "float32", ()) for name in outputs.split()]
    return plain_graph(g.graph, Conventions(**told), tile, True, False)


def conv(g, side=1, **attrs):
    return g("Conv", "x", noise(3, 4, side, side), output="y", **attrs)


def linear(g, count, x="x"):
    return g("MatMul", g("Flatten", x), noise(count, 3))


@pytest.mark.parametrize(
    ("shape", "tile", "expected"),
    [
        (FREE, None, 64),
        (FREE, 10, 10),
        ((1, 4, 12, 12), None, 12),
        ((1, 4, 12, "width"), None, 12),
        ((1, 4, 12, "width"), 10, 10),
        ((1, 4, 12, 12), 10, 10),
    ],
)
def test_the_tile_is_the_users_or_else_the_files(shape, tile, expected):
    found = plain(conv, shape, tile)
    shape = logits(found.network, noise(1, 4, expected, expected)).shape
    assert (found.tile, shape) == (expected, (1, 3, expected, expected))
    assert (found.patch, found.form, found.float_only) == (None,) * 3
    assert "size" not in found.assumed


def test_the_outputs_left_out_and_an_enlargement_are_reported():
    found = plain(lambda g: conv(g, 2, strides=[2, 2]) + " " + g("Neg", "x", output="aux"), tile=8)
    assert "'y'; 'aux' left out" in found.assumed["output"]
    assert "enlarged 2 times, bilinear" in found.assumed["size"]


def test_a_dense_classifier_reports_its_patch_and_what_it_saves():
    found = plain(lambda g: linear(g, 24, conv(g, 2)), (1, 4, 5, 3))
    assert (found.patch, found.tile, found.cost) == ((5, 3), 64, None)
    assert f"{48 + 72} multiply-adds a pixel, not {48 * 8 + 72}" in found.form
    assert found.assumed["patch"].startswith("5 x 3, for the pixel at line 2, sample 1 ")
    assert found.assumed["patch"].endswith("in each layer")


def test_a_classifier_of_pixels_has_no_patch_to_report():
    found = plain(lambda g: linear(g, 4), (1, 4), tile=10)
    assert found.tile == 10 and "1 x 1 convolutions" in found.form and "patch" not in found.assumed
    found = plain(lambda g: g("Hardmax", "x"), (1, 4))
    assert found.float_only == "it runs pixel by pixel" and found.tile == 64


def test_a_file_made_for_three_patches_at_once_scores_every_pixel():
    found = plain(
        lambda g: g("MatMul", g("Reshape", "x", [3, 4]), noise(4, 2)), (3, 4, 1, 1), tile=8
    )
    image = noise(1, 4, 2, 5)
    expected = np.einsum("ck,nchw->nkhw", noise(4, 2), image)
    np.testing.assert_allclose(logits(found.network, image), expected, atol=1e-5)


def test_the_tile_holds_two_patches_unless_they_are_costly():
    assert plain(lambda g: g("GlobalAveragePool", "x"), patch=35).tile == 70

    def costly(g):
        return g("GlobalMaxPool", g("Conv", "x", noise(300, 4, 5, 5), pads=[2] * 4))

    assert plain(costly, patch=9).tile == 32 and plain(costly, patch=9, tile=20).tile == 20


def test_pixels_in_a_row_become_an_image_with_the_classes_first_or_last():
    def rows(g):
        return g("Reshape", conv(g), [1, 3, -1])

    image = noise(1, 4, 6, 6)
    expected = np.einsum("kc,nchw->nkhw", noise(3, 4, 1, 1)[..., 0, 0], image)
    for build in rows, lambda g: g("Transpose", rows(g), perm=[0, 2, 1]):
        np.testing.assert_allclose(logits(plain(build, tile=6).network, image), expected, atol=1e-5)


def test_small_scores_of_a_file_that_runs_at_one_size_are_enlarged():
    assert (
        plain(lambda g: g("Add", conv(g, 2, strides=[2, 2]), noise(4, 4)), tile=8).scores.factor
        == 2
    )


@pytest.mark.parametrize(
    ("build", "told", "cause", "fix"),
    [
        (lambda g: g("Add", "x", noise(5)), {}, "does not run on 12 x 12", "--tile"),
        (lambda g: g("GlobalMaxPool", "x"), {}, "one class for an image", "--patch"),
        (conv, {"patch": 5}, r"gives \[1, 3, 5, 5\] for a patch", "Leave out --patch"),
        (conv, {"output_layout": "nchw1"}, "12 x 12$", "--output-layout"),
        (lambda g: g("Concat", "x", "x", axis=0), {}, "12 x 12$", "--output-layout"),
        (lambda g: g("Reshape", "x", [1, 8, -1]), {}, "no whole fraction", "Pad its"),
        (lambda g: conv(g, strides=[1, 2]), {}, "no whole fraction", "Pad its"),
        (lambda g: g("Add", conv(g, 3), noise(10)), {}, "no whole fraction", "Pad its"),
        (lambda g: conv(g, 7), {}, "no whole fraction", "Pad its"),
    ],
)
def test_scores_that_do_not_cover_the_tile_are_refused(build, told, cause, fix):
    with pytest.raises(UnsupportedError, match=cause) as refusal:
        plain(build, tile=12, **told)
    assert fix in refusal.value.fix

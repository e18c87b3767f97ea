"""Swath's form of an ONNX file is compared with the file, and each failure is named."""

from dataclasses import replace

import numpy as np
import onnx
import pytest

from swath.export.graph.foreign.conventions import UnsupportedError
from swath.export.graph.network import Network, Port, image_port
from swath.export.graph.writer import GraphWriter
from swath.export.segmentation import onnx_file
from swath.export.segmentation.importing import import_network
from swath.formats.errors import SwathError
from swath.formats.normalisation import unchanged

STORED = np.random.default_rng(0).random((1, 10, 10, 2), np.float32)


def layer(weight=((1.0, 0.0), (0.0, 1.0)), output="y"):
    g = GraphWriter(Network.empty(image_port("x", 2)))
    g("Conv", "x", np.reshape(weight, (2, 2, 1, 1)), output=output)
    g.graph.outputs = [image_port(output, 2)]
    return g.graph


@pytest.fixture
def opened(tmp_path):
    def open_file(network, **notes):
        onnx.helper.set_model_props(model := network.to_onnx(), notes)
        onnx.save(model, tmp_path / "a.onnx")
        return import_network(tmp_path / "a.onnx", None, 10).file

    return open_file


@pytest.mark.parametrize(
    ("rounds", "wrong", "passes"),
    [(False, 1, True), (False, 2, False), (True, 20, True), (True, 21, False)],
)
def test_a_file_that_rounds_may_differ_on_more_pixels(opened, rounds, wrong, passes):
    file = opened(layer())
    assert not file.rounds
    stored = np.tile(np.float32([1, 5]), (1, 10, 10, 1))
    stored.reshape(-1, 2)[:wrong, 1] = 1.5
    compare, ours = replace(file, rounds=rounds).agreement, layer([2.0, 0, 0, 1])
    if passes:
        assert compare(ours, stored, unchanged(2)) == (100 - wrong) / 100
    else:
        with pytest.raises(SwathError, match=f"to only {100 - wrong}.0% of pixels"):
            compare(ours, stored, unchanged(2))


def test_a_file_that_does_not_run_is_named(opened):
    file = replace(opened(layer()), written=layer(output="other").to_onnx())
    with pytest.raises(SwathError, match="does not run on ONNX Runtime as it is"):
        file.agreement(layer(), STORED, unchanged(2))


def test_a_patch_classifier_is_compared_on_a_tile_smaller_than_its_patches_need(opened):
    g = GraphWriter(Network.empty(Port("x", "float32", ("n", 2, 5, 5))))
    weight = np.random.default_rng(0).normal(size=(50, 3))
    g.graph.outputs = [Port(g("MatMul", g("Flatten", "x"), weight), "float32", ("n", 3))]
    file = opened(g.graph)
    assert file.agreement(file.plain.network, STORED - 0.5, unchanged(2)) == 1


@pytest.mark.parametrize(
    ("fault", "said"),
    [(UnsupportedError("loops", "Unroll it."), "loops. Unroll it."), (KeyError(3), "KeyError: 3")],
)
def test_a_graph_that_no_pass_foresaw_is_refused(opened, monkeypatch, fault, said):
    def fail(*_):
        raise fault

    monkeypatch.setattr(onnx_file, "plain_graph", fail)
    with pytest.raises(SwathError, match=said):
        opened(layer())


@pytest.mark.parametrize(
    ("after", "said"),
    [
        (layer([2.0, 0, 0, 1]), "its form as convolutions differs"),
        (replace(layer(), constants={}), "does not run on many pixels at once"),
    ],
)
def test_a_wrong_rewriting_is_refused(opened, monkeypatch, after, said):
    plain = replace(opened(layer()).plain, rewritten=(layer(), after))
    monkeypatch.setattr(onnx_file, "plain_graph", lambda *_: plain)
    with pytest.raises(SwathError, match=said):
        opened(layer())


def test_only_swaths_own_embeddings_are_refused(opened):
    assert opened(layer(output="embeddings"), other="1") and opened(layer(), swath="1")
    with pytest.raises(SwathError, match=r"is from swath embed.*swath train CUBE --labels"):
        opened(layer(output="embeddings"), swath="1")

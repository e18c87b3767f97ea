"""Which graphs are taken for single-stage detectors, and how their tables are read."""

from types import SimpleNamespace

import numpy as np
import onnx
import pytest

from swath.export.detection.families.single_stage import SingleStageFamily
from swath.export.detection.single_stage import gives_boxes, import_single_stage
from swath.export.graph.network import Network, Port
from swath.export.graph.probe import logits, noise
from swath.export.graph.writer import GraphWriter
from swath.formats.errors import SwathError


@pytest.mark.parametrize(
    ("given", "result", "wanted"),
    [
        ((1, 3, 64, 64), (1, 7, 84), True),
        ((1, 3, 64, 64), (1, 7, "boxes"), True),
        ((1, 3, "h", "w"), (1, 7, 84), True),
        ((1, 3, 64, "w"), (1, 7, 84), True),
        ((1, 3, 64, 32), (1, 7, 192), True),
        ((1, 3, "h", "w"), (1, 64, 64), False),
        ((1, 3, 32, "w"), (1, 64, 64), False),
        ((1, 3, "h", "w"), (1, "h", "w"), False),
        ((1, 3, 64, 32), (1, 16, 8), False),
        ((1, 3, 64, 64), (1, 4096, 7), False),
        ((1, 3, 64, 64), (1, 1, 7), False),
        ((1, 3, 64, 64), (1, 7, 84, 2), False),
        ((1, 3, 64), (1, 7, 84), False),
    ],
)
def test_a_table_of_boxes_is_told_from_a_map_of_scores(given, result, wanted):
    network = Network([], {}, [Port("x", "float32", given)], [Port("y", "float32", result)])
    assert gives_boxes(network) == wanted
    network.outputs = [Port("y", "int64", result)]
    assert not gives_boxes(network)


def table(boxes=30, scores=3, reach=64):
    random = np.random.default_rng(0)
    parts = (0, reach, 2), (3, 9, 2), (0.1, 0.9, scores)
    return np.hstack([random.uniform(low, high, (boxes, n)) for low, high, n in parts])


@pytest.fixture
def imported(tmp_path):
    def read(rows, shape=(1, 2, 64, 64), tile=None, classes=None, spoil=lambda g: None):
        g = GraphWriter(Network.empty(Port("x", "float32", shape)))
        g("Add", g("Mul", g("ReduceMax", "x", keepdims=0), 0.0), rows[None], output="y")
        g.graph.outputs = [Port("y", "float32", (1, *rows.shape))]
        spoil(g)
        onnx.save(g.graph.to_onnx(), tmp_path / "a.onnx")
        return import_single_stage(tmp_path / "a.onnx", g.graph, tile, classes)

    return read


@pytest.mark.parametrize(
    ("boxes_last", "unit", "classes", "objectness"),
    [(True, 1, None, False), (False, 1, None, True), (True, 64, 2, True), (False, 64, 3, False)],
)
def test_each_layout_gives_corners_and_class_scores(
    imported, caplog, boxes_last, unit, classes, objectness
):
    caplog.set_level("INFO")
    rows = table()
    written = rows / [*[unit] * 4, 1, 1, 1]
    found = imported(written.T if boxes_last else written, classes=classes)
    scores = rows[:, 5:] * rows[:, 4:5] if objectness else rows[:, 4:]
    wanted = np.hstack([rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2, scores])
    np.testing.assert_allclose(logits(found.network, noise(1, 2, 64, 64))[0], wanted, atol=1e-4)
    assert found.network.outputs[0].shape == (1, *wanted.shape)
    said = f"height, {'objectness, 2' if objectness else '3'} class scores; in "
    assert said + ("pixels" if unit == 1 else "shares") in caplog.text
    assert "assuming" not in caplog.text and "first output" not in caplog.text


def changed(rows, columns, values):
    rows[:, columns] = values
    return rows


@pytest.mark.parametrize(
    "rows",
    [
        table(reach=18),
        table(reach=18) / [-64, 64, 64, 64, 1, 1, 1],
        table(scores=0),
        changed(table(), 3, -2),
        changed(table(), 5, 1.5),
        changed(table(), 5, -0.5),
        changed(table(scores=2), [2, 3, 5], [70, 70, 0]),
    ],
    ids=[
        "in a corner",
        "in shares",
        "no scores",
        "negative size",
        "over 1",
        "under 0",
        "after NMS",
    ],
)
def test_a_table_that_is_not_decoded_boxes_is_refused(imported, rows):
    with pytest.raises(SwathError, match="is none of YOLO's layouts"):
        imported(rows)


def test_six_columns_are_boxes_unless_they_are_corners_and_a_class_number(imported):
    assert imported(changed(table(scores=2), 5, 0)).classes == 1
    assert imported(changed(table(scores=2), [2, 3], 70)).classes == 1


@pytest.mark.parametrize("boxes", [4, 16, 64 + 16 + 4, 256 + 64])
def test_one_box_for_each_cell_may_have_objectness_or_not(imported, boxes):
    with pytest.raises(SwathError, match=r"fits several.*--class-names"):
        imported(table(boxes))


@pytest.mark.parametrize(("boxes_last", "classes"), [(True, 3), (False, 2)])
def test_a_table_that_fits_both_ways_has_more_boxes_than_values(imported, boxes_last, classes):
    rows = np.random.default_rng(0).random((40, 7))
    assert imported(rows.T if boxes_last else rows).classes == classes


@pytest.mark.parametrize(
    ("shape", "tile"), [((1, 2, 64, 64), 32), ((1, 2, 48, 48), None), ((1, "c", 64, 64), None)]
)
def test_the_window_must_be_the_graphs_square(imported, shape, tile):
    with pytest.raises(SwathError, match="not windows of"):
        imported(table(), shape, tile)


def test_a_free_size_is_assumed_aloud(imported, caplog):
    assert imported(table(), (1, 2, "h", "w"), 96).tile == 96 and not caplog.text
    assert imported(table(reach=640), (1, 2, "h", "w")).tile == 640
    assert "assuming windows of 640" in caplog.text


def test_a_second_output_is_dropped_aloud_and_a_broken_graph_is_refused(imported, caplog):
    def second(g):
        g.graph.outputs.append(Port(g("Relu", "x"), "float32", (1, 2, 64, 64)))

    def broken(g):
        g.graph.outputs = [Port(g("Add", "x", "y"), "float32", (1, 30, 7))]

    imported(table(), spoil=second)
    assert "only its first output" in caplog.text
    with pytest.raises(SwathError, match="does not run on a float32 window of 64"):
        imported(table(), spoil=broken)


@pytest.mark.parametrize(("parts", "layers"), [(0, ""), (1, "fg"), (2, "efg"), (3, "acdefg")])
def test_layers_go_back_to_float_from_the_output(parts, layers):
    g, x = GraphWriter(Network.empty(Port("x", "float32", (1, 2, 8, 8)))), "x"
    for name in "abcdefg":
        x = g("Relu", g("Conv", x, np.ones((2, 2, 1, 1)), output=name))
    g.graph.outputs = [Port(x, "float32", (1, 2, 8, 8))]
    given = SimpleNamespace(network=g.graph)
    kept = list(SingleStageFamily.float_order[:parts])
    assert SingleStageFamily(given).float_layers("trunk", given, kept) == set(layers)

"""A hand-made YOLO whose answer is known: each bright 8 x 8 cell is a box of its band's class."""

import json
from contextlib import closing

import numpy as np
import onnx
import pytest
from choosing import choose
from fake_gpu import fake_gpu

from swath.export import export
from swath.export.graph.network import Network, Port
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.runtime import read_instances, run
from swath.runtime.detection.workers import open_workers

SIDE, CELL, BANDS = 64, 8, 2
CELLS = [(0, 8, 16), (1, 48, 56), (0, 56, 104), (1, 120, 8), (1, 152, 128)]  # band, top, left


def yolo(path, objectness=False, boxes_last=True, unit=1, decoded=True, names=None):
    g = Network([], {}, [Port("x", "float32", (1, BANDS, SIDE, SIDE))], []).blank()
    mean = np.eye(BANDS)[:, :, None, None] * np.ones((CELL, CELL)) / CELL**2
    x = g.add("Relu", g.add("Conv", "x", g.constant(mean, "f4"), strides=[CELL, CELL]))
    steep = g.constant(20 * np.eye(BANDS)[:, :, None, None], "f4"), g.constant([-10] * BANDS, "f4")
    x = g.add("Reshape", g.add("Conv", x, *steep), g.constant([1, BANDS, -1], np.int64))
    down, across = np.mgrid[4:SIDE:CELL, 4:SIDE:CELL].reshape(2, -1)
    fixed = np.array([across, down, 0 * down + CELL, 0 * down + CELL]) / unit
    fixed = np.vstack([fixed, 0 * down + 0.8]) if objectness else fixed
    x = g.add(
        "Concat", g.constant(fixed[None], "f4"), g.add("Sigmoid", x) if decoded else x, axis=1
    )
    shape = [len(fixed) + BANDS, len(down)]
    x = x if boxes_last else g.add("Transpose", x, perm=[0, 2, 1])
    g.outputs = [Port(x, "float32", (1, *shape[:: 1 if boxes_last else -1]))]
    model = g.to_onnx()
    onnx.helper.set_model_props(model, {"names": names} if names else {})
    onnx.save(model, path)
    return path


@pytest.fixture
def cube(tmp_path):
    values = np.random.default_rng(0).integers(1, 20, (160, BANDS, 136), np.uint8)
    for band, top, left in CELLS:
        values[top : top + CELL, band, left : left + CELL] = 250
    return write_cube(tmp_path / "cube.hdr", values)


@pytest.mark.parametrize(
    ("layout", "options", "score"),
    [
        ({}, {"precision": "int8"}, 1),
        ({"unit": SIDE}, {}, 1),
        ({"objectness": True, "boxes_last": False, "names": "{0: 'a', 1: 'b'}"}, {}, 0.8),
        ({"boxes_last": False}, {"class_names": ["a", "b"]}, 1),
    ],
)
def test_each_box_is_found_once_across_windows(cube, tmp_path, layout, options, score):
    options = options | {"calib": cube} if "precision" in options else options
    model = export(yolo(tmp_path / "a.onnx", **layout), tmp_path / "model", scale=255, **options)
    assert run(model, cube, tmp_path / "run").precision == options.get("precision", "fp32")
    found = sorted(read_instances(tmp_path / "run"), key=lambda each: each.top)
    assert [(each.category_id - 1, each.top, each.left) for each in found] == CELLS
    assert all(each.area == CELL**2 and abs(each.score - score) < 0.01 for each in found)
    assert len(json.loads((tmp_path / "run" / "instances.json").read_text())) == len(CELLS)


def test_it_runs_on_the_tensorrt_backend(tmp_path, monkeypatch):
    model = export(yolo(tmp_path / "a.onnx"), tmp_path / "model", scale=255)
    window = np.zeros((SIDE, SIDE, BANDS), np.float32)
    window[8:16, 24:32, 1] = 1
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        choice = choose(model, "tensorrt", None, None)
        with closing(open_workers(model, choice)) as workers:
            (found,) = workers.detect_window(window)
    assert (found.category_id, found.box) == (2, (24, 8, 32, 16))


@pytest.mark.parametrize(
    ("layout", "said"),
    [({"decoded": False}, "is none of YOLO's"), ({"boxes_last": False}, "Give --class-names")],
)
def test_a_layout_is_never_guessed(tmp_path, layout, said):
    with pytest.raises(SwathError, match=said):
        export(yolo(tmp_path / "a.onnx", **layout), tmp_path / "model", scale=255)

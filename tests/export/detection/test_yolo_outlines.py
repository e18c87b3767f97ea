"""Hand-made YOLO graphs with masks and with rotated boxes, whose objects are known."""

import json

import numpy as np
import onnx
import pytest
import shapely
import torch
from onnx_files import save
from rasterio.features import rasterize
from shapely import affinity

from swath.export import export
from swath.export.graph.network import Network, Port
from swath.export.graph.writer import GraphWriter
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.runtime import read_instances, run
from swath.runtime.detection.rotated import bounds_of, probabilistic_iou, rotated_nms

SIDE, CELL = 64, 8
NAMES = "{0: 'car', 1: 'boat'}"
ANGLE = 0.5


def yolo(path, task, size=(20, 12), objectness=False):
    """Each bright cell is an object of its band's class. Band 2 is the first prototype."""
    g = GraphWriter(Network.empty(Port("x", "float32", (1, 3, SIDE, SIDE))))
    mean = np.eye(2, 3)[:, :, None, None] * np.ones((CELL, CELL)) / CELL**2
    cells = g("Relu", g("Conv", "x", mean, strides=[CELL, CELL]))
    logits = g("Conv", cells, 20 * np.eye(2)[:, :, None, None], [-10.0] * 2)
    scores = g("Sigmoid", g("Reshape", logits, [1, 2, -1]))
    down, across = np.mgrid[4:SIDE:CELL, 4:SIDE:CELL].reshape(2, -1)
    ones = np.ones(len(down))
    boxes = [across, down, size[0] * ones, size[1] * ones, *[ones] * objectness]
    extra = [ANGLE * ones] if task == "obb" else [2 * ones, -ones]
    rows = g("Concat", np.array([boxes]), scores, np.array([extra]), axis=1)
    shape = len(boxes) + 2 + len(extra), len(down)
    rows = g("Transpose", rows, perm=[0, 2, 1]) if objectness else rows
    g.graph.outputs = [Port(rows, "float32", (1, *shape[:: -1 if objectness else 1]))]
    if task != "obb":
        weight = np.zeros((2, 3, 4, 4))
        weight[0, 2] = 1 / 16
        maps = g("Conv", "x", weight, [0.0, 1.0], strides=[4, 4])
        g.graph.outputs.append(Port(maps, "float32", (1, 2, 16, 16)))
    model = g.graph.to_onnx()
    onnx.helper.set_model_props(model, {"names": NAMES} | ({"task": task} if task else {}))
    onnx.save(model, path)
    return path


def scene(cells, lines=SIDE, samples=SIDE):
    values = np.ones((lines, 3, samples), np.uint8)
    for band, top, left in cells:
        values[top : top + CELL, band, left : left + CELL] = 250 - top // CELL
    down, across = np.indices((lines, samples))
    values[:, 2] = 127 + 120 * np.sin(down / 3) * np.cos(across / 5)
    return values


def flown(tmp_path, graph, values, **options):
    cube = write_cube(tmp_path / "cube.hdr", values)
    calib = {"calib": cube} if options.get("precision") == "int8" else {}
    model = export(graph, tmp_path / "model", scale=255, **calib, **options)
    run(model, cube, tmp_path / "run", backend="onnxruntime")
    found = []
    for each in read_instances(tmp_path / "run"):
        mask = np.zeros(values.shape[::2], bool)
        mask[each.top :, each.left :][: len(each.mask), : each.mask.shape[1]] = each.mask
        found.append((each.name, mask))
    return model, found


def rectangle(top, left, size=(20, 12), angle=0.0, shape=(SIDE, SIDE)):
    x, y = left + CELL / 2, top + CELL / 2
    upright = shapely.box(x - size[0] / 2, y - size[1] / 2, x + size[0] / 2, y + size[1] / 2)
    return rasterize([affinity.rotate(upright, angle, use_radians=True)], shape).astype(bool)


def assert_same(found, expected, least=1.0):
    assert len(found) == len(expected)
    for name, mask in expected:
        overlaps = [(mask & m).sum() / (mask | m).sum() for n, m in found if n == name]
        assert max(overlaps) >= least


CELLS = [(0, 8, 16), (1, 48, 56), (0, 56, 104), (1, 120, 8), (1, 144, 120)]  # band, top, left


@pytest.mark.parametrize("precision", ["fp32", "int8"])
def test_rotated_boxes_keep_their_angle_across_windows(tmp_path, precision):
    graph = yolo(tmp_path / "a.onnx", "obb")
    model, found = flown(tmp_path, graph, scene(CELLS, 160, 136), precision=precision)
    names = "car", "boat"
    expected = [(names[k], rectangle(*at, angle=ANGLE, shape=(160, 136))) for k, *at in CELLS]
    assert_same(found, expected, 0.97)
    assert json.loads((model.folder / "manifest.json").read_text())["format_version"] == 3


@pytest.mark.parametrize(("task", "objectness"), [("segment", False), (None, True)])
def test_masks_are_the_weighted_prototypes_within_the_box(tmp_path, task, objectness):
    cells = [(0, 8, 16), (1, 48, 56), (1, 56, 0)]
    values = scene(cells)
    _, found = flown(tmp_path, yolo(tmp_path / "a.onnx", task, objectness=objectness), values)
    logits = 2 * torch.nn.functional.avg_pool2d(torch.tensor(values[None, None, :, 2] / 255), 4) - 1
    above = torch.nn.functional.interpolate(logits, SIDE, mode="bilinear")[0, 0].numpy() > 0
    assert_same(found, [(("car", "boat")[k], rectangle(*at) & above) for k, *at in cells])


@pytest.mark.parametrize("lines", [SIDE, SIDE - 3, 40])
def test_one_window_gives_the_files_own_objects_however_they_overlap(tmp_path, lines):
    cells, size = [(0, 24, 16), (1, 24, 24), (1, 32, 56)], (40, 56)
    _, found = flown(tmp_path, yolo(tmp_path / "a.onnx", "obb", size), scene(cells, lines))
    shape = lines, SIDE
    expected = [(("car", "boat")[k], rectangle(*at, size, ANGLE, shape)) for k, *at in cells]
    assert_same(found, expected, 0.99)


@pytest.mark.parametrize(
    ("made", "notes", "cause"),
    [
        ("obb", {"task": "segment"}, "gives no prototypes"),
        ("obb", {"task": "pose"}, "task 'pose'"),
        ("segment", {"end2end": "True"}, "chooses among its boxes itself"),
        ("segment", {"args": "{'half': False, 'nms': True}"}, "chooses among its boxes itself"),
    ],
)
def test_a_file_that_cannot_fly_is_refused_by_its_notes(tmp_path, made, notes, cause):
    model = onnx.load(yolo(tmp_path / "a.onnx", made))
    onnx.helper.set_model_props(model, {"names": NAMES} | notes)
    onnx.save(model, tmp_path / "a.onnx")
    with pytest.raises(SwathError, match=cause):
        export(tmp_path / "a.onnx", tmp_path / "model", scale=255)


def test_probabilistic_iou_is_that_of_the_two_gaussians():
    boxes = np.float32([[0, 0, 8, 3, 0.4], [1, 2, 6, 5, -0.9]])
    points = np.stack(np.meshgrid(*[np.arange(-15, 15, 0.1)] * 2), -1)
    densities = []
    for x, y, width, height, angle in boxes:
        along = (points - (x, y)) @ [
            [np.cos(angle), -np.sin(angle)],
            [np.sin(angle), np.cos(angle)],
        ]
        density = np.exp(-6 * np.square(along / (width, height)).sum(-1))
        densities.append(density / density.sum())
    expected = 1 - np.sqrt(1 - np.sqrt(densities[0] * densities[1]).sum())
    np.testing.assert_allclose(probabilistic_iou(boxes), [[1, expected], [expected, 1]], atol=1e-3)
    upright = bounds_of(np.float32([[5, 7, 8, 2, np.pi / 2]]))
    np.testing.assert_allclose(upright, [[4, 3, 6, 11]], atol=1e-5)


def test_crossed_boxes_and_other_classes_do_not_suppress_each_other():
    boxes = np.float32([[9, 9, 20, 2, angle] for angle in (0.75, 0.8, -0.8, 0.8)])
    scores, labels = np.float32([0.5, 0.9, 0.7, 0.6]), np.array([0, 0, 0, 1])
    assert rotated_nms(boxes, scores, labels, 0.45, 9).tolist() == [1, 2, 3]
    assert rotated_nms(boxes, scores, labels, 0.45, 2).tolist() == [1, 2]
    assert not len(rotated_nms(boxes[:0], scores[:0], labels[:0], 0.45, 9))


@pytest.mark.parametrize("task", ["segment", "obb"])
def test_a_file_with_free_axes_and_doubles_is_still_a_detector(tmp_path, task):
    class Free(torch.nn.Module):
        def forward(self, x):
            cells = torch.nn.functional.conv2d(x, torch.eye(2, 3)[..., None, None] * 20, stride=8)
            down, across = torch.meshgrid(*map(torch.arange, cells.shape[2:]), indexing="ij")
            centres = torch.stack([across, down]).flatten(1)[None].double() * CELL + 4
            ones = torch.ones_like(centres[:, :1])
            scores = (cells.flatten(2) - 10).sigmoid().double()
            rows = torch.cat([centres, 20 * ones, 12 * ones, scores, 0.01 * ones], 1)
            return (rows, x[:, 2:, ::4, ::4] + 1) if task == "segment" else rows

    path = save(Free(), (1, 3, SIDE, SIDE), tmp_path / "a.onnx", free=(0, 2, 3))
    model, notes = onnx.load(path), {"names": NAMES, "imgsz": "[64, 64]"}
    if task == "obb":
        onnx.helper.set_model_props(model, notes | {"names": "{0: 'car'}"})
        onnx.save(model, path)
        with pytest.raises(SwathError, match="Oriented boxes need the metadata task=obb"):
            export(path, tmp_path / "model", scale=255)
    onnx.helper.set_model_props(model, notes | {"task": task})
    onnx.save(model, path)
    model, found = flown(tmp_path, path, scene(CELLS[:1]))
    assert model.tile == SIDE
    assert_same(found, [("car", rectangle(8, 16))], 0.9)

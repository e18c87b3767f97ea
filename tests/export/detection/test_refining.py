"""PointRend and QueryInst, untrained, through every form of graph."""

from contextlib import closing

import numpy as np
import onnx
import pytest
import torch
from detector_data import scene, small_refining, untrained
from fake_gpu import fake_gpu, own_copy
from gpu_tools import need_rtx

from swath.export import engine, export
from swath.export.detection.agreement import agreement
from swath.formats.cubes.envi import write_cube
from swath.formats.model.folder import open_model
from swath.models.detection.checkpoint import save_detector
from swath.models.detection.design import BACKBONES, BackboneStages
from swath.runtime import read_instances, run
from swath.runtime.backends import Choice
from swath.runtime.backends.tensorrt.reference import open_reference
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.stitch import stitch_image
from swath.runtime.detection.workers import open_workers
from swath.runtime.planning.checks.reference import as_written
from swath.train.detection.scoring import detect_whole

pytestmark = pytest.mark.slow
CUBE = scene(128, 128, 1)[0]
WINDOW = CUBE[:64, :, :64].swapaxes(1, 2)
BOXES = np.array([[0, 0, 64, 64], [3, 4, 20, 17], [9, 30, 60, 63.5], [41, 2, 50, 40]], np.float32)


@pytest.fixture(scope="module", params=["pointrend", "queryinst"])
def exported(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("refining")
    write_cube(folder / "calib.hdr", CUBE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(BACKBONES, "slim", BackboneStages((1,) * 4, (16,) * 4, False, True))
        save_detector(checkpoint := untrained(small_refining(request.param)), folder / "small.pt")
        # Untrained, it ranks its objects by chance. The stages' numbers are compared instead.
        settings = {"calib": folder / "calib.hdr", "min_agreement": 0}
        return checkpoint, export(folder / "small.pt", folder / "model", **settings)


def form_of(model, family, precision):
    wanted = "trunk", family, precision
    return staged_model(
        model, next(g for g in model.graphs if (g.stage, g.family, g.precision) == wanted)
    )


def heads_answers(workers):
    """Of every head, for the same boxes, labels and queries."""
    with closing(workers):
        staged, (stages,) = workers.staged, workers.stages
        first, *_ = stages.trunk(workers.encoding.apply(WINDOW)[None])
        labels, answers = np.array([0, 1, 1, 0]), []
        if staged.rules.queries:
            labels = np.column_stack([labels, first[:4, 4:]])
        for head in staged.heads if staged.rules.queries else ["mask"]:
            count = staged.batch(head)
            given = (each[np.arange(count) % 4] for each in (BOXES, labels))
            answers += [values[:4].copy() for values in stages.head(head, *given)]
        return answers


def test_the_plain_graph_is_pytorch_at_any_size(exported):
    checkpoint, model = exported
    image = checkpoint.normalisation.apply(CUBE.swapaxes(1, 2)[:41, :99]).transpose(2, 0, 1)[None]
    with torch.no_grad():
        wanted = checkpoint.network(torch.from_numpy(image))
    *outputs, count = open_reference(model.folder / "model.onnx").run(None, {"input": image})
    assert count == len(wanted.boxes) > 1
    for ours, theirs in zip(outputs, wanted, strict=True):
        assert np.isclose(ours[:count], theirs, atol=5e-3).mean() > 0.999  # a point may tie


def test_a_flight_finds_pytorchs_objects(exported, tmp_path):
    checkpoint, model = exported
    write_cube(tmp_path / "line.hdr", CUBE[:47, :, :112])
    image = checkpoint.normalisation.apply(CUBE[:47, :, :112].swapaxes(1, 2))

    def detect(windows):
        return (detect_whole(checkpoint, image[:, w.rect.left : w.rect.right]) for w in windows)

    options = {"backend": "onnxruntime", "precision": "fp32", "mode": "tiles"}
    run(model, tmp_path / "line.hdr", tmp_path / "run", **options)
    flown, wanted = list(read_instances(tmp_path / "run")), stitch_image((47, 112), 64, 16, detect)
    assert agreement([flown], [wanted])[0] == 1 and len(flown) == len(wanted) > 1
    assert bool(model.continuous) == (checkpoint.network.design.head == "pointrend")


def test_narrow_precisions_follow_fp32(exported):
    model = exported[1]
    exact = form_of(model, "cpu", "fp32")
    wanted = heads_answers(open_workers(exact.model, Choice("onnxruntime", exact.trunk), 1, 1))
    forms = ("cpu", "int8", 0.1), ("tensorrt", "int8", 0.1), ("tensorrt", "fp16", 0.005)
    for family, precision, most in forms:
        staged = form_of(model, family, precision)
        if family == "cpu":
            got = heads_answers(
                open_workers(staged.model, Choice("onnxruntime", staged.trunk), 1, 1)
            )
        else:
            got = heads_answers(open_workers(staged.model, as_written(staged.trunk)))
        pairs = zip(got, wanted, strict=True)
        assert 0 < max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs) < most
        graph = onnx.load(staged.path("mask")).graph
        kinds = {each.name: each.data_type for each in graph.initializer}
        weights = [kinds.get(node.input[1]) for node in graph.node if node.op_type == "Conv"]
        assert weights and onnx.TensorProto.FLOAT not in weights


@pytest.mark.parametrize("exported", ["pointrend"], indirect=True)
def test_the_tensorrt_runner_binds_only_the_level_that_is_read(exported, tmp_path, monkeypatch):
    staged = form_of(open_model(own_copy(exported[1].folder, tmp_path)), "tensorrt", "int8")
    wanted = heads_answers(open_workers(staged.model, as_written(staged.trunk)))
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        got = heads_answers(open_workers(staged.model, Choice("tensorrt", staged.trunk), 1))
    assert all(np.array_equal(*pair) for pair in zip(got, wanted, strict=True))


def test_tensorrt_rtx_builds_their_own_stages(exported, tmp_path):
    need_rtx()
    staged = form_of(exported[1], "tensorrt", "int8")
    stage = "box1" if staged.rules.queries else "mask"
    builder = engine._Builder(engine.BuildSettings("rtx-sm86", tmp_path / "a.plan", plugins=False))
    assert builder._one_form(staged.job(stage)).plan.stat().st_size > 10_000

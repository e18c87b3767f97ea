"""A small SOLO and SOLOv2, from training to a flight on each kind of backend."""

import json
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from detector_data import scene, small_preset, write_dataset
from fake_gpu import fake_gpu, own_copy
from gpu_tools import need_rtx

from swath.export import export
from swath.export.detection.agreement import agreement
from swath.export.detection.families.solo.whole import whole_solo
from swath.export.detection.task import DetectionTask
from swath.export.engine import build_engine
from swath.export.graph.operators import multiply_adds
from swath.export.graph.probe import open_probe, shapes
from swath.export.steps.task import Effort, ExportRequest
from swath.formats.model.folder import open_model
from swath.models.detection import design
from swath.models.detection.importer import load_detector
from swath.runtime import read_instances, run
from swath.runtime.backends import Choice
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.loading import load_stages
from swath.runtime.detection.stitch import stitch_image
from swath.train.detection import DetectorRecipe, train_detector
from swath.train.detection.scoring import detect_whole

pytestmark = pytest.mark.slow
TILE, STRIP = 64, (160, 112)


def small(head):
    slim = design.PRESETS[f"slim-{head}"]
    towers = replace(slim.towers, depth=2, width=16, groups=2, feature_width=16, kernel_length=16)
    grids = replace(slim.rules.grids, sides=(6, 4, 3, 2, 2))
    return replace(slim, channels=16, towers=towers, rules=replace(slim.rules, grids=grids))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solo")
    write_dataset(folder / "cubes", [(96, 144)] * 6)
    write_dataset(folder / "strip", [STRIP], first_seed=50)
    with small_preset(small("solov2")):
        yield folder


@cache
def trained(folder, head):
    """The report of training, and the checkpoint."""
    recipe = DetectorRecipe(80, 3, crop=TILE, tile=TILE, learning_rate=5e-3)
    files = folder / "cubes", folder / "cubes.json", folder / f"{head}.pt"
    with small_preset(small(head)):
        return train_detector(*files, arch="small", recipe=recipe), load_detector(files[2])


@pytest.fixture(scope="module")
def model(folder):
    trained(folder, "solov2")
    return export(folder / "solov2.pt", folder / "model", calib=folder / "cubes" / "0.hdr")


@pytest.fixture(scope="module", params=["solo", "solov2"])
def begun(request, folder):
    """A checkpoint, and its FP32 stages for the CPU and its parts, for windows of another side."""
    checkpoint = replace(trained(folder, request.param)[1], tile=3 * TILE)
    (folder / request.param).mkdir()
    facts = folder / request.param, checkpoint.normalisation, checkpoint.class_names, "fp32"
    task = DetectionTask(ExportRequest(folder, *facts, effort=Effort.QUICK), checkpoint)
    task.add_fp32()
    return checkpoint, task.exact, task.family.parts


@pytest.mark.parametrize("head", ["solo", "solov2"])
def test_it_learns(folder, head):
    assert trained(folder, head)[0].test["mask_ap50"] > 0.3  # untrained, it is 0


@pytest.mark.parametrize("backend", ["openvino", "tensorrt"])
def test_streamed_int8_objects_are_pytorchs(folder, model, backend, tmp_path, monkeypatch):
    checkpoint = trained(folder, "solov2")[1]
    image = checkpoint.normalisation.apply(scene(*STRIP, 50)[0].swapaxes(1, 2))

    def detect(windows):
        for left, top, right, bottom in (window.rect for window in windows):
            yield detect_whole(checkpoint, image[top:bottom, left:right], TILE)

    wanted = stitch_image(STRIP, TILE, 16, detect)
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        model = open_model(own_copy(model.folder, tmp_path))
        report = run(model, folder / "strip" / "50.hdr", tmp_path / "run", backend=backend)
    share, count = agreement([list(read_instances(tmp_path / "run"))], [wanted])
    assert (report.backend, report.precision) == (backend, "int8")
    assert share >= 0.8 and count >= 3


@pytest.mark.parametrize(
    ("changes", "counts"),
    [
        ({"min_class_score": 0.0}, range(8, 100)),
        ({"min_class_score": 0.0, "decay": "linear", "candidates": 7}, range(2, 8)),
        ({"min_class_score": 1.0}, [0]),
    ],
)
def test_every_form_is_pytorch_at_another_size(begun, changes, counts, monkeypatch):
    """With no threshold, so that every level draws and Matrix NMS has much to do."""
    checkpoint, staged, parts = begun
    model, trunk = staged.model, staged.trunk
    network, rules = checkpoint.network, model.detector.rules
    rules = replace(rules, min_score=1e-4, grids=replace(rules.grids, **changes))
    monkeypatch.setattr(network.head, "rules", rules)
    staged = staged_model(replace(model, detector=replace(model.detector, rules=rules)), trunk)
    image = checkpoint.normalisation.apply(scene(96, 144, 0)[0].swapaxes(1, 2)[:41, :130])
    batch = np.ascontiguousarray(image.transpose(2, 0, 1)[None])
    with torch.no_grad():
        wanted = network(torch.from_numpy(batch))
    assert len(wanted.scores) in counts
    *plain, count = list(open_probe(whole_solo(staged, parts))(batch).values())[:5]
    assert plain[3].shape == (100, 16, 40) and (plain[2][count:] == -1).all()
    with closing(load_stages(staged, Choice("onnxruntime", staged.trunk), 1, 1, True)[0]) as stages:
        found = staged.find(stages, np.pad(image, [(0, 23), (0, 30), (0, 0)])[None], (41, 130))
    for got in found, [each[:count] for each in plain]:
        for ours, theirs in zip(got, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-3)


def test_the_grids_work_is_counted_once_a_window(begun):
    trunk, side = begun[2].dense["trunk"], begun[0].tile
    assert begun[1].model.macs_per_pixel == round(
        multiply_adds(trunk, shapes(trunk, side, side)) / side**2
    )


def test_older_releases_are_told_to_upgrade(model):
    manifest = json.loads((model.folder / "manifest.json").read_text())
    assert manifest["format_version"] == 2


def test_tensorrt_rtx_builds_both_stages(model, tmp_path):
    need_rtx()
    engine = build_engine(model.folder, tmp_path / "a.plan", target="rtx-sm86")
    assert engine.graph.precision == "int8" and len(list(tmp_path.glob("*.plan"))) == 2

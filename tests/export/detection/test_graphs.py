"""Every part of the family, untrained, through every form of graph."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from choosing import choices_for, choose, trusted_choice
from detector_data import BANDS, scene, small_design, untrained
from fake_gpu import fake_gpu, own_copy
from gpu_tools import evaluate_with_plugins, need_rtx
from real_gpu_libraries import run_on_real_pycuda

from swath.export import export
from swath.export.detection.families.rcnn import RcnnFamily
from swath.export.detection.streamed.graphs import add_streamed_trunk
from swath.export.engine import build_engine
from swath.export.graph.probe import open_probe
from swath.export.steps.build import Build
from swath.export.streaming.state import StreamingGraph
from swath.formats.annotations.instances import read_instances
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import GateWindow, open_model
from swath.models.detection.checkpoint import save_detector
from swath.runtime import run
from swath.runtime.backends.tensorrt.reference import open_reference
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.loading import LoadedStages, load_stages
from swath.runtime.detection.stages import LEVELS
from swath.runtime.detection.stitch import stitch_image
from swath.runtime.detection.streamed.detector import stream_image
from swath.runtime.detection.streamed.heads import StreamedWorkers
from swath.runtime.detection.workers import open_workers
from swath.runtime.planning.checks.reference import as_written

pytestmark = pytest.mark.slow

DESIGNS = {
    "gated": small_design(neck="ssfpn", head="scoring"),
    "fused": replace(small_design(neck="csaf", upsampler="cau", head="cascade"), box_convs=1),
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("detectors"), {}
    for name, design in DESIGNS.items():
        checkpoint = untrained(design)
        save_detector(checkpoint, folder / f"{name}.pt")
        made[name] = checkpoint, export(folder / f"{name}.pt", folder / name)
    return made


def image_of(checkpoint, lines=64, samples=64):
    return checkpoint.normalisation.apply(scene(96, 144, 0)[0].swapaxes(1, 2)[:lines, :samples])


def assert_same(got, checkpoint, image):
    with torch.no_grad():
        wanted = checkpoint.network(torch.from_numpy(image).permute(2, 0, 1)[None])
    assert len(wanted.boxes) > 1
    for ours, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_plain_graph_is_pytorch_at_any_size(exported, name):
    checkpoint, model = exported[name]
    session = open_reference(model.folder / "model.onnx")
    for size in (64, 64), (41, 130):
        image = image_of(checkpoint, *size)
        *outputs, count = session.run(None, {"input": image.transpose(2, 0, 1)[None]})
        assert_same([each[:count] for each in outputs], checkpoint, image)


def test_outputs_keep_their_shapes_with_nothing_found(exported):
    checkpoint, model = exported["gated"]
    family, blank = RcnnFamily(checkpoint), np.zeros((1, BANDS, 40, 70), np.float32)
    for rule in "min_score", "proposal_min_score":
        rules = replace(model.detector.rules, **{rule: 1.0})
        strict = replace(model, detector=replace(model.detector, rules=rules))
        outputs = open_probe(family.whole(form_of(strict, "cpu")))(blank)
        assert outputs["count"] == 0 and outputs["labels"].tolist() == [-1] * 6
        assert outputs["masks"].shape == (6, 28, 28) and not outputs["boxes"].any()
        network = untrained(replace(DESIGNS["gated"], rules=rules)).network
        assert len(network(torch.from_numpy(blank)).masks) == 0


def form_of(model, family):
    return staged_model(
        model, next(g for g in model.graphs if (g.family, g.stage) == (family, "trunk"))
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_the_plugin_free_stages_are_pytorch(exported, name):
    checkpoint, model = exported[name]
    staged, image = form_of(model, "tensorrt"), image_of(checkpoint)
    (stages,) = load_stages(staged, as_written(staged.trunk))
    assert_same(staged.find(stages, image[None], (64, 64)), checkpoint, image)


@pytest.mark.parametrize("side", [64, 32], ids=["as it is", "zoomed"])
def test_streamed_features_give_a_windows_objects(exported, side):
    checkpoint, model = exported["fused"]
    image, choice = (
        image_of(checkpoint, side, side),
        choose(model, "onnxruntime", "continuous", None),
    )
    with closing(StreamedWorkers(model, choice)) as workers:
        got = stream_image(workers, image, side, 0)
    with closing(open_workers(model, choose(model, "onnxruntime", "tiles", None))) as workers:
        wanted = stitch_image((side, side), side, 0, lambda _: [workers.detect_window(image, side)])
    assert [each.area for each in got] == [each.area for each in wanted] != []
    for ours, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose([*ours.box, ours.score], [*theirs.box, theirs.score], atol=0.01)


def test_gates_add_to_the_look_ahead_and_unmeasured_streaming_is_not_the_default(exported):
    gated, fused = (exported[name][1] for name in DESIGNS)
    assert gated.continuous.gate_window == GateWindow(32, 1) and not fused.continuous.gate_window
    assert gated.default_mode == fused.default_mode == "tiles"


def test_a_trunk_that_streams_wrongly_keeps_to_windows(exported, tmp_path, monkeypatch):
    model = open_model(own_copy(exported["fused"][1].folder, tmp_path))
    build = Build(replace(model, continuous=None, graphs=model.graphs[:1]), None)
    monkeypatch.setattr(StreamingGraph, "delayed", lambda self, source, rows: source.name)
    add_streamed_trunk(build, model.graphs[:1])
    assert "strips differ" in build.model.parity["not_streamable"]
    with pytest.raises(SwathError, match="has no continuous graph: strips differ"):
        choose(build.model, "auto", "continuous", None)


def test_the_plugins_take_over_attention_fusion_and_pooling(exported):
    def plugins(name, stage):
        graph = onnx.load(form_of(exported[name][1], "tensorrt-plugins").path(stage)).graph
        return sorted(node.op_type for node in graph.node if node.domain == "swath")

    assert plugins("gated", "trunk") == ["SwathChannelGate"] * 4 + ["SwathSpatialGate"] * 4
    assert plugins("fused", "trunk") == ["SwathLevelFusion"] * 4
    assert plugins("fused", "box3") == plugins("gated", "mask") == ["SwathRoiAlign"]


def test_the_roi_align_plugin_gives_what_grid_sampling_does(exported):
    model, random = exported["gated"][1], np.random.default_rng(0)
    plain, fused = (form_of(model, family) for family in ("tensorrt", "tensorrt-plugins"))
    feed = {
        name: random.random((1, 16, 16 >> k, 16 >> k), np.float32) for k, name in enumerate(LEVELS)
    }
    boxes = np.array([[3, 4, 20, 17], [0, 0, 64, 64], [9, 30, 60, 55]], np.float32)
    feed["regions"] = plain.regions("box1", boxes, np.zeros(3))
    (wanted,) = open_reference(plain.path("box1")).run(None, feed)
    (got,) = evaluate_with_plugins(onnx.load(fused.path("box1")), feed)
    np.testing.assert_allclose(got[:3], wanted[:3], atol=1e-4)


def test_the_tensorrt_backend_keeps_the_pyramid_on_the_device(exported, tmp_path, monkeypatch):
    checkpoint, model = exported["gated"]
    model, image = open_model(own_copy(model.folder, tmp_path)), image_of(checkpoint)
    with closing(open_workers(model, as_written(form_of(model, "tensorrt").trunk))) as workers:
        wanted = workers.detect_window(image)
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        choice = choose(model, "auto", None, None)
        with closing(open_workers(model, choice)) as workers:
            (got,) = workers.map(workers.detect_window, [image])
    assert choice.backend == "tensorrt" and len(list(model.folder.glob("engines/*.plan"))) == 3
    assert [each.to_record(0) for each in got] == [each.to_record(0) for each in wanted] != []


def _objects(folder):
    return sorted(read_instances(folder), key=lambda each: np.round(each.box).tolist())


def _assert_same_objects(ours, theirs):
    ours, theirs = _objects(ours), _objects(theirs)
    assert [each.category_id for each in ours] == [each.category_id for each in theirs] != []
    for got, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose([*got.box, got.score], [*wanted.box, wanted.score], atol=0.01)
        assert abs(got.area - wanted.area) <= 2


def test_a_streamed_flight_over_the_real_pycuda_finds_the_cpus_objects(exported, tmp_path):
    model = own_copy(exported["gated"][1].folder, tmp_path)
    cube = write_cube(tmp_path / "cube.hdr", scene(200, 150, 0)[0])
    run(model, cube, tmp_path / "cpu", mode="continuous", backend="onnxruntime")
    words = "run", model, cube, "-o", tmp_path / "gpu", "--mode", "continuous"
    done = run_on_real_pycuda(
        ["-m", "swath.scripts.main", *words, "--backend", "tensorrt"], tmp_path
    )
    assert done.returncode == 0 and "PyCUDA" not in done.stderr, done.stderr
    _assert_same_objects(tmp_path / "gpu", tmp_path / "cpu")


def test_a_gpu_streams_by_default_only_where_the_model_does_and_the_width_is_one(exported):
    windows = exported["gated"][1]
    streams = replace(windows, default_mode="continuous")

    def mode(model, backend, asked=None, any_width=False):
        return choices_for(model, backend, asked, None, any_width)[0].graph.mode

    assert mode(streams, "tensorrt") == mode(streams, "auto") == "continuous"
    assert mode(windows, "tensorrt") == mode(streams, "tensorrt", any_width=True) == "tiles"
    assert mode(streams, "onnxruntime-cuda") == mode(streams, "openvino") == "tiles"
    with pytest.raises(SwathError, match="one width only"):
        mode(streams, "tensorrt", "continuous", any_width=True)


def test_a_backend_is_checked_stage_by_stage(exported, tmp_path, monkeypatch):
    model = exported["gated"][1]
    assert trusted_choice(model, "openvino", None, None)
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path))
    head = LoadedStages.head
    monkeypatch.setattr(LoadedStages, "head", lambda *given: [0.5 * each for each in head(*given)])
    with pytest.raises(SwathError, match="stage that are off by 50%"):
        trusted_choice(model, "openvino", None, None)


def test_tensorrt_rtx_builds_every_stage(exported, tmp_path):
    need_rtx()
    engine = build_engine(exported["gated"][1].folder, tmp_path / "a.plan", target="rtx-sm86")
    assert [each.plan.name for each in engine.heads] == ["a.box1.plan", "a.mask.plan"]
    assert all(each.plan.stat().st_size > 10_000 for each in (engine, *engine.heads))

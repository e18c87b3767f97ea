"""PANet's heads, untrained, through every form of graph."""

import json
import pickle
from contextlib import closing
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from detector_data import scene, small_design, untrained, write_dataset
from fake_gpu import fake_gpu, own_copy, tensorrt_graph
from gpu_tools import evaluate_with_plugins

from swath.export import export
from swath.export.detection.families.rcnn import _as_convolutions
from swath.export.detection.streamed import graphs as band_graphs
from swath.export.detection.streamed.gpu_graphs import add_gpu_streamed_trunks
from swath.export.detection.task import DetectionTask
from swath.export.steps.task import Effort, ExportRequest
from swath.export.streaming.state import StreamingGraph
from swath.formats.model.folder import GPU_STREAMED_TRUNK, open_model
from swath.models.detection.checkpoint import save_detector
from swath.models.detection.heads import BoxHead
from swath.runtime.backends import Choice
from swath.runtime.backends.graph_file import read_ports
from swath.runtime.backends.tensorrt.plans import read_record
from swath.runtime.backends.tensorrt.reference import open_reference
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.loading import load_stages
from swath.runtime.detection.stages import LEVELS
from swath.runtime.detection.streamed.detector import stream_image
from swath.runtime.detection.streamed.heads import StreamedWorkers
from swath.runtime.detection.workers import open_workers
from swath.runtime.planning.checks.reference import as_written

pytestmark = pytest.mark.slow
PARTS = {"neck": "pan", "bottom_up": "panet", "pooling": "adaptive", "mask_branch": "fc"}
BOXES = np.array([[3, 4, 20, 17], [0, 0, 64, 64], [9, 30, 60, 55]], np.float32)
DESIGN = replace(small_design(), channels=8, mask_convs=2, normalised=True).with_parts(**PARTS)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, checkpoint = tmp_path_factory.mktemp("panet"), untrained(DESIGN)
    save_detector(checkpoint, folder / "panet.pt")
    write_dataset(folder / "cubes", [(128, 128)])
    # An untrained network has too many near ties for its objects to agree.
    settings = {"calib": folder / "cubes", "min_agreement": 0.01}
    return checkpoint, export(folder / "panet.pt", folder / "model", **settings)


def form_of(model, family, precision):
    wanted = family, precision, "trunk"
    return staged_model(
        model, next(g for g in model.graphs if (g.family, g.precision, g.stage) == wanted)
    )


def test_every_form_is_pytorch(exported):
    checkpoint, model = exported
    image = checkpoint.normalisation.apply(scene(96, 96, 0)[0].swapaxes(1, 2)[:64, :64])[None]
    with torch.no_grad():
        wanted = checkpoint.network(torch.from_numpy(image).permute(0, 3, 1, 2))
    whole = open_reference(model.folder / "model.onnx")
    *outputs, count = whole.run(None, {"input": image.transpose(0, 3, 1, 2)})
    on_cpu = form_of(model, "cpu", "fp32")
    with closing(open_workers(on_cpu.model, Choice("openvino", on_cpu.trunk), 1, 1)) as workers:
        forms = [
            [each[:count] for each in outputs],
            on_cpu.find(workers.stages[0], image, (64, 64)),
        ]
    assert len(wanted.boxes) > 1
    for got in forms:
        for ours, theirs in zip(got, wanted, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=5e-3)


@pytest.mark.parametrize(
    ("family", "precision", "most"),
    [("cpu", "int8", 0.2), ("tensorrt", "int8", 0.2), ("tensorrt", "fp16", 0.01)],
)
def test_the_narrow_heads_are_near_fp32(exported, family, precision, most):
    model, values = exported[1], scene(96, 96, 0)[0].swapaxes(1, 2)[:64, :64]

    def answers(staged):
        on_cpu = staged.trunk.family == "cpu"
        choice = Choice("onnxruntime", staged.trunk) if on_cpu else as_written(staged.trunk)
        (stages,) = load_stages(staged, choice, 1, 1)
        stages.trunk(model.encoding(staged.trunk).apply(values)[None])
        return [stages.head(name, BOXES, np.zeros(3))[0][:3] for name in ("box1", "mask")]

    got, wanted = answers(form_of(model, family, precision)), answers(form_of(model, "cpu", "fp32"))
    errors = [np.std(a - b) / np.std(b) for a, b in zip(got, wanted, strict=True)]
    assert max(errors) < most and not model.parity["int8"]["float_parts"], errors


def test_a_box_head_of_convolutions_is_exported_as_it_computes():
    head = BoxHead(2, replace(DESIGN, box_convs=2, box_layers=1)).eval()
    pooled = torch.randn(3, 8, 28, 7)
    logits, deltas = head(pooled)
    got = _as_convolutions(head, 8)(pooled)[0, :, 0].T
    torch.testing.assert_close(got, torch.cat([logits, deltas.flatten(1)], 1))


def test_the_plugin_pools_from_every_level_too(exported):
    model, random = exported[1], np.random.default_rng(0)
    plain, fused = (form_of(model, each, "fp16") for each in ("tensorrt", "tensorrt-plugins"))
    feed = {
        name: random.random((1, 8, 16 >> k, 16 >> k)).astype("f2") for k, name in enumerate(LEVELS)
    }
    feed["regions"] = plain.regions("box1", BOXES, np.zeros(3))
    (wanted,) = open_reference(plain.path("box1")).run(None, feed)
    (got,) = evaluate_with_plugins(onnx.load(fused.path("box1")), feed)
    np.testing.assert_allclose(got[:3], wanted[:3], atol=1e-2)


def test_a_release_that_pools_from_one_level_is_told_to_upgrade(exported):
    manifest = json.loads((exported[1].folder / "manifest.json").read_text())
    assert manifest["format_version"] == 2


def test_only_rounding_noise_excuses_a_gap_between_strips_and_the_whole(tmp_path, monkeypatch):
    checkpoint = untrained(DESIGN)
    write_dataset(tmp_path / "cubes", [(128, 128)])
    given = checkpoint.normalisation, checkpoint.class_names, "int8", [tmp_path / "cubes"]
    task = DetectionTask(ExportRequest(tmp_path, tmp_path, *given, effort=Effort.QUICK), checkpoint)
    task.add_fp32()
    task.calibrate()
    task.tensorrt_int8().write([])
    task.add_streamed()
    build = task.build
    noises, tolerance = [], band_graphs.rounded_tolerance
    monkeypatch.setattr(
        band_graphs, "rounded_tolerance", lambda n: noises.append(n) or tolerance(n)
    )

    def streams():
        build.remove("int8", "tensorrt", GPU_STREAMED_TRUNK)
        add_gpu_streamed_trunks(build, task._gpu_forms.values())
        return any(graph.stage == GPU_STREAMED_TRUNK for graph in build.model.graphs)

    assert streams() and 0 < min(noises) <= max(noises) < 0.05
    assert [tolerance(noise) for noise in (0, 0.015, 1)] == [0.02, 0.03, 0.05]
    # However noisy a network is, rows that are out of step are refused.
    monkeypatch.setattr(band_graphs, "rounded_tolerance", lambda _: tolerance(1))
    monkeypatch.setattr(StreamingGraph, "delayed", lambda self, source, rows: source.name)
    assert not streams()


@pytest.mark.parametrize("zoom", [1, 1.5])
def test_it_streams_in_int8_on_tensorrt_with_the_pyramid_on_the_device(
    exported, tmp_path, monkeypatch, zoom
):
    model, values = open_model(own_copy(exported[1].folder, tmp_path)), scene(150, 96, 0)[0]
    choice = Choice("tensorrt", tensorrt_graph(model, "continuous", "int8"))
    image = model.encoding(choice.graph).apply(values.swapaxes(1, 2))

    def found(choice):
        with closing(StreamedWorkers(model, choice)) as workers:
            objects = stream_image(workers, image, round(model.tile / zoom), 0)
        return [each.to_record(0) for each in objects]

    wanted = found(as_written(choice.graph))
    with fake_gpu(monkeypatch, tmp_path / "cache") as cuda:
        assert found(choice) == wanted != []
        crossed = {size for step, _, size in cuda._queued if step in ("upload", "download")}
        plans = [*model.folder.glob("engines/*.plan")]
        for plan in plans:
            *_, inputs, outputs, _ = pickle.loads(plan.read_bytes())
            formats = [tensor._format.name for tensor in (*inputs, *outputs)]
            assert [name for name in formats if name != "LINEAR"] == ["CHW32"] * len(LEVELS)
    assert [read_record(plan)["format_version"] for plan in plans] == [2] * 3
    inputs, outputs = read_ports(model.folder / choice.graph.file)
    assert {port.dtype for port in (inputs[0], *outputs[:4])} == {"int8"}
    assert "int8" in {port.dtype for port in inputs[2:]}
    width = -(-round(96 * zoom) // model.continuous.multiple) * model.continuous.multiple
    assert 128 * width * model.bands in crossed  # a step's lines
    assert DESIGN.channels * (128 // 4) * (width // 4) not in crossed  # its finest level

"""Single steps of a detector's export: its sample, its float layers and its pooling."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from kernel_oracles import roi_align

from swath.export.detection import task
from swath.export.detection.families.rcnn import RcnnFamily
from swath.export.detection.families.solo import SoloFamily
from swath.export.detection.gpu_pooling import max_samples, plugin_pooling, sampled
from swath.export.detection.single_stage import SingleStage
from swath.export.graph.network import Network, image_port
from swath.export.graph.writer import GraphWriter
from swath.export.steps.task import Effort, ExportRequest
from swath.formats.errors import SwathError
from swath.formats.model.detector import POOLED_SCALES, Rules
from swath.formats.model.folder import Graph
from swath.formats.normalisation import unchanged
from swath.runtime.detection.families import staged_model


def chain(*names):
    g, x = GraphWriter(Network.empty(image_port("x", 2))), "x"
    for name in names:
        x = g("Conv", x, np.ones((2, 2, 1, 1)), output=name)
    g.graph.outputs = [image_port(x, 2)]
    return g.graph


def task_for(tile=128, effort=Effort.FULL):
    request = ExportRequest(Path("a"), Path("m"), unchanged(2), ("a", "b"), "fp32", effort=effort)
    return task.DetectionTask(request, SingleStage(chain("a", "b", "c"), tile, 2, None))


def test_a_single_stages_categories_count_from_one_and_its_cost_is_by_the_pixel():
    model = task_for().build.model
    assert (model.categories, model.macs_per_pixel) == ({1: "a", 2: "b"}, 12)


@pytest.mark.parametrize("crops", [1, 4])
def test_the_stored_sample_is_from_the_middle_of_a_real_window_if_that_is_large(monkeypatch, crops):
    side, written = task.CROP, []
    export = task_for(crops * side)
    window = np.random.default_rng(0).random((crops * side, crops * side, 2), np.float32)
    export.sample = SimpleNamespace(held_out=[window])
    forms = ("cpu", "trunk"), ("cpu", "box1"), ("native", "band")
    export.build.update(graphs=tuple(Graph(s, "tiles", "fp32", f, stage=s) for f, s in forms))
    monkeypatch.setattr(task, "expected_answer", lambda model, choice, crops: choice.graph.stage)
    monkeypatch.setattr(task, "write_sample", lambda model, sample: written.append(sample))
    monkeypatch.setattr(task, "answer_key", lambda graph: graph.file)
    export._add_sample()
    (sample,) = written
    assert list(sample.answers) == ["trunk"] and sample.crops.shape == (2, side, side, 2)
    middle = window[side : 2 * side, side : 3 * side]
    assert np.array_equal(np.hstack(sample.crops), middle) == (crops == 4)


@pytest.mark.parametrize(
    ("effort", "tried"), [(Effort.FULL, [0.25]), (Effort.UNCHECKED, [0.25, 0])]
)
def test_only_an_unchecked_export_searches_again_without_a_threshold(monkeypatch, effort, tried):
    export, thresholds = task_for(effort=effort), []

    def find_nothing(model, choice, **_):
        thresholds.append(model.detector.rules.min_score)
        raise SwathError("cube", "has too few windows", "")

    monkeypatch.setattr(task, "open_workers", find_nothing)
    export.exact = staged_model(export.build.model, None)
    with pytest.raises(SwathError, match="too few windows"):
        export._draw_sample()
    assert thresholds == tried


LAYERS = "backbone.0", "backbone.1", "neck.0", "head.class", "head.masks", "head.masks.places"


@pytest.mark.parametrize(
    ("family", "stage", "kept", "chosen"),
    [
        (RcnnFamily, "box1", ["box heads"], range(6)),
        (RcnnFamily, "mask", ["box heads"], []),
        (RcnnFamily, "mask", ["mask head"], range(6)),
        (RcnnFamily, "trunk", ["stem and RPN"], [0, 3, 4, 5]),
        (RcnnFamily, "trunk", ["neck"], [2]),
        (SoloFamily, "trunk", [], [5]),
        (SoloFamily, "trunk", ["class branch", "stem"], [0, 3, 5]),
    ],
)
def test_a_part_that_stays_in_float_is_its_own_layers(family, stage, kept, chosen):
    calibration = SimpleNamespace(network=chain(*LAYERS))
    found = object.__new__(family).float_layers(stage, calibration, kept)
    assert found == {LAYERS[k] for k in chosen}


@pytest.mark.parametrize("aligned", [True, False])
def test_adaptive_pooling_samples_each_box_on_every_level_as_roi_align_does(aligned):
    rules = Rules(adaptive_pooling=True, sampling_ratio=0, finest_scale=8.0, aligned=aligned)
    random = np.random.default_rng(0)
    levels = [random.normal(size=(1, 2, 32 >> k, 32 >> k)).astype("f4") for k in range(4)]
    boxes = np.array([[0, 0, 128, 128], [5, 70, 31, 127], [99, 2, 101, 3]], np.float32)
    most = max_samples([level.shape[2:] for level in levels], 3, rules)
    regions = torch.tensor(np.pad(boxes, [(0, 0), (0, 2)]))
    got = sampled([*map(torch.tensor, levels)], torch.tensor([32.0]), regions, 3, rules, most)
    each = boxes.repeat(4, 0), np.zeros(12), np.tile(range(4), 3), POOLED_SCALES, *levels
    wanted = roi_align(*each, aligned=aligned, output_height=3, output_width=3, sampling_ratio=0)
    np.testing.assert_allclose(got, wanted, atol=1e-4)


def test_the_plugin_pools_each_box_once_for_each_level():
    staged = SimpleNamespace(side=64, detector=SimpleNamespace(channels=2))
    staged.rules = Rules(adaptive_pooling=True)
    staged.batch, staged.bins = lambda _: 3, lambda _: 7
    graph = plugin_pooling(staged, "box1")
    assert [port.shape[-1] for port in graph.inputs] == [16, 8, 4, 2, 6]
    assert graph.outputs[0].shape == (12, 2, 7, 7)
    assert graph.constants[graph.producers()["cast"].inputs[0]].tolist() == [0, 1, 2, 3] * 3

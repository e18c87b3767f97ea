"""What each family does between its graphs, with the graphs' answers given by hand."""

import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn import functional

from swath.formats.errors import SwathError
from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Graph, Model
from swath.formats.model.grids import Grids
from swath.formats.normalisation import unchanged
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.families.solo import at_full_size, matrix_nms
from swath.runtime.detection.paste import BoxesAndMasks

IMAGE, SEEN = np.zeros((1, 32, 64, 3), np.float32), (30, 62)


def staged_for(family="cpu", pyramid_side=None, **settings):
    stages = "trunk", "box1", "mask"
    graphs = tuple(Graph(f"{stage}.onnx", "tiles", "fp32", family, stage=stage) for stage in stages)
    model = Model(Path("model"), "any", 3, None, unchanged(3), ("tank", "ship"), 64, graphs)
    model = replace(model, detector=Detector(Rules(**settings), (7, 3), 8, zero_point=100))
    return staged_model(model, graphs[0], pyramid_side)


def logit(probability):
    return np.log(probability) - np.log1p(-np.asarray(probability))


def test_a_missing_stage_and_a_model_of_pixels_are_refused():
    staged = staged_for()
    with pytest.raises(SwathError, match=r"lists no box2 graph to go with trunk\.onnx"):
        staged.path("box2")
    with pytest.raises(SwathError, match="is not a detector"):
        staged_model(replace(staged.model, detector=None), staged.trunk)


def test_only_the_cpus_heads_are_run_in_batches_and_a_gpu_keeps_the_pyramid():
    cpu, gpu = (staged_for(f, side, detections=3) for f, side in (("cpu", None), ("tensorrt", 96)))
    assert [cpu.job(stage).batch for stage in ("trunk", "box1", "mask")] == [1, 100, 3]
    job = gpu.job("mask")
    assert (job.batch, job.lines, len(job.keeps), cpu.job("mask").lines) == (1, 96, 4, 64)
    assert [shape for _, shape in job.resized] == [(1, 8, n, n) for n in (24, 12, 6, 3)]


def test_normalised_values_are_encoded_on_the_trunks_grid():
    staged = staged_for()
    grid = {"input_dtype": "uint8", "input_scale": (0.5, 0.25, 2), "input_zero_point": 10}
    stored = replace(staged, trunk=replace(staged.trunk, **grid))
    values = np.full((1, 1, 3), 6, np.float32)
    assert stored.encode(values).ravel().tolist() == [22, 34, 13]
    assert staged.encode(values).ravel().tolist() == [6, 6, 6]


@pytest.mark.parametrize(("adaptive", "wanted"), [(False, [[11]]), (True, [[10, 11, 12, 13]])])
def test_a_box_is_pooled_from_its_own_level_or_from_each(adaptive, wanted):
    staged = staged_for(box_bins=3, adaptive_pooling=adaptive, finest_scale=8.0, proposals=2)
    levels = {f"level{k}": np.full((1, 16 >> k, 16 >> k, 8), 10 + k, "f4") for k in range(4)}
    box = np.array([[20, 20, 40, 40]], "f4")
    pooled = staged.inputs("box1", box, np.zeros(1), levels)["pooled"]
    assert_allclose(pooled[:, :, 1, 5], np.repeat(wanted * 2, 3, 1), rtol=1e-6)


def test_a_gpus_head_gets_rows_of_box_level_and_label_up_to_its_batch():
    staged, levels = staged_for("tensorrt", detections=3), {f"level{k}": k for k in range(4)}
    given = staged.inputs("mask", np.array([[2, 3, 202, 203]]), np.array([5]), levels)
    assert given["regions"].tolist() == [[2, 3, 202, 203, 1, 5], [0] * 6, [0] * 6]


def test_trial_boxes_lie_within_the_window():
    stages = SimpleNamespace(head=lambda name, boxes, labels: [boxes])
    (boxes,) = staged_for().trial_outputs(stages, "box1")
    assert boxes.min() == 0 and 60 < boxes.max() < 64


class Rcnn:
    """Proposes squares of 8 at some cells of a row. Box heads move them; further right is surer."""

    def __init__(self, columns):
        self.columns, self.boxes = columns, 0

    def trunk(self, image):
        dense = np.zeros((1, 2, 200, 5), np.float32)
        dense[..., 0] = -9
        dense[0, 1, self.columns, 0] = 3
        return [dense]

    def head(self, name, boxes, labels):
        if name == "mask":
            return np.ones((len(boxes), 2, 2)), np.full(len(boxes), 0.5)
        self.boxes += len(boxes)
        rows = np.zeros((len(boxes), 7), np.float32)
        rows[:, 1], rows[:, 2], rows[:, 4] = -30, boxes[:, 0] / 1000, 1
        return [rows]


def rcnn_finds(stages, core=None, **settings):
    anchors = {"anchor_sizes": ((), (), (8,), (), ()), "anchor_ratios": (1.0,)}
    staged = staged_for(**anchors, proposal_min_score=0.5, **settings)
    return staged.find(stages, np.zeros((1, 32, 3200, 0)), (32, 3200), core)


def test_each_box_head_steps_by_its_own_deviations_and_a_mask_scores_itself():
    stds = tuple((1.0, down, 1.0, 1.0) for down in (0.5, 0.25, 0.125))
    found = rcnn_finds(Rcnn([10]), box_stds=stds)
    assert found.boxes.tolist() == [[156, 19, 164, 27]] and found.labels.tolist() == [1]
    assert_allclose(found.scores, [0.5 / (1 + math.exp(-0.156))], rtol=1e-5)
    assert found.masks.shape == (1, 2, 2)
    assert rcnn_finds(Rcnn([10]), mask_bins=0).masks.shape == (1, 0, 0)


def test_proposals_away_from_the_core_count_only_in_a_crowded_window():
    core, columns = np.array([0, 0, 40, 32]), list(range(1, 151))
    roomy, crowded = Rcnn(columns), Rcnn(columns)
    assert rcnn_finds(roomy, core, detections=120).boxes[:, 0].tolist() == [28, 12]
    assert len(rcnn_finds(crowded, core, detections=50).boxes) == 0
    assert (roomy.boxes, crowded.boxes) == (100, 150)


@pytest.mark.parametrize(("edge", "pooled", "found"), [(157, 0, 0), (159, 1, 0), (160, 1, 1)])
def test_a_proposal_may_lie_farther_from_the_core_than_an_object(edge, pooled, found):
    stages = Rcnn([10])
    assert len(rcnn_finds(stages, np.array([0, 0, edge, 32])).boxes) == found
    assert stages.boxes == pooled


def test_queries_give_their_likeliest_classes_and_carry_them_to_the_mask_stage():
    first = np.array([[0, 0, 0.5, 0.5, 11], [0.25, 0.5, 0.75, 1, 12]], np.float32)

    def head(name, boxes, carried):
        if name == "mask":
            return [carried[:, None]]
        rows = np.column_stack([logit([[0.1, 0.6], [0.8, 0.3]]), [[0, 0, 0, 0], [1, 0, 0, 0]]])
        return rows, carried[:, 1:], carried[:, 1:] * 2

    stages = SimpleNamespace(trunk=lambda image: [first], head=head)
    staged = staged_for(queries=True, proposals=2, min_score=0.4)
    found = staged.find(stages, IMAGE, (20, 40))
    assert_allclose(found.boxes, [[12, 10, 32, 20], [0, 0, 20, 10]], atol=1e-5)
    assert_allclose(found.scores, [0.8, 0.6])
    assert found.masks.tolist() == [[[0, 24]], [[1, 22]]] and found.labels.tolist() == [0, 1]
    assert staged.blank_labels(3).shape == (3, 9)
    assert [staged.outputs(stage)[0] for stage in staged.stages] == [
        "queries",
        "predictions",
        "masks",
    ]
    many = staged_for(queries=True, proposals=300)
    assert (many.batch("box1"), many.batch("mask")) == (300, 4)


def test_a_single_stages_boxes_are_cut_at_the_images_edge():
    rows = np.array([[[50, 20, 70, 40, 0.25, 0.75], [5, 5, 9, 9, 0.01, 0.02]]], np.float32)
    stages = SimpleNamespace(trunk=lambda image: [rows])
    found = staged_for(style="yolo").find(stages, IMAGE, SEEN)
    assert (found.boxes.tolist(), found.labels.tolist()) == ([[50, 20, 62, 30]], [1])


GRIDS = Grids(sides=(3, 4, 1, 1, 1), least_areas=(3, 6, 1, 1, 1))


def solo_finds(cells, **settings):
    """`cells` give each one's label, score, mask value and the mask's rows and columns."""
    scores, masks = np.full((28, 2), 0.01), np.full((28, 8, 16), 0.25, np.float32)
    for cell, (label, score, value, where) in cells.items():
        scores[cell, label], masks[cell][where] = score, value
    stages = SimpleNamespace(
        trunk=lambda image: [logit(scores)[None]], head=lambda name, boxes, own: [masks[own]]
    )
    return staged_for(grids=GRIDS, **settings).find(stages, IMAGE, SEEN)


SOLO_CELLS = {
    0: (0, 0.5, 0.75, np.s_[1:3, 2:5]),
    1: (0, 0.4, 0.75, np.s_[4:6, 2:5]),  # beaten by the cell to its left
    8: (1, 0.9, 0.875, np.s_[5:8, 12:16]),
    14: (1, 0.9, 0.875, np.s_[0:2, 7:10]),  # too small for its level
    25: (0, 0.45, 0.75, np.s_[1:3, 3:6]),  # half of it and cell 0's is shared
}


def test_solo_keeps_the_peaks_with_large_masks_and_weighs_their_scores():
    found = solo_finds(SOLO_CELLS)
    assert found.boxes.tolist() == [[48, 20, 62, 30], [8, 4, 20, 12], [12, 4, 24, 12]]
    assert found.labels.tolist() == [1, 0, 0]
    assert_allclose(found.scores, [0.7875, 0.375, 0.3375 * math.exp(-0.5)], rtol=1e-5)


@pytest.mark.parametrize(("settings", "count"), [({"min_score": 0.3}, 2), ({"detections": 1}, 1)])
def test_solo_drops_what_matrix_nms_lowered_too_far(settings, count):
    assert solo_finds(SOLO_CELLS, **settings).labels.tolist() == [1, 0][:count]
    assert solo_finds({}).masks.shape == (0, 8, 16)


@pytest.mark.parametrize(
    ("decay", "factors"),
    [
        ("linear", [1, 2 / 3, 0.4 / (2 / 3), 1]),
        ("gaussian", np.exp([0, -3 / 9, 3 / 9 - 3 * 0.36, 0])),
    ],
)
def test_a_mask_that_is_itself_suppressed_suppresses_less(decay, factors):
    masks = np.zeros((4, 1, 20), bool)
    for mask, start in zip(masks, (0, 4, 6, 0), strict=True):  # IoUs of 1/3, 0.6 and 1/7
        mask[0, start : start + 8] = True
    scores = np.array([0.9, 0.8, 0.7, 0.6])
    lowered = matrix_nms(masks, np.array([0, 0, 0, 1]), scores, Grids(decay=decay, sigma=3))
    assert_allclose(lowered, scores * factors, rtol=1e-6)


def test_solos_trial_draws_the_middle_cell_of_each_level():
    staged = staged_for(grids=GRIDS)
    stages = SimpleNamespace(head=lambda name, boxes, cells: [np.eye(28)[cells]])
    (drawn,) = staged.trial_outputs(stages, "mask")
    assert drawn.argmax(1).tolist() == [4, 19, 25, 26, 27] and np.isfinite(drawn).all()
    regions = staged.regions("mask", np.zeros((2, 4)), np.array([5, 9]))
    assert regions.ravel().tolist() == [5, 9, 0, 0, 0, 0, 0, 0]
    assert [staged.outputs(stage) for stage in staged.stages] == [["logits"], ["masks"]]


@pytest.mark.parametrize("size", [(45, 50), (17, 90)])
@pytest.mark.parametrize("where", [np.s_[2:5, 6:13], np.s_[4:, 11:]])
def test_solos_mask_is_enlarged_cut_at_the_padding_and_resized(size, where):
    mask = np.full((8, 16), 0.1, np.float32)
    mask[where] = np.random.default_rng(1).uniform(0.3, 1, mask[where].shape)
    enlarged = functional.interpolate(torch.tensor(mask)[None, None], (32, 64), mode="bilinear")
    wanted = functional.interpolate(enlarged[..., :30, :62], size, mode="bilinear")[0, 0] > 0.5
    (top, left), (bottom, right) = wanted.nonzero().amin(0), wanted.nonzero().amax(0) + 1
    masks = np.stack([mask * 0, mask])
    found = BoxesAndMasks(np.zeros((2, 4)), np.array([0.9, 0.8]), np.array([0, 1]), masks)
    (each,) = staged_for(grids=GRIDS).paste(found, SEEN, size, Rules(), {7: "tank", 3: "ship"})
    assert (each.box, each.category_id) == ((left, top, right, bottom), 3)
    assert np.array_equal(each.mask, wanted[top:bottom, left:right])
    assert at_full_size(masks[0], SEEN, size, Rules())[0].size == 0

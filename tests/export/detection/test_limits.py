"""The options that change a detector as it is exported, and its check against PyTorch."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from detector_data import small_design, small_preset, small_refining, untrained

from swath.export.detection import pytorch_check
from swath.export.detection.agreement import mask_iou, sure_score
from swath.export.detection.single_stage import SingleStage
from swath.export.detection.task import with_limits
from swath.formats.annotations.instances import Instance
from swath.formats.errors import SwathError

SOURCE, YOLO = Path("a.pt"), SingleStage(None, 64, 2, None)


@pytest.mark.parametrize(
    ("tile", "count", "said"),
    [(1, None, "--tile: is 1"), (8193, 5, "--tile: is 8193"), (None, 100_001, "--max-detections")],
)
def test_a_limit_out_of_range_is_refused(tile, count, said):
    with pytest.raises(SwathError, match=said):
        with_limits(SOURCE, YOLO, None, tile, count)


def test_a_single_stage_takes_any_name():
    named = with_limits(SOURCE, YOLO, "mine", None, 7)
    assert (named.arch, named.rules.detections) == ("mine", 7)
    assert with_limits(SOURCE, YOLO, None, None, None) == YOLO


@pytest.mark.parametrize("design", [small_design(), small_refining("queryinst")])
def test_a_head_that_learnt_its_window_warns_of_another(design, caplog):
    with small_preset(design):
        checkpoint = untrained(design)
        assert with_limits(SOURCE, checkpoint, None, None, 3).rules.detections == 3
        assert with_limits(SOURCE, checkpoint, checkpoint.arch, 64, None).tile == 64
        assert not caplog.text
        assert with_limits(SOURCE, checkpoint, None, 96, None).tile == 96
        assert ("windows of 64" in caplog.text) == design.rules.queries
        with pytest.raises(SwathError, match="not yolo"):
            with_limits(SOURCE, checkpoint, "yolo", None, None)


def test_iou_and_the_sure_score_are_as_worked_out_by_hand():
    bar = Instance(1, 0.4, (0, 0, 8, 1), np.ones((1, 8), bool), 0, 0)
    empty = replace(bar, mask=np.zeros((0, 0), bool))
    assert [mask_iou(bar, other) for other in (replace(bar, left=2), empty)] == [0.6, 0]
    assert mask_iou(empty, empty) == 1
    assert sure_score([[bar]]) == pytest.approx(0.3)


def checked(monkeypatch, *trials):
    """Each trial changes the stages' answer, or is None where nothing at all is found."""
    right = (
        np.array([[2.0, 3, 9, 8]] * 2),
        np.array([0.9, 0.4]),
        np.ones(2),
        np.full((2, 2, 2), 0.3),
    )
    turns = iter(trials)
    now = SimpleNamespace()

    def network(image):
        now.change = next(turns)
        now.objects = [each[: 0 if now.change is None else 2] for each in right]
        return map(torch.tensor, now.objects)

    def probe(batch):
        return dict(zip(("boxes", "scores", "labels", "masks"), right, strict=True)) | {
            "count": len(now.objects[0])
        }

    def find(*_):
        return [each + (now.change or {}).get(k, 0) for k, each in enumerate(now.objects)]

    monkeypatch.setattr(pytorch_check, "open_probe", lambda whole: probe)
    staged = SimpleNamespace(find=find, model=SimpleNamespace(bands=2))
    workers = SimpleNamespace(staged=staged, stages=[None], prepared=lambda *_: None)
    checkpoint = SimpleNamespace(network=network)
    return pytorch_check.check_with_pytorch(SOURCE, checkpoint, None, workers, None)


def test_small_gaps_pass_and_a_failure_is_tried_again(monkeypatch):
    assert checked(monkeypatch, {0: 0.09, 1: 0.009, 3: -0.009}).objects == 2
    assert checked(monkeypatch, {0: 5}, None, {}).objects == 2
    assert checked(monkeypatch, None).objects == 0


@pytest.mark.parametrize("change", [{0: 0.11}, {1: -0.011}, {2: 1}, {3: 0.011}])
def test_a_wrong_box_score_class_or_mask_is_refused(monkeypatch, change):
    with pytest.raises(SwathError, match="the FP32 stages gives only 0 of PyTorch's 2 objects"):
        checked(monkeypatch, change, None, None)

"""A detector's INT8 is judged class by class, and its graphs against PyTorch object by object."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from swath.export.detection import pytorch_check
from swath.export.detection.guard import ObjectGuard
from swath.formats.annotations.instances import Instance

COMMON, RARE = 3, 7


def objects(category, count):
    mask = np.ones((4, 4), bool)
    top = 10 * category
    return [
        Instance(category, 0.9, (10 * k, top, 10 * k + 4, top + 4), mask, top, 10 * k)
        for k in range(count)
    ]


@pytest.mark.parametrize(
    ("rare", "kept", "passes"), [(3, 3, True), (3, 0, False), (10, 7, False), (1, 0, True)]
)
def test_a_rare_class_may_not_be_lost_among_a_common_one(rare, kept, passes):
    common = objects(COMMON, 200)
    guard = ObjectGuard(
        ("common", "rare"),
        0.95,
        categories=(COMMON, RARE),
        windows=[None, None],
        expected=[common, objects(RARE, rare)],
        held_out=1,
    )
    found = guard.compare("tiles", [common, objects(RARE, kept)])
    assert guard.counts() == [200, rare] and found.overall == 1
    assert found.kept == pytest.approx({0: 1, 1: kept / rare})
    assert (found.score >= guard.budget) == passes


def detections(count, moved=0):
    """Boxes, scores, labels and masks, of which the first `moved` boxes are a pixel off."""
    boxes = np.add.outer(20 * np.arange(count) + (np.arange(count) < moved), [0, 0, 9, 9])
    return [boxes.astype("f4"), np.full(count, 0.9), np.zeros(count, int), np.ones((count, 2, 2))]


@pytest.mark.parametrize(
    ("count", "got", "passes"),
    [
        (1, detections(1), True),
        (1, detections(1, moved=1), False),
        (1, detections(0), False),
        (1, detections(2), False),
        (10, detections(10, moved=1), True),
        (10, detections(10, moved=2), False),
    ],
)
def test_one_object_in_ten_may_differ_from_pytorch_and_so_not_the_only_one(count, got, passes):
    checkpoint = SimpleNamespace(network=lambda _: map(torch.from_numpy, detections(count)))
    whole = dict(zip(pytorch_check.WHOLE_OUTPUTS, [*got, len(got[0])], strict=True))
    staged = SimpleNamespace(find=lambda *_: detections(count))
    workers = SimpleNamespace(stages=[None], staged=staged, prepared=lambda *_: None)
    result = pytorch_check._compare(checkpoint, lambda _: whole, workers, np.zeros((4, 4, 1), "f4"))
    assert isinstance(result, str) != passes, result

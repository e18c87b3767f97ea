"""PointRend's and QueryInst's losses."""

import numpy as np
import pytest
import torch
from detector_data import BANDS, CATEGORIES, scene, small_refining

from swath.models.detection.network import DetectorNetwork
from swath.train.detection.assign import BACKGROUND, IGNORED
from swath.train.detection.data import Truth
from swath.train.detection.head_losses import detector_losses
from swath.train.detection.losses import Sampling
from swath.train.detection.point_losses import training_points
from swath.train.detection.query_losses import match
from swath.train.optimisation.loop import optimise, seeded

pytestmark = pytest.mark.slow

NOTHING = torch.zeros(0, 4)


def crop(seed):
    values, objects = scene(64, 64, seed)
    masks = torch.zeros(len(objects), 64, 64)
    for mask, each in zip(masks, objects, strict=True):
        mask[each.top : each.box[3], each.left : each.box[2]] = torch.tensor(each.mask)
    boxes = torch.tensor([each.box for each in objects]).float().reshape(-1, 4)
    labels = torch.tensor([[*CATEGORIES].index(each.category_id) for each in objects]).long()
    image = torch.tensor(values.swapaxes(0, 1) / 500 - 2).float()
    return image, Truth(boxes, labels, masks, NOTHING)


@pytest.mark.parametrize("head", ["pointrend", "queryinst"])
def test_every_loss_falls(head):
    images, truths = zip(*map(crop, (1, 2, 5)), strict=True)
    assert [truth.labels.tolist() for truth in truths] == [[1], [0], []]
    with seeded(0):
        network = DetectorNetwork(BANDS, len(CATEGORIES), small_refining(head))
    sampling, history = Sampling(16, 1, np.random.default_rng(0)), []

    def next_loss():
        losses = detector_losses(network, torch.stack(images), truths, sampling)
        history.append({name: value.item() for name, value in losses.items()})
        return sum(losses.values())

    optimise([{"params": [*network.parameters()], "lr": 1e-2}], next_loss, 45, "training")
    # An R-CNN's box loss begins at 0, while only the objects' own boxes are on them.
    for name in history[0].keys() - {"box"} if head == "pointrend" else history[0]:
        assert np.mean([step[name] for step in history[-5:]]) < 0.75 * history[0][name], name


def test_most_points_lie_on_the_coarse_masks_edge():
    logits = (torch.arange(7.0) - 3).expand(2, 7, 7)  # 0 down the middle
    across = training_points(logits, np.random.default_rng(0))[..., 0]
    assert 0.75 <= ((across - 0.5).abs() < 0.2).float().mean() < 0.95


def test_each_object_takes_one_query_at_the_least_cost_in_all():
    truth = torch.tensor([[0.0, 0, 20, 20], [6, 0, 26, 20]])
    # The first query is the best for both objects, and the second suits only the first object.
    boxes = torch.tensor([[2.0, 0, 22, 20], [-5, 0, 15, 20], [40, 40, 50, 50], [0, 50, 9, 60]])
    given = Truth(truth, torch.tensor([0, 1]), torch.zeros(2, 64, 64), boxes[2:3])
    matched = match(torch.zeros(4, 2), boxes, given, torch.tensor([64.0, 64]))
    assert matched.tolist() == [1, 0, IGNORED, BACKGROUND]

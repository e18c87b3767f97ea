"""The GridSample form of RoIAlign equals ONNX's RoiAlign, whatever the box's shape."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpu_tools import evaluate_with_plugins
from kernel_oracles import roi_align

from swath.export.detection.gpu_pooling import (
    grid_pooling,
    max_samples,
    plugin_pooling,
    sampled,
    with_stored_pyramid,
)
from swath.export.tensorrt.check import refusals
from swath.formats.model.detector import POOLED_SCALES, Rules
from swath.runtime.backends.tensorrt.reference import open_reference
from swath.runtime.detection.decode import level_of


def _boxes(side):
    random = np.random.default_rng(side)
    sides = side * random.uniform(0.01, 1, (150, 2)) ** 2
    corners = (side - sides) * random.random((150, 2))
    whole, empty = [0, 0, side, side], [9, 9, 9, 30]
    slivers = [0, 50, side, 51], [3, 0, 20, side], [20, 200, 420, 225], [0, 0, 434, 28.5]
    return np.vstack([np.hstack([corners, corners + sides]), whole, empty, *slivers]).astype("f4")


@pytest.mark.parametrize(
    ("side", "bins", "settings"),
    [
        (512, 7, {"sampling_ratio": 0}),
        (512, 14, {"sampling_ratio": 0, "aligned": False}),
        (1344, 7, {"sampling_ratio": 0}),
        (512, 7, {"sampling_ratio": 0, "finest_scale": 112.0}),
        (512, 7, {"sampling_ratio": 2}),
        (512, 3, {"sampling_ratio": 5, "aligned": False}),
    ],
)
def test_any_box_in_the_window_is_pooled_as_roi_align_does(side, bins, settings):
    rules, boxes, random = Rules(**settings), _boxes(side), np.random.default_rng(0)
    levels = [random.normal(size=(1, 2, *[int(side * s)] * 2)).astype("f4") for s in POOLED_SCALES]
    chosen, images = level_of(boxes, rules), np.zeros(len(boxes))
    regions = torch.tensor(np.column_stack([boxes, chosen, images])).float()
    most = max_samples([level.shape[2:] for level in levels], bins, rules)
    finest = torch.tensor([side / 4])
    got = sampled([*map(torch.tensor, levels)], finest, regions, bins, rules, most).numpy()
    size = {"output_height": bins, "output_width": bins, "sampling_ratio": rules.sampling_ratio}
    wanted = roi_align(boxes, images, chosen, POOLED_SCALES, *levels, aligned=rules.aligned, **size)
    np.testing.assert_allclose(got, wanted, atol=5e-4)


def test_the_samples_grow_with_the_window_and_not_with_its_square():
    sizes = [[[int(side * scale)] * 2 for scale in POOLED_SCALES] for side in (512, 1344)]
    assert [max_samples(each, 7, Rules(sampling_ratio=0)) for each in sizes] == [34, 49]


@pytest.mark.parametrize(("precision", "dtype", "step"), [("fp16", "f2", 1), ("int8", "i1", 0.25)])
def test_both_forms_read_the_pyramid_as_it_is_stored(precision, dtype, step):
    rules, boxes, random = Rules(sampling_ratio=0), _boxes(512)[-12:], np.random.default_rng(0)
    detector = SimpleNamespace(rules=rules, channels=2)
    form = SimpleNamespace(side=512, detector=detector, rules=rules)
    form.batch, form.bins = lambda _: 12, lambda _: 7
    grid, plugin = (
        with_stored_pyramid(pooling(form, "box1"), precision, step)
        for pooling in (grid_pooling, plugin_pooling)
    )
    feed = {p.name: random.integers(-99, 99, p.shape).astype(dtype) for p in grid.inputs[:-1]}
    assert next(node for node in plugin.nodes if node.domain).inputs[4:] == tuple(feed)
    assert refusals(grid, rtx=True) == []
    chosen, images = level_of(boxes, rules), np.zeros(12)
    wanted = roi_align(boxes, images, chosen, POOLED_SCALES, *feed.values()) * step
    feed["regions"] = np.column_stack([boxes, chosen, images]).astype("f4")
    np.testing.assert_allclose(
        open_reference(grid.to_bytes()).run(None, feed)[0], wanted, atol=0.02
    )
    np.testing.assert_allclose(evaluate_with_plugins(plugin.to_onnx(), feed)[0], wanted, atol=0.05)

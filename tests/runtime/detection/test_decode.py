"""Anchors, box coding and the choice of boxes, on cases worked out by hand."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from swath.formats.model.detector import Rules
from swath.runtime.detection.decode import (
    apply_deltas,
    decode,
    is_large,
    level_of,
    propose,
    reaches_core,
    select,
)

ONES = (1.0, 1.0, 1.0, 1.0)


def floats(*rows):
    return np.array(rows, np.float32)


def test_a_step_moves_a_box_by_its_sides_and_multiplies_them():
    step = floats([5, -1.25, 2 * math.log(3), 4 * math.log(0.5)])
    moved = apply_deltas(floats([10, 20, 16, 60]), step, (0.1, 0.2, 0.5, 0.25), Rules())
    assert_allclose(moved, [[7, 20, 25, 40]], atol=1e-4)


@pytest.mark.parametrize(("style", "height"), [("mmdetection", 2), ("torchvision", 0.125)])
def test_growth_is_limited_and_only_torchvision_shrinks_without_limit(style, height):
    step = floats([0, 0, 9, -math.log(1000)])
    (box,) = apply_deltas(floats([0, 0, 16, 125]), step, ONES, Rules(style=style))
    assert_allclose(box[2:] - box[:2], [1000, height], rtol=1e-3)


def test_a_decoded_box_ends_where_the_image_does():
    boxes = decode(floats([-5, -3, 90, 70]), floats([0, 0, 0, 0]), ONES, Rules(), (40, 60))
    assert boxes.tolist() == [[0, 0, 60, 40]]


def test_both_sides_must_be_over_the_minimum():
    boxes = floats([9, 7, 13, 11], [9, 7, 12, 11], [9, 7, 13, 10])
    assert is_large(boxes, 3).tolist() == [True, False, False]


@pytest.mark.parametrize(("left", "reaches"), [(74, False), (75, True), (185, True), (186, False)])
def test_a_box_reaches_a_core_with_the_middle_of_its_sides(left, reaches):
    core = floats(100, 0, 200, 99)
    assert reaches_core(floats([left, 5, left + 40, 45]), core, 1 / 4) == reaches


def test_each_doubling_of_a_box_takes_the_next_level():
    sides = [(20, 30), (111, 112), (56, 224), (223, 224), (448, 112), (448, 448), (999, 999)]
    boxes = floats(*([300, 500, 300 + w, 500 + h] for w, h in sides))
    assert level_of(boxes, Rules()).tolist() == [0, 0, 1, 1, 2, 3, 3]


def proposals(**settings):
    """Of 3 x 4 cells, 16 pixels apart, three anchors stand out: 0.9, 0.7 and 0.4 sure."""
    dense = np.zeros((1, 3, 4, 15), np.float32)
    dense[..., :3] = -9
    for row, column, anchor, odds in (1, 3, 1, 9), (2, 1, 0, 7 / 3), (1, 2, 2, 2 / 3):
        dense[0, row, column, anchor] = math.log(odds)
    dense[0, 1, 3, 7:9] = 0.25, -0.5
    rules = Rules(anchor_sizes=((), (), (6, 8, 10), (), ()), anchor_ratios=(1.0,), **settings)
    return propose([dense], rules, (48, 64), (48, 64)).tolist()


BEST = [[46, 8, 54, 16], [13, 29, 19, 35], [27, 11, 37, 21]]


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({"proposals_per_level": 3}, BEST),
        ({"proposals": 2}, BEST[:2]),
        ({"proposal_min_score": 0.39}, BEST),
        ({"proposal_min_score": 0.41}, BEST[:2]),
        ({"proposal_min_score": 0.69}, BEST[:2]),
        ({"proposal_min_score": 0.71}, BEST[:1]),
        ({"proposals_per_level": 3, "proposal_min_side": 7}, BEST[::2]),
    ],
)
def test_the_surest_anchors_are_proposed_where_their_cells_lie(settings, wanted):
    assert proposals(**settings) == wanted


def test_a_level_with_few_anchors_offers_them_all():
    assert len(proposals(proposal_nms=1.0)) == 36


@pytest.mark.parametrize(
    ("shared", "second"), [(False, [10, 25, 30, 35]), (True, [20, 20, 40, 30])]
)
def test_each_likely_class_gets_its_own_box_from_the_last_head(shared, second):
    rules = Rules(min_score=0.25, box_stds=((9.0,) * 4, (8.0,) * 4, (0.5,) * 4))
    logits = np.log(floats([2, 5, 3], [8, 1, 1])) + 200
    deltas = floats(*[[[1, 0, 0, 0], [0, 1, 0, 0]]] * 2)[:, : 1 if shared else 2]
    start = floats([10, 20, 30, 30], [50, 50, 70, 70])
    boxes, scores, labels = select(start, deltas, logits, rules, (99, 99))
    assert boxes.tolist() == [[20, 20, 40, 30], second] and labels.tolist() == [0, 1]
    assert_allclose(scores, [0.5, 0.3], rtol=1e-3)

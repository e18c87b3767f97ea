"""When two detections are one object, and when they are two."""

from dataclasses import replace

import numpy as np
import pytest

from swath.formats.annotations.instances import Instance
from swath.runtime.detection.pieces import repeats
from swath.runtime.detection.stitch import stitch_image


def square(left, top, side, category, score=0.9):
    box = left, top, left + side, top + side
    return Instance(category, score, box, np.ones((side, side), bool), top, left)


SHIP, CRANE = square(22, 8, 12, 1), square(25, 11, 4, 2, 0.8)


@pytest.mark.parametrize(
    ("other", "is_repeat"),
    [
        (CRANE, False),
        (replace(CRANE, category_id=1), True),
        (replace(SHIP, category_id=2), True),
        (square(30, 8, 12, 1), False),
    ],
    ids=["another class within it", "a part of it", "it by another name", "its neighbour"],
)
def test_what_would_be_reported_twice(other, is_repeat):
    assert repeats(SHIP, other) == repeats(other, SHIP) == is_repeat


def seen_by_every_window(objects):
    def detect(windows):
        assert len(windows) == 2
        for x in (each.rect.left for each in windows):
            yield [square(o.left - x, o.top, len(o.mask), o.category_id, o.score) for o in objects]

    found = stitch_image((40, 56), 40, 24, detect)
    return sorted((each.category_id, each.left, each.area) for each in found)


def test_an_object_on_one_of_another_class_stays_an_object():
    assert seen_by_every_window([SHIP, CRANE]) == [(1, 22, 144), (2, 25, 16)]
    assert seen_by_every_window([SHIP, replace(CRANE, category_id=1)]) == [(1, 22, 144)]

"""How a picture's values are stretched, and where its words go."""

import io

import numpy as np
import pytest
from PIL import Image

from swath.formats.annotations.instances import Instance
from swath.runtime.detection.picture import draw


def drawn(planes, *objects):
    return np.array(Image.open(io.BytesIO(draw(planes, objects, {1: "tank", 2: "ship"}))))


def test_floats_are_stretched_between_their_first_and_last_percentile():
    planes = np.broadcast_to(1000 + np.arange(401.0)[:, None], (4, 401, 3))
    assert drawn(planes)[0, [0, 4, 102, 200, 400], 0].tolist() == [0, 0, 63, 127, 255]


@pytest.mark.parametrize(("width", "is_scored"), [(23, False), (24, True)])
def test_a_score_stands_above_a_wide_object_and_each_class_has_a_line(width, is_scored):
    nothing = np.zeros((0, 0), bool)
    objects = (Instance(key, 0.9, (60, 70, 60 + width, 80), nothing, 70, 60) for key in (1, 2))
    inked = (drawn(np.full((90, 120, 3), 99, np.uint8), *objects) != 99).any(2)
    assert inked[55:70, 60:].any() == is_scored and not inked[70:].any()
    assert inked[3:13, :40].any() and inked[18:25, :40].any() and not inked[30:50].any()

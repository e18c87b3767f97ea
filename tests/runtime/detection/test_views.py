"""Views of the feature buffer, with a trunk that only delays, and objects found in them."""

import itertools
import queue
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Continuous, Graph, Model
from swath.formats.normalisation import unchanged
from swath.runtime.detection.paste import paste_boxes, without_masks
from swath.runtime.detection.pieces import DetectionWindow, Rect
from swath.runtime.detection.streamed.features import FeatureBuffer, FeatureWindow
from swath.runtime.detection.streamed.heads import StreamedWorkers, heads_for
from swath.runtime.detection.streamed.trunk import map_names, view_side

GRAPH = Graph("band", "continuous", "fp32", "cpu", stage="band")
MODEL = Model(Path("model"), "any", 1, None, unchanged(1), ("tank",), 64, ())
MODEL = replace(MODEL, continuous=Continuous(8, 4, 20), detector=Detector(Rules(), (7,), 8))
IMAGE = np.random.default_rng(0).random((90, 22, 1), np.float32)


class Delay:
    step, square = 16, None

    def start(self, samples):
        self.rows = np.zeros((8, samples, 1), np.float32)

    def advance(self, lines, valid):
        self.rows = np.concatenate([self.rows[-8:], lines])
        return [self.rows[None, :-8], self.rows[None, :-8:2, ::2]]


def fed(image, scale, first=0):
    features = FeatureBuffer(MODEL, GRAPH, Delay())
    features.start(image.shape[1], scale, first)
    features.add(image)
    return features


def test_a_view_is_rounded_outwards_and_cut_from_each_map_at_its_stride():
    features = fed(IMAGE[5:], 1, first=5)
    for top, bottom in (13, 30), (31, 41), (50, 70):
        view = features.view(Rect(6, top, 17, bottom))
        rows = slice(top - top % 4, bottom + -bottom % 4)
        assert view.rect == (4, rows.start, 20, rows.stop)
        assert view.seen == (bottom - rows.start, 13)
        fine, coarse = view.maps()
        assert np.array_equal(fine[0], IMAGE[rows, 4:20])
        assert np.array_equal(coarse[0], IMAGE[rows, 4:20][::2, ::2])


def test_a_view_scales_with_the_image_and_is_never_empty():
    features = fed(IMAGE, 1.5)
    features.end()
    view = features.view(Rect(6, 11, 17, 31))
    assert (view.rect, view.seen) == ((8, 16, 28, 48), (31, 18))
    beyond = features.view(Rect(30, 99, 40, 120))
    assert (beyond.rect, beyond.seen) == ((32, 132, 36, 136), (3, 1))


def test_a_view_is_refused_before_its_lines_have_come():
    with pytest.raises(ValueError, match="have not come yet"):
        fed(IMAGE[:40], 1).view(Rect(0, 0, 22, 30))


def can_view(bottom, lag, scale):
    try:
        fed(IMAGE[: bottom + lag], scale).view(Rect(0, 0, 22, bottom))
    except ValueError:
        return False
    return True


@pytest.mark.parametrize(("scale", "grid"), [(1, 0), (1, 8), (1, 16), (0.75, 0), (2.5, 0)])
def test_the_promised_lag_is_enough_and_not_much_more(scale, grid):
    step = grid or 1
    needed = max(
        next(lag for lag in itertools.count(0, step) if can_view(bottom, lag, scale))
        for bottom in range(step, 33, step)
    )
    features = fed(IMAGE[:1], scale)
    assert needed - step < features.lag(scale, grid) <= needed + 3 + 5 / scale
    assert scale == 1 or features.lag(scale, 16) == features.lag(scale)


@pytest.mark.parametrize("scale", [0.5, 1, 3])
def test_a_views_history_covers_the_trunks_and_the_rounding_of_its_top(scale):
    assert 24 / scale + 1 < fed(IMAGE[:1], scale).history(scale) <= 24 / scale + 3


def test_a_gpus_heads_take_a_square_that_holds_any_rounded_window():
    zoomed = replace(MODEL, detector=Detector(Rules(zoom=1.5), (7,), 8))
    assert (view_side(MODEL, 32), view_side(zoomed, 32)) == (96, 160)
    assert map_names(MODEL) == tuple(f"map{k}" for k in range(9))
    forms = itertools.product(("fp32", "int8"), ("cpu", "tensorrt"))
    trunks = tuple(Graph("a", "tiles", *form, stage="trunk") for form in forms)
    model = replace(MODEL, graphs=trunks)
    for trunk in trunks:
        staged = heads_for(model, replace(trunk, stage="band"))
        assert (staged.trunk, staged.pyramid_side) == (trunk, 68 if trunk.for_gpu else None)


def test_boxes_in_a_view_come_back_in_the_windows_pixels_and_within_it():
    asked = []

    def find(stages, image, seen, core):
        asked.extend([image.shape[1:3], core.tolist()])
        boxes = np.array([[20, 30, 50, 60], [2, 3, 95, 127], [0, 30, 3, 60]], np.float32)
        return without_masks(boxes, np.ones(3), np.zeros(3, int))

    staged = SimpleNamespace(find=find, paste=paste_boxes, rules=Rules(), model=MODEL, levels=())
    staged.outputs = lambda stage: []
    workers = object.__new__(StreamedWorkers)
    workers.staged, workers._idle = staged, queue.SimpleQueue()
    workers._idle.put(SimpleNamespace(with_trunk=lambda trunk: None))
    view = FeatureWindow(Rect(64, 96, 160, 224), (124, 92), 2, 16, [(0, [])])
    found = workers.detect_view(view, DetectionWindow(Rect(34, 52, 78, 110), Rect(40, 60, 70, 99)))
    assert asked == [(128, 96), [16, 24, 76, 102]]
    assert [each.box for each in found] == [(8, 11, 23, 26), (0, 0, 44, 58)]

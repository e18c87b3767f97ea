import numpy as np
import pytest

from swath.train import Split
from swath.train.data.scene import TrainingScene
from swath.train.segmentation import baselines
from swath.train.segmentation.baselines import Baselines, svm_labels


def whole(values):
    return TrainingScene(values.astype(np.float32), np.ones(values.shape[:2], bool))


def test_each_row_scores_the_pixels_beyond_its_gap():
    truth = np.uint8([1] * 20 + [2] * 20 + [1] * 20)[None].repeat(20, 0)
    scene = whole(truth[..., None] + np.random.default_rng(0).normal(0, 0.05, (20, 60, 3)))
    column = np.arange(60)
    training, test = truth * (abs(column - 19.5) < 4), truth * (column > 27)
    rows = Baselines(scene, training, test, Split("disjoint", block=4)).beside(test * (column < 50))
    assert [(row.gap, row.pixels) for row in rows] == [(4, 640), (8, 560), (16, 400)]
    assert [row.nearest_label for row in rows] == pytest.approx([12 / 32, 8 / 28, 0])
    assert [row.network for row in rows] == pytest.approx([22 / 32, 18 / 28, 10 / 20])
    assert [row.svm for row in rows] == [1, 1, 1]


def test_the_svm_is_tuned(monkeypatch):
    """Stripes in spectral space are too fine for the first settings that it tries."""
    values = np.random.default_rng(0).uniform(0, 8, (20, 20, 1))
    truth = (values[..., 0] % 2 + 1).astype(np.uint8)
    wanted = np.indices(truth.shape)[0] >= 10

    def accuracy():
        return np.mean(svm_labels(whole(values), truth * ~wanted, wanted, 2) == truth[wanted])

    assert accuracy() > 0.9
    monkeypatch.setattr(baselines, "_SHARPNESS", baselines._SHARPNESS[:1])
    assert accuracy() < 0.8


def test_a_large_scene_is_sampled_and_keeps_its_rare_class(monkeypatch):
    for name in ("TUNING_PIXELS", "FITTING_PIXELS", "SCORED_PIXELS"):
        monkeypatch.setattr(baselines, name, 50)
    truth = np.ones((60, 60), np.uint8)
    truth[::59, 0] = 2
    top = np.indices(truth.shape)[0] < 30
    scored = Baselines(whole(truth[..., None]), truth * top, truth * ~top, Split("random"))
    (row,) = scored.beside(np.ones_like(truth))
    assert (row.pixels, row.network, row.svm) == (51, 50 / 51, 1)

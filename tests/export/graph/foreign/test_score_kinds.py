"""What a file does after its last layer says how its scores become classes."""

import numpy as np
import pytest
import torch
from onnx_files import BANDS, IMAGE, Net, imported, lively, save, scores_of
from torch import nn
from torch.nn import functional as F

from swath.formats.errors import SwathError

STEM = lively(nn.Conv2d(BANDS, 4, 1))
with torch.no_grad():
    LOGITS = STEM(torch.tensor(IMAGE))


def file_ending_in(ending, folder, **options):
    network = Net(lambda x, stem, *_: ending(stem(x)), STEM, nn.Conv2d(4, 4, 1))
    return save(network, (1, BANDS, 16, 16), folder / "a.onnx", (0, 2, 3), **options)


def classes_of(ending, folder, **options):
    return scores_of(imported(file_ending_in(ending, folder, **options)).network).argmax(0)


@pytest.mark.parametrize(
    ("ending", "limit"),
    [
        (lambda y: y.softmax(1)[:, 1], 0.5),
        (lambda y: 1 - y.softmax(1)[:, :1], 0.5),
        (lambda y: (p := y.softmax(1))[:, 1] + p[:, 2], 0.5),
        (lambda y: y.softmax(1)[:, 1:].sum(1), 0.5),
        (lambda y: (y.softmax(1)[:, 1] + (2 * y).softmax(1)[:, 2]) / 2, 0.5),
        (lambda y: 1 - y[:, :1].sigmoid(), 0.5),
        (lambda y: y[:, 0].sigmoid() + y[:, 1].sigmoid(), 1),
        (lambda y: y[:, :1].sigmoid() * 255, 127.5),
        (lambda y: F.hardsigmoid(y[:, :1]), 0.5),
        (lambda y: y[:, :1].clamp(0, 1), 0.5),
        (lambda y: (y[:, :1].tanh() + 1) / 2, 0.5),
        (lambda y: y[:, :1].tanh(), 0),
        (lambda y: y[:, :1].clamp(-5, 5), 0),
        (lambda y: y[:, :1].sigmoid() * y[:, 1:2], 0),
    ],
)
def test_one_score_is_cut_in_the_middle_of_its_scale(ending, limit, tmp_path):
    expected = (ending(LOGITS) > limit).squeeze().numpy()
    assert 0.02 < expected.mean() < 0.98
    np.testing.assert_array_equal(classes_of(ending, tmp_path), expected)


@pytest.mark.parametrize(
    "ending",
    [
        lambda y: y.argmax(1) + 1,
        lambda y: y.argmax(1, keepdim=True).float() + 2,
        lambda y: torch.tensor([3, 0, 2, 1])[y.argmax(1)],
        lambda y: y[:, :1] < 0.3,
        lambda y: y[:, :1].sigmoid() <= 0.7,
    ],
)
def test_a_decision_of_its_own_is_kept(ending, tmp_path):
    np.testing.assert_array_equal(classes_of(ending, tmp_path), ending(LOGITS).squeeze())


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        (lambda y: y.argmax(1).float() * (y[:, 0] > 0), "goes on computing with the classes"),
        (lambda y: torch.tensor([1, 0, 2, 1])[y.argmax(1)], "merges the classes"),
        (lambda y: y.tanh().acos() * 57.3, "may be distances"),
        (lambda y: 1 - y, "may be distances"),
        (lambda y: (y * y).sum(1, keepdim=True) - 2 * y + 3, "may be distances"),
        (lambda y: -y.abs().sqrt() / -2, "may be distances"),
    ],
)
def test_what_is_unclear_is_a_question(ending, cause, tmp_path):
    with pytest.raises(SwathError, match=cause):
        classes_of(ending, tmp_path)


@pytest.mark.parametrize(
    "ending",
    [
        lambda y: -y.abs().sqrt(),
        lambda y: -0.5 * y.abs().sqrt() + 1,
        lambda y: 1 / y.abs().sqrt(),
        lambda y: y - (y * y).sum(1, keepdim=True),
    ],
)
def test_what_falls_with_a_distance_is_a_score(ending, tmp_path):
    np.testing.assert_array_equal(classes_of(ending, tmp_path), ending(LOGITS)[0].argmax(0))


def test_a_mask_is_taken_before_its_probability(tmp_path):
    classes = classes_of(lambda y: (p := y[:, :1].sigmoid(), p > 0.9), tmp_path)
    np.testing.assert_array_equal(classes, LOGITS[0, 0].sigmoid() > 0.9)


def test_a_reconstruction_is_passed_over(tmp_path):
    def ending(y):
        return y, F.conv2d(y, torch.ones(BANDS, 4, 1, 1))

    classes = classes_of(ending, tmp_path, output_names=["logits", "reconstruction"])
    np.testing.assert_array_equal(classes, LOGITS[0].argmax(0))

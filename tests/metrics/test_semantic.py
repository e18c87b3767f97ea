import json
from statistics import fmean

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swath.formats.errors import SwathError
from swath.metrics import score, semantic


def test_a_case_worked_by_hand(monkeypatch):
    monkeypatch.setattr(semantic, "_CHUNK", 3)
    truth, prediction = np.array([[1, 1, 1, 1, 2, 2, 0, 0], [1, 1, 0, 2, 2, 3, 1, 2]])
    scores = score(prediction, truth)
    assert (scores.pixels, scores.pixels_no_data) == (6, 1)
    assert (scores.oa, scores.aa) == (0.5, 0.5)
    assert scores.kappa == pytest.approx((1 / 2 - 12 / 36) / (1 - 12 / 36))
    assert scores.miou == pytest.approx((2 / 4 + 1 / 3) / 2)
    assert scores.mdice == pytest.approx((4 / 6 + 2 / 4) / 2)
    assert [(c.label, c.accuracy) for c in scores.per_class] == [(1, 0.5), (2, 0.5), (3, None)]


@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), max_size=40),
    st.sampled_from([0, 4, None]),
)
def test_against_plain_loops(pairs, ignore):
    pairs = [*pairs, (1, 1)]
    scores = score(*np.array(pairs, np.uint8).T, ignore)
    json.dumps(scores.to_json(), allow_nan=False)
    pairs = [(guess, actual) for guess, actual in pairs if actual != ignore]
    classes = {actual for _, actual in pairs}
    oa = fmean(guess == actual for guess, actual in pairs)
    chance = fmean(guess == actual for guess, _ in pairs for _, actual in pairs)
    ious = [fmean(g == a for g, a in pairs if k in (g, a)) for k in classes]
    assert scores.oa == pytest.approx(oa)
    assert scores.aa == pytest.approx(
        fmean(fmean(g == k for g, a in pairs if a == k) for k in classes)
    )
    assert scores.kappa == pytest.approx((oa - chance) / (1 - chance) if chance < 1 else 1)
    assert scores.miou == pytest.approx(fmean(ious))
    assert scores.mdice == pytest.approx(fmean(2 * iou / (1 + iou) for iou in ious))


def test_nothing_to_score():
    with pytest.raises(SwathError, match="no labelled"):
        score(np.ones(3, int), np.zeros(3, int))
    with pytest.raises(SwathError, match="shape"):
        score(np.ones((2, 3), int), np.ones((3, 2), int))

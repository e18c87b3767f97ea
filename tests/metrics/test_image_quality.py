import math

import numpy as np
import pytest

from swath.metrics import image_quality
from swath.metrics.retrieval import nearest, top_k_accuracy


def test_each_measure_against_a_plain_loop():
    random = np.random.default_rng(0)
    true = random.integers(100, 4000, (5, 6, 4), np.uint16)
    made = true + random.integers(-90, 90, true.shape)
    pixels, bands = made.reshape(-1, 4).astype(float), true.reshape(-1, 4).astype(float)
    pairs = list(zip(pixels.T, bands.T, strict=True))
    errors = [math.sqrt(np.mean((a - b) ** 2)) for a, b in pairs]
    angles = [
        math.acos(a @ b / math.hypot(*a) / math.hypot(*b))
        for a, b in zip(pixels, bands, strict=True)
    ]
    found = image_quality(made.astype(np.uint16), true, ratio=4)
    assert found.cc == pytest.approx(np.mean([np.corrcoef(a, b)[0, 1] for a, b in pairs]))
    assert found.sam == pytest.approx(math.degrees(np.mean(angles)))
    assert found.rmse == pytest.approx(math.sqrt(np.mean((pixels - bands) ** 2)))
    assert found.ergas == pytest.approx(25 * math.sqrt(np.mean((errors / bands.mean(0)) ** 2)))
    assert found.psnr == pytest.approx(np.mean(20 * np.log10(bands.max(0) / errors)))
    fixed = image_quality(made, true, peak=4095).psnr
    assert fixed == pytest.approx(np.mean(20 * np.log10(np.divide(4095, errors))))


@pytest.mark.filterwarnings("error")
def test_dead_bands_and_blank_pixels_are_left_out():
    true = np.random.default_rng(0).random((4, 4, 3))
    true[..., 1] = true[0, 0] = 0
    same = image_quality(true, true)
    assert (same.cc, same.sam, same.rmse, same.ergas) == pytest.approx((1, 0, 0, 0), abs=1e-5)
    assert same.psnr == math.inf and math.isnan(image_quality(0 * true, true).sam)
    with pytest.raises(ValueError, match="one shape"):
        image_quality(true[1:], true)


def test_retrieval_goes_by_angle_and_ties_count_against_it():
    gallery = np.array([[9.0, 0], [1, 1], [0, 1]])
    queries = np.array([[1, 0.1], [0.1, 1], [1, 0]])
    assert [top_k_accuracy(queries, gallery, k) for k in (1, 2, 3)] == [1 / 3, 2 / 3, 1]
    assert nearest(np.array([1, 0.9]), gallery, 2)[0].tolist() == [1, 0]
    assert top_k_accuracy(np.ones((4, 2)), np.ones((4, 2)), 3) == 0

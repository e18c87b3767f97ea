"""The estimator finds the light whatever the ground, and says no more than the pixels show."""

from dataclasses import replace

import numpy as np
import pytest
from lit_scenes import AXIS, BANDS, CROPS, DARK, ground, known_spectra, relit

from swath.formats.run.light import Light
from swath.runtime.light.changes import BandAxis, Change
from swath.runtime.light.clusters import nearest, product
from swath.runtime.light.estimator import Estimator
from swath.runtime.light.harm import Difference, difference_of, harm_of, in_words
from swath.runtime.light.matching import has_passed, next_light
from swath.runtime.light.watch import harm_left

UNCHANGED = Light.unchanged(BANDS)


@pytest.fixture(scope="module")
def estimator():
    return Estimator(known_spectra(), AXIS)


def pixels(crops=range(CROPS), seed=1, **change):
    return (
        relit(ground(64, crops=crops, seed=seed)[0][::4], **change).reshape(-1, BANDS).astype(float)
    )


@pytest.mark.parametrize("crops", [range(CROPS), [2], [0, 5], [1, 3, CROPS]])
@pytest.mark.parametrize(
    "change",
    [{}, {"gain": 0.3}, {"gain": 1.4, "tilt": -0.15}, {"tilt": 0.1}, {"gain": 50}, {"curve": 0.08}],
)
def test_the_light_is_found_over_any_mix_of_ground(estimator, crops, change):
    estimate = estimator.estimate(pixels(crops, **change), UNCHANGED)
    np.testing.assert_allclose(estimate.light.gain, Change(**change).gains(AXIS), rtol=0.015)
    assert (harm_left(estimator, estimate, UNCHANGED) >= 1) == bool(change)
    assert (abs(estimate.shift) < 0.2, estimate.rough_shift, estimate.shaded) == (True, 0, 0)


def test_a_gain_that_scales_the_dark_level_too_is_found(estimator):
    light = estimator.estimate(pixels() * 0.6, UNCHANGED).light
    np.testing.assert_allclose(light.gain, 0.6, rtol=0.01)
    assert light.offset == pytest.approx(-0.4 * DARK, abs=0.5)


@pytest.mark.parametrize("shift", [-2, 1])
def test_a_shift_is_told_from_a_change_of_light(estimator, shift):
    estimate = estimator.estimate(pixels(shift=shift, gain=0.8), UNCHANGED)
    assert estimate.shift == pytest.approx(shift, rel=0.2)
    assert estimate.light.gain.mean() == pytest.approx(0.8, rel=0.015)


def test_single_bands_that_differ_are_rough(estimator):
    changed = pixels()
    changed[:, 12] *= 0.85
    assert estimator.estimate(changed, UNCHANGED).rough_shift > 0.3


def test_ground_that_is_all_strange_is_no_other_light(estimator):
    estimate = estimator.estimate(pixels([CROPS]), UNCHANGED)
    assert harm_left(estimator, estimate, UNCHANGED) == 0
    assert estimate.doubt > 3 * estimator.estimate(pixels(), UNCHANGED).doubt


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
@pytest.mark.parametrize("depth", [0.2, 1])
def test_a_partial_shadow_is_not_matched(estimator, share, depth):
    mixed = pixels()
    shaded = slice(int(share * len(mixed)))
    mixed[shaded] = relit(mixed[shaded], shadow=depth)
    estimate = estimator.estimate(mixed, UNCHANGED)
    assert next_light(estimator, mixed, estimate, UNCHANGED) is UNCHANGED
    if (share, depth) == (0.3, 1):
        assert estimate.shaded == pytest.approx(0.3, abs=0.05)
        np.testing.assert_allclose(estimate.light.gain, 1, atol=0.015)


def test_a_correction_is_taken_up_followed_and_dropped(estimator):
    def after(applied, **change):
        seen = pixels(**change)
        return next_light(estimator, seen, estimator.estimate(seen, applied), applied)

    assert after(UNCHANGED, gain=1.02) is UNCHANGED
    applied = after(UNCHANGED, gain=1.2)
    assert applied.gain.mean() == pytest.approx(1.2, abs=0.005)
    nudged = after(applied, gain=1.206).gain.mean() - applied.gain.mean()
    assert 0.002 < nudged < 0.005
    assert after(applied, gain=1.3).gain.mean() == pytest.approx(1.3, abs=0.005)
    assert after(applied).is_unchanged
    assert has_passed(estimator, pixels(), applied)
    assert not has_passed(estimator, pixels()[:20], applied)
    assert not has_passed(estimator, pixels(gain=1.2), applied)
    assert not has_passed(estimator, np.r_[pixels(), pixels(gain=1.2)], applied)


def test_harm_is_in_units_of_the_tolerance_on_that_side():
    spectra = known_spectra()
    spectra = replace(spectra, tolerance=replace(spectra.tolerance, gain=(0.1, 0.4)))
    harm = lambda **parts: harm_of(Difference(**parts), spectra, AXIS)  # noqa: E731
    assert (harm(gain=-0.2), harm(gain=0.2), harm(shift=-3), harm(rough_shift=2)) == (2, 0.5, 3, 2)
    assert (harm(gain=1.2, tilt=0.2), harm(shaded=0.3)) == pytest.approx((5, 3))
    found = difference_of(Change(gain=0.5, tilt=0.1, curve=0.06).gains(AXIS), spectra, AXIS)
    assert (np.exp(found.gain), found.tilt, found.curve) == pytest.approx((0.5, 0.1, 0.06))
    assert in_words(replace(found, shift=0.1), spectra, AXIS) == (
        "it is 50% darker, and it is tilted by 10% towards the long wavelengths, "
        "and it bends by 6% over the spectrum"
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_shift_reads_towards_the_longer_wavelength(order):
    wavelengths = np.array([400.0, 410, 420, 460])[::order]
    moved = BandAxis(4, wavelengths).resampling(2) @ wavelengths
    np.testing.assert_allclose(moved[::order], [402, 412, 422, 460])
    assert BandAxis(4, None).resampling(-0.25)[2].tolist() == [0, 0.25, 0.75, 0]


def test_products_in_pieces_are_the_plain_ones():
    random = np.random.default_rng(0)
    points, centres = random.normal(size=(1001, 60)), random.normal(size=(50, 60))
    np.testing.assert_allclose(product(points, centres.T), points @ centres.T)
    squares = np.square(points[:, None] - centres).sum(2)
    index, least = nearest(points, centres)
    np.testing.assert_allclose((index, least), (squares.argmin(1), squares.min(1)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(24))
def test_no_values_upset_it(estimator, seed):
    random = np.random.default_rng(seed)
    size = 10.0 ** random.uniform(-30, 37)
    values = [
        random.normal(0, size, (64, BANDS)),
        -size * pixels(),
        np.tile(random.random(BANDS) * size, (64, 1)),
        pixels() + size * (random.random((640, BANDS)) < 0.05),
    ][seed % 4]
    estimate = estimator.estimate(values, UNCHANGED)
    applied = next_light(estimator, values, estimate, UNCHANGED)
    assert np.isfinite(
        [*applied.gain, applied.offset, harm_left(estimator, estimate, UNCHANGED)]
    ).all()
    assert np.isfinite(estimator.estimate(pixels(), estimate.light).light.gain).all()
    assert estimator.estimate(pixels(), estimate.light).light.gain.mean() == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("gain", [1, 3])
def test_a_rough_change_is_judged_alike_in_any_units_and_light(estimator, gain):
    values = pixels()
    values[:, 10] *= 1.03
    usual = estimator.estimate(values, UNCHANGED).rough_shift
    known = estimator.spectra
    scaled = {
        name: getattr(known, name) / 500 for name in ("centres", "scatter", "dark", "darkest")
    }
    brighter = relit(values, gain=gain).astype(float) / 500
    found = Estimator(replace(known, **scaled), AXIS).estimate(brighter, UNCHANGED)
    assert 0.2 < usual < 5 and found.rough_shift == pytest.approx(usual, rel=0.1)
    assert found.light.gain.mean() == pytest.approx(gain, rel=0.01)


def test_a_doubtful_estimate_is_followed_less(estimator):
    values, applied = pixels(gain=1.31), Light(np.full(BANDS, 1.3))
    estimate = estimator.estimate(values, applied)
    step = estimate.light.gain.mean() - 1.3
    for doubt, share in (1, 0.6), (2, 0.15):
        followed = next_light(estimator, values, replace(estimate, doubt=doubt), applied)
        assert followed.gain.mean() - 1.3 == pytest.approx(share * step, abs=1e-4)


def test_a_shift_of_bands_in_falling_order_goes_the_same_way():
    rising, falling = (BandAxis(3, nm).resampling(2) for nm in ((10, 20, 30), (30, 20, 10)))
    np.testing.assert_allclose(falling, rising[::-1, ::-1])

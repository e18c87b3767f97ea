"""A description of spectra, its file, and the search for a tolerance."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from lit_scenes import AXIS, BANDS, DARK, TOLERANCE, ground, known_spectra, make_lit_model, save

from swath.calib.light import sampling
from swath.calib.light.describing import dark_level, describe
from swath.calib.light.sampling import describe_cubes
from swath.calib.light.tolerance import bearable_extremes, measure_tolerance, within_int8_range
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model, write_manifest
from swath.formats.model.spectra import KnownSpectra, Tolerance, read_spectra
from swath.runtime.light.changes import Change
from swath.runtime.light.clusters import nearest


def pixels():
    return ground(100)[0].reshape(-1, BANDS).astype(np.float32)


def test_a_pedestal_is_the_dark_level_and_dim_ground_is_not():
    assert dark_level(pixels()) == pytest.approx((DARK - 1, DARK - 1), abs=0.2)
    reflectance = np.random.default_rng(0).uniform((0.02, 0.2), (0.1, 0.5), (2000, 2))
    assert dark_level(reflectance) == pytest.approx((0, 0.024), abs=0.002)


def test_bad_and_constant_bands_are_left_out_and_many_are_grouped():
    many = np.random.default_rng(0).normal(100, 5, (500, 130)).astype(np.float32)
    many[:, 3] = 7
    spectra = describe(many, bad_bands=[9])
    assert spectra.unused_bands == {3, 9} and spectra.centres.shape == (12, 64)
    assert np.bincount(spectra.groups[spectra.groups >= 0]).tolist() == [2] * 64
    np.testing.assert_allclose(spectra.averaging().sum(1), 1)
    assert describe(many[:63]) is None and describe(0 * many) is None


def test_a_hot_pixel_changes_nothing_much():
    hot = pixels()
    hot[:3, 5] = 65535
    plain, spoilt = describe(pixels()), describe(hot)
    assert spoilt.centres.max() < 250
    np.testing.assert_allclose(np.diag(spoilt.scatter), np.diag(plain.scatter), rtol=0.25)


def test_every_cube_has_its_share_and_no_data_has_none(tmp_path):
    values = ground(300)[0]
    values[:, :10] = -1
    paths = [
        save(tmp_path / "a.hdr", values, ignore_value=-1),
        save(tmp_path / "b.hdr", ground(30)[0] + 500),
    ]
    low, high = describe_cubes(paths).value_range
    assert min(low) > 10 and min(high) > 500


def test_the_file_keeps_it_all(tmp_path):
    spectra = known_spectra()
    stored = read_spectra(make_lit_model(tmp_path / "model", spectra))
    assert (stored.tolerance, stored.edge, stored.dark) == (TOLERANCE, spectra.edge, spectra.dark)
    np.testing.assert_allclose(stored.scatter, spectra.scatter, rtol=1e-6)
    np.testing.assert_allclose(stored.centres, spectra.centres, rtol=1e-6)
    assert isinstance(stored, KnownSpectra)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"groups": [0] * BANDS}, "do not fit"),
        ({"groups": [0]}, "24 bands"),
        ({"scatter": []}, "0 groups"),
        ({"edge": 0}, "cannot be"),
        ({"dark": math.nan}, "cannot be"),
        ({"tolerance": {"gain": [0, 1], "shadow": 1}}, "not above 0"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, cause):
    model = make_lit_model(tmp_path / "model")
    path = model.folder / "spectra.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(SwathError, match="checksum"):
        open_model(model.folder)
    write_manifest(model)
    with pytest.raises(SwathError, match=cause):
        read_spectra(open_model(model.folder))


def test_the_harmful_amount_of_each_change_is_found_on_each_side():
    def share(change):
        level = math.log(change.gain)
        parts = 8 * level if level > 0 else -0.4 * level, (change.tilt / 0.3) ** 4 * 0.08
        return min(sum(parts) + abs(change.shift) * 0.04 + 0.6 * change.shadow, 1)

    found = measure_tolerance(share, AXIS)
    assert found.gain == pytest.approx((0.2, 0.01), rel=0.11)
    assert found.tilt == pytest.approx((0.3, 0.3), rel=0.11)
    assert found.shift == pytest.approx((2, 2), rel=0.11)
    assert (found.curve, found.shadow) == ((0.3, 0.3), 0.6)


def test_int8_gets_room_for_what_is_borne_and_promises_no_more():
    assert bearable_extremes(TOLERANCE) == []
    wide = Tolerance((0.2, 1.3), (0.05, 0.5), (1, 1), (1, 1), 0)
    assert bearable_extremes(wide) == [
        Change(gain=1 / math.exp(0.2)),
        Change(1.5),
        Change(tilt=0.2),
    ]
    assert within_int8_range(wide).gain == (0.2, 0.501)


def crops_with_noise(count, seed):
    random = np.random.default_rng(seed)
    centres = np.random.default_rng(9).uniform(500, 3000, (4, 40))
    return (centres[random.integers(4, size=count)] + random.normal(0, 10, (count, 40))).astype(
        "f4"
    )


@pytest.mark.parametrize("count", [400, 6000])
def test_the_scatter_is_the_noise_and_the_edge_holds_for_unseen_pixels(count):
    spectra = describe(crops_with_noise(count, 0))
    assert np.sqrt(np.square(spectra.scatter).sum(1)).mean() == pytest.approx(10, rel=0.08)
    whitening = np.linalg.inv(spectra.scatter).T
    squares = nearest(crops_with_noise(5000, 1) @ whitening, spectra.centres @ whitening)[1]
    assert 0.001 < np.mean(squares > spectra.edge) < 0.06


def test_a_description_does_not_depend_on_the_units():
    ours, theirs = describe(pixels()), describe(pixels() / 2**14)
    np.testing.assert_allclose(theirs.centres * 2**14, ours.centres, rtol=1e-4)
    np.testing.assert_allclose(theirs.scatter * 2**14, ours.scatter, atol=1e-3)
    assert theirs.edge == pytest.approx(ours.edge, rel=1e-3)


def test_a_quiet_band_parts_clusters_as_a_loud_one_does():
    values = np.random.default_rng(0).normal(0, (900, 900, 0.01), (3000, 3)).astype("f4")
    values[::2, 2] += 1
    assert np.abs(describe(values).centres[:, 2] - 0.5).min() > 0.45


def test_many_cubes_are_sampled_from_the_first_on_and_evenly(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "describe", lambda values, bad: values)
    cubes = [save(tmp_path / f"{k}.hdr", np.full((8, 400, BANDS), k + 1)) for k in range(64)]
    found, counts = np.unique(describe_cubes(cubes)[:, 0], return_counts=True)
    assert found.tolist() == list(range(1, 64, 2)) and 2 * 6000 <= counts.sum() < 2.1 * 6000


def test_the_search_closes_in_on_a_share_that_leaps():
    def share(change):
        return float(np.clip(4 * (abs(change.tilt) - 0.1), 0.02, 0.4)) + abs(change.shift)

    found = measure_tolerance(share, AXIS)
    assert found.tilt == pytest.approx((0.12, 0.12), abs=0.012)
    tried = []
    measure_tolerance(lambda change: tried.append(change.shift) or 1, AXIS)
    assert max(tried) == pytest.approx(AXIS.spacing / 12)


def test_room_is_made_for_a_tilt_to_either_side():
    tilts = [each.tilt for each in bearable_extremes(replace(TOLERANCE, tilt=(0.15, 0.3)))]
    assert tilts == [-0.15, 0.2]

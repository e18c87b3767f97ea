"""Whole runs in other light: the events, the matching, its log, and the novelty."""

import json
import re
import threading
from dataclasses import replace

import numpy as np
import pytest
from flight import make_model, stored_rows, use_stand_in
from lit_scenes import (
    AXIS,
    BANDS,
    CROPS,
    DARK,
    TOLERANCE,
    WAVELENGTHS,
    ground,
    known_spectra,
    make_lit_model,
    relit,
    save,
)

from swath.cpp_ext.ingest.native import open_ingest
from swath.cpp_ext.ingest.plan import IngestPlan
from swath.cpp_ext.ingest.reference import NumpyIngest
from swath.formats.errors import SwathError
from swath.formats.model.encoding import Encoding
from swath.formats.run.events import read_events
from swath.formats.run.folder import read_report
from swath.formats.run.light import Light, read_corrections
from swath.formats.sensor.profile import SensorProfile
from swath.runtime import Stream, run
from swath.runtime.light.changes import Change
from swath.runtime.light.correcting import CorrectingIngest
from swath.runtime.light.harm import Difference, in_words
from swath.runtime.light.novelty import Novelty
from swath.runtime.monitor import write_summary


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_lit_model(tmp_path / "model")


@pytest.fixture
def fly(model, tmp_path):
    def flown(values, name="run", wavelengths=WAVELENGTHS, **options):
        cube = save(tmp_path / f"{name}.hdr", values, wavelengths)
        run(model, cube, tmp_path / name, **options)
        return tmp_path / name

    return flown


def events(folder, kind="light"):
    return [(each.line, each.message) for each in read_events(folder) if each.kind == kind]


def gains(folder, lines):
    """The mean gain that was taken out of each line."""
    applied = np.zeros(lines)
    for each in read_corrections(folder, BANDS):
        applied[each.line :] = each.light.gain.mean()
    return applied


def under_a_cloud(lines=1280, first=300, stop=800):
    values = ground(lines)[0]
    values[first:stop] = relit(values[first:stop], gain=0.7)
    return values


def test_harmful_light_is_an_event_and_so_is_its_end(fly):
    folder = fly(under_a_cloud())
    (began, warning), (ended, relief) = events(folder)
    assert (began, ended) == (511, 1023)
    assert "30% darker" in warning and "--match-light" in warning and "again" in relief
    assert read_report(folder)["lines_in_other_light"] == 512
    assert not (folder / "light.jsonl").exists()
    assert "Lines in a light that harms" in write_summary(folder).read_text()


@pytest.mark.parametrize(
    ("change", "stated", "words"),
    [
        ({"tilt": -0.1}, 0, "10% towards the short"),
        ({"shift": 2}, 0, "nm longer"),
        ({}, -1.5, "1.5 nm shorter"),
    ],
)
def test_a_short_flight_is_judged_at_its_end(fly, change, stated, words):
    folder = fly(relit(ground(50)[0], **change), wavelengths=np.add(WAVELENGTHS, stated).tolist())
    [(line, message)] = events(folder)
    assert line == 49 and words in message


def test_other_ground_and_harmless_light_raise_nothing(fly, model, tmp_path):
    values = np.concatenate(
        [ground(256, crops=[k, CROPS][: 1 + k % 2], seed=k)[0] for k in range(CROPS)]
    )
    folder = fly(values, match_light=True)
    assert events(folder) == [] and read_report(folder)["lines_in_other_light"] == 0
    np.testing.assert_array_equal(stored_rows(folder), stored_rows(fly(values, "plain")))
    sturdy = make_lit_model(tmp_path / "sturdy", known_spectra(replace(TOLERANCE, gain=(0.4, 0.4))))
    run(sturdy, save(tmp_path / "dim.hdr", relit(values, gain=0.8)), tmp_path / "dim")
    assert events(tmp_path / "dim") == []


def test_a_shadow_on_part_of_the_swath_is_named_and_left_alone(fly):
    values = ground(300)[0]
    values[:, :15] = relit(values[:, :15], shadow=1)
    folder = fly(values, match_light=True)
    assert "lit otherwise" in events(folder)[0][1] and (gains(folder, 300) == 1).all()


def test_the_light_is_matched_from_the_first_line_and_followed(fly):
    truth = np.r_[np.full(200, 1.25), np.linspace(1.25, 1.18, 1000)]
    folder = fly((ground(1200)[0] - DARK) * truth[:, None, None] + DARK, match_light=True)
    np.testing.assert_allclose(gains(folder, 1200), truth, atol=0.02)
    assert [message[:20] for _, message in events(folder)] == ["the light is matched"]
    assert read_report(folder)["lines_in_other_light"] == 0


def test_a_correction_waits_for_the_ground_to_agree_and_is_dropped_at_once(fly):
    applied = gains(fly(under_a_cloud(), match_light=True), 1280)
    assert (applied[:384] == 1).all() and (applied[816:] == 1).all()
    np.testing.assert_allclose(applied[512:800], 0.7, atol=0.01)


@pytest.mark.parametrize("stop_at", [40, 230, 470, 830, 900])
def test_a_resumed_run_gives_the_same_map_and_log(fly, model, tmp_path, stop_at):
    options = {"match_light": True, "novelty": True}
    whole = fly(under_a_cloud() * 1.1, **options)
    stop = threading.Event()
    run(
        model,
        tmp_path / "run.hdr",
        tmp_path / "part",
        stop=stop,
        line_rate=4000,
        max_delay=60,
        strip=4,
        on_rows=lambda first, rows: first > stop_at and stop.set(),
        **options,
    )
    with pytest.raises(SwathError, match="made with --match-light"):
        run(model, tmp_path / "run.hdr", tmp_path / "part", resume=True, novelty=True)
    run(model, tmp_path / "run.hdr", tmp_path / "part", resume=True, **options)
    for name in "classes.img", "novelty.img", "light.jsonl":
        assert (tmp_path / "part" / name).read_bytes() == (whole / name).read_bytes(), name


def test_a_recording_is_run_again_with_the_flights_own_corrections(model, tmp_path, caplog):
    lines = (under_a_cloud(700) * 1.1).transpose(0, 2, 1).astype(np.float32)
    shape = {"samples": 40, "bands": BANDS, "dtype": np.float32, "live": False}
    with Stream(model, **shape, output=tmp_path / "air", record=True, match_light=True) as stream:
        for line in lines:
            stream.push(line)
    run(model, tmp_path / "air/raw.hdr", tmp_path / "same", match_light=True)
    np.testing.assert_array_equal(stored_rows(tmp_path / "same"), stored_rows(tmp_path / "air"))
    log = tmp_path / "air/light.jsonl"
    edited = [json.loads(row) | {"gain": [1.5] * BANDS} for row in log.read_text().splitlines()]
    log.write_text("".join(json.dumps(row) + "\n" for row in edited))
    run(model, tmp_path / "air/raw.hdr", tmp_path / "part", match_light=True, lines=(100, 400))
    assert (gains(tmp_path / "part", 300) == 1.5).all()
    run(model, tmp_path / "air/raw.hdr", tmp_path / "plain")
    assert "was flown with --match-light" in caplog.text


def test_the_light_is_judged_after_the_sensor_profile(fly):
    flat = np.random.default_rng(0).uniform(0.5, 2, (BANDS, 40)).astype(np.float32)
    raw = relit(ground(100)[0], gain=1.2) / flat.T + 100
    flat[3, ::2] = 0
    flat[4, 1::2] = 0
    weights, offset = np.eye(BANDS, dtype=np.float32), np.zeros(BANDS, np.float32)
    profile = SensorProfile(np.full_like(flat, 100), flat, weights, offset)
    np.testing.assert_allclose(
        gains(fly(raw, profile=profile, match_light=True), 100), 1.2, atol=0.02
    )


@pytest.mark.parametrize("make", [open_ingest, NumpyIngest])
@pytest.mark.parametrize("dtype", ["uint8", "int8", "float32"])
def test_a_correction_comes_before_the_models_clip(make, dtype):
    ones = np.ones(BANDS, np.float32)
    encoding = Encoding(np.dtype(dtype), (0, 100), 1.1 * ones, 3 * ones)
    plan = IngestPlan(40, np.dtype("u2"), encoding, low=30 * ones, high=100 * ones, fill=ones)
    values = np.random.default_rng(0).uniform(-10, 130, (3, 40, BANDS))
    light = Light(Change(gain=40, tilt=0.2).gains(AXIS), 900.0)
    raw = np.rint((values - DARK) * light.gain + DARK + light.offset + 0.0).clip(1).astype("u2")
    values = (raw - DARK - light.offset) / light.gain + DARK
    values[1:] = values[1:].clip(31)
    raw = np.rint((values - DARK) * light.gain + DARK + light.offset).astype("u2")
    ingest = CorrectingIngest(make(plan), DARK)
    encoded, valid = np.empty(values.shape, dtype), np.empty((3, 40), bool)
    ingest.take_out(light)
    counts = ingest(raw.transpose(0, 2, 1).copy(), encoded, valid)
    np.testing.assert_allclose(encoded, encoding.apply(values), atol=0.03 if dtype[0] == "f" else 1)
    assert encoded.max() == pytest.approx(113) and counts.drifted == (values < 30).any(2).sum()
    ingest.take_out(Light.unchanged(BANDS))
    ingest(raw.transpose(0, 2, 1).copy(), encoded, valid)
    np.testing.assert_allclose(encoded, encoding.apply(raw), atol=1e-4)


def test_novelty_is_the_distance_from_the_nearest_cluster():
    spectra = known_spectra()
    values, _ = ground(60, crops=range(CROPS + 1))
    encoding = Encoding(
        np.dtype("f4"), (-np.inf, np.inf), np.full(BANDS, 0.01, "f4"), np.ones(BANDS, "f4")
    )
    valid = np.ones(values.shape[:2], bool)
    valid[0, 0] = False
    values[0, 1] = 1e30
    found = np.empty(valid.shape, np.uint8)
    Novelty(spectra, encoding)(encoding.apply(values), valid, found)
    apart = (values[:, :, None] - spectra.centres) @ np.linalg.inv(spectra.scatter).T
    distance = np.sqrt(np.square(apart).sum(3).min(2) / spectra.edge)
    expected = (128 + 32 * np.log2(distance)).clip(1, 255) * valid
    np.testing.assert_allclose(found, expected, atol=0.6)


def test_a_strange_crop_is_novel_and_can_be_left_unknown(fly):
    values, crops = ground(200, crops=range(CROPS + 1))
    values[5, 5] = np.nan
    folder = fly(relit(values, gain=1.2), match_light=True, novelty=True, max_novelty=140)
    novelty = np.fromfile(folder / "novelty.img", np.uint8).reshape(crops.shape)
    assert novelty[5, 5] == 0 and np.count_nonzero(novelty) == novelty.size - 1
    assert np.mean(novelty[crops < CROPS] > 128) < 0.03 and np.median(novelty[crops == CROPS]) > 160
    np.testing.assert_array_equal(stored_rows(folder) == 0, (novelty > 140) | (novelty == 0))
    assert "Novelty (bright is strange)" in write_summary(folder).read_text()
    alone = fly(relit(values, gain=1.2), "alone", match_light=True, max_novelty=140)
    np.testing.assert_array_equal(stored_rows(alone), stored_rows(folder))
    assert not (alone / "novelty.img").exists()


@pytest.mark.parametrize("option", [{"match_light": True}, {"novelty": True}, {"max_novelty": 9}])
def test_a_model_without_spectra_counts_nothing_and_refuses_the_options(model, tmp_path, option):
    bare = make_model(tmp_path / "bare", BANDS)
    cube = save(tmp_path / "cube.hdr", ground(20)[0])
    with pytest.raises(SwathError, match=r"does not know its spectra.*--calib"):
        run(bare, cube, tmp_path / "run", **option)
    report = run(bare, cube, tmp_path / "run")
    assert (report.pixels_drifted, report.lines_in_other_light) == (None, None)
    assert "not known" in write_summary(tmp_path / "run").read_text()


@pytest.mark.parametrize("level", [0, 256, 0.5])
def test_a_limit_of_novelty_must_be_a_level(fly, level):
    with pytest.raises(SwathError, match="--max-novelty"):
        fly(ground(8)[0], max_novelty=level)


def test_a_bad_band_is_named_and_does_not_pass_for_other_light(model, tmp_path, caplog):
    values = ground(70)[0]
    values[..., 12] = -9999
    cube = save(tmp_path / "cube.hdr", values, ignore_value=-9999)
    run(model, cube, tmp_path / "unlisted")
    [(_, message)] = events(tmp_path / "unlisted", "bands")
    assert "band 12 (620 nm)" in message and "bbl" in message
    listed = ", ".join("0" if band == 12 else "1" for band in range(BANDS))
    cube.write_text(cube.read_text() + f"bbl = {{{listed}}}\n")
    caplog.clear()
    run(model, cube, tmp_path / "listed", novelty=True)
    assert "uses band 12 (620 nm), which the cube marks as bad" in caplog.text
    assert events(tmp_path / "listed") == events(tmp_path / "listed", "bands") == []
    assert np.median(np.fromfile(tmp_path / "listed/novelty.img", np.uint8)) < 128
    caplog.clear()
    run(make_lit_model(tmp_path / "m", known_spectra().without((12,))), cube, tmp_path / "unused")
    assert "bad" not in caplog.text


@pytest.mark.parametrize("matching", [False, True])
@pytest.mark.parametrize("shape", [lambda x: 1 + 0.15 * x, lambda x: 1 - 0.4 * x**2])
def test_light_that_varies_across_the_track_is_named_and_never_called_matched(fly, shape, matching):
    gains = shape(np.linspace(-1, 1, 40))[:, None]
    folder = fly((ground(512)[0] - DARK) * gains + DARK, match_light=matching)
    ((_, message),) = events(folder)
    assert re.search(r"classes may be wrong: .*varies by about \d+% across the track", message)
    assert read_report(folder)["lines_in_other_light"] == 512


@pytest.mark.parametrize(
    ("difference", "words"),
    [
        ({"gain": np.log(1e4)}, "it is 10,000 times brighter, as if in other units"),
        ({"gain": np.log(0.2)}, "it is 80% darker"),
        ({"tilt": -0.004}, "it is tilted by 0.4% towards the short wavelengths"),
    ],
)
def test_no_amount_is_rounded_to_nonsense(difference, words):
    assert in_words(Difference(**difference), known_spectra(), AXIS) == words

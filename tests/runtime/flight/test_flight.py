"""Runs from files, the RUN folder, and the checks before a run starts."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from flight import (
    BANDS,
    CLASSES,
    SAMPLES,
    WindowSegmenter,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
)

from swath.cpp_ext.ingest import native as ingest
from swath.formats.annotations.palette import class_colours
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.run.folder import read_report
from swath.formats.sensor.profile import SensorProfile, save_profile
from swath.runtime import RunReport, run
from swath.runtime.inference.no_data import fill_no_data
from swath.runtime.pipeline.logbook.latency import LatencyHistogram

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_model(tmp_path / "model")


@pytest.mark.parametrize(
    ("lines", "samples", "strip"), [(1, 1, 4), (1, 37, 64), (8, 5, 4), (67, 130, 8), (1500, 9, 7)]
)
def test_any_size_gives_one_right_row_a_line(model, tmp_path, lines, samples, strip):
    header, cube = make_cube(tmp_path / "cube.hdr", lines, samples=samples)
    report = run(model, header, tmp_path / "run", strip=strip)
    assert (tmp_path / "run/classes.img").read_bytes() == expected_rows(cube).tobytes()
    assert (report.lines_in, report.lines_out, report.lines_dropped) == (lines, lines, 0)
    assert RunReport.from_json(read_report(tmp_path / "run")).latency_ms == report.latency_ms


def test_the_command_writes_a_folder_that_gdal_reads(model, tmp_path, cli):
    names = ("road, wet", "x}\nlines = 1", "café", *map(str, range(CLASSES - 3)))
    model = make_model(tmp_path / "named", classes=names)
    header, cube = make_cube(tmp_path / "cube.hdr", 50)
    status, out, err = cli("run", model.folder, header, "-o", tmp_path / "a/run", "--json")
    assert status == 0 and "backend stand-in, precision int8, mode continuous" in err
    for report in json.loads(out), json.loads((tmp_path / "a/run/run.json").read_text()):
        assert (report["format_version"], report["status"]) == (1, "complete")
        assert report["lines_per_second"] > 0 and report["peak_memory_mb"] > 0
        assert 0 < report["latency_ms"]["p50"] <= report["latency_ms"]["p99"]
        assert list(report["busy_seconds"]) == ["source", "ingest", "inference", "writer"]
    with rasterio.open(tmp_path / "a/run/classes.img") as image:
        np.testing.assert_array_equal(image.read(1), expected_rows(cube))
        assert image.nodata == 0 and image.colormap(1)[2][:3] == tuple(class_colours(2)[2])
        assert "no data, road; wet, x) lines = 1, café" in image.tags(ns="ENVI").get(
            "class_names", (tmp_path / "a/run/classes.hdr").read_text()
        )


def test_a_paced_file_takes_its_time_and_asks_for_a_short_strip(model, tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr(WindowSegmenter, "close", lambda self: opened.append(self.live))
    header, cube = make_cube(tmp_path / "cube.hdr", 41)
    report = run(model, header, tmp_path / "paced", line_rate=200)
    run(model, header, tmp_path / "free")
    assert opened == [True, False]
    # The median line waits for the five after it.
    assert report.seconds >= 0.2 and report.latency_ms.p50 >= 25
    np.testing.assert_array_equal(stored_rows(tmp_path / "paced"), expected_rows(cube))


def test_bad_input_is_refused_before_anything_is_written(model, tmp_path, cli):
    header, cube = make_cube(tmp_path / "cube.hdr", 9)
    wide = write_cube(tmp_path / "wide.hdr", np.tile(cube, (1, 2, 1)))
    short, _ = make_cube(tmp_path / "short.hdr", 9)
    short.with_suffix(".img").write_bytes(b"\0" * 100)
    for words, cause in [
        ((model.folder, wide), "has 6 bands, but the model"),
        ((model.folder, short), "truncated"),
        ((tmp_path, header), "has no manifest.json"),
        ((model.folder, header, "--profile", header), "is not a sensor profile"),
    ]:
        status, out, err = cli("run", *words, "-o", tmp_path / "run")
        assert (status, out) == (1, "") and cause in err
        assert not (tmp_path / "run").exists()
    (tmp_path / "run").mkdir()
    run(model, header, tmp_path / "run")
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    for output in tmp_path / "run", header:
        assert "already exists" in cli("run", model.folder, header, "-o", output)[2]
    assert {path: path.read_bytes() for path in (tmp_path / "run").iterdir()} == before


def test_no_data_becomes_class_0_and_does_not_spread(model, tmp_path):
    cube = np.full((40, BANDS, SAMPLES), 7, np.float32)
    clean = expected_rows(cube)
    cube[3, 1, 4], cube[9, 0, :6], cube[11, 2, 30], cube[18:29] = np.nan, np.inf, -9999, np.nan
    header = write_cube(tmp_path / "cube.hdr", cube, ignore_value=-9999)
    report = run(model, header, tmp_path / "run")
    valid = (cube == 7).all(axis=1)
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), clean * valid)
    assert (report.pixels_no_data, report.lines_dropped) == ((~valid).sum(), 0)


def test_holes_are_filled_by_reflection():
    lines = np.arange(24).reshape(3, 8, 1)
    valid = np.array([[0, 0, 1, 1, 1, 0, 0, 1], [0] * 8, [0, 0, 0, 0, 0, 0, 1, 1]], bool)
    fill_no_data(lines, valid, None)
    first = [3, 2, 2, 3, 4, 4, 7, 7]
    assert lines[..., 0].tolist() == [first, first, [23, 22, 22, 23, 23, 22, 22, 23]]


def test_saturation_is_counted_and_drift_is_warned_of_once(model, tmp_path, caplog):
    model = replace(model, calibrated_range=((10,) * BANDS, (100,) * BANDS))
    cube = np.full((1024, BANDS, SAMPLES), 105, np.uint16)
    cube[0, 1, :3] = 65535
    report = run(model, write_cube(tmp_path / "calm.hdr", cube), tmp_path / "calm")
    assert (report.pixels_saturated, report.pixels_drifted) == (3, 3)
    assert "calibrated on" not in caplog.text
    cube[512:, 2] = 200
    report = run(model, write_cube(tmp_path / "bright.hdr", cube), tmp_path / "bright")
    assert report.pixels_drifted == 3 + 512 * SAMPLES and caplog.text.count("calibrated on") == 1


def test_a_profile_is_applied_and_must_fit(model, tmp_path):
    _, cube = make_cube(tmp_path / "cube.hdr", 30)
    nm = np.arange(500.0, 560, 10)
    raw = write_cube(tmp_path / "raw.hdr", cube.repeat(2, axis=1) * 4 + 100, nm)
    frame = np.ones((2 * BANDS, SAMPLES), np.float32)
    weights = np.eye(BANDS, dtype=np.float32).repeat(2, axis=1) / 2
    profile = SensorProfile(frame * 100, frame / 4, weights, frame[:BANDS, 0] * 0, nm, nm[::2] + 5)
    save_profile(profile, tmp_path / "camera.npz")
    run(model, raw, tmp_path / "run", profile=tmp_path / "camera.npz")
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))
    for arguments, cause in [
        ((model, tmp_path / "cube.hdr", profile), "the profile is for 37 x 6"),
        ((model, raw, replace(profile, camera_nm=nm + 9)), "raw.img: its wavelengths are not"),
        ((replace(model, wavelengths_nm=(1, 2, 3)), raw, profile), "model: its wavelengths are"),
        ((replace(model, bands=4), raw, profile), "the profile gives 3"),
    ]:
        with pytest.raises(SwathError, match=cause):
            run(*arguments[:2], tmp_path / "other", profile=arguments[2])


def test_the_numpy_path_gives_the_same_rows_and_says_so(model, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ingest, "load_library", lambda name: None)
    header, cube = make_cube(tmp_path / "cube.hdr", 21)
    with caplog.at_level(logging.WARNING):
        assert run(model, header, tmp_path / "run").ingest == "numpy"
    assert "ingest runs in NumPy" in caplog.text
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))


def test_latency_percentiles_are_within_a_percent():
    values, histogram = np.random.default_rng(0).lognormal(3, 1, 5000), LatencyHistogram()
    assert histogram.summary().p99 == 0
    for part in np.split(values, 50):
        histogram.add(part)
    summary, exact = histogram.summary(), np.percentile(values, [50, 99], method="inverted_cdf")
    assert summary.max == pytest.approx(values.max(), abs=1e-3)
    for found, wanted in zip((summary.p50, summary.p99), exact, strict=True):
        assert wanted - 1e-3 <= found <= wanted * 1.0101

"""A downwelling sensor's log drives the correction."""

import time

import numpy as np
import pytest
from flight import use_stand_in
from lit_scenes import BANDS, DARK, WAVELENGTHS, ground, make_lit_model, save

from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.formats.run.light import read_corrections
from swath.runtime import run
from swath.runtime.batch import run_batch
from swath.runtime.light import downwelling
from swath.runtime.light.downwelling import Downwelling, GrowingDownwelling


def opened(tmp_path, text, times=None, wavelengths=(400, 500, 700)):
    (tmp_path / "sky.csv").write_text(text)
    return Downwelling(tmp_path / "sky.csv", 3, wavelengths, times)


@pytest.mark.parametrize(
    "text",
    [
        "line,450,550\n0,2,4\n100,1,4\n",
        "# a sensor\nFrame;battery;E450 (W/m2/nm);E550 (W/m2/nm)\n"
        "100;12,1;1,0;4,0\n0;12,5;2,0;4,0\n",
        "line\t0.45 um\t0.55 um\t0.94 um\n0\t2\t4\t0.001\n50\t0\t0\t0\n100\t1\t4\t0.03\n",
    ],
)
def test_each_band_gets_its_gain_since_the_first_line(tmp_path, text):
    log = opened(tmp_path, text)
    np.testing.assert_allclose(log.gain(0, 0), 1)
    np.testing.assert_allclose(log.gain(100, 0), [0.5, 0.5**0.5, 1])
    assert log.gain(25, 0)[0] == pytest.approx(0.875)
    assert log.gain(601, 0) is None


def test_times_are_those_of_the_recorded_lines(tmp_path):
    text = "time,irradiance\n2027-01-02 10:00:00,800\n2027-01-02 10:00:02,400\n"
    start = 1798884000.0
    log = opened(tmp_path, text, np.array([np.nan, start, start + 1, start + 20]))
    np.testing.assert_allclose(log.gain(2, 0), 0.75)
    assert [log.gain(line, 0) for line in (0, 3, 4)] == [None] * 3


@pytest.mark.parametrize(
    ("text", "times", "cause"),
    [
        ("time,par\n5,1\n", None, "lines have none"),
        ("time,par\n5,1\n6,1\n", np.array([1e9]), "no reading near the first line"),
        ("when,par\n5,1\n", None, "no column of lines or of times"),
        ("line,volts\n0,1\n", None, "no columns of irradiance"),
        ("line,1,2\n0,1,1\n", None, "not wavelengths"),
        ("line,450,550\n0,1,cloud\n1,1,1\n", None, "cloud"),
    ],
)
def test_a_log_that_does_not_fit_is_refused(tmp_path, text, times, cause):
    with pytest.raises(SwathError, match=cause):
        opened(tmp_path, text, times)


def test_wavelengths_need_the_models_own(tmp_path):
    with pytest.raises(SwathError, match="names its own"):
        opened(tmp_path, "line,450,550\n0,1,1\n", wavelengths=None)


def test_a_log_is_followed_while_it_grows(tmp_path, monkeypatch):
    monkeypatch.setattr(downwelling, "_POLL_SECONDS", -1)
    path = tmp_path / "sky.csv"
    log = GrowingDownwelling(path, 2, None, None)
    now, arrival = time.time(), time.monotonic()
    assert log.gain(0, arrival) is None
    with path.open("w", buffering=1) as file:
        file.write("time,lux\n")
        assert log.gain(0, arrival) is None
        file.write(f"{now},50\n")
        np.testing.assert_allclose(log.gain(1, arrival), 1)
        file.write(f"{now + 1},25\n{now + 2},1")
        file.flush()
        np.testing.assert_allclose(log.gain(2, arrival + 2), 0.5)
    assert log.gain(3, arrival + 9) is None


def test_the_log_follows_a_cloud_at_once_and_the_pixels_give_the_level(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    model = make_lit_model(tmp_path / "model")
    sky = np.where(np.arange(1000) // 96 % 2, 0.6, 1.0)
    sky[600:] = 1
    values = (ground(1000)[0] - DARK) * 1.2 * sky[:, None, None] + DARK
    rows = "".join(f"{line},{900 * sky[line]}\n" for line in range(0, 640, 4))
    (tmp_path / "sky.csv").write_text("line,irradiance\n" + rows)
    cube = save(tmp_path / "cube.hdr", values, WAVELENGTHS)
    report = run(model, cube, tmp_path / "run", downwelling=tmp_path / "sky.csv")
    applied = np.zeros(1000)
    for each in read_corrections(tmp_path / "run", BANDS):
        applied[each.line :] = each.light.gain.mean()
    np.testing.assert_allclose(applied, 1.2 * sky, atol=0.015)
    assert report.lines_in_other_light == 0
    [ended] = [each for each in read_events(tmp_path / "run") if "no reading" in each.message]
    assert (ended.kind, ended.line) == ("light", 896)


def test_a_region_reads_the_log_by_the_lines_of_its_file(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    light = np.where(np.arange(256) < 160, 1, 0.5)
    cube = save(tmp_path / "cube.hdr", (ground(256)[0] - DARK) * light[:, None, None] + DARK)
    (log := tmp_path / "sky.csv").write_text(
        "line,irradiance\n" + "".join(f"{k},{each}\n" for k, each in enumerate(light))
    )
    run(
        make_lit_model(tmp_path / "model"), cube, tmp_path / "run", downwelling=log, lines=(96, 256)
    )
    corrections = read_corrections(tmp_path / "run", BANDS)
    assert next(each.line for each in corrections if each.downwelling.max() < 0.6) == 160 - 96


def test_a_batch_refuses_one_log_of_lines_for_several_cubes(tmp_path):
    cubes = [save(tmp_path / f"{k}.hdr", ground(16)[0]) for k in range(2)]
    (log := tmp_path / "sky.csv").write_text("line,irradiance\n0,1\n")
    model = make_lit_model(tmp_path / "model")
    with pytest.raises(SwathError, match="belongs to one flight line"):
        run_batch(model.folder, cubes, tmp_path / "out", downwelling=log)


def test_a_sparse_log_reaches_five_of_its_steps(tmp_path):
    log = opened(tmp_path, "line,irradiance\n0,2\n1000,1\n")
    assert log.gain(5900, 0) is not None and log.gain(6100, 0) is None


def test_a_hole_in_the_log_is_said_once_at_each_end_and_a_steady_sky_once(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    lines = [*range(0, 200, 4), *range(1000, 1200, 4)]
    sky = np.where(np.arange(1200) < 16, 1, 0.5)
    (log := tmp_path / "sky.csv").write_text(
        "line,irradiance\n" + "".join(f"{k},{sky[k]}\n" for k in lines)
    )
    cube = save(tmp_path / "cube.hdr", (ground(1200)[0] - DARK) * sky[:, None, None] + DARK)
    run(make_lit_model(tmp_path / "model"), cube, tmp_path / "run", downwelling=log)
    said = [each.message for each in read_events(tmp_path / "run") if "sky.csv" in each.message]
    assert len(said) == 2 and "has no reading" in said[0] and "readings again" in said[1]
    corrections = read_corrections(tmp_path / "run", BANDS)
    assert [each.line for each in corrections] == [0, 16, 1200]
    assert all(each.matched.is_unchanged for each in corrections)


def test_headings_may_have_exponents(tmp_path):
    log = opened(tmp_path, "line,4.5E+02,5.5E+02\n0,2,4\n100,1,4\n")
    np.testing.assert_allclose(log.gain(100, 0), [0.5, 0.5**0.5, 1])

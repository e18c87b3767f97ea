"""The camera that the benchmark plays, and the figures that it takes under that load."""

import json
import threading

import numpy as np
import pytest
import tiny
from boards import ORIN_NANO, THERMAL, write

from swath.bench.board.sampling import BoardUsage
from swath.bench.board.sensors import Sensors
from swath.bench.suite.cases import Case
from swath.bench.suite.html_report import as_html
from swath.bench.suite.load import open_load
from swath.bench.suite.paced import fly, highest_sustained
from swath.bench.suite.power import power_figures
from swath.bench.suite.tables import as_text
from swath.bench.suite.workload import pattern
from swath.formats.cubes.envi import write_cube
from swath.formats.cubes.opening import open_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.formats.sensor.profile import SensorProfile, save_profile
from swath.runtime.pipeline.recording.recorder import Recorder

SAMPLES, BANDS = 32, 2 * tiny.BANDS
CASE = Case("onnxruntime", "int8", "tiles", SAMPLES, None, 1)


@pytest.fixture
def profile(tmp_path):
    """It gives the sum of each pair of bands, less a dark level of 100 each, plus 50."""
    ones = np.ones((BANDS, SAMPLES), np.float32)
    pairs = np.eye(tiny.BANDS, dtype=np.float32).repeat(2, 1)
    offset = np.full(tiny.BANDS, 50, np.float32)
    save_profile(SensorProfile(100 * ones, 2 * ones, pairs / 2, offset), tmp_path / "camera.npz")
    return tmp_path / "camera.npz"


def through_profile(raw):
    return raw[:, ::2] + raw[:, 1::2] - 150.0


def test_a_board_is_measured_under_the_cameras_load(
    cli, tiny_model, profile, root, tmp_path, monkeypatch
):
    hot = {f"{THERMAL}/cooling_device0/cur_state": 2, "proc/mounts": "none / tmpfs rw 0 0"}
    write(root, ORIN_NANO | hot | {"sys/firmware/devicetree/base/model": "<b>Orin"})
    monkeypatch.setattr("swath.bench.board.sampling.INTERVAL", 0.015)
    monkeypatch.setattr("swath.bench.suite.benchmark._PEAK_SECONDS", 0.001)
    monkeypatch.setattr("swath.bench.suite.benchmark.lines_for", lambda *_: (None, 4000))
    options = "--mode tiles --backend onnxruntime --rounds 1 --seconds 0.1 --threads 1 --record"
    options += " --line-rate 300 --no-sustained --json"
    status, out, _ = cli("bench", tiny_model, "--profile", profile, *options.split())
    result = json.loads(out)
    (row,) = result["results"]
    flight = row["paced"]
    assert status == 0 and (row["samples"], result["load"]["bands"]) == (SAMPLES, BANDS)
    assert row["stage_ms_per_line"]["recorder"] > 0 and flight["lines_recorded"] == flight["lines"]
    expected = {"watts": 12.5, "lines_per_joule": row["lines_per_second"] / 12.5}
    assert row["power"] == {"module": pytest.approx(expected, rel=0.001)}
    assert row["clocks_mhz"] == flight["clocks_mhz"] == {"GPU": 612, "CPU": 1190}
    assert row["throttling"] == flight["throttling"] == ["heat (cpufreq-cpu0)"]
    per_joule = 300 / 12.5 if flight["kept_up"] else None
    assert flight["power"] == {"module": {"watts": 12.5, "lines_per_joule": per_joule}}
    assert sum("Conv" in layer["kind"] for layer in row["layers"]) >= 10
    text, page = as_text(result), as_html(result)
    for words in (
        "Power mode: 25W (nvpmodel 1). CPU governor: schedutil. Clock limits: GPU 306 to 918 MHz",
        f"Load: 12 bands of uint16, the sensor profile {profile}, recorded in ",
        "the recording went to memory",
        "(INA3221 VDD_IN)",
    ):
        assert words in text and words in page
    cells = ["12.5", f"{row['power']['module']['lines_per_joule']:g}", "612", "1190", "heat"]
    assert f"flat out {' '.join(cells)}" in " ".join(text.split())
    assert "Lines per joule, module" in page and "&lt;b&gt;Orin" in page


def test_noise_comes_through_a_profile_in_the_models_range(tiny_model, profile, tmp_path):
    model = open_model(tiny_model)
    load = open_load(model, tmp_path, SAMPLES, profile=profile)
    with open_cube(load.cube_file(9)) as cube:
        raw = cube.read(0, cube.lines)
    assert raw.shape == (9, BANDS, SAMPLES) and (raw[1:] != raw[:-1]).any((1, 2)).all()
    values, (low, high) = through_profile(raw), model.calibrated_range
    span = np.subtract(high, low)
    assert (abs(values.min((0, 2)) - low) < 0.1 * span).all()
    assert (abs(values.max((0, 2)) - high) < 0.1 * span).all()


def test_real_lines_are_raw_for_swath_and_calibrated_for_the_peers(tiny_model, profile, tmp_path):
    model = open_model(tiny_model)
    raw = np.random.default_rng(0).integers(200, 1500, (5, BANDS, SAMPLES), np.uint16)
    data = write_cube(tmp_path / "raw.hdr", raw)
    load = open_load(model, tmp_path, SAMPLES, profile=profile, data=data)
    np.testing.assert_array_equal(load.lines()[5:10], raw)
    np.testing.assert_allclose(pattern(model, tmp_path, SAMPLES)[:5], through_profile(raw))


def test_other_bands_get_a_simulated_profile(tiny_model, tmp_path):
    model = open_model(tiny_model)
    assert open_load(model, tmp_path, SAMPLES, bands=tiny.BANDS).profile is None
    load = open_load(model, tmp_path, SAMPLES, bands=40)
    flight = fly(load, CASE, 5000, 0, Sensors())
    assert load.lines().shape[1:] == (40, SAMPLES) and flight["lines_recorded"] is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--profile {profile} --width 64", "64 samples x 12 bands, but the profile is for 32 x 12"),
        ("--profile {profile} --bands 13", "32 samples x 13 bands, but the profile is for 32 x 12"),
        ("--profile {profile} --data {cube}", "64 samples x 6 bands, but the profile is for"),
        ("--profile {cube}", "cube.hdr"),
        ("--data {cube} --bands 7", "has 6 bands, and --bands says 7"),
        ("--bands 1 --width 32", "cannot be simulated"),
        ("--bands 1000000000", "1000000000"),
    ],
)
def test_a_load_that_does_not_fit_is_refused(cli, tiny_files, tiny_model, profile, options, cause):
    words = options.format(profile=profile, cube=tiny_files / "cube.hdr").split()
    status, out, err = cli("bench", tiny_model, "--backend", "onnxruntime", *words)
    assert (status, out) == (1, "") and cause in err


def test_a_disk_that_trails_the_recording_is_not_keeping_up(tiny_model, tmp_path, monkeypatch):
    load = open_load(open_model(tiny_model), tmp_path, SAMPLES, record=True)
    monkeypatch.setattr("swath.bench.suite.paced._MAX_UNSYNCED_SECONDS", 0.01)
    monkeypatch.setattr(Recorder, "commit", lambda *_: None)
    flight = fly(load, CASE, 1000, 0, Sensors())
    assert flight["lines_recorded"] == flight["lines"]
    assert flight["recording_kept_up"] is flight["kept_up"] is False


def test_a_disk_that_loses_lines_is_a_result_and_not_an_error(tiny_model, tmp_path, monkeypatch):
    load = open_load(open_model(tiny_model), tmp_path, SAMPLES, record=True)
    monkeypatch.setattr("swath.runtime.pipeline.intake.RECORDING_BYTES", 0)
    store, pushed = Recorder._store, threading.Event()  # the disk stalls until the last line
    monkeypatch.setattr(Recorder, "_store", lambda *args: pushed.wait(60) and store(*args))
    monkeypatch.setattr("swath.bench.suite.paced.committed_lines", lambda *_: pushed.set() or 400)
    flight = fly(load, CASE, 8000, 0.05, Sensors())
    assert flight["lines_recorded"] < flight["lines"] == 400
    assert 0 < flight["recorded_lines_per_second"] < flight["lines_recorded"] / 0.049
    assert flight["recording_kept_up"] is flight["kept_up"] is False


def test_a_full_disk_is_an_error(tiny_model, tmp_path, monkeypatch):
    load = open_load(open_model(tiny_model), tmp_path, SAMPLES, record=True)
    monkeypatch.setattr("swath.runtime.pipeline.wiring.Reserve.allows", lambda *_: False)
    with pytest.raises(SwathError, match="kept for the results"):
        fly(load, CASE, 8000, 0, Sensors())


@pytest.mark.parametrize(
    ("network", "disk", "expected"), [(920, 5000, 902.5), (5000, 200, 190), (100, 5000, None)]
)
def test_the_search_steps_down_to_the_network_or_the_disk(network, disk, expected, monkeypatch):
    def flight(load, case, rate, *_):
        figures = {"line_rate": rate, "recorded_lines_per_second": min(rate, disk)}
        return figures | {"kept_up": rate < min(network, disk), "recording_kept_up": rate < disk}

    monkeypatch.setattr("swath.bench.suite.paced.fly", flight)
    found = highest_sustained(None, CASE, 1000, 1, Sensors())
    assert (found and found["line_rate"]) == pytest.approx(expected)


def usage(watts, throttling=()):
    return BoardUsage({"CPU": watts, "GPU": 5}, {"CPU": 1000}, throttling)


def test_lines_per_joule_is_the_median_of_each_rounds_own():
    figures = power_figures([usage(10), usage(20), usage(40)], [300, 100, 240], on_cpu=True)
    assert figures["power"]["CPU"] == {"watts": 20, "lines_per_joule": 6}
    figures = power_figures([usage(10), usage(None)], [300, 100], on_cpu=True)
    assert figures["power"]["CPU"] == {"watts": None, "lines_per_joule": None}


@pytest.mark.parametrize(("on_cpu", "expected"), [(True, [10, None]), (False, [None, 20])])
def test_a_part_that_did_not_run_the_network_has_no_lines_per_joule(on_cpu, expected):
    power = power_figures([usage(10)], [100], on_cpu)["power"]
    assert [power[part]["lines_per_joule"] for part in ("CPU", "GPU")] == expected


@pytest.mark.parametrize(
    ("rounds", "expected"), [([[], []], []), ([[], None], None), ([None, ["heat"]], ["heat"])]
)
def test_throttling_in_any_round_is_named(rounds, expected):
    usages = [usage(10, causes) for causes in rounds]
    assert power_figures(usages, [1, 1], on_cpu=True)["throttling"] == expected

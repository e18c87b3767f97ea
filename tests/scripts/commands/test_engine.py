"""`swath engine`, given what a run is given, leaves all that the run needs."""

import json
import shutil

import numpy as np
import pytest
import tiny
from fake_gpu import fake_gpu, own_copy
from gpu_tools import shim_library

from swath.cpp_ext.gpu import toolchain
from swath.formats.sensor.profile import SensorProfile, save_profile
from swath.runtime.backends.tensorrt import plans
from swath.runtime.planning.checks import plugin_trial
from swath.scripts.commands import engine as command

pytestmark = pytest.mark.slow


@pytest.fixture
def cuda(monkeypatch, tmp_path):
    with fake_gpu(monkeypatch, tmp_path / "cache") as module:
        yield module


def _forbid_builds(monkeypatch):
    monkeypatch.setattr(plans, "build_plan", lambda *_, **__: pytest.fail("it built an engine"))


def test_after_it_the_run_of_that_config_builds_and_checks_nothing(
    cuda, tiny_plain_model, tiny_files, tmp_path, cli, monkeypatch
):
    model, config = own_copy(tiny_plain_model, tmp_path), tmp_path / "flight.toml"
    keys = {"model": model, "source": tiny_files / "cube.hdr", "output": tmp_path / "run"}
    text = "".join(f'{key} = "{value}"\n' for key, value in keys.items())
    config.write_text(f"[run]\n{text}line-rate = 5000\nmin-confidence = 9\nrecord = true\n")
    status, out, _ = cli("engine", "--config", config, "--json")
    made = json.loads(out)
    assert status == 0 and not (tmp_path / "run").exists()
    facts = [
        (each["precision"], each["output"], each["checked"]) for each in (made, *made["others"])
    ]
    assert facts == [("int8", "rated", True), ("fp16", "rated", True)]
    _forbid_builds(monkeypatch)
    status, out, error = cli("run", "--config", config, "--json")
    assert (status, json.loads(out)["backend"]) == (0, "tensorrt") and "Checking" not in error
    assert cli("engine", "--config", config)[1].count("up to date") == 2


def test_engines_that_this_machine_cannot_run_are_built_with_a_warning(
    cuda, tiny_plain_model, tmp_path, cli, monkeypatch
):
    monkeypatch.setattr("swath.runtime.backends.tensorrt.backend.unusable", lambda: "No PyCUDA.")
    model = own_copy(tiny_plain_model, tmp_path)
    status, out, error = cli("engine", model, "--width", 16, "--precision", "int8", "--json")
    assert (status, json.loads(out)["checked"]) == (0, False)
    assert "no run can use them: No PyCUDA." in error


@pytest.fixture
def asked(monkeypatch, cli):
    """The width and the pace that the command works out, or its error."""

    class BuiltError(Exception):
        pass

    def stop(*_, samples, paced):
        raise BuiltError(samples, paced)

    def ask(*words):
        try:
            status, _, error = cli("engine", *words)
        except BuiltError as built:
            return built.args
        assert (status, error.count("\n")) == (1, 1)
        return error

    monkeypatch.setattr(command, "build_for_run", stop)
    return ask


def test_the_width_and_the_pace_are_the_runs(asked, tiny_plain_model, tiny_files, tmp_path):
    model, cube, camera = tiny_plain_model, tiny_files / "cube.hdr", "tcp://127.0.0.1:1"
    flat, bands = np.ones((tiny.BANDS, 72), "f4"), np.eye(tiny.BANDS, dtype="f4")
    save_profile(SensorProfile(flat, flat, bands, np.zeros(tiny.BANDS, "f4")), tmp_path / "p.npz")
    assert asked(model) == (1600, False)
    assert asked(model, "--line-rate", 9, "--width", 50) == (50, True)
    assert asked(model, cube) == (64, False)
    assert asked(model, cube, "--samples", "4:24", "--line-rate", 9) == (20, True)
    assert asked(model, "-", "--frame", "90x6") == (90, True)
    assert asked(model, "-", "--header", cube) == (64, True)
    assert asked(model, camera, "--profile", tmp_path / "p.npz", "--record") == (72, True)
    assert asked(model, camera, "--width", 30, "--header", cube) == (30, True)
    assert asked(model, cube, "--follow", "--width", 64) == (64, False)
    assert "72" in asked(model, cube, "--profile", tmp_path / "p.npz")
    assert "detector" in asked(model, cube, "--min-score", 0.5)
    assert "Give --width" in asked(model, camera)
    assert "64 samples wide" in asked(model, cube, "--width", 65)
    assert "finished file" in asked(model, cube, "--live")
    assert "names a plan file" in asked(model, cube, "-o", tmp_path / "run")


def test_a_latency_that_the_run_would_refuse_is_refused(cuda, tiny_plain_model, tmp_path, cli):
    options = "--width", 16, "--backend", "tensorrt", "--mode", "tiles", "--latency", 3
    status, _, error = cli("engine", own_copy(tiny_plain_model, tmp_path), *options)
    assert status == 1 and "--latency allows 3" in error


def test_a_backend_without_plans_is_refused(cuda, tiny_plain_model, cli):
    status, _, error = cli("engine", tiny_plain_model, "--backend", "native")
    assert status == 1 and "backend native: takes no engine" in error


@pytest.fixture
def with_plugins(cuda, tiny_model, tmp_path, cli):
    """Runs the command for a gated MODEL on a machine with the plugins."""
    (tmp_path / "cache").mkdir()
    shutil.copy(shim_library(), tmp_path / "cache" / toolchain.library_name())
    options = "--width", 16, "--mode", "tiles", "--backend", "tensorrt", "--json"
    model = own_copy(tiny_model, tmp_path)

    def engine(*words):
        status, out, error = cli("engine", model, *options, *words)
        assert status == 0, error
        return json.loads(out), error

    return engine


def test_the_faster_form_is_kept_and_not_timed_again(with_plugins, monkeypatch):
    for speed, form, words in (2.0, "plugins", ()), (0.5, "tensorrt", ("--force",)):
        rates = {"without": [10.0], "with": [10 * speed]}
        monkeypatch.setattr(plugin_trial, "interleaved_rates", lambda *_, rates=rates: rates)
        made, _ = with_plugins(*words)
        assert (made["graph"], made["checked"]) == (f"tiles.int8.{form}.onnx", True)
        assert list(made["plugin_speeds"].values()) == [speed]
        with monkeypatch.context() as later:
            _forbid_builds(later)
            assert with_plugins()[0] == made | {"built": False, "replaced": None}


def test_a_faster_form_that_is_wrong_is_left_out(with_plugins, monkeypatch):
    monkeypatch.setattr(plugin_trial, "interleaved_rates", lambda *_: {"without": [1], "with": [9]})
    monkeypatch.setattr("gpu_tools.run_plugin", lambda _, inputs, __: inputs[0][..., ::-1].copy())
    made, error = with_plugins()
    assert made["graph"] == "tiles.int8.tensorrt.onnx" and made["checked"]
    assert "The form with the plugins is left out" in error

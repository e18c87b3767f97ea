import json
import shutil
import time

import numpy as np
import pytest
from choosing import choices_for, trusted_choice
from flight import stored_rows
from saboteur import CRASH, WRONG, sabotage

from swath.formats.errors import SwathError
from swath.formats.model.folder import SAMPLE, open_model, write_manifest
from swath.runtime import Stream, backends, run
from swath.runtime.backends import native, onnxruntime, openvino
from swath.runtime.backends.catalogue import NATIVE, ONNXRUNTIME
from swath.runtime.isolation import Child
from swath.runtime.planning.checks import answers, trial


@pytest.fixture(autouse=True)
def own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def model(tiny_plain_model):
    return open_model(tiny_plain_model)


@pytest.fixture
def unsampled(tiny_plain_model, tmp_path):
    """As the first release exported them."""
    model = open_model(shutil.copytree(tiny_plain_model, tmp_path / "unsampled"))
    (model.folder / SAMPLE).unlink()
    write_manifest(model)
    return open_model(model.folder)


def alter(monkeypatch, backend, change, precisions=("int8", "fp32")):
    load = backend.load

    def altered(job, **plain):
        (runner,) = load(job, **plain)
        if job.graph.precision in precisions and not plain:
            right = runner.run
            runner.run = lambda inputs: {job.output: change(right(inputs)[job.output])}
        return [runner]

    monkeypatch.setattr(backend, "load", altered)


def shifted(values):
    return np.roll(values, 3, -1)


def slow(values):
    time.sleep(0.02)
    return values


@pytest.mark.parametrize(
    ("fault", "said"), [(WRONG, "the right class to only"), (CRASH, "crashed")]
)
def test_a_faulty_backend_is_caught_before_a_line_is_written(
    model, tiny_files, real_children, monkeypatch, tmp_path, cli, fault, said
):
    monkeypatch.setattr(backends, "AUTOMATIC", (NATIVE, ONNXRUNTIME))
    sabotage(monkeypatch, tmp_path / "hook", "native", fault)
    words = "run", model.folder, tiny_files / "cube.hdr", "-o", tmp_path / "run"
    status, _, err = cli(*words, "--backend", "native")
    assert status == 1 and "error: backend native: int8" in err and said in err
    assert not (tmp_path / "run").exists()
    status, out, err = cli(*words, "--json")
    assert (status, json.loads(out)["backend"]) == (0, "onnxruntime")
    assert "Passed over backend native" in err and said in err


@pytest.mark.parametrize("size", [0.01, 100])
@pytest.mark.parametrize(("tolerances", "found"), [(1.8, False), (2.2, True)])
def test_wrong_columns_are_judged_against_the_size_of_the_values(size, tolerances, found):
    wanted = np.full((2, 4, 800), size, np.float32)
    got = wanted.copy()
    got[..., 16:24] *= 1 + tolerances * answers.VALUE_TOLERANCE["fp16"]
    fault = answers.fault_in({"logits": got}, {"logits": wanted}, "fp16")
    assert ("in some columns" in (fault or "")) == found


@pytest.mark.parametrize("size", [0.01, 100])
def test_a_stages_numbers_are_judged_against_their_size(size):
    def fault(tolerances):
        wanted = np.full(50, size, np.float32)
        got = wanted * (1 + tolerances * answers.VALUE_TOLERANCE["fp16"])
        return answers.fault_in({"mask": got}, {"mask": wanted}, "fp16")

    assert fault(0.9) is None and "numbers in its mask stage" in fault(1.1)


def test_a_backend_that_hangs_is_given_up_once(model, real_children, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(backends, "AUTOMATIC", (NATIVE, ONNXRUNTIME))
    monkeypatch.setattr("swath.runtime.planning.checks.trusted.MIN_TIMEOUT", 0)
    sabotage(monkeypatch, tmp_path / "hook", "onnxruntime", "__import__('time').sleep(999)")
    assert trusted_choice(model, "auto", None, None).backend == "native"
    monkeypatch.setattr(Child, "call", None)
    assert trusted_choice(model, "auto", None, None).backend == "native"
    assert caplog.text.count("onnxruntime: int8 is far too slow") == 2


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
@pytest.mark.parametrize("which", ["model", "unsampled"])
def test_sound_backends_pass(request, which, mode):
    model = request.getfixturevalue(which)
    for choice in choices_for(model, "auto", mode, None):
        if choice.backend != "tensorrt":
            assert trusted_choice(model, choice.backend, mode, choice.graph.precision) == choice


@pytest.mark.parametrize("change", [shifted, np.zeros_like])
@pytest.mark.parametrize("backend", [native, openvino, onnxruntime])
@pytest.mark.parametrize("which", ["model", "unsampled"])
def test_a_wrong_backend_fails_and_takes_no_other_with_it(
    request, monkeypatch, which, backend, change
):
    model, name = request.getfixturevalue(which), backend.__name__.rpartition(".")[2]
    alter(monkeypatch, backend, change)
    for precision in ["int8"] if backend is native else ["int8", "fp32"]:
        with pytest.raises(SwathError, match=f"backend {name}: {precision} "):
            trusted_choice(model, name, None, precision)
        assert trusted_choice(model, "auto", None, precision).backend != name


def test_with_no_sound_int8_auto_takes_fp32_and_with_nothing_sound_it_stops(model, monkeypatch):
    for backend in native, openvino, onnxruntime:
        alter(monkeypatch, backend, shifted, ["int8"])
    assert trusted_choice(model, "auto", None, None).graph.precision == "fp32"
    with pytest.raises(SwathError, match=r"no backend runs it correctly here .*native: int8"):
        Stream(model, samples=8, bands=model.bands, live=False, on_rows=print, precision="int8")


def test_the_fastest_wins_and_a_restart_does_not_pay_again(model, monkeypatch, caplog):
    monkeypatch.setattr(trial, "_round", lambda choice: trial._timers[choice].rate(0.02))
    monkeypatch.setattr(trial, "WARM_SECONDS", 0.1)
    for backend in native, openvino:
        alter(monkeypatch, backend, slow)
    assert trusted_choice(model, "auto", None, None).backend == "onnxruntime"
    monkeypatch.setattr(Child, "call", lambda *_, **__: pytest.fail("it checked again"))
    with caplog.at_level("INFO", "swath"):
        assert trusted_choice(model, "auto", None, None).backend == "onnxruntime"
    assert "passed over native int8 (0." in caplog.text


def test_a_verdict_does_not_outlive_its_library_or_a_damaged_cache(model, monkeypatch, tmp_path):
    assert trusted_choice(model, "openvino", None, None)
    alter(monkeypatch, openvino, shifted)
    assert trusted_choice(model, "openvino", None, None)
    with monkeypatch.context() as upgraded, pytest.raises(SwathError):
        upgraded.setattr("swath.runtime.planning.checks.verdicts.package_stamp", lambda _: "newer")
        trusted_choice(model, "openvino", None, None)
    for file in (tmp_path / "cache" / "verdicts").glob("*.json"):
        file.write_text("[1")
    with pytest.raises(SwathError):
        trusted_choice(model, "openvino", None, None)


def test_a_cache_that_cannot_be_written_only_costs_time(model, monkeypatch, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file")
    assert trusted_choice(model, "native", None, None).backend == "native"
    assert "Set SWATH_CACHE" in caplog.text


def test_a_resumed_run_keeps_its_backend(model, tiny_files, tmp_path):
    cube, folder = tiny_files / "cube.hdr", tmp_path / "run"
    run(model, cube, folder, backend="onnxruntime", precision="fp32")
    rows, report = stored_rows(folder), json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(report | {"status": "running"}))
    again = run(model, cube, folder, resume=True)
    assert (again.backend, again.precision) == ("onnxruntime", "fp32")
    np.testing.assert_array_equal(stored_rows(folder), rows)


def test_a_rare_class_that_is_lost_is_a_fault():
    expected = np.zeros((64, 64), np.uint8)
    expected[0, :40] = 1
    fault = answers.fault_in({"classes": 0 * expected}, {"classes": expected}, "int8")
    assert fault == "loses most of the pixels of output 1"


def test_an_unknown_option_is_refused():
    with pytest.raises(TypeError, match="backends"):
        run("model", "cube", "run", backends="native")

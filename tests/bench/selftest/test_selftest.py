import json
import shutil

import numpy as np
import pytest
from fake_gpu import fake_gpu, own_copy
from gpu_tools import need_headers, needs_gpu, shim_library
from saboteur import CRASH, sabotage

from swath.bench.selftest import engines as selftest_engines
from swath.bench.selftest import ingest_forms
from swath.bench.selftest.run import selftest
from swath.cpp_ext.gpu import cases as kernel_cases
from swath.cpp_ext.gpu import device as gpu
from swath.cpp_ext.gpu import toolchain
from swath.runtime import backends
from swath.runtime.backends import onnxruntime
from swath.runtime.backends.catalogue import NATIVE, ONNXRUNTIME, OPENVINO, TENSORRT

pytestmark = pytest.mark.slow


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setattr(gpu, "find_gpu", lambda: "there is no NVIDIA GPU")


def _by_status(checks, status):
    return {(check.group, check.name): check for check in checks if check.status == status}


def test_without_a_gpu_it_runs_the_cpu_and_says_what_it_skipped(no_gpu, cli):
    status, out, _ = cli("selftest", "--json")
    report = json.loads(out)
    assert (status, report["failed"], report["gpu"]) == (0, 0, None)
    checks = {(each["group"], each["name"]): each for each in report["checks"]}
    for mode in ("tiles", "continuous"):
        assert checks["engines", f"onnxruntime, {mode}, int8"]["status"] == "passed"
    for key in ("CUDA kernels", "all"), ("engines", "tensorrt"), ("plugins", "all"):
        assert checks[key]["status"] == "skipped"
        assert "no NVIDIA GPU" in checks[key]["detail"]


@pytest.fixture
def onnxruntime_only(monkeypatch, no_gpu):
    monkeypatch.setattr(selftest_engines, "OFFERED", (ONNXRUNTIME,))


def test_a_wrong_backend_fails(onnxruntime_only, tiny_model, cli, monkeypatch):
    run = onnxruntime._ThreadedTiles.run

    def shifted(*given):
        return {name: np.roll(values, 3, -1) for name, values in run(*given).items()}

    monkeypatch.setattr(onnxruntime._ThreadedTiles, "run", shifted)
    status, out, _ = cli("selftest", tiny_model)
    assert status == 1
    assert "failed  onnxruntime, tiles, fp32" in out
    assert "passed  onnxruntime, continuous, fp32" in out
    assert out.rstrip().endswith("nothing ran on a GPU")


def test_a_backend_that_is_wrong_only_on_the_scene_fails(onnxruntime_only, tiny_model, monkeypatch):
    right = selftest_engines.classes_from
    monkeypatch.setattr(selftest_engines, "classes_from", lambda *given: right(*given)[:, ::-1])
    monkeypatch.setattr(selftest_engines, "PRECISIONS", ("fp32",))
    assert ("engines", "onnxruntime, tiles, fp32") in _by_status(selftest(tiny_model), "failed")


def test_it_survives_a_backend_that_crashes(no_gpu, real_children, monkeypatch, tmp_path):
    monkeypatch.setattr(selftest_engines, "OFFERED", (OPENVINO, NATIVE, ONNXRUNTIME))
    monkeypatch.setattr(selftest_engines, "MODES", ("tiles",))
    sabotage(monkeypatch, tmp_path / "hook", "openvino", CRASH)
    checks = {check.name: check for check in selftest()}
    assert "crashed" in checks["openvino, tiles, int8"].detail
    statuses = [checks[f"{name}, tiles, int8"].status for name in ("openvino", "native")]
    assert statuses == ["failed", "passed"]


def test_a_scene_of_one_class_proves_nothing(onnxruntime_only, tiny_model, monkeypatch):
    blank = np.zeros((1, 24, 64), np.uint8)
    for name in ("reference_classes", "classes_from"):
        monkeypatch.setattr(selftest_engines, name, lambda *_, **__: blank)
    checks = [check for check in selftest(tiny_model) if check.name.startswith("onnxruntime")]
    assert {check.status for check in checks} == {"skipped"}


def test_the_gpu_checks_run_on_the_shim_and_the_doubles(
    tiny_model, tiny_files, tmp_path, monkeypatch
):
    need_headers()
    shutil.copy(shim_library(), tmp_path / toolchain.library_name())
    monkeypatch.setattr(kernel_cases, "TYPICAL", {"timed": kernel_cases.AWKWARD["se, one pixel"]})
    small = {"timed ingest": kernel_cases.AWKWARD_INGEST["ingest, one pixel"]}
    monkeypatch.setattr(kernel_cases, "TYPICAL_INGEST", small)
    monkeypatch.setattr(selftest_engines, "OFFERED", (TENSORRT,))
    monkeypatch.setattr(backends, "AUTOMATIC", (TENSORRT,))
    monkeypatch.setattr(selftest_engines, "PRECISIONS", ("int8",))
    monkeypatch.setattr(ingest_forms, "_ROUND_SECONDS", 0)
    with fake_gpu(monkeypatch, tmp_path):
        checks = selftest(own_copy(tiny_model, tmp_path), cube=tiny_files / "cube.hdr", width=20)
    passed = _by_status(checks, "passed")
    assert [check for check in checks if check.status != "passed"] == []
    assert passed["CUDA kernels", "timed (float16)"].figures["milliseconds"] > 0
    assert ("engines", "tensorrt, continuous, int8") in passed
    assert passed["plugins", "tiles, int8"].figures["plugin_free_lines_per_second"] > 0
    assert min(passed["ingest on the GPU", "42 bands to 6"].figures.values()) > 0


@needs_gpu
def test_on_a_gpu():
    checks = selftest()
    assert _by_status(checks, "failed") == {}
    assert ("engines", "tensorrt, tiles, int8") in _by_status(checks, "passed")

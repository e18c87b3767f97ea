"""`make gpu-proof`, with the CPU shim for the GPU and shell scripts for NVIDIA's programs."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from fake_gpu import DOUBLES
from gpu_tools import need, shim_library, stand_in_nvcc, stand_in_program, tool
from real_gpu_libraries import _libcuda

from swath.bench.selftest import gpu_proof, kernel_peers, kernels, sanitizer
from swath.cpp_ext.gpu import cases, toolchain
from swath.cpp_ext.gpu import device as gpu
from swath.cpp_ext.gpu.kernels import Kernels
from swath.runtime import backends
from swath.runtime.isolation import ChildError

REPOSITORY = Path(__file__).parents[3]
# The typical sizes are too slow on the shim.
FEW_CASES = """
cases.TYPICAL = {"timed": cases.AWKWARD["cells, odd"]}
cases.TYPICAL_INGEST = {"timed ingest": cases.AWKWARD_INGEST["ingest, one pixel"]}
cases.AWKWARD = {"small": cases.AWKWARD["fusion, one level"]}
cases.AWKWARD_INGEST = {}
kernels._REPEATS, kernels._COPY_BYTES = 1, 1 << 16
"""
# Every process gets the stand-ins for TensorRT and PyCUDA, and keeps its own path and cache.
WITH_DOUBLES = """
if importlib.util.find_spec("swath"):
    from fake_gpu import fake_gpu
    from pytest import MonkeyPatch

    patch = MonkeyPatch()
    patch.setenv = lambda *_: None
    doubles = fake_gpu(patch, None)
    doubles.__enter__()
"""
CLEAN = "========= ERROR SUMMARY: 0 errors"


def _by_name(report):
    return {(each["group"], each["name"]): each for each in report["checks"]}


@pytest.fixture
def prove(tmp_path, monkeypatch, capsys):
    """Runs the proof in this process; returns (exit status, report, all that it printed)."""
    stand_in_nvcc(tmp_path, shim_library())
    monkeypatch.setenv("TENSORRT_INCLUDE", str(tmp_path))
    monkeypatch.setattr(toolchain, "find_program", lambda name: shutil.which(name, path=programs))
    monkeypatch.setattr(gpu, "find_gpu", lambda: gpu.Gpu("Orin", 87))
    monkeypatch.setattr(backends, "unusable", lambda _: "TensorRT is not installed")
    for name in "TYPICAL", "TYPICAL_INGEST", "AWKWARD", "AWKWARD_INGEST":
        monkeypatch.setattr(cases, name, getattr(cases, name))
    for name in "_REPEATS", "_COPY_BYTES":
        monkeypatch.setattr(kernels, name, getattr(kernels, name))
    exec(FEW_CASES, {"cases": cases, "kernels": kernels})
    programs, path = tmp_path / "bin", tmp_path / "report.json"

    def run(*words):
        status = gpu_proof.main(["--report", str(path), *map(str, words)])
        report = json.loads(path.read_text()) if path.exists() else None
        return status, report, "".join(capsys.readouterr())

    return run


def test_it_checks_and_times_the_kernels_and_says_what_it_skipped(prove, tmp_path):
    status, report, said = prove()
    checks = _by_name(report)
    assert (status, report["failed"], report["passed"]) == (0, 0, len(checks) - 3)
    skipped = {key for key, each in checks.items() if each["status"] == "skipped"}
    assert skipped == {("build", "plugins"), ("compute-sanitizer", "all"), ("engines", "all")}
    assert all(("CUDA kernels", f"small ({form})") in checks for form in cases.FORMS)
    copy = checks["CUDA kernels", "copy bandwidth"]["figures"]["gigabytes_per_second"]
    timed = checks["CUDA kernels", "timed (float32)"]["figures"]
    assert timed["bytes"] == 4 * 70 * (6 * 9 + 2 * 3)
    rate = timed["bytes"] / timed["milliseconds"] / 1e6
    assert timed["gigabytes_per_second"] == pytest.approx(rate)
    assert timed["share_of_copy_bandwidth"] == pytest.approx(rate / copy)
    assert f"{timed['milliseconds']:.3f} ms" in checks["CUDA kernels", "timed (float32)"]["detail"]
    assert (report["gpu"]["capability"], report["software"]["nvcc"]) == (87, "12.6.68")
    assert "code=sm_87" in (tmp_path / "arguments").read_text()
    assert "timed (float32)" in said and "small (" not in said
    assert "TensorRT is not installed" in said and "0 failed, 3 skipped, on Orin" in said


def test_peers_are_timed_on_request_for_each_case_and_type(prove, monkeypatch):
    monkeypatch.setattr(kernel_peers, "_race", lambda library, name, dtype: (True, dtype, {}))
    status, report, _ = prove("--peers")
    races = [each["name"] for each in report["checks"] if each["group"] == "against PyTorch"]
    assert (status, races) == (0, ["timed (float32)", "timed (float16)"])


def test_the_copy_bandwidth_counts_bytes_read_and_written(monkeypatch):
    copies, device = [], Kernels(shim_library())
    monkeypatch.setattr(device, "_copy", lambda to, source, size: copies.append(size))
    # A clock on which a copy of a megabyte takes a second.
    monkeypatch.setattr("time.perf_counter", lambda: 7 + copies.count(10**6))
    assert device.copy_bandwidth(10**6, 3) == 2e6


def test_a_wrong_kernel_fails_the_proof(prove, monkeypatch):
    run = Kernels.run
    monkeypatch.setattr(
        Kernels, "run", lambda self, call: run(self, call) + (call.output_layout == "chw32")
    )
    status, report, said = prove()
    failures = {name for (_, name), each in _by_name(report).items() if each["status"] == "failed"}
    assert failures == {f"small ({form})" for form in cases.FORMS if form.endswith("chw32")}
    assert status == 1 and "failed  CUDA kernels: small (int8 chw32)" in said


def test_a_kernel_that_crashes_fails_one_check(prove, monkeypatch):
    check = kernels.check_cuda_case

    def crash_once(library, name):
        if name == "small (int8)":
            raise ChildError("crashed")
        return check(library, name)

    monkeypatch.setattr(kernels, "check_cuda_case", crash_once)
    status, report, _ = prove()
    assert (status, report["failed"]) == (1, 1)
    assert _by_name(report)["CUDA kernels", "timed ingest"]["status"] == "passed"


def test_plugins_that_do_not_compile_leave_the_kernels_to_check(prove, tmp_path):
    (tmp_path / "NvInfer.h").touch()
    working = stand_in_nvcc(tmp_path / "other", shim_library())
    script = f'case "$*" in *plugins.cpp*) echo error: no IPluginV3; exit 1;; esac; {working} "$@"'
    stand_in_program(tmp_path, "nvcc", script)
    status, report, _ = prove()
    assert (status, report["failed"]) == (1, 1)
    assert report["logs"] == {"build: kernels and plugins": "error: no IPluginV3\n"}
    assert _by_name(report)["CUDA kernels", "small (int8)"]["status"] == "passed"


def test_kernels_that_do_not_compile_are_reported(prove, tmp_path):
    stand_in_program(tmp_path, "nvcc", "echo nvcc fatal: Unsupported gpu architecture; exit 1")
    status, report, said = prove()
    assert (status, report["passed"], report["software"]["library"]) == (1, 0, None)
    assert "Unsupported gpu architecture" in said


def test_it_refuses_to_start_without_what_it_needs(prove, tmp_path, monkeypatch):
    def refused(message, *words):
        status, report, said = prove(*words)
        assert (status, report, said.count("\n")) == (1, None, 1) and message in said
        assert not (tmp_path / "arguments").exists()

    refused("absent", "--model", tmp_path / "absent")
    refused("already exists", "--report", tmp_path / "bin" / "nvcc")
    (tmp_path / "bin" / "nvcc").unlink()
    refused("nvcc: was not found")
    monkeypatch.setattr(gpu, "find_gpu", lambda: "there is no NVIDIA GPU")
    refused("there is no NVIDIA GPU")


def _check(group, status):
    return {"group": group, "name": "one", "status": status, "detail": "", "figures": {}}


@pytest.mark.parametrize(
    ("checks", "exit_status", "failures"),
    [
        ([_check("CUDA kernels", "passed"), _check("engines", "passed")], 0, []),
        ([_check("engines", "failed")], 1, [("engines", "one")]),
        ([_check("CUDA kernels", "failed")], 1, [("CUDA kernels", "one")]),
        ([_check("engines", "passed")], 139, [("engines", "all")]),
        (None, 0, [("engines", "all")]),
    ],
)
def test_with_tensorrt_the_selftests_verdicts_count(
    prove, tmp_path, monkeypatch, checks, exit_status, failures
):
    printed = json.dumps({"checks": checks}) if checks else "no JSON"
    script = f"ls $SWATH_CACHE > {tmp_path}/cache; echo '{printed}'; exit {exit_status}"
    monkeypatch.setattr(sys, "executable", str(stand_in_program(tmp_path, "python", script)))
    monkeypatch.setattr(backends, "unusable", lambda _: None)
    status, report, _ = prove()
    found = _by_name(report)
    assert [key for key, each in found.items() if each["status"] == "failed"] == failures
    assert status == len(failures)
    assert failures or (("engines", "one") in found and ("CUDA kernels", "one") not in found)
    assert (tmp_path / "cache").read_text().split() == [report["software"]["library"]]


def test_the_selftest_gets_the_model_and_its_last_words_are_kept(prove, tmp_path, monkeypatch):
    python = stand_in_program(
        tmp_path, "python", 'printf "a\\nb\\n" >&2; shift 2; echo "$@" >&2; exit 2'
    )
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.setattr(backends, "unusable", lambda _: None)
    monkeypatch.setattr(gpu_proof, "open_model", lambda _: None)
    _, report, _ = prove("--model", tmp_path / "model")
    words = f"swath.scripts.main selftest --json {tmp_path}/model"
    assert _by_name(report)["engines", "all"]["detail"].endswith(f"exit status 2: {words}")
    assert report["logs"]["engines: all"] == f"a\nb\n{words}\n"


def test_a_tensorrt_that_crashes_fails_the_proof(prove, monkeypatch):
    def crash(_):
        raise ChildError("crashed")

    monkeypatch.setattr(backends, "unusable", crash)
    status, report, _ = prove()
    assert (status, _by_name(report)["engines", "all"]["status"]) == (1, "failed")


@pytest.mark.parametrize(
    ("output", "exit_status", "status", "detail"),
    [
        (CLEAN, 0, "passed", "ERROR SUMMARY: 0 errors"),
        ("========= RACECHECK SUMMARY: 0 hazards displayed", 0, "passed", "0 hazards"),
        ("========= RACECHECK SUMMARY: 1 hazard displayed", 0, "failed", "1 hazard"),
        (
            "========= Invalid __global__ read\n========= ERROR SUMMARY: 10 errors",
            1,
            "failed",
            "read",
        ),
        (f"small (int8) failed\n{CLEAN}", 1, "failed", "small (int8) failed"),
        ("========= Error: GPU debugging features are not enabled", 1, "failed", "group debug"),
        ("", 0, "failed", "no output"),
    ],
)
def test_the_sanitizer_passes_only_on_a_clean_summary(
    prove, tmp_path, output, exit_status, status, detail
):
    script = f"echo '========= COMPUTE-SANITIZER\n{output}'; exit {exit_status}"
    stand_in_program(tmp_path, "compute-sanitizer", script)
    _, report, _ = prove()
    for name in "memcheck", "racecheck", "synccheck":
        check = _by_name(report)["compute-sanitizer", name]
        assert check["status"] == status and detail in check["detail"]
        assert output in report["logs"][f"compute-sanitizer: {name}"]


@pytest.mark.slow
def test_a_sanitizer_that_hangs_or_cannot_start_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(sanitizer, "_TIMEOUT_SECONDS", 1)
    hanging = stand_in_program(tmp_path, "compute-sanitizer", "echo started; exec sleep 60")
    check, log = sanitizer.sanitize(str(hanging), "memcheck", tmp_path)
    assert (check.status, log) == ("failed", "started\n") and "did not finish" in check.detail
    check, _ = sanitizer.sanitize(str(tmp_path / "absent"), "memcheck", tmp_path)
    assert check.status == "failed" and "did not start" in check.detail


def test_the_sanitized_program_fails_on_a_wrong_result(prove, monkeypatch, capsys):
    assert sanitizer.main(shim_library()) == 0
    monkeypatch.setattr(kernels, "expected", lambda call: call.inputs[-1] + 1.0)
    assert sanitizer.main(shim_library()) == 1
    said = capsys.readouterr().out
    assert "small (float32) failed" in said and said.endswith("\n0 of 13 cases matched NumPy\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", sanitizer.TOOLS)
def test_the_real_sanitizer_takes_the_options_and_passes_nothing_without_cuda(name, tmp_path):
    program = tool("cuda-tools/bin/compute-sanitizer")
    check, log = sanitizer.sanitize(str(program), name, tmp_path / "absent.so")
    assert check.status == "failed"
    assert "terminated before first instrumented API call" in log


@pytest.mark.slow
def test_no_kernel_reads_outside_its_buffers():
    """What memcheck would look for. Guard bytes miss a stray read whose value is not used."""
    library = shim_library(address_sanitizer=True)
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    need(Path(runtime).is_file(), "g++'s libasan")
    settings = os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", sanitizer.__name__, library]
    result = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    count = len(list(kernels.CudaTrials(library).awkward()))
    assert f"{count} of {count} cases matched" in result.stdout


@pytest.fixture
def make(tmp_path):
    """Runs `make gpu-proof` on the stand-in driver, with a Python that has only these packages."""
    venv.create(tmp_path / "venv")
    packages = next((tmp_path / "venv").glob("lib/*/site-packages"))
    stand_in_nvcc(tmp_path, shim_library())
    imports = "from swath.bench.selftest import kernels\nfrom swath.cpp_ext.gpu import cases"
    (packages / "sitecustomize.py").write_text(
        "import importlib.util\n"
        f"if importlib.util.find_spec('swath'): exec({imports + FEW_CASES!r})"
    )

    def run(names, *words):
        for name in names:
            folder = Path(importlib.util.find_spec(name).origin).parent
            (packages / name).symlink_to(folder)
        settings = {"PATH": os.defpath, "HOME": tmp_path, "LD_LIBRARY_PATH": _libcuda()}
        settings |= dict.fromkeys(("CUDA_HOME", "TENSORRT_INCLUDE"), tmp_path)
        command = ["make", "-C", REPOSITORY, "gpu-proof", f"PYTHON={tmp_path}/venv/bin/python"]
        return subprocess.run([*command, *words], env=settings, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_make_needs_only_numpy_and_tqdm(make, tmp_path):
    stand_in_program(tmp_path, "compute-sanitizer", f"shift 6; \"$@\" && echo '{CLEAN}'")
    result = make(["numpy", "tqdm"], f"REPORT={tmp_path}/it's a report.json")
    assert result.returncode == 0, result.stdout + result.stderr
    report = json.loads((tmp_path / "it's a report.json").read_text())
    checks = _by_name(report)
    assert (report["gpu"]["name"], report["failed"], report["skipped"]) == ("Orin", 0, 2)
    assert checks["CUDA kernels", "timed (float16 hwc8)"]["figures"]["milliseconds"] > 0
    assert "13 of 13 cases matched NumPy" in report["logs"]["compute-sanitizer: racecheck"]
    assert "tensorrt" in checks["engines", "all"]["detail"].lower()


@pytest.mark.slow
def test_make_goes_on_to_the_engines_where_tensorrt_is_installed(make, tmp_path):
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    (packages / "more.pth").write_text(f"{DOUBLES.parent}\n{sysconfig.get_path('purelib')}\n")
    with (packages / "sitecustomize.py").open("a") as file:
        file.write(WITH_DOUBLES)
    result = make([], f"REPORT={tmp_path}/report.json")
    assert result.returncode == 0, result.stdout + result.stderr
    checks = _by_name(json.loads((tmp_path / "report.json").read_text()))
    assert checks["engines", "tensorrt, tiles, int8"]["status"] == "passed"


@pytest.mark.slow
def test_make_names_what_it_cannot_fetch(make):
    result = make([])
    assert result.returncode and "lacks numpy>=1.26 tqdm>=4.66" in result.stderr


@pytest.mark.slow
@pytest.mark.skipif(not isinstance(gpu.find_gpu(), str), reason="needs a machine with no GPU")
def test_make_says_that_there_is_no_gpu(tmp_path):
    command = ["make", "-C", REPOSITORY, "gpu-proof", f"PYTHON={sys.executable}"]
    result = subprocess.run([*command, f"REPORT={tmp_path}/r"], capture_output=True, text=True)
    assert result.returncode and "there is no NVIDIA GPU" in result.stderr
    assert "Traceback" not in result.stderr and not (tmp_path / "r").exists()

"""The aarch64 installs under qemu-user. `make arm-test` builds them and names this file."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from swath.runtime import run

ROOT = Path(__file__).resolve().parents[2]
ARM = ROOT / "build" / "arm"
# Both hold the aarch64 wheel, installed with no index: on Debian 12's Python 3.11 and NumPy 2, and
# on JetPack 6's Python 3.10 and NumPy 1.
DEBIAN, JETPACK_6 = ARM / "swath", ROOT / "build/wheels/jetpack6/venv/bin/swath"
PYTHON = ARM / "bin" / "python"
# QEMU's name for a CPU, and the engine's instruction sets on it. Its `max` would spend most of its
# time on pointer authentication.
ORIN, PLAIN, NEWEST = "cortex-a76", "cortex-a72", "max,pauth=off,sve=off"
SETS = {
    PLAIN: ["neon", "portable"],
    ORIN: ["neon-dotprod", "neon", "portable"],
    NEWEST: ["neon-i8mm", "neon-dotprod", "neon", "portable"],
}
MIN_AGREEMENT = 0.999
each_mode = pytest.mark.parametrize("mode", ["tiles", "continuous"])


def emulate(cpu, program, *words, **settings):
    settings = os.environ | {"QEMU_CPU": cpu} | settings
    command = [program, *map(str, words)]
    done = subprocess.run(command, env=settings, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_classes_match_this_machines(cpu, model, cube, mode, folder, swath=DEBIAN):
    emulate(
        cpu, swath, "run", model, cube, "-o", folder / "arm", "--mode", mode, "--backend=native"
    )
    run(model, cube, folder / "host", mode=mode, backend="native")
    report = json.loads((folder / "arm" / "run.json").read_text())
    assert (report["kernels"], report["ingest"]) == (SETS[cpu][0], "neon")
    assert report["precision"] == "int8"
    arm, host = (np.fromfile(folder / each / "classes.img", np.uint8) for each in ("arm", "host"))
    assert len(set(host)) > 1 and (arm == host).mean() >= MIN_AGREEMENT


@pytest.mark.timeout(1200)  # a whole file of tests, emulated
@pytest.mark.parametrize(
    "tests", ["test_engine_kernels.py", "test_pixel_kernels.py", "ingest/test_ingest.py"]
)
def test_the_kernel_tests_pass(tests):
    words = ["-m", "pytest", "-p", "no:cacheprovider", ROOT / "tests" / "cpp_ext" / tests]
    summary = emulate(NEWEST, PYTHON, *words, PYTHONPATH=str(ARM / "test-tools"))
    assert "skipped" not in summary


@pytest.mark.parametrize("cpu", SETS)
def test_a_child_process_is_offered_what_its_cpu_can_run(cpu):
    child = "from swath.cpp_ext.engine import *; assert int8_peak(1e-3); print(*instruction_sets())"
    parent = f"import subprocess, sys; subprocess.check_call([sys.executable, '-Ic', {child!r}])"
    assert emulate(cpu, PYTHON, "-c", parent).split() == SETS[cpu]


@each_mode
@pytest.mark.parametrize("cpu", SETS)
def test_the_main_job(cpu, mode, tiny_model, tiny_files, tmp_path):
    assert_classes_match_this_machines(cpu, tiny_model, tiny_files / "cube.hdr", mode, tmp_path)


def test_default_options_give_the_right_map_whatever_openvino_does(
    tiny_model, tiny_files, tmp_path
):
    emulate(ORIN, DEBIAN, "run", tiny_model, tiny_files / "cube.hdr", "-o", tmp_path / "arm")
    run(tiny_model, tiny_files / "cube.hdr", tmp_path / "host", backend="native")
    arm, host = (np.fromfile(tmp_path / each / "classes.img", np.uint8) for each in ("arm", "host"))
    assert len(set(host)) > 1 and (arm == host).mean() >= 0.99


@each_mode
def test_the_main_job_on_jetpack_6(mode, tiny_model, tiny_files, tmp_path):
    cube = tiny_files / "cube.hdr"
    assert_classes_match_this_machines(ORIN, tiny_model, cube, mode, tmp_path, JETPACK_6)


@each_mode
def test_the_reference_model_on_jetpack_6(mode, reference_model, shared_data, tmp_path):
    model, cube = reference_model.folder, shared_data / "reference_unetm" / "cube.hdr"
    assert_classes_match_this_machines(ORIN, model, cube, mode, tmp_path, JETPACK_6)

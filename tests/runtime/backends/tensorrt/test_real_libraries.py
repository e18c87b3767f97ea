"""The real PyCUDA and TensorRT bindings, over stand-in driver libraries, as far as they load.

They also hold the doubles to their names, so that the other tests use nothing invented.
"""

import ast
import json
import re
import shutil

import numpy as np
import pytest
from fake_gpu import DOUBLES, fake_gpu, own_copy
from flight import stored_rows
from gpu_tools import shim_library
from real_gpu_libraries import run_on_real_pycuda, run_with_real

from swath.cpp_ext.gpu import toolchain
from swath.runtime import run

pytestmark = pytest.mark.slow

MAJORS = [10, 11]
DESCRIBE = """
import functools, importlib, json, sys
module, found = importlib.import_module(sys.argv[1]), {}
for name in sys.argv[2:]:
    try:
        found[name] = functools.reduce(getattr, name.split("."), module).__doc__ or ""
    except AttributeError:
        pass
print(json.dumps(found))
"""


def _surface(nodes, prefix=""):
    """{dotted name: its parameters} for all that is public. A `_parameter` has no name."""
    found = {}
    for node in nodes:
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            found[prefix + node.name] = []
            found |= _surface(node.body, f"{prefix}{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            names = [each.arg for each in node.args.args if each.arg != "self"]
            found[prefix + node.name] = [name for name in names if not name.startswith("_")]
        elif isinstance(node, ast.Assign):
            names = [each.id for each in ast.walk(node.targets[0]) if isinstance(each, ast.Name)]
            slots = ast.literal_eval(node.value) if names == ["__slots__"] else ()
            found |= {prefix + name: [] for name in (*names, *slots)}
    public = re.compile(r"(.*\.)?([A-Za-z]\w*|__init__|__int__)")
    return {name: value for name, value in found.items() if public.fullmatch(name)}


def _strays(source, module, cache, major=None):
    """The names in `source` that the real module lacks, or documents with other parameters."""
    ours = _surface(ast.parse(source).body)
    done = run_with_real(["-c", DESCRIBE, module, *ours], cache, major)
    assert done.returncode == 0, done.stderr
    theirs = json.loads(done.stdout)
    # pybind11 writes `name: type`, and Boost.Python `(type)name`.
    signatures = {n: ".*".join(rf"(\b{p}:|\){p}\b)" for p in ours[n]) for n in theirs}
    return [n for n in ours if n not in theirs or not re.search(signatures[n], theirs[n])]


@pytest.mark.parametrize("major", MAJORS)
def test_the_tensorrt_double_keeps_to_the_bindings(major, tmp_path):
    invented = """
class IExecutionContext:
    def execute_async_v2(self): ...
    def set_input_shape(self, shape, name): ...
"""
    source = (DOUBLES / "tensorrt/__init__.py").read_text() + invented
    strays = {f"IExecutionContext.{name}" for name in ("execute_async_v2", "set_input_shape")}
    assert set(_strays(source, "tensorrt", tmp_path, major)) == strays


def test_the_pycuda_double_keeps_to_pycuda(tmp_path):
    source = (DOUBLES / "pycuda/driver.py").read_text() + "def memcpy_dtod_async(src, dest): ..."
    assert _strays(source, "pycuda.driver", tmp_path) == ["memcpy_dtod_async"]


@pytest.mark.parametrize("major", MAJORS)
def test_the_real_bindings_take_our_logger_and_types(major, tmp_path):
    script = """
from swath.runtime.backends.tensorrt.library import import_tensorrt, last_errors, logger
import numpy as np
trt = import_tensorrt()
trt.ILogger.log(logger(trt), trt.ILogger.Severity.ERROR, "through C++")
kinds = trt.DataType.FLOAT, trt.DataType.HALF, trt.DataType.INT8, trt.DataType.UINT8
print(trt.__version__[:2], last_errors(trt), *(np.dtype(trt.nptype(kind)) for kind in kinds))
"""
    done = run_with_real(["-c", script], tmp_path, major)
    assert done.stdout == f"{major} through C++ float32 float16 int8 uint8\n", done.stderr


@pytest.mark.parametrize("major", MAJORS)
def test_bindings_that_import_but_cannot_start_are_reported(major, tiny_plain_model, tmp_path):
    def swath(*words):
        return run_with_real(["-m", "swath.scripts.main", *words], tmp_path, major)

    done = swath("doctor", "--json")
    found = {(each["group"], each["name"]): each for each in json.loads(done.stdout)["findings"]}
    assert found["GPU", "device"]["detail"] == "Orin (sm_87, 6 SMs)"
    assert found["GPU", "pycuda"]["status"] == "ok"
    assert {found[group, "tensorrt"]["status"] for group in ("GPU", "backends")} == {"broken"}
    done = swath("engine", own_copy(tiny_plain_model, tmp_path), "--width", 16)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "cannot start" in done.stderr


FLY = """
import ctypes, sys
from swath.runtime import run
for mode in ("tiles", "continuous"):
    report = run(*sys.argv[1:3], sys.argv[3] + mode, mode=mode, backend="tensorrt")
    print(report.ingest, ctypes.CDLL("libcuda.so.1").blocks_held())
"""


def test_a_run_goes_through_the_real_pycuda(tiny_plain_model, tiny_files, tmp_path, monkeypatch):
    model, cube = own_copy(tiny_plain_model, tmp_path), tiny_files / "cube.hdr"
    shutil.copy(shim_library(), tmp_path / toolchain.library_name())
    monkeypatch.setenv("SWATH_INGEST", "cuda")
    done = run_on_real_pycuda(["-c", FLY, model, cube, tmp_path / "real-"], tmp_path)
    assert (done.returncode, done.stdout) == (0, "cuda 0\n" * 2), done.stderr
    assert "PyCUDA" not in done.stderr  # its warnings about cleaning up
    with fake_gpu(monkeypatch, tmp_path, multiprocessors=6):
        monkeypatch.setenv("SWATH_INGEST", "cpu")
        for mode in ("tiles", "continuous"):
            run(model, cube, tmp_path / mode, mode=mode, backend="tensorrt")
            wanted = stored_rows(tmp_path / mode)
            assert len(np.unique(wanted)) > 1
            assert np.array_equal(stored_rows(tmp_path / f"real-{mode}"), wanted)


def test_the_readmes_flight_gives_the_cpus_classes(tiny_model, tiny_files, tmp_path):
    model, cube = own_copy(tiny_model, tmp_path), tiny_files / "cube.hdr"
    options = "--backend", "tensorrt", "--precision", "fp32", "--confidence", "--line-rate", 5000
    for words in ("engine", model, cube), ("run", model, cube, "-o", tmp_path / "gpu"):
        done = run_on_real_pycuda(["-m", "swath.scripts.main", *words, *options], tmp_path)
        assert done.returncode == 0 and "Building" not in done.stderr, done.stderr
    run(model, cube, tmp_path / "cpu", backend="onnxruntime", precision="fp32", confidence=True)
    assert np.array_equal(stored_rows(tmp_path / "gpu"), stored_rows(tmp_path / "cpu"))
    ours, theirs = (
        np.fromfile(tmp_path / each / "confidence.img", "u1") for each in ("gpu", "cpu")
    )
    assert np.abs(ours.astype(int) - theirs).max() <= 1 < np.ptp(theirs)

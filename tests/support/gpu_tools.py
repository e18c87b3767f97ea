"""What the GPU tests need, compiled once for each state of the sources, for all workers."""

import ctypes
import fcntl
import functools
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from swath.cpp_ext.gpu import toolchain
from swath.cpp_ext.gpu.device import find_gpu
from swath.cpp_ext.gpu.kernels import Call
from swath.cpp_ext.gpu.layouts import from_layout, stored_shape, to_layout

BUILD = Path(__file__).resolve().parents[2] / "build"
SHIM = Path(__file__).with_name("cuda_shim")
_failed = set()

needs_gpu = pytest.mark.skipif(isinstance(find_gpu(), str), reason="needs an NVIDIA GPU")


def need(found, what):
    """Skip without it, except in CI, where nothing may be skipped for want of a tool."""
    if not found:
        (pytest.fail if os.environ.get("SWATH_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")
    return found


def need_rtx():
    need(importlib.util.find_spec("tensorrt_rtx"), "TensorRT-RTX (make gpu-tools)")


def tool(name):
    path = BUILD / "gpu-tools" / name
    return need(path.exists() and path, f"{name} (make gpu-tools)")


def _headers():
    fetched = BUILD / "gpu-tools" / "include"
    return fetched if fetched.is_dir() else toolchain.find_headers()


def need_headers():
    return need(_headers(), "TensorRT's headers (make gpu-tools)")


def _once(name, key, make):
    """The folder that `make` filled, in this process or another."""
    if name in _failed:
        pytest.fail(f"the {name} build failed in an earlier test")
    folder = BUILD / "gpu-tests" / f"{name}-{hashlib.sha256(key).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            _failed.add(name)
            make(folder)
            _failed.remove(name)
            (folder / "done").touch()
    return folder


def _check_run(command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@functools.cache
def shim_library(address_sanitizer=False):
    """The shipped CUDA source, unchanged, compiled for the CPU."""
    compiler = need(shutil.which("g++"), "g++")
    sources = [toolchain.SOURCES / "operators.cu", toolchain.SOURCES / "interface.cpp"]
    sources.append(SHIM / "shim.cpp")
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-ffp-contract=off", "-I", SHIM]
    flags += ["-fno-strict-aliasing", "-Wno-deprecated-declarations"]
    if address_sanitizer:  # for the heap alone, as it cannot follow the fibres' stacks
        flags += ["-fsanitize=address", "--param=asan-stack=0"]
    elif headers := _headers():
        sources += [toolchain.SOURCES / "plugins.cpp", SHIM / "plugin_host.cpp"]
        flags += ["-I", headers]

    def make(folder):
        # Linked apart, so that the sanitiser reports to the shim and not to its own library.
        _check_run([compiler, *flags, "-fsanitize=alignment", "-c", "-xc++", *sources], cwd=folder)
        _check_run([compiler, "-shared", *folder.glob("*.o"), "-o", folder / "shim.so"])

    key = f"{toolchain.library_name()}{flags}".encode()
    key += b"".join(path.read_bytes() for path in sorted(SHIM.iterdir()))
    return _once("shim", key, make) / "shim.so"


@functools.cache
def compiled_plugins(capabilities=(87,), toolkit=None):
    """The cache folder that `swath plugins` filled, with its output in report.json.

    `toolkit` names a folder of build/gpu-tools to use in place of this machine's CUDA.
    """
    home = {"CUDA_HOME": str(tool(toolkit))} if toolkit else {}
    nvcc = tool(f"{toolkit}/bin/nvcc") if toolkit else need(toolchain.find_nvcc(), "nvcc")
    headers, known = need_headers(), _check_run([nvcc, "--list-gpu-code"]).split()
    for capability in capabilities:
        need(f"sm_{capability}" in known, f"an nvcc that knows sm_{capability}")

    def make(folder):
        settings = os.environ | {"SWATH_CACHE": str(folder), "TENSORRT_INCLUDE": str(headers)}
        command = [sys.executable, "-m", "swath.scripts.main", "plugins", "--json", "--sm"]
        report = _check_run([*command, *capabilities], env=settings | home)
        (folder / "report.json").write_text(report)

    key = f"{toolchain.library_name()}{capabilities}{nvcc}".encode()
    return _once("nvcc", key + Path(toolchain.__file__).read_bytes(), make)


def demangled(names):
    """Kernels' names with their template arguments, the same from nvcc as from the shim."""
    plain = _check_run(["c++filt", "--no-params"], input="\n".join(names))
    return plain.replace("swath::", "").replace("_Float16", "__half").splitlines()


def stand_in_program(folder, name, script):
    """Writes a shell script into the bin folder of a stand-in CUDA toolkit."""
    program = folder / "bin" / name
    program.parent.mkdir(parents=True, exist_ok=True)
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    return program


def stand_in_nvcc(folder, library):
    """An nvcc whose output is always `library`. It notes its arguments in the file `arguments`."""
    script = f"""
    [ "$1" = --version ] && echo 'Cuda compilation tools, release 12.6, V12.6.68' && exit
    echo "$@" >> '{folder}/arguments'
    for output; do :; done
    cp '{library}' "$output"
    """
    return stand_in_program(folder, "nvcc", script)


class _Buffer(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        ("type", ctypes.c_int32),
        ("rank", ctypes.c_int32),
        ("dims", ctypes.c_int64 * 4),
        ("format", ctypes.c_int32),
    )


class _Field(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("data", ctypes.c_void_p),
        ("type", ctypes.c_int32),
        ("length", ctypes.c_int32),
    )


_DATA_TYPES = ("float32", "float16", "int8", "int32", "bool", "uint8", "fp8", "bf16", "int64")
_FORMATS = {"linear": 0, "hwc8": 2, "chw32": 5}  # `TensorFormat` in NvInferRuntime.h
_FIELD_TYPES = {"float32": 1, "int32": 5, "int64": 10}


class _Collection(ctypes.Structure):
    _fields_ = (("count", ctypes.c_int32), ("fields", ctypes.POINTER(_Field)))


def _fields(settings):
    """As the ONNX parser hands over a node's attributes."""
    values = {k: np.array(v, "i8" if isinstance(v, int) else "f4") for k, v in settings.items()}
    fields = (_Field * len(values))()
    for index, (key, value) in enumerate(values.items()):
        fields[index] = _Field(key.encode(), value.ctypes.data, _FIELD_TYPES[value.dtype.name], 1)
    fields.storage = values
    return fields


def reloaded_settings(library, name, settings):
    """The settings of one of `library`'s plugins after it has been serialised and loaded."""
    trip, fields = ctypes.CDLL(str(shim_library())).host_round_trip, _fields(settings)
    trip.restype = ctypes.POINTER(_Collection)
    saved = trip(ctypes.CDLL(str(library)).getCreators, name.encode(), fields, len(fields)).contents
    kinds = {_FIELD_TYPES["float32"]: ctypes.c_float, _FIELD_TYPES["int32"]: ctypes.c_int32}
    return {
        field.name.decode(): kinds[field.type].from_address(field.data).value
        for field in saved.fields[: saved.count]
    }


def plugin_combinations(name, count, settings):
    """The (type, format) of each input and the output, for all that a plugin offers TensorRT."""
    need_headers()
    search, fields = ctypes.CDLL(str(shim_library())).host_combinations, _fields(settings)
    search.restype = ctypes.c_char_p
    layouts = {number: layout for layout, number in _FORMATS.items()}

    def named(word):
        kind, layout = map(int, word.split(":"))
        return _DATA_TYPES[kind], layouts.get(layout, layout)

    lines = search(name.encode(), fields, len(fields), count).decode().splitlines()
    return [tuple(map(named, line.split())) for line in lines]


def run_plugin(name, inputs, settings, feature_layout="linear", output_layout="linear"):
    """Evaluate a plugin node on the shim, by the calls that TensorRT makes. Arrays are NCHW."""
    need_headers()
    run, fields = ctypes.CDLL(str(shim_library())).host_run, _fields(settings)
    run.restype = ctypes.c_char_p
    layouts = Call(name, inputs, feature_layout=feature_layout).input_layouts()
    arrays = [np.ascontiguousarray(array) for array in inputs]
    stored = list(map(to_layout, arrays, layouts))
    buffers = [
        _Buffer(own.ctypes.data, _DATA_TYPES.index(a.dtype.name), a.ndim, a.shape, _FORMATS[layout])
        for a, own, layout in zip(arrays, stored, layouts, strict=True)
    ]
    output = _Buffer(format=_FORMATS[output_layout])

    def call():
        lists = fields, len(fields), (_Buffer * len(buffers))(*buffers)
        if step := run(name.encode(), *lists, len(buffers), ctypes.byref(output)):
            raise RuntimeError(step.decode())

    call()
    result = np.empty(stored_shape(output.dims, output_layout), _DATA_TYPES[output.type])
    result.fill(np.nan if result.dtype.kind == "f" else -128)
    output.data = result.ctypes.data
    call()
    result, padding = from_layout(result, output_layout, output.dims[1])
    assert not padding.any()
    return result


def evaluate_with_plugins(model, feed):
    """Run an ONNX model on ONNX's reference evaluator, with its plugin nodes on the shim."""

    def evaluate(self, *inputs, plugin_version, plugin_namespace, **settings):
        assert (plugin_version, plugin_namespace) == ("1", "")
        settings = {key: np.asarray(value).item() for key, value in settings.items()}
        return (run_plugin(type(self).__name__, inputs, settings),)

    model = onnx.ModelProto.FromString(model.SerializeToString())
    model.opset_import[0].version = 19  # the same operators, but it has no older DequantizeLinear
    names = {node.op_type for node in model.graph.node if node.domain == "swath"}
    plugins = [type(name, (OpRun,), {"op_domain": "swath", "_run": evaluate}) for name in names]
    return ReferenceEvaluator(model, new_ops=plugins).run(None, feed)

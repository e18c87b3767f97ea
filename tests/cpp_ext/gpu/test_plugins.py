"""The TensorRT plugins: built by nvcc, loaded by TensorRT-RTX, and run on the CPU shim."""

import ctypes
import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from gpu_tools import (
    compiled_plugins,
    need,
    need_headers,
    need_rtx,
    plugin_combinations,
    reloaded_settings,
    run_plugin,
    stand_in_nvcc,
)
from kernel_oracles import oracle

from swath.cpp_ext.gpu import plugins, toolchain
from swath.cpp_ext.gpu.cases import AWKWARD, FORMS, forms_of, in_form, sides
from swath.cpp_ext.gpu.kernels import PLUGIN_FEATURES
from swath.cpp_ext.gpu.plugins import find_kernels, find_plugins
from swath.cpp_ext.gpu.reference import ERROR_BUDGET, relative_error

SCALES = {"input_scale": 0.5, "output_scale": 0.25}
SETTINGS = {
    "SwathChannelGate": {"pools": 6, "correction": 1, "epsilon": 0.125} | SCALES,
    "SwathSpatialGate": SCALES,
    "SwathCellPool": {"cell_height": 2, "cell_width": 4, "maximum": 1, "input_scale": 0.5},
    "SwathLevelFusion": {"target": 2, "output_scale": 0.25},
    "SwathRoiAlign": {"output_height": 14, "output_width": 3, "sampling_ratio": 2, "aligned": 0}
    | SCALES,
}

# In a process of its own, since a fault in a plugin takes the interpreter with it.
REGISTRY = """
import json, sys
import numpy as np, tensorrt_rtx as trt

builder = trt.Builder(trt.Logger())
registry = trt.get_plugin_registry()
assert registry.load_library(sys.argv[1])
result = {}
for name, settings in json.loads(sys.argv[2]).items():
    creator = registry.get_creator(name, "1", "")
    types = {field.name: field.type for field in creator.field_names}
    values = {k: np.array([v], "i4" if isinstance(v, int) else "f4") for k, v in settings.items()}
    fields = trt.PluginFieldCollection([trt.PluginField(k, v, types[k]) for k, v in values.items()])
    plugin = creator.create_plugin("node", fields, trt.TensorRTPhase.BUILD)
    result[plugin.get_capability_interface(trt.PluginCapabilityType.CORE).plugin_name] = list(types)
print(json.dumps(result))
"""


def test_tensorrt_rtx_loads_the_library_and_makes_each_plugin(monkeypatch):
    need_rtx()
    monkeypatch.setenv("SWATH_CACHE", str(compiled_plugins()))
    command = [sys.executable, "-c", REGISTRY, str(find_plugins()), json.dumps(SETTINGS)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {name: list(fields) for name, fields in SETTINGS.items()}


@pytest.mark.parametrize("name", SETTINGS)
def test_fields_survive_serialisation(name):
    library = compiled_plugins() / toolchain.library_name()
    assert reloaded_settings(library, name, SETTINGS[name]) == SETTINGS[name]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "name",
    [
        "ressu",
        "deviation, epsilon",
        "spatial, odd",
        "cells, ragged maximum",
        "fusion, middle target",
        "roi, aligned adaptive",
        "roi, legacy fixed",
        "roi, no boxes",
    ],
)
def test_a_reloaded_plugin_matches_the_oracle(name, form):
    call = in_form(AWKWARD[name], form)
    layouts = call.feature_layout, call.output_layout
    result = run_plugin(call.operator, call.inputs, call.settings, *layouts)
    assert result.dtype == call.dtype
    assert relative_error(result, oracle(call)) <= ERROR_BUDGET[call.dtype]


@pytest.mark.parametrize("layouts", [("chw32", "linear"), ("linear", "hwc8")])
def test_a_plugin_refuses_a_layout_of_another_type(layouts):
    call = AWKWARD["spatial, odd"]("float32")
    with pytest.raises(RuntimeError, match="supportsFormatCombination"):
        run_plugin(call.operator, call.inputs, {}, *layouts)


def test_a_plugin_refuses_what_it_cannot_run(capfd):
    call = AWKWARD["roi, aligned fixed"]("float32")
    boxes, images, *rest = call.inputs
    for inputs, settings, step in [
        (call.inputs, {"output_height": 0}, "createPlugin"),
        (call.inputs[:4], {}, "getOutputDataTypes"),
        ([boxes, images.astype(np.int64), *rest], {}, "supportsFormatCombination"),
        ([*call.inputs[:-1], rest[-1].astype(np.float16)], {}, "supportsFormatCombination"),
        ([*call.inputs[:4], rest[-1].astype("f2")], SCALES, "supportsFormatCombination"),
        ([boxes[1:], images, *rest], {}, "enqueue"),
    ]:
        with pytest.raises(RuntimeError, match=step):
            run_plugin(call.operator, inputs, settings)
    assert (
        "SwathRoiAlign: output_height must be one number from 1 to 1024" in capfd.readouterr().err
    )


FEATURE_PAIRS = {
    *itertools.product([("float32", "linear")], repeat=2),
    *itertools.product([("float16", "linear"), ("float16", "hwc8")], repeat=2),
    *itertools.product([("int8", "linear"), ("int8", "chw32")], [("float32", "linear")]),
}
QUANTISED_PAIRS = set(
    itertools.product(
        [("float32", "linear"), ("int8", "linear"), ("int8", "chw32")],
        [("int8", "linear"), ("int8", "chw32")],
    )
)


@pytest.mark.parametrize(
    "name", ["ressu", "spatial, odd", "cells, odd", "fusion, odd pyramid", "roi, legacy fixed"]
)
def test_a_plugin_offers_the_convolutions_layouts_and_only_forms_that_are_checked(name):
    call = AWKWARD[name]("float32")
    places = range(len(call.inputs))[PLUGIN_FEATURES[call.operator]]
    offered = set()
    for settings, wanted in ({}, FEATURE_PAIRS), ({"output_scale": 0.5}, QUANTISED_PAIRS):
        if settings and call.operator == "SwathCellPool":
            continue
        combinations = plugin_combinations(call.operator, len(call.inputs), settings)
        assert sorted((each[places[0]], each[-1]) for each in combinations) == sorted(wanted)
        for each in combinations:
            for index, array in enumerate(call.inputs):
                own = each[places[0]] if index in places else (array.dtype.name, "linear")
                assert each[index] == own
        offered |= wanted
    assert offered == {tuple(zip(*sides(form), strict=True)) for form in forms_of(AWKWARD[name])}


@pytest.fixture
def toolkit(tmp_path, monkeypatch):
    """A stand-in nvcc, an empty cache, and a folder for TensorRT's headers that has none."""
    (tmp_path / "compiled").touch()
    stand_in_nvcc(tmp_path, tmp_path / "compiled")
    for name in ("CUDA_HOME", "TENSORRT_INCLUDE", "SWATH_CACHE"):
        monkeypatch.setenv(name, str(tmp_path))
    # A library that the install compiled would be found too.
    monkeypatch.setattr(plugins, "_folders", lambda: (tmp_path, tmp_path / "package"))
    return tmp_path


def test_without_the_headers_the_plugins_are_left_out(cli, toolkit):
    assert find_kernels() is None
    status, out, error = cli("plugins", "--sm", 90, "--json")
    assert (status, json.loads(out)["plugins"]) == (0, False)
    assert "plugins were left out, because NvInfer.h was not found" in error
    assert (find_plugins(), str(find_kernels())) == (None, json.loads(out)["library"])


def test_with_the_headers_one_library_holds_both(cli, toolkit):
    cli("plugins", "--sm", 90)
    os.utime(find_kernels(), (0, 0))
    (toolkit / "NvInfer.h").touch()
    status, out, error = cli("plugins", "--sm", 90, "--json")
    assert (status, json.loads(out)["plugins"], error) == (0, True, "")
    assert find_kernels() == find_plugins() == toolkit / toolchain.library_name()
    without, with_them = (toolkit / "arguments").read_text().splitlines()
    assert "plugins.cpp" in with_them and "plugins.cpp" not in without


def test_the_kernels_compiled_last_are_found(cli, toolkit):
    for folder in toolkit, toolkit / "package":
        folder.mkdir(exist_ok=True)
        (folder / toolchain.library_name()).touch()
    os.utime(toolkit / toolchain.library_name(), (0, 0))
    cli("plugins", "--sm", 90)
    assert find_kernels() == toolkit / toolchain.library_name(plugins=False)
    assert find_plugins() == toolkit / toolchain.library_name()


@pytest.mark.slow
def test_nvcc_compiles_the_kernels_without_the_headers(cli, tmp_path, monkeypatch):
    need(toolchain.find_nvcc(), "nvcc")
    for name in ("TENSORRT_INCLUDE", "SWATH_CACHE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert cli("plugins", "--sm", 90)[0] == 0
    library = ctypes.CDLL(str(find_kernels()))
    assert hasattr(library, "swath_cuda_run") and hasattr(library, "swath_cuda_ingest")
    assert not hasattr(library, "getCreators")


def test_a_failed_build_keeps_the_old_library(cli, tmp_path, monkeypatch):
    need(toolchain.find_nvcc(), "nvcc")
    monkeypatch.setenv("TENSORRT_INCLUDE", str(need_headers()))
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path))
    (tmp_path / toolchain.library_name()).write_text("old")
    status, _, error = cli("plugins", "--sm", 7)
    assert status == 1
    assert "Unsupported gpu architecture" in error
    assert find_plugins().read_text() == "old"

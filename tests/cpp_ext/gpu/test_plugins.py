"""The TensorRT plugins: built by nvcc, loaded by TensorRT-RTX, and run on the CPU shim."""

import json
import subprocess
import sys

import numpy as np
import pytest
from gpu_tools import compiled_plugins, need, need_headers, need_rtx, reloaded_settings, run_plugin
from kernel_oracles import oracle

from swath.cpp_ext.gpu import toolchain
from swath.cpp_ext.gpu.cases import AWKWARD, FORMS, in_form
from swath.cpp_ext.gpu.plugins import find_plugins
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


@pytest.mark.slow
def test_every_kernel_compiles_for_orin_and_thor_without_spills():
    kernels = json.loads((compiled_plugins() / "report.json").read_text())["kernels"]
    families = [path.stem for path in toolchain.SOURCES.glob("*.cuh") if path.stem != "common"]
    for capability in (87, 110):
        names = " ".join(each["kernel"] for each in kernels if each["capability"] == capability)
        assert len(families) == 6
        assert all(family in names for family in families)
    assert [each for each in kernels if each["spill_bytes"] or each["stack_bytes"]] == []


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


def test_missing_headers_are_named(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(toolchain, "find_nvcc", lambda: "nvcc")
    monkeypatch.setenv("TENSORRT_INCLUDE", str(tmp_path))
    status, _, error = cli("plugins")
    assert status == 1
    assert "NvInfer.h: was not found" in error


def test_a_failed_build_keeps_the_old_library(cli, tmp_path, monkeypatch):
    need(toolchain.find_nvcc(), "nvcc")
    monkeypatch.setenv("TENSORRT_INCLUDE", str(need_headers()))
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path))
    (tmp_path / toolchain.library_name()).write_text("old")
    status, _, error = cli("plugins", "--sm", 7)
    assert status == 1
    assert "Unsupported gpu architecture" in error
    assert find_plugins().read_text() == "old"

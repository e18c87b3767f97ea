"""The time per layer, and how the reports show it."""

from datetime import timedelta
from types import SimpleNamespace

import pytest

from swath.bench.suite.cases import Case
from swath.bench.suite.layers import time_layers
from swath.bench.suite.load import Load
from swath.bench.suite.tables import _layers, layer_kinds
from swath.cpp_ext.engine import Engine, instruction_sets
from swath.formats.model.folder import open_model
from swath.runtime.backends.openvino import _LayerTimer
from swath.runtime.backends.profiling import recording_layers

needs_engine = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")


@needs_engine
@pytest.mark.parametrize(("mode", "strip"), [("tiles", None), ("continuous", 8)])
def test_the_native_engine_names_and_times_every_layer(tiny_model, tmp_path, mode, strip):
    load = Load(open_model(tiny_model), tmp_path, 32)
    layers = time_layers(load, Case("native", "int8", mode, 32, strip, 1), 0)
    assert (layers[0]["name"], layers[0]["kind"]) == ("layer 1: 6 to 8 channels", "conv 3x3")
    assert layers[-1]["name"] == f"layer {len(layers)}: 8 to 3 channels"
    pool = next(layer for layer in layers if layer["kind"] == "max_pool")
    assert pool["name"].endswith(": 8 to 8 channels at 1/2 size")
    assert sum(layer["share"] for layer in layers) == pytest.approx(1)


@needs_engine
def test_times_are_divided_by_the_lines_that_ran(tiny_model, tmp_path, monkeypatch):
    measure = Engine.layer_seconds
    seconds = [0.192, 0, 0.064]
    monkeypatch.setattr(Engine, "layer_seconds", lambda e: seconds + [0] * (len(measure(e)) - 3))
    load = Load(open_model(tiny_model), tmp_path, 32)
    layers = time_layers(load, Case("native", "int8", "tiles", 32, None, 1), 0)  # 64 lines
    assert [(layer["ms_per_line"], layer["share"]) for layer in layers] == [(3, 0.75), (1, 0.25)]


def test_openvinos_mean_times_count_once_for_each_tile():
    job = SimpleNamespace(graph=SimpleNamespace(stage=""))
    layer = SimpleNamespace(node_name="a", node_type="Conv", real_time=timedelta(seconds=2))
    with recording_layers() as layers:
        _LayerTimer(job).count(SimpleNamespace(profiling_info=[layer]), runs=5)
    assert layers == [("a", "Conv", 10)]


def test_the_terminal_shows_the_slowest_layers_and_sums_the_rest():
    layers = [("a", "Conv", 1), ("b" * 70, "Pool", 4), ("c", "Conv", 3), ("d", "Conv", 2)]
    row = {"backend": "openvino", "precision": "int8", "mode": "tiles", "samples": 8}
    row["layers"] = [
        {"name": name, "kind": kind, "ms_per_line": ms, "share": ms / 10}
        for name, kind, ms in layers
    ]
    assert _layers(row, 2).rows[1:] == [
        ["b" * 57 + "...", "Pool", "4.0000", "40.0%"],
        ["c", "Conv", "3.0000", "30.0%"],
        ["2 more", "", "3.0000", "30.0%"],
    ]
    assert [cells[0] for cells in _layers(row, None).rows[1:]] == ["b" * 70, "c", "d", "a"]
    assert layer_kinds(row) == [("Conv", pytest.approx(0.6)), ("Pool", 0.4)]

"""That the benchmark measures the right things. How fast anything is, it does not assert."""

import json
import time

import numpy as np
import onnx
import pytest
import tiny
import torch
from graphs import Builder

from swath.bench.board.sensors import Meter, Sensors
from swath.bench.suite.benchmark import benchmark
from swath.bench.suite.cases import Case, sweep
from swath.bench.suite.eager import compiled_network, eager_network
from swath.bench.suite.html_report import as_html
from swath.bench.suite.load import Load
from swath.bench.suite.paced import fly
from swath.bench.suite.peers import strongest
from swath.bench.suite.tables import as_text
from swath.export.graph.network import Network
from swath.export.graph.probe import logits
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime.inference.tiles import Tiles
from swath.runtime.timing import interleave

pytestmark = pytest.mark.slow


def test_a_run_with_peers_reports_every_figure(cli, tiny_plain_model, root, tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda module, **_: module)  # it takes half a minute
    monkeypatch.setattr("swath.bench.suite.peers._BATCHES", (1, 2))
    files = set(tiny_plain_model.iterdir())
    options = "--width 48 --rounds 1 --seconds 0.02 --peers --line-rate 900 --no-sustained --json"
    status, out, _ = cli("bench", tiny_plain_model, *options.split(), "--html", tmp_path / "r.html")
    result = json.loads(out)
    tiles, continuous = result["results"]
    assert status == 0 and (tiles["mode"], continuous["mode"]) == ("tiles", "continuous")
    rates = {peer["name"]: peer["lines_per_second"] for peer in result["peers"]}
    assert set(continuous["times_peer"]) == set(rates) and result["skipped"] == []
    slowest = max(continuous["layers"], key=lambda layer: layer["ms_per_line"])
    assert slowest["name"][:50] in as_text(result) and slowest["kind"] in as_html(result)
    assert set(rates) - set(tiles["times_peer"]) == {"OpenVINO INT8, halo strips of 32"}
    for name, ratio in tiles["times_peer"].items():
        assert ratio == pytest.approx(tiles["lines_per_second"] / rates[name], rel=0.01, abs=0.001)
    shared = {peer["name"] for peer in result["peers"] if peer["share_of_int8_peak"] is not None}
    assert "PyTorch compiled" in rates and shared == {name for name in rates if "INT8" in name}
    latency = continuous["paced"]["latency_ms"]
    assert 0 < latency["p50"] <= latency["p99"] <= latency["max"]
    assert tiles["peak_memory_mb"] > 0 and tiles["stage_ms_per_line"]["inference"] > 0
    assert set(tiny_plain_model.iterdir()) == files
    assert (tmp_path / "r.html").read_text().count("<svg") == 5
    assert "PyTorch eager (streams 1, batch " in as_text(result)
    assert (tiles["power"], tiles["clocks_mhz"], tiles["throttling"]) == ({}, {}, None)
    for figure in "Board", "GPU", "Power mode", "Watts and lines per joule", "Throttling":
        assert f"{figure}: not reported" in as_text(result)
    result["model"]["folder"] = "<script>"
    assert "<script" not in as_html(result) and "http" not in as_html(result)


def test_a_report_is_never_overwritten(cli, tiny_model, tmp_path):
    (tmp_path / "r.html").write_text("mine")
    status, _, err = cli("bench", tiny_model, "--html", tmp_path / "r.html")
    assert status == 1 and "already exists" in err and (tmp_path / "r.html").read_text() == "mine"


def test_a_sweep_leaves_out_what_the_model_lacks(tiny_model):
    model = open_model(tiny_model)
    cases, skipped = sweep(model, [8, 16], ["openvino"], ["int8", "fp16"], [], [8, 16], None)
    assert len(cases) == 6 and "holds no fp16" in skipped[0]
    with pytest.raises(SwathError, match="holds no fp16"):
        sweep(model, [8], ["openvino"], ["fp16"], [], [], None)


def test_a_backlog_is_not_keeping_up_even_without_drops(tiny_model, tmp_path, monkeypatch):
    push = Tiles.push
    monkeypatch.setattr(Tiles, "push", lambda *args: time.sleep(0.1) or push(*args))
    case = Case("onnxruntime", "int8", "tiles", 16, None, 1)
    monkeypatch.setattr("swath.bench.board.sampling.INTERVAL", 0.01)
    load = Load(open_model(tiny_model), tmp_path, 16)
    flight = fly(load, case, 500, 0.3, Sensors([Meter("module", "", "", lambda: 8.0)]))
    assert not flight["kept_up"]
    assert flight["power"] == {"module": {"watts": 8, "lines_per_joule": None}}


def test_what_has_no_effect_is_named(tiny_model):
    options = {"rounds": 1, "seconds": 0.01, "sustained": False, "backends": ["onnxruntime"]}
    result = benchmark(
        tiny_model, widths=[16], modes=["tiles"], strips=[8], checkpoint="a.pt", **options
    )
    assert [note.split(",")[0] for note in result["skipped"]] == ["--strip", "--checkpoint"]


def test_a_recording_is_not_measured_on_another_disk(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "unmounted"))
    with pytest.raises(SwathError, match="unmounted: is TMPDIR"):
        benchmark(tiny_model, widths=[16], backends=["onnxruntime"], record=True)


@pytest.mark.parametrize("channels_last", [False, True])
def test_the_eager_peer_computes_the_network(tiny_model, channels_last):
    batch = torch.rand(2, tiny.BANDS, 16, 16)
    forward = eager_network(Network.from_onnx(onnx.load(tiny_model / "model.onnx")), channels_last)
    np.testing.assert_allclose(forward(batch), tiny.network()(batch).detach(), atol=1e-3)


def test_rounds_are_interleaved():
    clock = iter(range(4))
    assert interleave({"a": clock.__next__, "b": clock.__next__}, 2) == {"a": [0, 2], "b": [1, 3]}


def test_a_peer_is_timed_in_its_strongest_form():
    forms = {str(n): lambda n=n: 1e4**n for n in (1, 0, 4, 2, 3)}
    peer = strongest("peer", forms, 0.001)
    assert (peer.form, peer.step()) == ("4", 1e16)


@pytest.mark.parametrize(("mode", "grid"), [("nearest", "asymmetric"), ("linear", "half_pixel")])
def test_the_eager_peer_resizes_and_clips(mode, grid, monkeypatch):
    b, batch = Builder(), torch.rand(1, 3, 8, 8)
    x = b.op("Clip", b.conv("x", 4, 1), "", b.net.constant(0.2, np.float32))
    network = b.done(b.resize(x, 2, mode, grid))
    expected = logits(network, batch.numpy())
    np.testing.assert_allclose(eager_network(network, True)(batch), expected, atol=1e-5)
    monkeypatch.setattr(torch, "compile", None)
    with pytest.raises(NotImplementedError, match="compile failed"):
        compiled_network(network, batch)

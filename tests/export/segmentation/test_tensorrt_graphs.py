"""The INT8 and FP16 graphs for TensorRT: their form, their accuracy, and real engine builds."""

import json
import subprocess
import sys

import numpy as np
import onnx
import pytest
import tiny
import torch
from build_log import engine_layers, input_shapes
from fake_gpu import own_copy, tensorrt_graph
from gpu_tools import need_rtx

from swath.export import export
from swath.export.engine import build_engine
from swath.export.graph.network import Network, Port
from swath.export.int8.agreement import Agreement
from swath.export.int8.calibration import calibrate
from swath.export.tensorrt.check import refusals
from swath.export.tensorrt.quantise import quantise_symmetric
from swath.formats.annotations.labels import open_labels
from swath.formats.cubes.opening import open_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import MODES, open_model
from swath.models.segmentation.unet import UNetM
from swath.runtime.backends import Choice, onnxruntime_gpu
from swath.runtime.backends.libraries import import_onnxruntime
from swath.runtime.planning.checks.reference import reference_classes
from swath.runtime.planning.flight_shape import FlightShape, jobs_for

pytestmark = pytest.mark.slow


def _network(model, mode, precision):
    return Network.from_onnx(onnx.load(model.folder / tensorrt_graph(model, mode, precision).file))


@pytest.fixture(scope="module")
def unetm(request, tmp_path_factory):
    """The reference checkpoint where the real data is; elsewhere the same network untrained."""
    try:
        return request.getfixturevalue("reference_model")
    except pytest.skip.Exception:
        folder = tmp_path_factory.mktemp("unetm")
        torch.save(UNetM(tiny.BANDS, tiny.CLASSES, "prelu").state_dict(), folder / "unetm.pt")
        settings = {"scale": tiny.SCALE, "tile": tiny.TILE, "min_agreement": 0}
        cube = request.getfixturevalue("tiny_files") / "cube.hdr"
        return export(folder / "unetm.pt", folder / "model", calib=cube, **settings)


@pytest.mark.parametrize("mode", MODES)
def test_int8_and_fp16_are_within_half_a_point_of_fp32(shared_data, unetm, mode):
    with open_cube(shared_data / "reference_unetm/cube.hdr") as cube:
        image = cube.read(0, cube.lines).swapaxes(1, 2)[None]
    truth = open_labels(shared_data / "reference_unetm/test_labels.hdr").values

    def accuracy(precision):
        classes = reference_classes(unetm, tensorrt_graph(unetm, mode, precision), image)[0]
        return np.mean((classes + 1 == truth)[truth > 0])

    exact = accuracy("fp32")
    assert exact > 0.96
    assert unetm.parity["tensorrt"]["int8"]["float_layers"] == []
    assert [accuracy("int8"), accuracy("fp16")] == pytest.approx([exact] * 2, abs=0.005)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("precision", ["int8", "fp16"])
def test_tensorrt_rtx_builds_unetm(unetm, cli, tmp_path, mode, precision):
    need_rtx()
    words = "engine", unetm.folder, "--target", "rtx-sm86", "--mode", mode, "--precision", precision
    words += "-o", tmp_path / "unetm.plan"
    status, out, error = cli(*words, "--json")
    assert (status, error) == (0, "")
    result = json.loads(out)
    assert (result["graph"], result["built"]) == (f"{mode}.{precision}.tensorrt.onnx", True)
    assert (tmp_path / "unetm.plan").stat().st_size > 1_500_000  # at least a byte for each weight
    assert json.loads(cli(*words, "--json")[1])["built"] is False


def _as_the_provider_gets_it(job, monkeypatch, folder):
    """ONNX Runtime's own passes run before any provider sees the graph."""
    ort = import_onnxruntime()

    def on_the_cpu(path, options, *_, open_session=ort.InferenceSession, **__):
        options.optimized_model_filepath = str(folder / "handed.onnx")
        return open_session(path, options, ["CPUExecutionProvider"])

    monkeypatch.setenv("SWATH_CACHE", str(folder))
    monkeypatch.setattr(ort, "InferenceSession", on_the_cpu)
    with pytest.raises(RuntimeError, match="the CPU would do the work"):
        onnxruntime_gpu._open_session(job, "TensorrtExecutionProvider", folder / "profile")
    return folder / "handed.onnx"


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("backend", ["tensorrt", "onnxruntime-tensorrt"])
@pytest.mark.parametrize("which", ["tiny_model", pytest.param("unetm", marks=pytest.mark.slow)])
def test_the_engines_convolutions_really_take_int8(
    request, which, backend, mode, monkeypatch, tmp_path
):
    need_rtx()
    model = request.getfixturevalue(which)
    model = model if which == "unetm" else open_model(model)
    choice = Choice(backend, tensorrt_graph(model, mode, "int8"))
    (job,) = jobs_for(model, choice, FlightShape(256))
    shapes = input_shapes(_network(model, mode, "int8"), job.batch, job.lines, job.samples)
    path = job.path
    if backend != "tensorrt":
        path = _as_the_provider_gets_it(job, monkeypatch, tmp_path)
    names = tuple(node.name for node in _network(model, mode, "int8").nodes if node.op == "Conv")
    layers = [each for each in engine_layers(path, shapes) if each.name.startswith(names)]
    in_float = len(model.parity["tensorrt"]["int8"]["float_layers"])
    assert [layer.types[:2] for layer in layers].count(["Int8"] * 2) == 13 - in_float > 9


def test_a_line_of_the_reference_model_moves_at_most_28_mb(reference_model):
    need_rtx()
    shapes = input_shapes(_network(reference_model, "continuous", "int8"), 1, 16, 1600)
    layers = engine_layers(reference_model.folder / "continuous.int8.tensorrt.onnx", shapes)
    assert 10e6 < sum(layer.moved for layer in layers) / 16 <= 28e6


@pytest.mark.parametrize("mode", MODES)
def test_pairs_are_placed_for_fusion(tiny_model, mode):
    model = open_model(tiny_model)
    network = _network(model, mode, "int8")
    made, users = network.producers(), network.consumers()
    convs = [n for n in network.nodes if n.op == "Conv" and n.inputs[1] not in network.constants]
    assert len(convs) == 13 - len(model.parity["tensorrt"]["int8"]["float_layers"])
    assert (refusals(network, rtx=True), network.inputs[0].dtype) == ([], "int8")
    for conv in convs:
        assert [made[name].op for name in conv.inputs[:2]] == ["DequantizeLinear"] * 2
        assert network.constants[conv.inputs[2]].dtype == np.float32
    for node in network.nodes:
        if node.op == "Relu":
            assert made[node.inputs[0]].op == "Conv"
        if node.op == "QuantizeLinear" and not node.output.startswith("next_state_"):
            assert [(n.op, n.inputs[1:]) for n in users[node.output]] == [
                ("DequantizeLinear", node.inputs[1:])
            ]
        if mode == "tiles" and node.op in ("Concat", "MaxPool", "DepthToSpace"):
            around = [*(made[name] for name in node.inputs), *users[node.output]]
            assert len({each.inputs[1] for each in around}) == 1


def test_a_residual_sum_stays_inside_its_convolution():
    ports = [[Port(name, "float32", (1, 4, "lines", "samples"))] for name in "xy"]
    net, random = Network([], {}, *ports).blank(), np.random.default_rng(0)

    def conv(x, output=None):
        return net.add(
            "Conv", x, net.constant(random.normal(size=(4, 4, 1, 1)), "f4"), output=output
        )

    conv(net.add("Relu", net.add("Add", conv("x"), "x")), "y")
    tiles = random.random((1, 4, 8, 8), np.float32)
    quantised = quantise_symmetric(calibrate(net, tiles, quick=True))
    made = quantised.producers()
    assert [made[name].op for name in made["add"].inputs] == ["Conv", "DequantizeLinear"]


def test_fp16_needs_no_calibration_and_keeps_half_states(tiny_files, tmp_path, cli):
    words = "--scale", tiny.SCALE, "--tile", tiny.TILE, "--precision", "fp16"
    status, out, _ = cli("export", tiny_files / "gated.pt", "-o", tmp_path / "model", *words)
    assert status == 0
    assert "TensorRT FP16 graphs, run on the CPU on noise" in out
    model, scene = open_model(tmp_path / "model"), tiny.scene(40, 48)[None]
    for mode in MODES:
        half, full = (
            reference_classes(model, tensorrt_graph(model, mode, wanted), scene)
            for wanted in (None, "fp32")
        )
        assert np.mean(half == full) > 0.99
    network = _network(model, "continuous", None)
    assert {port.dtype for port in network.inputs[2:]} == {"float16"}
    assert {network.constants[n.inputs[1]].dtype.name for n in network.nodes if n.op == "Conv"} == {
        "float16"
    }


def test_fp16_is_refused_when_a_tensor_would_overflow(tiny_files, tmp_path):
    state = torch.load(tiny_files / "plain.pt")
    state["conv1.conv1.1.bias"] += 1e5
    torch.save(state, tmp_path / "loud.pt")
    with pytest.raises(SwathError, match="FP16's limit"):
        export(tmp_path / "loud.pt", tmp_path / "m", scale=tiny.SCALE, tile=16, precision="fp16")
    assert not (tmp_path / "m").exists()


@pytest.mark.parametrize("rounds", [2, 99])
def test_layers_go_back_to_float_until_the_budget_is_met(tiny_files, tmp_path, monkeypatch, rounds):
    misses = iter(range(rounds))

    def measure(build, guard, precision):
        missed = precision == "int8" and next(misses, None) is not None
        yield "tiles", {"tensorrt": Agreement(0.0 if missed else 1.0, {0: 1.0}, {0: 0.0})}

    monkeypatch.setattr("swath.export.targets.tensorrt._measure", measure)
    settings = {"scale": tiny.SCALE, "tile": tiny.TILE, "min_agreement": 0.5}
    model = export(
        tiny_files / "plain.pt", tmp_path / "m", calib=tiny_files / "cube.hdr", **settings
    )
    report, best = model.parity["tensorrt"]["int8"], tensorrt_graph(model, "tiles", None)
    if rounds == 2:
        assert (best.precision, len(report["float_layers"])) == ("int8", 2)
    else:
        assert (best.precision, list(model.folder.glob("*int8.tensorrt*"))) == ("fp16", [])
        assert "under the budget" in report["refused"]
        with pytest.raises(SwathError, match=r"holds no int8 graph .*under the budget"):
            build_engine(tmp_path / "m", target="rtx-sm86", precision="int8")


def test_engine_imports_neither_torch_nor_onnx(tiny_model, tmp_path):
    need_rtx()
    for name in ("torch", "onnx"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported')")
    words = "engine", own_copy(tiny_model, tmp_path), "--target", "rtx-sm120", "-o", "unet.plan"
    command = [sys.executable, "-m", "swath.scripts.main", *words]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads((tmp_path / "unet.plan.json").read_text())["gpu"] == "sm_120"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--target", "rtx-sm87"], "for a Jetson, run swath engine on the device"),
        (["--target", "orin"], "is not a target"),
        (["--target", "rtx-sm86", "--mode", "tiles", "--plugins"], "cannot build with plugins"),
        (
            ["--mode", "continuous", "--precision", "fp16", "--plugins"],
            "nothing for the plugins to replace",
        ),
        (["--overlap", "16"], "--overlap"),
        (["--target", "rtx-sm86", "-o", "notes.txt"], "is not a plan of Swath's"),
    ],
)
def test_engine_refuses(tiny_model, cli, tmp_path, monkeypatch, words, message):
    need_rtx()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    status, _, error = cli("engine", own_copy(tiny_model, tmp_path), *words)
    assert (status, (tmp_path / "notes.txt").read_text()) == (1, "mine")
    assert message in error

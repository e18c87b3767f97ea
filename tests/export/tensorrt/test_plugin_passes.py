"""Graphs with plugin nodes, evaluated on the CPU shim, equal the graphs they were made from."""

import io
import warnings

import numpy as np
import onnx
import pytest
import tiny
import torch
from build_log import input_shapes
from fake_gpu import tensorrt_graph
from gpu_tools import evaluate_with_plugins
from onnx import TensorProto
from torch import nn
from torch.nn import functional

from swath.cpp_ext.gpu import cases as kernel_cases
from swath.export.graph.network import Network, Port
from swath.export.graph.simplify import simplify
from swath.export.int8.calibration import calibrate
from swath.export.tensorrt.plugin_passes import use_plugins
from swath.export.tensorrt.quantise import quantise_symmetric
from swath.formats.model.folder import open_model
from swath.runtime.backends.tensorrt.reference import open_reference

CHANNELS = 6


def _perceptron(bias=True):
    first, second = nn.Conv2d(CHANNELS, 3, 1, bias=bias), nn.Conv2d(3, CHANNELS, 1, bias=bias)
    return nn.Sequential(first, nn.LeakyReLU(0.2) if bias else nn.ReLU(), second)


class Cbam(nn.Module):
    def __init__(self, max_first=False, shared=True):
        super().__init__()
        self.mlp, self.max_first = _perceptron(bias=False), max_first
        self.other = self.mlp if shared else _perceptron(bias=False)
        self.conv = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x):
        total = self.mlp(x.mean((2, 3), keepdim=True)) + self.other(x.amax((2, 3), keepdim=True))
        x = total.sigmoid() * x
        maps = [x.mean(1, keepdim=True), x.max(1, keepdim=True)[0]]
        return x * self.conv(torch.cat(maps[::-1] if self.max_first else maps, 1)).sigmoid()


class Ressu(nn.Module):
    def __init__(self, gated=lambda x: x):
        super().__init__()
        self.mlp, self.gated = _perceptron(), gated

    def forward(self, x):
        mean = x.mean((2, 3), keepdim=True)
        deviation = ((x - mean).square().mean((2, 3), keepdim=True) + 0.01).sqrt()
        total = self.mlp(mean) + self.mlp(x.amax((2, 3), keepdim=True)) + self.mlp(deviation)
        return self.gated(x) * total.sigmoid()


class Csaf(nn.Module):
    def __init__(self, order=(0, 1, 2)):
        super().__init__()
        self.scores, self.order = nn.ModuleList(nn.Conv2d(CHANNELS, 1, 1) for _ in order), order

    def forward(self, x):
        half, quarter = functional.avg_pool2d(x, 2), functional.max_pool2d(x, 4)
        up = functional.interpolate
        levels = [up(half, scale_factor=2), x, up(quarter, scale_factor=4)]
        shares = torch.cat([s(p) for s, p in zip(self.scores, levels, strict=True)], 1).softmax(1)
        a, b, c = (shares[:, k : k + 1] * p for k, p in zip(self.order, levels, strict=True))
        return a + b + c


def _traced(module):
    file, axes = io.BytesIO(), {"x": {0: "batch", 2: "lines", 3: "samples"}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"input_names": ["x"], "dynamic_axes": axes, "opset_version": 17, "dynamo": False}
        torch.onnx.export(module.eval(), torch.zeros(1, CHANNELS, 8, 8), file, **options)
    return Network.from_onnx(onnx.load_from_string(file.getvalue()))


def _plugins(network):
    return [node.op.removeprefix("Swath") for node in network.nodes if node.domain]


def _assert_same(original, fused, feed, tolerance=1e-5):
    expected = open_reference(original.to_bytes()).run(None, feed)[-1]
    result = evaluate_with_plugins(fused.to_onnx(), feed)[-1]
    assert result.shape == expected.shape
    assert np.abs(result - expected).mean() <= tolerance * np.abs(expected).mean()


@pytest.mark.parametrize(
    ("make", "plugins"),
    [
        (Cbam, ["ChannelGate", "SpatialGate"]),
        (lambda: Cbam(max_first=True), ["ChannelGate", "SpatialGate"]),
        (Ressu, ["ChannelGate"]),
        (Csaf, ["LevelFusion"]),
        # Near misses, which must be left alone.
        (lambda: Cbam(shared=False), ["SpatialGate"]),
        (lambda: Ressu(gated=torch.tanh), []),
        (lambda: Csaf(order=(1, 0, 2)), []),
    ],
)
def test_attention_from_pytorch(make, plugins):
    torch.manual_seed(0)
    original = _traced(make())
    fused = use_plugins(simplify(original, 8))
    assert _plugins(fused) == plugins
    if make is Csaf:
        assert "Resize" not in [node.op for node in fused.nodes]
    _assert_same(original, fused, {"x": torch.randn(2, CHANNELS, 12, 20).numpy()})


@pytest.mark.parametrize("levels", [1, 3])
@pytest.mark.parametrize("grid", ["half_pixel", "output_half_pixel"])
def test_roi_align(levels, grid):
    call = kernel_cases.roi_align(9, 3, ((19, 23), (10, 12), (5, 6))[:levels], "float32")
    boxes, images, chosen, scales, *maps = call.inputs
    feed = {"boxes": boxes, "images": images.astype("i8"), "level": chosen.astype("i8")}
    feed |= {f"p{k}": values for k, values in enumerate(maps)}
    inputs = [Port(name, value.dtype.name, value.shape) for name, value in feed.items()]
    net = Network([], {}, inputs, [Port("y", "float32", (9, 3, 4, 5))]).blank()
    attrs = {"output_height": 4, "output_width": 5, "coordinate_transformation_mode": grid}
    terms = []
    for k in reversed(range(levels)):
        term = net.add(
            "RoiAlign", f"p{k}", "boxes", "images", spatial_scale=float(scales[k]), **attrs
        )
        own = net.add(
            "Cast", net.add("Equal", "level", net.constant(k, "i8")), to=TensorProto.FLOAT
        )
        own = net.add("Reshape", own, net.constant([-1, 1, 1, 1], "i8"))
        terms.append(net.add("Mul", term, own) if levels > 1 else term)
    net.add("Sum", *terms, output="y")
    fused = use_plugins(net)
    assert _plugins(fused) == ["RoiAlign"]
    _assert_same(net, fused, feed)


@pytest.mark.parametrize(("precision", "tolerance"), [("int8", 2e-3), ("fp16", 1e-2)])
def test_a_models_plugin_graph_equals_its_plugin_free_one(tiny_model, precision, tolerance):
    model = open_model(tiny_model)
    graph = tensorrt_graph(model, "tiles", precision)
    plain, fused = (
        Network.from_onnx(onnx.load(model.folder / name))
        for name in (graph.file, f"tiles.{precision}.plugins.onnx")
    )
    assert (_plugins(plain), _plugins(fused)) == ([], ["ChannelGate"] * 6)
    assert "GlobalAveragePool" not in [node.op for node in fused.nodes]
    lines = model.encoding(graph).apply(tiny.scene(32, 16).reshape(2, 16, 16, -1))
    _assert_same(plain, fused, {"lines": lines}, tolerance)
    if precision == "int8":
        gates = [node for node in fused.nodes if node.domain]
        assert all({"input_scale", "output_scale"} <= set(node.attrs) for node in gates)


def test_sliding_gates_pool_int8_rows_in_the_plugin(tiny_model):
    model, random = open_model(tiny_model), np.random.default_rng(0)
    plain, fused = (
        Network.from_onnx(onnx.load(model.folder / f"continuous.int8.{form}.onnx"))
        for form in ("tensorrt", "plugins")
    )
    assert (_plugins(fused), fused.inputs) == (["CellPool"] * 6, plain.inputs)
    assert {fused.producers()[n.inputs[0]].op for n in fused.nodes if n.domain} == {
        "QuantizeLinear"
    }
    shapes = input_shapes(plain, 1, 8, 16)
    feed = {p.name: random.integers(0, 100, shapes[p.name]).astype(p.dtype) for p in plain.inputs}
    feed |= {p.name: np.ones_like(feed[p.name]) for p in plain.inputs if p.dtype == "float32"}
    wanted = open_reference(plain.to_bytes()).run(None, feed)
    for ours, theirs in zip(evaluate_with_plugins(fused.to_onnx(), feed), wanted, strict=True):
        assert np.abs(ours.astype(float) - theirs).mean() <= 2e-3 * np.abs(theirs).mean()


@pytest.mark.parametrize("make", [Cbam, Ressu, Csaf])
def test_attention_between_int8_layers_takes_over_their_scales(make):
    torch.manual_seed(0)
    layers = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1), make(), nn.Conv2d(CHANNELS, CHANNELS, 1)
    x = torch.randn(2, CHANNELS, 8, 8).numpy()
    calibration = calibrate(simplify(_traced(nn.Sequential(*layers)), 8), x, quick=True)
    plain = quantise_symmetric(calibration)
    fused = use_plugins(plain)
    assert "output_scale" in [node for node in fused.nodes if node.domain][-1].attrs
    _assert_same(plain, fused, {"x": x}, 2e-3)

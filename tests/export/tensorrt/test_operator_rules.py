"""Each of TensorRT's rules for operators and types refuses its own case and no neighbour."""

import numpy as np
import pytest
from onnx import TensorProto

from swath.export.graph.network import Network, Node, Port
from swath.export.graph.writer import GraphWriter
from swath.export.tensorrt.check import refusals


def said(write, dtype="float32", rtx=False):
    g = GraphWriter(Network.empty(Port("x", dtype, (1, 4, 8, 8))))
    write(g)
    return [each.partition(": ")[2] for each in refusals(g.graph, rtx)]


def raw(op, *outputs, domain="", **attrs):
    return lambda g: g.graph.nodes.append(Node(op, ("x",), outputs, attrs, domain=domain))


def resize(**attrs):
    return lambda g: g("Resize", "x", "", [1.0, 1.0, 2.0, 2.0], **attrs)


def cast(g, kind, x="x"):
    return g("Cast", x, to=kind)


def weights(op, scale):
    def write(g):
        g(op, "x", g("DequantizeLinear", np.ones((4, 4, 1, 1), np.int8), scale, axis=1))

    return write


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (raw("MaxPool", "y", "where", kernel_shape=[2, 2]), "it has an indices output"),
        (raw("MaxPool", "y", kernel_shape=[2, 2], dilations=[1, 2]), "pooling cannot be dilated"),
        (raw("MaxPool", "y", kernel_shape=[2, 2], dilations=[1, 1]), None),
        (raw("Split", "y", "z", axis=1), None),
        (lambda g: g("Conv", "x", np.ones((4, 4, 3, 3)), dilations=[2, 2]), None),
        (resize(antialias=1), "it is antialiased"),
        (resize(coordinate_transformation_mode="tf_crop_and_resize"), "it crops"),
        (resize(), None),
        (raw("Relu", "y", domain="other"), "TensorRT has no such operator"),
        (raw("Unknown", "y", domain="swath"), "TensorRT has no such operator"),
        (raw("SwathCellPool", "y", domain="swath"), None),
        (lambda g: g("Add", "x", 5000.0), None),
        (lambda g: g("Add", "x", cast(g, TensorProto.FLOAT16)), "it mixes FP32 and FP16"),
        (lambda g: g("Mul", *[cast(g, TensorProto.INT8)] * 2), "int8 must be dequantised"),
        (lambda g: g("Identity", cast(g, TensorProto.INT8)), None),
        (lambda g: cast(g, TensorProto.INT16), "'cast' has a type that TensorRT lacks"),
        (lambda g: cast(g, TensorProto.UINT8), "uint8 is allowed only in a cast at"),
        (lambda g: g("DequantizeLinear", cast(g, TensorProto.INT8), "x"), "its scale is not"),
        (weights("Conv", [0.5] * 4), "a convolution's weights must be scaled"),
        (weights("Conv", 0.5), None),
        (weights("MatMul", [0.5] * 4), None),
    ],
)
def test_an_operator_is_refused_for_its_own_reason(write, reason):
    assert [each[: len(reason or "")] for each in said(write)] == ([reason] if reason else [])


def test_bytes_may_only_be_cast_at_a_port():
    assert said(lambda g: cast(g, TensorProto.FLOAT), "uint8") == []
    assert "only in a cast" in said(lambda g: g("Identity", "x"), "uint8")[0]


def test_only_rtx_refuses_a_plugin():
    plugin = raw("SwathCellPool", "y", domain="swath")
    assert said(plugin, rtx=True) == ["TensorRT-RTX cannot build with plugins"]

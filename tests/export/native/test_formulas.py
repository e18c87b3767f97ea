"""The engine's formulas against ONNX Runtime in float, where INT8's rounding hides nothing."""

import numpy as np
import pytest
from engine_cases import run
from graphs import Builder

from swath.cpp_ext.engine import Engine, instruction_sets
from swath.export.graph.probe import logits
from swath.export.native.draft import NoKernelError
from swath.export.native.formulas import FORMULAS
from swath.export.native.lowering import native_plan

pytestmark = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")
SIDE = 16
TAKE_MORE = {"Add", "Sub", "Mul", "Div", "Max", "Min", "Sum", "Mean", "Pow", "PRelu", "Clip"}
CASES = [(op, {}) for op in sorted({*FORMULAS} - TAKE_MORE)] + [("Gelu", {"approximate": "tanh"})]


@pytest.mark.parametrize(("op", "attrs"), CASES, ids=str)
def test_each_function_of_one_value(op, attrs):
    b = Builder(1)
    b.net.opset = 20
    network = b.done(b.op(op, "x", **attrs))
    lowest = 0.1 if op in ("Sqrt", "Log", "Reciprocal") else -6
    values = np.linspace(lowest, 6, SIDE**2, dtype=np.float32).reshape(1, SIDE, SIDE, 1)
    expected = logits(network, np.moveaxis(values, -1, 1))
    engine = Engine(native_plan(network, SIDE), SIDE, SIDE, 1, logits=True)
    np.testing.assert_allclose(run(engine, values, SIDE, expected.shape), expected, 1e-5, 1e-5)


def _int8_convolution(bias):
    """One weight of 64, so that the sums reach 255 x 64 beyond the bias."""
    b = Builder(1)
    one, zero_point = b.net.constant(1, np.float32), b.net.constant(0, np.uint8)
    x = b.op("DequantizeLinear", b.op("QuantizeLinear", "x", one, zero_point), one, zero_point)
    stored = b.net.constant([[[[64]]]], np.int8), b.net.constant([bias], np.int32)
    scale = b.net.constant([1], np.float32)
    weights = (b.net.add("DequantizeLinear", each, scale, axis=0) for each in stored)
    return b.done(b.op("Conv", x, *weights, kernel_shape=[1, 1]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_convolution_whose_sums_could_overflow_is_left_to_a_library(sign):
    room = 2**31 - 255 * 64
    assert native_plan(_int8_convolution(sign * (room - 1)), SIDE).layers[-1].kind == "conv"
    with pytest.raises(NoKernelError):
        native_plan(_int8_convolution(sign * room), SIDE)

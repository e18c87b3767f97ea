"""Writes a graph that is already quantised, as Q/DQ pairs or integer operators, in float.

Each integer tensor becomes the real values that it stands for.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network import Network, Node
from .conventions import UnsupportedError

_FIX = "Give the float file that it was made from: Swath quantises it with --calib."
_DYNAMIC = ("DynamicQuantize", "ConvInteger", "MatMulInteger", "MatMulNBits")
_UNARY = ("Sigmoid", "LeakyRelu", "AveragePool", "GlobalAveragePool", "Softmax")
# The float operator, where each operand's (values, scale, zero) begin, and the result's grid.
_INTEGER_OPERATORS = {
    **{f"QLinear{op}": (op, (0, 3), 6) for op in ("Conv", "MatMul", "Add", "Mul")},
    **{f"QLinear{op}": (op, (0,), 3) for op in _UNARY},
    "QGemm": ("Gemm", (0, 3), 7),
    "QLinearConcat": ("Concat", (), 0),
}
_BIASES = {"QLinearConv": 8, "QGemm": 6}


def is_quantised(network: Network) -> bool:
    names = ("QuantizeLinear", "DequantizeLinear", "QLinear", "QGemm", *_DYNAMIC)
    return any(node.op.startswith(names) for node in network.nodes)


def dequantised(network: Network, rounding: bool) -> Network:
    """Return the float form of a network whose constants have been folded. Without `rounding`,
    activations keep only their limits, which often stand in for a ReLU."""
    result = network.blank()
    in_float = set[str]()
    for node in network.nodes:
        if node.op == "QuantizeLinear":
            _add_grid(node, node.inputs[0], result, at=1, rounding=rounding)
        elif node.op == "DequantizeLinear" and node.inputs[0] not in in_float:
            raise UnsupportedError("is already quantised, and takes integers", _FIX)
        elif node.op in ("DequantizeLinear", "Cast") and node.inputs[0] in in_float:
            result.add("Identity", node.inputs[0], output=node.output)
        elif node.op in _INTEGER_OPERATORS and not node.attrs.get("channels_last"):
            _add_float_form(node, rounding, result)
        elif node.op.startswith(("QLinear", *_DYNAMIC)):
            raise UnsupportedError(f"is already quantised, with the {node}", _FIX)
        else:
            result.nodes.append(node)
        stays = node.op not in ("DequantizeLinear", "Shape") and in_float.intersection(node.inputs)
        if stays or node.op == "QuantizeLinear":
            in_float.add(node.output)
    return result.pruned()


def _grid(node: Node, at: int, network: Network) -> tuple[NDArray[Any], NDArray[Any]]:
    names = [name for name in node.inputs[at : at + 2] if name]
    if not all(name in network.constants for name in names):
        raise UnsupportedError(f"is already quantised, with a scale that varies in {node}", _FIX)
    scale, zero_point, *_ = *(network.constants[name] for name in names), np.zeros((), np.uint8)
    return scale, zero_point


def _add_grid(node: Node, source: str, result: Network, at: int, rounding: bool) -> None:
    scale, zero_point = _grid(node, at, result)
    if scale.size > 1 or zero_point.dtype.kind not in "iu":
        raise UnsupportedError(f"is already quantised, on an unusual grid in {node}", _FIX)
    spacing = scale.item()
    limits = np.iinfo(zero_point.dtype)
    if rounding:
        unit = result.constant(spacing, np.float32)
        source = result.add("Mul", result.add("Round", result.add("Div", source, unit)), unit)
    bounds = ((n - zero_point.item()) * spacing for n in (limits.min, limits.max))
    ends = (result.constant(bound, np.float32) for bound in bounds)
    result.add("Clip", source, *ends, output=node.output)


def _add_float_form(node: Node, rounding: bool, result: Network) -> None:
    op, operands, last = _INTEGER_OPERATORS[node.op]
    inputs = []
    for at in operands or range(2, len(node.inputs), 3):
        name = node.inputs[at]
        if (stored := result.constants.get(name)) is not None:
            scale, zero_point = _grid(node, at + 1, result)
            by_rows = op == "Conv" or node.attrs.get("transB")
            shape = (-1, *[1] * (stored.ndim - 1)) if by_rows else (-1,)
            weight = (stored.astype(np.float32) - zero_point.reshape(shape)) * scale.reshape(shape)
            name = result.constant(weight, np.float32)
        inputs.append(name)
    attrs = {k: v for k, v in node.attrs.items() if k not in ("channels_last", "opset")}
    if bias := "".join(node.inputs[_BIASES.get(node.op, len(node.inputs)) :][:1]):
        scale = _grid(node, 1, result)[0] * _grid(node, 4, result)[0] * attrs.get("alpha", 1)
        inputs.append(result.constant(result.constants[bias] * scale, np.float32))
    exact = result.fresh("exact") if any(node.inputs[last:]) else node.output
    result.nodes.append(
        replace(node, op=op, inputs=tuple(inputs), outputs=(exact,), attrs=attrs, domain="")
    )
    if exact != node.output:
        _add_grid(node, exact, result, at=last, rounding=rounding)

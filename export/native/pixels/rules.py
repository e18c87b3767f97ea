"""Each operator as steps of a pixel plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...graph.network import Network, Node
from ...graph.operators import RESHAPES
from ...graph.probe import Values, open_session_for
from ..draft import NoKernelError
from .draft import ZERO, PixelDraft, Planes
from .trees import read_trees

_MAX_POWER = 16


@dataclass(frozen=True)
class Lowering:
    """A graph on its way to a plan."""

    draft: PixelDraft
    opset: int
    values: Values
    """Every tensor for one blank pixel."""
    planes: dict[str, Planes]
    """Of the tensors so far that depend on the pixel."""

    def operand(self, node: Node, place: int = 0) -> Planes:
        name = node.inputs[place]
        return self.planes[name] if name in self.planes else self.draft.constant(self.values[name])

    def fixed(self, node: Node, place: int, default: Any = None) -> NDArray[Any]:
        """Return an input that must not depend on the pixel."""
        name = node.inputs[place] if place < len(node.inputs) else ""
        if name in self.planes:
            raise NoKernelError(node)
        return self.values[name] if name else np.asarray(default)


Rule = Callable[[Node, Lowering], Planes | list[Planes]]


def _same(node: Node, state: Lowering) -> Planes:
    if node.op == "Cast" and state.values[node.output].dtype != np.float32:
        raise NoKernelError(node)
    return state.operand(node)


def _moved(node: Node, state: Lowering) -> list[Planes]:
    """Run an operator that only moves values on the numbers of their planes."""
    data = range(len(node.inputs)) if node.op == "Concat" else (0, 2) if node.op == "Pad" else (0,)
    given = {
        f"input{k}": state.operand(node, k).astype(np.float32)
        if k in data
        else state.fixed(node, k)
        for k, name in enumerate(node.inputs)
        if name
    }
    inputs = tuple(name and f"input{k}" for k, name in enumerate(node.inputs))
    outputs = tuple(f"output{k}" for k in range(len(node.outputs)))
    alone = Network([Node(node.op, inputs, outputs, node.attrs)], given, [], [], state.opset)
    return [each.astype(np.int32) for each in open_session_for(alone, outputs).run(None, {})]


def _arithmetic(operation: str, node: Node, state: Lowering) -> Planes:
    operands = (state.operand(node, k) for k in range(len(node.inputs)))
    return reduce(partial(state.draft.apply, operation), operands)


def _function(formula: Callable[..., Planes]) -> Rule:
    """Make a rule of a formula, which takes `PixelDraft.apply` and the node's one input."""
    return lambda node, state: formula(state.draft.apply, state.operand(node))


def _sigmoid(apply: Callable[..., Planes], x: Planes, top: float = 1.0) -> Planes:
    """Return `top / (1 + exp(-top * x))`."""
    return apply("divide", top, apply("add", apply("exp", apply("multiply", x, -top)), 1.0))


def _leaky(node: Node, state: Lowering) -> Planes:
    apply, x = state.draft.apply, state.operand(node)
    slope = state.operand(node, 1) if node.op == "PRelu" else node.attrs.get("alpha", 0.01)
    return apply("add", apply("maximum", x), apply("multiply", apply("minimum", x), slope))


def _clip(node: Node, state: Lowering) -> Planes:
    low, high = (float(state.fixed(node, k, bound)) for k, bound in ((1, -np.inf), (2, np.inf)))
    return state.draft.apply(
        "minimum", state.draft.apply("maximum", state.operand(node), low), high
    )


def _power(node: Node, state: Lowering) -> Planes:
    exponent, *others = np.unique(state.fixed(node, 1)).tolist()
    if others or exponent not in range(1, _MAX_POWER + 1):
        raise NoKernelError(node)
    return state.draft.fold("multiply", state.operand(node)[..., None].repeat(int(exponent), -1))


def _batch_norm(node: Node, state: Lowering) -> Planes:
    draft, x = state.draft, state.operand(node)
    gain, shift, mean, variance = (
        state.fixed(node, k).reshape(-1, *[1] * (x.ndim - 2)) for k in range(1, 5)
    )
    gain = gain / np.sqrt(variance + node.attrs.get("epsilon", 1e-5))
    scaled = draft.apply("multiply", x, draft.constant(gain))
    return draft.apply("add", scaled, draft.constant(shift - mean * gain))


def _product(node: Node, state: Lowering) -> Planes:
    attrs, weights = node.attrs, state.fixed(node, 1)
    if weights.ndim != 2 or attrs.get("transA"):
        raise NoKernelError(node)
    weights = attrs.get("alpha", 1) * (weights if attrs.get("transB") else weights.T)
    if node.inputs[2:] and node.inputs[2] in state.planes and attrs.get("beta", 1) == 1:
        product = state.draft.matrix(state.operand(node), weights)
        return state.draft.apply("add", product, state.operand(node, 2))
    bias = attrs.get("beta", 1) * state.fixed(node, 2, 0.0)
    return state.draft.matrix(state.operand(node), weights, bias)


def _windows(node: Node, state: Lowering, kernel: tuple[int, ...], outside: int) -> Planes:
    """Return `[items, channels, *places, *kernel]`, with the plane `outside` as padding."""
    attrs, rank = node.attrs, len(kernel)
    if attrs.get("auto_pad", "NOTSET") not in ("NOTSET", "VALID") or any(node.outputs[1:]):
        raise NoKernelError(node)
    strides, dilations = (np.array(attrs.get(key, [1] * rank)) for key in ("strides", "dilations"))
    before, after = np.reshape(attrs.get("pads", [0] * 2 * rank), (2, rank))
    # With `ceil_mode` the last window may overhang by up to a stride.
    margins = [(0, 0), (0, 0), *zip(before, after + strides, strict=True)]
    padded = np.pad(state.operand(node), margins, constant_values=outside)
    extent = (np.array(kernel) - 1) * dilations + 1
    every = sliding_window_view(padded, tuple(extent), tuple(range(2, 2 + rank)))
    counts = state.values[node.output].shape[2:]
    places = (slice(0, count * step, step) for count, step in zip(counts, strides, strict=True))
    index: Any = ..., *places, *(slice(None, None, step) for step in dilations)
    return np.asarray(every[index])


def _convolution(node: Node, state: Lowering) -> Planes:
    weights, groups = state.fixed(node, 1), node.attrs.get("group", 1)
    bias = state.fixed(node, 2, np.zeros(len(weights)))
    windows = _windows(node, state, weights.shape[2:], ZERO)
    parts = []
    for seen, own, shift in zip(
        np.split(windows, groups, 1), np.split(weights, groups), np.split(bias, groups), strict=True
    ):
        seen = np.moveaxis(seen, 1, weights.ndim - 1)
        rows = seen.reshape(*seen.shape[: weights.ndim - 1], -1)
        parts.append(state.draft.matrix(rows, own.reshape(len(own), -1), shift))
    return np.moveaxis(np.concatenate(parts, -1), -1, 1)


def _pool(node: Node, state: Lowering) -> Planes:
    kernel, lowest = tuple(node.attrs["kernel_shape"]), int(state.draft.constant(-np.inf))
    windows = _windows(node, state, kernel, lowest).reshape(-1, math.prod(kernel))
    if node.op == "MaxPool":
        return state.draft.fold("maximum", windows)
    is_inside = windows != lowest
    if node.attrs.get("ceil_mode") and node.attrs.get("count_include_pad") and not is_inside.all():
        raise NoKernelError(node)
    counts = windows.shape[1] if node.attrs.get("count_include_pad") else is_inside.sum(1)
    total = state.draft.fold("add", np.where(is_inside, windows, ZERO))
    return state.draft.apply("divide", total, state.draft.constant(counts))


def _reduction(node: Node, state: Lowering) -> Planes:
    draft, x = state.draft, state.operand(node)
    listed = np.ravel(node.attrs.get("axes", state.fixed(node, 1, []))).astype(int).tolist()
    if not listed and node.attrs.get("noop_with_empty_axes"):
        raise NoKernelError(node)
    axes = listed or list(range(2 * node.op.startswith("Global"), x.ndim))
    x = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(state.values[node.output].size, -1)
    kind = node.op.removeprefix("Reduce")
    if kind in ("Max", "GlobalMaxPool", "Min"):
        return draft.fold("minimum" if kind == "Min" else "maximum", x)
    if kind in ("SumSquare", "L2"):
        x = draft.apply("multiply", x, x)
    elif kind == "L1":
        x = _absolute(draft.apply, x)
    total = draft.matrix(x, np.ones((1, x.shape[1])))
    if kind in ("Mean", "GlobalAveragePool"):
        return draft.apply("divide", total, float(x.shape[1]))
    return draft.apply("sqrt", total) if kind == "L2" else total


def _absolute(apply: Callable[..., Planes], x: Planes) -> Planes:
    return apply("maximum", x, apply("subtract", 0.0, x))


def _softmax(node: Node, state: Lowering) -> Planes:
    draft, axis = state.draft, node.attrs.get("axis", -1)
    x = np.moveaxis(state.operand(node), axis, -1)
    x = draft.apply("subtract", x, draft.fold("maximum", x)[..., None])
    powers = draft.apply("exp", x)
    total = draft.matrix(powers, np.ones((1, x.shape[-1])))
    if node.op == "Softmax":
        return np.moveaxis(draft.apply("divide", powers, total), -1, axis)
    return np.moveaxis(draft.apply("subtract", x, draft.apply("log", total)), -1, axis)


def _trees(node: Node, state: Lowering) -> Planes:
    features, count = state.operand(node), node.attrs["n_targets"]
    if state.values[node.output].size != count:
        raise NoKernelError(node)
    base = state.draft.constant(np.broadcast_to(node.attrs.get("base_values", 0.0), count))
    return state.draft.trees(features.ravel(), *read_trees(node), base)


_ARITHMETIC = {
    "Add": "add",
    "Sum": "add",
    "Sub": "subtract",
    "Mul": "multiply",
    "Div": "divide",
    "Max": "maximum",
    "Min": "minimum",
    "Greater": "greater",
    "Equal": "equal",
}
_FORMULAS: dict[str, Callable[..., Planes]] = {
    "Abs": _absolute,
    "Exp": lambda apply, x: apply("exp", x),
    "Log": lambda apply, x: apply("log", x),
    "Neg": lambda apply, x: apply("subtract", 0.0, x),
    "Reciprocal": lambda apply, x: apply("divide", 1.0, x),
    "Relu": lambda apply, x: apply("maximum", x, 0.0),
    "Sigmoid": _sigmoid,
    "Sqrt": lambda apply, x: apply("sqrt", x),
    "Tanh": lambda apply, x: apply("subtract", _sigmoid(apply, x, 2.0), 1.0),
}
_MOVES = ("Concat", "Expand", "Gather", "Pad", "Slice", "Split", "Tile", "Transpose")
_REDUCTIONS = ("L1", "L2", "Max", "Mean", "Min", "Sum", "SumSquare")
RULES: dict[str, Rule] = {
    **dict.fromkeys([*RESHAPES, "Identity", "Cast"], _same),
    **dict.fromkeys(_MOVES, _moved),
    **{op: partial(_arithmetic, operation) for op, operation in _ARITHMETIC.items()},
    **{op: _function(formula) for op, formula in _FORMULAS.items()},
    **{f"Reduce{kind}": _reduction for kind in _REDUCTIONS},
    **dict.fromkeys(["GlobalAveragePool", "GlobalMaxPool"], _reduction),
    **dict.fromkeys(["LeakyRelu", "PRelu"], _leaky),
    **dict.fromkeys(["Gemm", "MatMul"], _product),
    **dict.fromkeys(["AveragePool", "MaxPool"], _pool),
    **dict.fromkeys(["Softmax", "LogSoftmax"], _softmax),
    "BatchNormalization": _batch_norm,
    "Clip": _clip,
    "Conv": _convolution,
    "Pow": _power,
    "TreeEnsembleRegressor": _trees,
}
"""Each gives the planes of the node's output, in its order but in any shape."""

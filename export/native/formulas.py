"""Element-wise operators. A chain of them becomes one formula, of a few kinds of step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from ...formats.model.native_plan import MAX_INPUTS, OPERATIONS, POOLED, Layer
from ..graph.network import Node
from .draft import Draft, NoKernelError, float_like

_LONGEST_INLINED = 24  # steps


@dataclass(frozen=True, eq=False)
class Term:
    operation: str
    operands: tuple[Any, ...]
    """Terms; or for `input` a tensor's index, and for `constant` one value, or one a channel."""

    def __call__(self, operation: str, *others: Any) -> Term:
        return Term(operation, (self, *map(_term, others)))

    def __add__(self, other: Any) -> Term:
        return self("add", other)

    def __sub__(self, other: Any) -> Term:
        return self("subtract", other)

    def __mul__(self, other: Any) -> Term:
        return self("multiply", other)

    def __truediv__(self, other: Any) -> Term:
        return self("divide", other)


def _term(value: Any) -> Term:
    return value if isinstance(value, Term) else Term("constant", (np.float32(value),))


def _tanh(x: Term) -> Term:
    return (x * 2)("sigmoid") * 2 - 1


def _softplus(x: Term) -> Term:
    return x("max", 0) + (x("min", x * -1)("exp") + 1)("log")


def _elu(x: Term, alpha: float = 1.0) -> Term:
    return x("max", 0) + (x("min", 0)("exp") - 1) * alpha


def _leaky(x: Term, alpha: Any = 0.01) -> Term:
    return x("max", 0) + x("min", 0) * _term(alpha)


def _hard_sigmoid(x: Term, alpha: float = 0.2, beta: float = 0.5) -> Term:
    return (x * alpha + beta)("max", 0)("min", 1)


def _clip(x: Term, low: Term | None = None, high: Term | None = None) -> Term:
    x = x("max", low) if low else x
    return x("min", high) if high else x


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return x * (_tanh((x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)) + 1) * 0.5
    return x * ((x / math.sqrt(2))("erf") + 1) * 0.5


def _power(x: Term, exponent: Term) -> Term:
    value = exponent.operands[0] if exponent.operation == "constant" else 0
    if np.size(value) != 1 or value not in (1, 2, 3, 4):
        raise NoKernelError("a power other than 1, 2, 3 or 4")
    return _folded("multiply", *[x] * int(np.ravel(value)[0]))


def _folded(operation: str, *terms: Term) -> Term:
    return reduce(lambda a, b: a(operation, b), terms)


FORMULAS: dict[str, Callable[..., Term]] = {
    **{op: partial(_folded, op.lower()) for op in ("Add", "Max", "Min")},
    **{
        op: partial(Term.__call__, operation=op.lower())
        for op in ("Sigmoid", "Exp", "Erf", "Sqrt", "Log")
    },
    "Sum": partial(_folded, "add"),
    "Sub": partial(_folded, "subtract"),
    "Mul": partial(_folded, "multiply"),
    "Div": partial(_folded, "divide"),
    "Mean": lambda *terms: _folded("add", *terms) / len(terms),
    "Pow": _power,
    "Neg": lambda x: x * -1,
    "Abs": lambda x: x("max", x * -1),
    "Reciprocal": lambda x: _term(1) / x,
    "Relu": lambda x: x("max", 0),
    "Clip": _clip,
    "LeakyRelu": _leaky,
    "PRelu": _leaky,
    "Elu": _elu,
    "Celu": lambda x, alpha=1.0: _elu(x / alpha) * alpha,
    "Selu": lambda x, alpha=1.67326319, gamma=1.05070102: _elu(x, alpha) * gamma,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "Tanh": _tanh,
    "Gelu": _gelu,
    "Softplus": _softplus,
    "Softsign": lambda x: x / (x("max", x * -1) + 1),
    "Mish": lambda x: x * _tanh(_softplus(x)),
}


def elementwise(node: Node, draft: Draft) -> int:
    operands = [_operand(node, name, draft) if name else None for name in node.inputs]
    # A sliding window centres on its own mean, which export/streaming/gates.py rewrites for.
    strides = [
        draft.tensors[draft.held[name][0]].stride for name in node.inputs if name in draft.held
    ]
    if node.op == "Sub" and POOLED in strides and any(strides):
        raise NoKernelError(node)
    return _add(node, FORMULAS[node.op](*operands, **node.attrs), draft)


def batch_norm(node: Node, draft: Draft) -> int:
    gain, shift, mean, variance = (draft.constant(node, place) for place in range(1, 5))
    gain = gain / np.sqrt(variance + node.attrs.get("epsilon", 1e-5))
    return _add(node, _operand(node, node.inputs[0], draft) * gain + (shift - mean * gain), draft)


def _operand(node: Node, name: str, draft: Draft) -> Term:
    if (value := draft.network.constants.get(name)) is not None:
        if value.size > 1 and (value.ndim < 3 or value.shape[-3] != value.size):
            raise NoKernelError(node)
        return _term(value.ravel())
    index = draft.whole(name)
    layer = draft.layers.get(index)
    tensor = draft.tensors[index]
    # Repeating a narrow or pooled formula at every channel or pixel would cost more than it saves.
    inlined = layer and layer.kind == "formula" and tensor.is_float and tensor.channels > 1
    if (
        not (layer and inlined)
        or max(len(layer.inputs) * 8, len(layer.arrays["steps"])) > _LONGEST_INLINED
    ):
        return Term("input", (index,))
    if tensor.stride == POOLED or all(draft.tensors[i].stride == POOLED for i in layer.inputs):
        return Term("input", (index,))
    terms: list[Term] = []
    for code, a, b in layer.arrays["steps"]:
        if OPERATIONS[code] == "input":
            terms.append(Term("input", (layer.inputs[a],)))
        elif OPERATIONS[code] == "constant":
            terms.append(_term(layer.arrays["constants"][a]))
        else:
            terms.append(terms[a](OPERATIONS[code], terms[b]))
    return terms[-1]


def _add(node: Node, result: Term, draft: Draft) -> int:
    inputs: dict[int, int] = {}
    constants: list[Any] = []
    steps: dict[tuple[int, int, int], int] = {}
    places: dict[Term, int] = {}

    def place(term: Term) -> int:
        if term not in places:
            if term.operation == "input":
                operands = [inputs.setdefault(term.operands[0], len(inputs))]
            elif term.operation == "constant":
                operands = [len(constants)]
                constants.append(term.operands[0])
            else:
                operands = [place(each) for each in term.operands]
            step = OPERATIONS.index(term.operation), operands[0], operands[-1]
            places[term] = steps.setdefault(step, len(steps))
        return places[term]

    place(result)
    sources = [draft.tensors[index] for index in inputs]
    sizes = {(each.stride, each.extra) for each in sources if each.stride != POOLED}
    if not sources or len(inputs) > MAX_INPUTS or len(sizes) > 1:
        raise NoKernelError(node)
    finest = max(sources, key=lambda each: each.stride)
    if any(finest.extra) and any(each.stride == POOLED for each in sources):
        raise NoKernelError(node)
    channels = max(*(each.channels for each in sources), *map(np.size, constants), 1)
    rows = np.array([np.broadcast_to(each, channels) for each in constants], np.float32)
    arrays = {"steps": np.array(list(steps), np.int32), "constants": rows}
    output = float_like(finest, channels=channels)
    return draft.add(Layer("formula", tuple(inputs), output, arrays=arrays))

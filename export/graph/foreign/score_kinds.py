"""Tells from the arithmetic after a network's last layer what kind of score it gives."""

import math
from functools import cache

import numpy as np

from ..network import Network, Node
from ..operators import ELEMENTWISE, RESHAPES

Range = tuple[float, float]
_ANY: Range = -math.inf, math.inf
_KEEPING = {*RESHAPES, "Transpose", "Identity", "Cast", "Slice", "Gather", "Split", "Expand"}
_AVERAGING = ("Resize", "AveragePool", "MaxPool", "ReduceMean", "ReduceMax")
_PROBABILITIES = ("Sigmoid", "Softmax", "HardSigmoid")
_DISTANCES = ("Sqrt", "Acos", "ReduceL1", "ReduceL2", "ReduceSumSquare", "CDist")


def full_scale(network: Network) -> float | None:
    """Return the value that means certainty, if the output is a multiple of a probability."""
    producers = network.producers()

    @cache
    def range_of(name: str) -> Range:
        if name in network.constants:
            return float(network.constants[name].min()), float(network.constants[name].max())
        node = producers.get(name)
        if node is None:
            return _ANY
        if node.op in _PROBABILITIES or _softmax_behind(name, producers):
            return 0, 1
        if node.op in (*_KEEPING, *_AVERAGING):
            return range_of(node.inputs[0])
        if node.op == "Clip":
            limits = [range_of(each)[0] for each in node.inputs[1:] if each]
            is_share = len(limits) == 2 and 0 <= limits[0] < 0.01 and 0.99 < limits[1] <= 1
            return (0, 1) if is_share else range_of(node.inputs[0])
        if node.op == "Tanh":
            return -1, 1
        if node.op in ("Add", "Sub", "Mul", "Div", "Concat", "Max", "Min", "Mean"):
            return _combined(node.op, [range_of(each) for each in node.inputs])
        return _ANY

    low, high = range_of(network.outputs[0].name)
    return high if math.isfinite(high) and abs(low) < 1e-6 * high else None


def _softmax_behind(name: str, producers: dict[str, Node]) -> str | None:
    """Name the one Softmax of which a tensor picks or adds up some classes, if it does."""
    sources, needed = set[str](), [name]
    while needed and len(sources) < 2:
        node = producers.get(needed.pop())
        if node and node.op in (*_KEEPING, "ReduceSum", "Add"):
            needed += node.inputs if node.op == "Add" else node.inputs[:1]
        elif node and node.op == "Softmax":
            sources.add(node.output)
        else:
            return None
    return sources.pop() if len(sources) == 1 else None


def _combined(op: str, ranges: list[Range]) -> Range:
    if _ANY in ranges or (op == "Div" and ranges[1][0] <= 0 <= ranges[1][1]):
        return _ANY
    operation = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}.get(op)
    ends = operation.outer(*ranges) if operation else np.array(ranges)
    return float(ends.min()), float(ends.max())


def rises_with_distance(network: Network) -> bool:
    """Tell whether the output rises with a length, an angle or squares, or is 1 less a score."""
    producers = network.producers()

    def constant(name: str) -> np.ndarray:
        return network.constants.get(name, np.array(np.nan))

    @cache
    def rises(name: str, sign: int) -> bool:
        if (node := producers.get(name)) is None:
            return False
        if node.op in _DISTANCES or _sums_magnitudes(node, producers):
            return sign > 0
        if node.op == "Sub":
            is_complement = sign > 0 and bool(np.all(constant(node.inputs[0]) == 1))
            return is_complement or rises(node.inputs[0], sign) or rises(node.inputs[1], -sign)
        if node.op in ("Add", "Concat"):
            return any(rises(each, sign) for each in node.inputs)
        if node.op in ("Mul", "Div"):
            scaled, factor = node.inputs[:: -1 if node.inputs[0] in network.constants else 1]
            is_reciprocal = node.op == "Div" and factor == node.inputs[0]
            signs = np.unique(np.sign(constant(factor))).tolist()
            is_clear = signs in ([1], [-1]) and not is_reciprocal
            return is_clear and rises(scaled, sign * int(signs[0]))
        if node.op in (*_KEEPING, "Resize", "Clip", "Neg"):
            return rises(node.inputs[0], -sign if node.op == "Neg" else sign)
        return False

    return rises(network.outputs[0].name, 1)


def _sums_magnitudes(node: Node, producers: dict[str, Node]) -> bool:
    terms = producers.get(node.inputs[0]) if node.op in ("ReduceSum", "ReduceMean") else None
    if terms is None:
        return False
    return terms.op in ("Abs", "Pow") or (terms.op == "Mul" and len(set(terms.inputs)) == 1)


def reworked_decision(network: Network) -> Node | None:
    """Return the ArgMax or ArgMin whose classes the output is computed from, if there is one."""
    needed = {network.outputs[0].name}
    for node in reversed(network.nodes):
        if node.output not in needed:
            continue
        if node.op in ("ArgMax", "ArgMin"):
            return node
        if node.op in ELEMENTWISE or node.op in (*_KEEPING, *_AVERAGING):
            needed.update(node.inputs if node.op in ELEMENTWISE else node.inputs[:1])
    return None

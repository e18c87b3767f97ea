"""What the graph passes know about ONNX operators."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from .network import Network, Node

ELEMENTWISE = frozenset(
    """Abs Add Cast Celu Clip DequantizeLinear Div Elu Erf Exp Gelu Greater HardSigmoid HardSwish
    Identity LeakyRelu Log Max Mean Min Mish Mul Neg Pow PRelu QuantizeLinear Reciprocal Relu Selu
    Sigmoid Softplus Softsign Sqrt Sub Sum Tanh And Ceil Cos Equal Floor GreaterOrEqual Less
    LessOrEqual Not Or Round Sign Sin ThresholdedRelu Where""".split()  # noqa: SIM905
)
RESHAPES = frozenset({"Flatten", "Reshape", "Squeeze", "Unsqueeze"})
_JUMPS = frozenset(
    """Ceil Equal Floor Greater GreaterOrEqual Less LessOrEqual Round Sign
    TreeEnsembleRegressor""".split()  # noqa: SIM905
)
LAYERS = frozenset({"Conv", "ConvTranspose", "Gemm", "MatMul"})
NORMS = ("InstanceNormalization", "GroupNormalization")
GLOBAL_POOLS = {"ReduceMean": "GlobalAveragePool", "ReduceMax": "GlobalMaxPool"}
END = 2**31 - 1  # as the stop of a Slice
REPEAT = {
    "mode": "nearest",
    "coordinate_transformation_mode": "asymmetric",
    "nearest_mode": "floor",
}
"""The attributes of a Resize that repeats each pixel."""
SPREADS = ("Expand", "Resize", "Tile")  # the ways to make an image of a pooled vector
_REPEATING = {
    ("asymmetric", "floor"),
    ("tf_half_pixel_for_nn", "floor"),
    ("half_pixel", "round"),
    ("pytorch_half_pixel", "round"),
}


def reduce_axes(node: Node, network: Network) -> set[int]:
    """Return the axes that a Reduce node on a 4-D tensor removes, in either opset's spelling."""
    axes = node.attrs.get("axes")
    if axes is None and len(node.inputs) > 1:
        axes = network.constants.get(node.inputs[1])
    return {int(axis) % 4 for axis in (range(4) if axes is None else axes)}


def resize_kind(node: Node) -> tuple[str, str, bool]:
    """Return a Resize's mode, its grid, and whether a whole factor only repeats each pixel."""
    mode = node.attrs.get("mode", "nearest")
    grid = node.attrs.get("coordinate_transformation_mode", "half_pixel")
    rounds = node.attrs.get("nearest_mode", "round").split("_")[0]
    return mode, grid, mode == "nearest" and (grid, rounds) in _REPEATING


def add_reduction(network: Network, op: str, source: str, axes: list[int]) -> str:
    """Add a Reduce node that keeps its axes, in the spelling of the network's opset."""
    if op == "ReduceSum" or network.opset >= 18:
        return network.add(op, source, network.constant(axes, np.int64))
    return network.add(op, source, axes=axes)


def live_tensors(network: Network) -> set[str]:
    """Return the tensors that depend on the input's values, and not only on its size."""
    live = {network.inputs[0].name}
    for node in network.nodes:
        if node.op not in ("Shape", "Size") and live.intersection(node.reads):
            live.update(filter(None, node.outputs))
    return live


def conv_parameters(node: Node, network: Network) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the weight and bias of a Conv or ConvTranspose; zeros where it has no bias."""
    weight = network.constants[node.inputs[1]]
    if len(node.inputs) > 2 and node.inputs[2]:
        return weight, network.constants[node.inputs[2]]
    channels = len(weight) if node.op == "Conv" else weight.shape[1] * node.attrs.get("group", 1)
    return weight, np.zeros(channels, weight.dtype)


def has_float_weights(node: Node, network: Network) -> bool:
    """Return whether this is a 2-D convolution whose parameters are plain constants."""
    return (
        node.op in ("Conv", "ConvTranspose")
        and all(name in network.constants for name in node.inputs[1:] if name)
        and network.constants[node.inputs[1]].ndim == 4
    )


def looped_nodes(network: Network) -> list[NodeProto]:
    """List the nodes inside its Scans, where a network that runs pixel by pixel has its layers."""
    return [each for node in network.nodes if node.op == "Scan" for each in node.attrs["body"].node]


def compares_activations(network: Network) -> bool:
    """Tell whether it compares activations, as unpooling does, so that rounding can tip it."""
    live = live_tensors(network)
    inner = (each.op_type for each in looped_nodes(network))
    return not _JUMPS.isdisjoint([*inner, *(n.op for n in network.nodes if n.output in live)])


def pooled_tensors(network: Network) -> set[str]:
    """Return the tensors with one value per channel: global pools, and what they alone make."""
    pooled: set[str] = set()
    fixed = {"", *network.constants}
    for node in network.nodes:
        live = [name for name in node.inputs if name not in fixed]
        if not live:
            fixed.update(node.outputs)
        elif node.op in GLOBAL_POOLS.values() or (
            pooled.issuperset(live) and node.op not in SPREADS
        ):
            pooled.update(node.outputs)
    return pooled


def multiply_adds(network: Network, shapes: dict[str, tuple[int, ...]]) -> int:
    """Count the multiply-adds of all convolutions, computed directly, at the size of `shapes`."""
    total = 0
    for node in network.nodes:
        if has_float_weights(node, network):
            positions = shapes[node.output if node.op == "Conv" else node.inputs[0]][2:]
            total += network.constants[node.inputs[1]].size * int(np.prod(positions))
    return total

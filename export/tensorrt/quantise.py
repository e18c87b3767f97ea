"""The INT8 network for TensorRT: symmetric int8, per-channel weights, float bias.

Every QuantizeLinear is followed at once by its DequantizeLinear, and TensorRT folds the pairs into
the layers on either side. A pair comes after a convolution's ReLU or residual sum, never before,
and tensors joined by pooling or concatenation share a scale, so they stay INT8 throughout.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...formats.model.folder import Graph
from ..graph.network import Network, Node
from ..int8.calibration import Calibration, quantisable_layers
from ..int8.quantise import integer_groups

LIMIT = 127
# What TensorRT runs inside the convolution before it, as long as no Q/DQ stands between.
_EPILOGUES = {"Add", "Clip", "Gelu", "LeakyRelu", "PRelu", "Relu", "Sigmoid", "Tanh"}


def tensor_core_layers(network: Network) -> list[Node]:
    """List the layers to quantise. One with a single output, an attention score, gains nothing."""
    layers = quantisable_layers(network)
    return [layer for layer in layers if len(network.constants[layer.inputs[1]]) > 1]


def quantise_symmetric(calibration: Calibration, float_layers: Collection[str] = ()) -> Network:
    """Quantise all but `float_layers`. The result takes `normalised / band_scale` in float."""
    network = calibration.network
    layers = [layer for layer in tensor_core_layers(network) if layer.name not in float_layers]
    result = network.blank()
    zero_point = result.constant(0, np.int8, "zero")
    scales: dict[str, str] = {}
    for group in _groups(network, layers):
        scale = symmetric_scale(calibration, group)
        scales |= dict.fromkeys(group, result.constant(scale, "f4", "scale"))
    rounded: dict[str, str] = {}

    def add_pair(name: str) -> None:
        if name in scales:
            integers = result.add("QuantizeLinear", name, scales[name], zero_point)
            rounded[name] = result.add("DequantizeLinear", integers, scales[name], zero_point)

    add_pair(network.inputs[0].name)
    quantised = {layer.output for layer in layers}
    for node in network.nodes:
        inputs = tuple(rounded.get(name, name) for name in node.inputs)
        if node.output in quantised:
            inputs = (inputs[0], *_parameters(node, calibration, result))
        result.nodes.append(replace(node, inputs=inputs))
        for name in node.outputs:
            add_pair(name)
    return result.pruned()


def symmetric_scale(calibration: Calibration, tensors: Collection[str]) -> float:
    """Return the one scale that holds all of these."""
    peak = np.abs([calibration.ranges[name] for name in tensors]).max()
    return float(max(peak, 1e-12) / LIMIT)


def _groups(network: Network, layers: list[Node]) -> list[list[str]]:
    users = network.consumers()
    needed = {layer.inputs[0] for layer in layers}

    def splits_a_fusion(name: str) -> bool:
        return name not in needed and len(users[name]) == 1 and users[name][0].op in _EPILOGUES

    groups = sorted(sorted(group) for group in integer_groups(network, layers))
    return [group for group in groups if not all(map(splits_a_fusion, group))]


def _parameters(layer: Node, calibration: Calibration, result: Network) -> tuple[str, str]:
    integers, scale, bias = calibration.weights(layer, LIMIT)
    grid = result.constant(scale, hint="scale"), result.constant(np.zeros(len(scale), "i1"))
    # Float weights that lie on the grid, with their own Q/DQ: the form all of TensorRT 10 takes.
    weight = result.constant(integers * scale[:, None, None, None], np.float32, "weight")
    weight = result.add("QuantizeLinear", weight, *grid, axis=0)
    return result.add("DequantizeLinear", weight, *grid, axis=0), result.constant(bias, hint="bias")


def input_scale(network: Network) -> float | None:
    """Return the scale of the input's Q/DQ pair, if it has one."""
    users = network.consumers()[network.inputs[0].name]
    quantised = [node.op for node in users] == ["QuantizeLinear"]
    return float(network.constants[users[0].inputs[1]]) if quantised else None


def with_input(graph: Graph, calibration: Calibration, scale: float | None) -> Graph:
    """Return `graph` with the type and scale of its input, which is int8 if it has a `scale`."""
    per_band = tuple(map(float, calibration.band_scale * np.float32(scale or 1)))
    return replace(graph, input_dtype="int8" if scale else "float32", input_scale=per_band)


def with_int8_input(graph: Network, scale: float | None) -> Network:
    """Have a flight graph take int8 lines, a quarter of the bytes to copy, if it has a `scale`.

    TensorRT wants an int8 input dequantised at once, and cancels this against the next Q.
    """
    if not scale:
        return graph
    result = graph.blank()
    source = graph.inputs[0]
    grid = result.constant(scale, np.float32, "scale"), result.constant(0, np.int8, "zero")
    dequantised = result.add("DequantizeLinear", source.name, *grid)
    result.nodes += graph.renamed({source.name: dequantised}).nodes
    result.inputs[0] = replace(source, dtype="int8")
    return result

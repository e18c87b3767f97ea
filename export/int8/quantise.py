"""The INT8 graph for CPUs: explicit QDQ, uint8 activations, per-channel weights, int32 bias.

Operators that only move values (pooling, concatenation, shuffles) work on the integers, so nothing
returns to float between two INT8 layers.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...calib.int8.ranges import affine_uint8
from ...formats.model.encoding import Encoding
from ...formats.model.folder import Graph
from ...formats.normalisation import Floats
from ..graph.network import Network, Node
from .calibration import Calibration, quantisable_layers

# On x86 without VNNI, ONNX Runtime and OpenVINO add pairs of uint8 x int8 products in 16 bits with
# saturation. 2 * 255 * 64 just fits, so the graph means the same on every CPU.
WEIGHT_LIMIT = 64


@dataclass(frozen=True, eq=False)
class Quantised:
    network: Network
    input_scale: Floats
    """Per band: the network takes `normalised / input_scale + input_zero_point`."""
    input_zero_point: int

    def with_input(self, graph: Graph) -> Graph:
        """Return `graph` with the type, scale and zero point of this network's input."""
        return replace(
            graph,
            input_dtype=self.network.inputs[0].dtype,
            input_scale=tuple(map(float, self.input_scale)),
            input_zero_point=self.input_zero_point,
        )

    def encode(self, normalised: Floats) -> NDArray[Any]:
        """Return the network's input for a normalised NCHW batch."""
        dtype = np.dtype(self.network.inputs[0].dtype)
        offset = np.full(1, self.input_zero_point, np.float32)
        encoding = Encoding(dtype, (-np.inf, np.inf), np.reciprocal(self.input_scale), offset)
        return np.moveaxis(encoding.apply(np.moveaxis(normalised, 1, -1)), -1, 1)


def quantise(calibration: Calibration, float_layers: Collection[str] = ()) -> Quantised:
    """Quantise every layer but those named."""
    network = calibration.network
    layers = [node for node in quantisable_layers(network) if node.name not in float_layers]
    result = network.blank()
    scales: dict[str, tuple[np.float32, int]] = {}
    for group in integer_groups(network, layers):
        lows, highs = zip(*(calibration.ranges[name] for name in group), strict=True)
        scales |= dict.fromkeys(group, affine_uint8(min(lows), max(highs)))
    grids = {
        name: (result.constant(scale, hint="scale"), result.constant(zero_point, np.uint8, "zero"))
        for name, (scale, zero_point) in sorted(scales.items())
    }
    source = network.inputs[0]
    stored = {source.name: source.name} if source.name in scales else {}

    def dequantised(name: str) -> str:
        return (
            result.add("DequantizeLinear", stored[name], *grids[name]) if name in stored else name
        )

    quantised = {layer.output for layer in layers}
    for node in network.nodes:
        if moved_inputs(node) and node.output in scales:
            inputs = tuple(stored.get(name, name) for name in node.inputs)
            result.nodes.append(replace(node, inputs=inputs))
            stored |= {name: name for name in node.outputs}
            continue
        inputs = tuple(map(dequantised, node.inputs))
        if node.output in quantised:
            inputs = (inputs[0], *_parameters(node, calibration, scales[node.inputs[0]][0], result))
        result.nodes.append(replace(node, inputs=inputs))
        for name in filter(scales.__contains__, node.outputs):
            stored[name] = result.add("QuantizeLinear", name, *grids[name])
    result.outputs = [replace(port, name=dequantised(port.name)) for port in network.outputs]
    if source.name not in scales:
        return Quantised(result.pruned(), calibration.band_scale, 0)
    result.inputs = [replace(source, dtype="uint8")]
    scale, zero_point = scales[source.name]
    return Quantised(result.pruned(), calibration.band_scale * scale, zero_point)


def _parameters(
    layer: Node, calibration: Calibration, input_scale: np.float32, result: Network
) -> tuple[str, str]:
    weight, scale, bias = calibration.weights(layer, WEIGHT_LIMIT)
    # A nearly dead channel has a tiny scale, in which its bias would overflow: coarsen it.
    needed = np.maximum(scale, np.abs(bias) / input_scale / np.float32(2**30))
    weight = np.rint(weight * (scale / needed)[:, None, None, None]).astype(np.int8)
    bias_scale = needed * input_scale
    pairs = (weight, needed), (np.rint(bias / bias_scale).astype(np.int32), bias_scale)
    weights, biases = (
        result.add(
            "DequantizeLinear",
            result.constant(values, hint="integers"),
            result.constant(scales, np.float32, "scale"),
            result.constant(np.zeros(len(scales), values.dtype), hint="zero"),
            axis=0,
        )
        for values, scales in pairs
    )
    return weights, biases


def moved_inputs(node: Node) -> tuple[str, ...]:
    """Return the inputs of an operator that picks or rearranges values without changing them."""
    if node.op == "Concat":
        return node.inputs
    nearest = node.op == "Resize" and node.attrs.get("mode", "nearest") == "nearest"
    copies = nearest or (node.op == "Pad" and node.attrs.get("mode", "constant") != "constant")
    return node.inputs[:1] if copies or node.op in ("MaxPool", "DepthToSpace", "Split") else ()


def integer_groups(network: Network, layers: list[Node]) -> list[set[str]]:
    """Return the tensors to hold as integers, in groups that must share one scale."""
    users = network.consumers()
    wanted = {layer.inputs[0] for layer in layers}
    feeding = set(wanted)
    for node in reversed(network.nodes):
        if feeding.intersection(node.outputs):
            feeding.update(node.inputs)
    in_float = {n.output for n in quantisable_layers(network)} - {n.output for n in layers}
    for layer in layers:
        name = layer.output
        if [node.op for node in users[name]] in (["Relu"], ["Clip"]):
            name = users[name][0].output
        if name in feeding and not all(node.output in in_float for node in users[name]):
            wanted.add(name)
    groups = {name: {name} for name in wanted}
    for node in reversed(network.nodes):
        moved = moved_inputs(node)
        results = node.outputs if node.op == "Split" else [node.output]
        if moved and any(name in groups for name in results):
            merged = set().union(*(groups.get(name, {name}) for name in (*results, *moved)))
            groups |= dict.fromkeys(merged, merged)
    return list({id(group): group for group in groups.values()}.values())

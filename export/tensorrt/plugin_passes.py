"""Replaces attention and RoIAlign subgraphs with plugin nodes. docs/kernels.md gives the patterns.

Attention is looked for as `simplify` spells it. Whatever differs from a pattern is left as it is.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from ...cpp_ext.gpu.kernels import PLUGIN_FEATURES
from ..graph.network import Network, Node
from ..graph.operators import reduce_axes
from ..graph.patterns import Matcher, MismatchError, expect

PLUGIN_DOMAIN = "swath"
_MAX_LEVELS, _MAX_FUSED_CHANNELS, _LARGEST_CELL = 8, 4096, 1024
_MEAN, _MAX, _DEVIATION = 1, 2, 4

PluginCall = tuple[str, Sequence[str | NDArray[Any]], dict[str, int | float]]
"""A plugin, its inputs (tensors, or values for FP32 constants) and its settings."""


def feature_inputs(node: Node) -> range:
    return range(len(node.inputs))[PLUGIN_FEATURES[node.op]]


def plugin_node(
    op: str, inputs: Iterable[str], outputs: tuple[str, ...], settings: Mapping[str, Any], name: str
) -> Node:
    attrs = {**settings, "plugin_version": "1", "plugin_namespace": ""}
    return Node(op, tuple(inputs), outputs, attrs, name, PLUGIN_DOMAIN)


def use_plugins(network: Network) -> Network:
    result = network.blank()
    match = Matcher(network)
    attention = _channel_gate, _spatial_gate, _cell_pool, _level_fusion
    for node in network.nodes:
        for find in (*attention, _pyramid_align, _single_align):
            with suppress(MismatchError):
                plugin, given, settings = find(node, match, result)
                inputs = (n if isinstance(n, str) else result.constant(n, "f4") for n in given)
                node = plugin_node(plugin, inputs, node.outputs, settings, name=node.name)
                break
        result.nodes.append(node)
    return on_integers(result.pruned())


def on_integers(network: Network) -> Network:
    """Merge into each plugin the DequantizeLinear before it and the QuantizeLinear after it.

    TensorRT cannot fold those into a plugin, and would write the whole tensor out in FP32.
    """
    result = network.blank()
    match = Matcher(network)
    users = network.consumers()
    outputs = {port.name for port in network.outputs}
    absorbed = set()
    for node in network.nodes:
        if node.domain == PLUGIN_DOMAIN:
            with suppress(MismatchError):
                node = _reading_integers(node, match, result)
            with suppress(MismatchError):
                expect(node.op != "SwathCellPool" and node.output not in outputs)
                expect([user.op for user in users[node.output]] == ["QuantizeLinear"])
                (quantise,) = users[node.output]
                attrs = node.attrs | {"output_scale": _symmetric_scale(quantise, match)}
                node = replace(node, outputs=quantise.outputs, attrs=attrs)
                absorbed.add(quantise.output)
        elif node.output in absorbed:
            continue
        result.nodes.append(node)
    return result.pruned()


def _reading_integers(node: Node, match: Matcher, result: Network) -> Node:
    inputs = list(node.inputs)
    scales = []
    for index in feature_inputs(node):
        dequantise = match.node(inputs[index], "DequantizeLinear")
        inputs[index] = dequantise.inputs[0]
        scales.append(_symmetric_scale(dequantise, match))
    if node.op == "SwathLevelFusion":
        inputs[1] = result.constant([match.constant(inputs[1]), scales], np.float32)
        return replace(node, inputs=tuple(inputs))
    expect(len(set(scales)) == 1)
    return replace(node, inputs=tuple(inputs), attrs=node.attrs | {"input_scale": scales[0]})


def _symmetric_scale(node: Node, match: Matcher) -> float:
    """Return the scale of a symmetric int8 QuantizeLinear or DequantizeLinear."""
    expect(len(node.inputs) == 3 and match.constant(node.inputs[2]).dtype == np.int8)
    expect(match.scalar(node.inputs[2]) == 0)
    return match.scalar(node.inputs[1])


def _cell_pool(node: Node, match: Matcher, result: Network) -> PluginCall:
    """Match the first step of a sliding gate, where it reads int8: TensorRT pools only floats.

    On FP16 and FP32 the plugin would move the same bytes as the layer that it replaced.
    """
    expect(node.op in ("AveragePool", "MaxPool") and len(node.outputs) == 1)
    cell = list(node.attrs["kernel_shape"])
    expect(len(cell) == 2 and node.attrs.get("strides") == cell and 1 < max(cell) <= _LARGEST_CELL)
    expect(not any(node.attrs.get("pads", ())) and not node.attrs.get("ceil_mode"))
    expect(set(node.attrs.get("dilations", ())) <= {1})
    _symmetric_scale(match.node(node.inputs[0], "DequantizeLinear"), match)
    expect(_slides(node.output, node.op, match.network.consumers()))
    settings = {"cell_height": cell[0], "cell_width": cell[1], "maximum": int(node.op == "MaxPool")}
    return "SwathCellPool", node.inputs, {**settings}


def _slides(cells: str, pool: str, users: dict[str, list[Node]]) -> bool:
    """Return whether a tensor is masked, kept and then pooled again, a cell at a time."""
    return any(
        user.attrs.get("strides") == [1, 1]
        if user.op == pool
        else user.op in ("Concat", "Where") and _slides(user.output, pool, users)
        for user in users[cells]
    )


def _channel_gate(node: Node, match: Matcher, result: Network) -> PluginCall:
    x, sigmoid = match.factors(node, "Sigmoid")
    branches = [_branch(term, match) for term in match.terms(sigmoid.inputs[0])]
    weights = branches[0][1]
    expect(all(all(map(np.array_equal, weights, own)) for _, own in branches))
    expect(weights[0].shape == weights[3].shape[::-1])
    pools = dict(_pooling(pooled, x, match) for pooled, _ in branches)
    expect(len(pools) == len(branches))
    settings = {"pools": sum(pools), "correction": 0, "epsilon": pools.get(_DEVIATION, 0.0)}
    return "SwathChannelGate", [x, *weights], settings


def _branch(name: str, match: Matcher) -> tuple[str, list[NDArray[Any]]]:
    """Return the input and the weights of a two-layer perceptron."""
    hidden, w2, b2 = match.dense(name)
    activation = match.node(hidden, "Relu", "LeakyRelu", "PRelu")
    pooled, w1, b1 = match.dense(activation.inputs[0])
    slope = np.array(activation.attrs.get("alpha", 0.01) if activation.op == "LeakyRelu" else 0.0)
    if activation.op == "PRelu":
        slope = match.constant(activation.inputs[1])
        expect(slope.size == 1 or slope.shape[-3:] == (len(b1), 1, 1))
    return pooled, [w1, b1, np.resize(slope, len(b1)), w2, b2]


def _pooling(name: str, x: str, match: Matcher) -> tuple[int, float]:
    """Return which pooling of `x` a tensor is, and the epsilon under a deviation's root."""
    node = match.node(name, "GlobalAveragePool", "GlobalMaxPool", "Sqrt")
    if node.op != "Sqrt":
        expect(node.inputs[0] == x)
        return _MAX if node.op == "GlobalMaxPool" else _MEAN, 0.0
    variance, epsilon = node.inputs[0], 0.0
    if shifted := match.maybe(variance, "Add"):
        variance = shifted.inputs[0]
        epsilon = match.scalar(shifted.inputs[1])
    expect(match.variance(variance)[0] == x and 0 <= epsilon <= 1)
    return _DEVIATION, epsilon


def _spatial_gate(node: Node, match: Matcher, result: Network) -> PluginCall:
    x, sigmoid = match.factors(node, "Sigmoid")
    maps, weight, bias = match.conv(sigmoid.inputs[0])
    joined = match.node(maps, "Concat")
    pools = [match.node(name, "ReduceMean", "ReduceMax") for name in joined.inputs]
    expect(weight.shape[:2] == (1, 2) and joined.attrs["axis"] % 4 == 1)
    expect(sorted(pool.op for pool in pools) == ["ReduceMax", "ReduceMean"])
    expect(all(p.inputs[0] == x and reduce_axes(p, match.network) == {1} for p in pools))
    weight = weight if pools[0].op == "ReduceMean" else weight[:, ::-1]
    return "SwathSpatialGate", [x, weight, bias], {}


def _level_fusion(node: Node, match: Matcher, result: Network) -> PluginCall:
    expect(node.op in ("Add", "Sum"))
    shares = [match.factors(match.node(t, "Mul"), "Slice") for t in match.terms(node.output)]
    expect(len({share.inputs[0] for _, share in shares}) == 1)
    softmax = match.node(shares[0][1].inputs[0], "Softmax")
    joined = match.node(softmax.inputs[0], "Concat")
    expect(softmax.attrs.get("axis", -1) % 4 == joined.attrs["axis"] % 4 == 1)
    levels, weights, biases = zip(*map(match.dense, joined.inputs), strict=True)
    expect(len(shares) == len(levels) <= _MAX_LEVELS)
    expect({_channel(share, match): x for x, share in shares} == dict(enumerate(levels)))
    expect({w.shape for w in weights} == {(1, weights[0].size)})
    expect(weights[0].size <= _MAX_FUSED_CHANNELS)
    # The kernel enlarges as it reads, but one level must keep the size of the result.
    sources = [_before_enlarging(level, match) for level in levels]
    target = next((k for k, level in enumerate(levels) if sources[k] == level), 0)
    sources[target] = levels[target]
    weight, bias = np.concatenate(weights), np.concatenate(biases)
    return "SwathLevelFusion", [weight, bias, *sources], {"target": target}


def _channel(cut: Node, match: Matcher) -> int:
    """Return the one channel that a Slice takes."""
    expect(len(cut.inputs) >= 4)
    start, stop, axis, step = [*(int(match.scalar(name)) for name in cut.inputs[1:]), 1][:4]
    expect(axis % 4 == 1 and stop == start + 1 and step == 1)
    return start


def _before_enlarging(name: str, match: Matcher) -> str:
    resize = match.maybe(name, "Resize")
    if resize is None or len(resize.inputs) != 3:
        return name
    attrs = resize.attrs
    scales = match.network.constants.get(resize.inputs[2], np.zeros(0))
    grid = attrs.get("coordinate_transformation_mode"), attrs.get("nearest_mode")
    repeats = attrs.get("mode", "nearest") == "nearest" and grid == ("asymmetric", "floor")
    whole = len(scales) == 4 and np.all(scales[:2] == 1) and np.all(scales % 1 == 0)
    return resize.inputs[0] if repeats and whole else name


def _pyramid_align(node: Node, match: Matcher, result: Network) -> PluginCall:
    """Match the sum over k of RoiAlign(level k) * (box's level == k), whose shapes are fixed."""
    expect(node.op in ("Add", "Sum"))
    terms = [match.factors(match.node(t, "Mul"), "RoiAlign") for t in match.terms(node.output)]
    aligns = {}
    deciders = set()
    for mask, align in terms:
        while step := match.maybe(mask, "Cast", "Reshape", "Unsqueeze"):
            mask = step.inputs[0]
        decider, level = match.node(mask, "Equal").inputs
        aligns[match.scalar(level)] = align
        deciders.add(decider)
    expect(len(deciders) == 1 and sorted(aligns) == list(range(len(terms))))
    return _align([aligns[k] for k in sorted(aligns)], deciders.pop(), match, result)


def _single_align(node: Node, match: Matcher, result: Network) -> PluginCall:
    expect(node.op == "RoiAlign")
    return _align([node], result.add("Sub", node.inputs[2], node.inputs[2]), match, result)


def _align(aligns: list[Node], level: str, match: Matcher, result: Network) -> PluginCall:
    def shared(node: Node) -> object:
        return node.inputs[1:], node.attrs | {"spatial_scale": 0}

    first = aligns[0]
    expect(all(shared(each) == shared(first) for each in aligns) and len(aligns) <= _MAX_LEVELS)
    expect(first.attrs.get("mode", "avg") == "avg")
    usual = "half_pixel" if match.network.opset >= 16 else "output_half_pixel"
    settings = {name: first.attrs.get(name, 1) for name in ("output_height", "output_width")}
    settings["sampling_ratio"] = max(0, first.attrs.get("sampling_ratio", 0))
    settings["aligned"] = int(
        first.attrs.get("coordinate_transformation_mode", usual) == "half_pixel"
    )
    indices = (result.add("Cast", name, to=TensorProto.INT32) for name in (first.inputs[2], level))
    scales = np.array([each.attrs.get("spatial_scale", 1) for each in aligns])
    maps = (each.inputs[0] for each in aligns)
    return "SwathRoiAlign", [first.inputs[1], *indices, scales, *maps], settings

"""Exact algebraic rewrites of convolutions."""

import itertools
from dataclasses import replace

import numpy as np
import onnx
from numpy.typing import NDArray

from .network import Network, Node
from .operators import conv_parameters, has_float_weights


def fold_into_convolutions(network: Network) -> Network:
    """Move each zero Pad, and each batch norm, into the convolution beside it."""
    if not any(node.op in ("Pad", "BatchNormalization") for node in network.nodes):
        return network
    import onnx_ir as ir  # Not at the top: these take a second, and few graphs need them.
    from onnxscript.rewriter import rewrite
    from onnxscript.rewriter.rules import common

    # The rules leave shared weights alone and drop a layer's name, so each layer gets weights
    # of its own, by which it is known again afterwards.
    own = network.blank()
    names = {}
    for node in network.nodes:
        if has_float_weights(node, network):
            weights = [own.constant(network.constants[name]) for name in node.inputs[1:] if name]
            node, names[weights[0]] = replace(node, inputs=(node.inputs[0], *weights)), node.name
        own.nodes.append(node)
    model = ir.from_proto(onnx.shape_inference.infer_shapes(own.to_onnx()))
    norms = common.fuse_batchnorm_into_conv_rule, common.fuse_batchnorm_into_conv_transpose_rule
    for rules in ([common.fuse_pad_into_conv_rule], norms):
        model = rewrite(model, rules)
    result = replace(Network.from_onnx(ir.to_proto(model)), outputs=network.outputs)
    for index, node in enumerate(result.nodes):
        if has_float_weights(node, result):
            result.nodes[index] = replace(node, name=names[node.inputs[1]])
    return result


def split_transposed(network: Network) -> Network:
    """Write a transposed convolution as one convolution for each output phase, then a shuffle.

    Every backend has INT8 kernels with per-channel scales for those two, and they stream.
    """
    result = network.blank()
    for node in network.nodes:
        transposed = node.op == "ConvTranspose" and has_float_weights(node, network)
        if transposed and _scales_up(node, network):
            _add_phases(node, result)
        else:
            result.nodes.append(node)
    return result


def hoist_relus(network: Network) -> Network:
    """Put a ReLU ahead of the shuffle that it alone reads, where it fuses with the convolution."""
    result, users = network.blank(), network.consumers()
    hoisted = set()
    outputs = {port.name for port in network.outputs}
    for node in network.nodes:
        after = [] if node.output in outputs else users[node.output]
        if node.op == "DepthToSpace" and [each.op for each in after] == ["Relu"]:
            hoisted.add(after[0].output)
            rectified = result.add("Relu", node.inputs[0])
            result.nodes.append(replace(node, inputs=(rectified,), outputs=after[0].outputs))
        elif node.output not in hoisted:
            result.nodes.append(node)
    return result


def _scales_up(node: Node, network: Network) -> bool:
    """Return whether the output is the input's size times one stride, on both axes."""
    attrs = node.attrs
    kernel = np.array(network.constants[node.inputs[1]].shape[2:])
    if "output_shape" in attrs or attrs.get("auto_pad", "NOTSET") not in ("NOTSET", "VALID"):
        return False
    strides = attrs.get("strides", [1, 1])
    pads = np.array(attrs.get("pads", [0] * 4))
    reach = (kernel - 1) * attrs.get("dilations", 1) + 1 + np.array(attrs.get("output_padding", 0))
    return bool(strides[0] == strides[1] and np.all(reach - pads[:2] - pads[2:] == strides))


def _add_phases(node: Node, result: Network) -> None:
    weight, bias = conv_parameters(node, result)
    stride = node.attrs.get("strides", [1, 1])[0]
    groups = node.attrs.get("group", 1)
    pads, dilations = node.attrs.get("pads", [0] * 4), node.attrs.get("dilations", [1, 1])
    # Per axis: output `stride * i + phase` takes `tap` times input `i + offset`.
    taps = [
        [
            (phase, tap, (phase + pads[axis] - tap * dilations[axis]) // stride)
            for phase in range(stride)
            for tap in range(weight.shape[2 + axis])
            if (phase + pads[axis] - tap * dilations[axis]) % stride == 0
        ]
        for axis in (0, 1)
    ]
    before = [max(0, -min(offset for *_, offset in axis)) for axis in taps]
    after = [max(0, max(offset for *_, offset in axis)) for axis in taps]
    kernel = [a + b + 1 for a, b in zip(before, after, strict=True)]
    forward = weight.reshape(groups, -1, *weight.shape[1:]).swapaxes(1, 2)
    forward = forward.reshape(len(bias), -1, *weight.shape[2:])
    phases = np.zeros((stride, stride, *forward.shape[:2], *kernel), np.float32)
    for (py, ty, oy), (px, tx, ox) in itertools.product(*taps):
        phases[py, px, :, :, oy + before[0], ox + before[1]] = forward[:, :, ty, tx]
    biases: NDArray[np.float32] = np.tile(bias, stride**2)
    if groups > 1:  # a group's channels must stay together, so the phase varies fastest
        phases = np.moveaxis(phases, 2, 0)
        biases = np.repeat(bias, stride**2)
    inputs = result.constant(phases.reshape(-1, *phases.shape[3:])), result.constant(biases)
    attrs = {"kernel_shape": kernel, "strides": [1, 1], "pads": before + after, "group": groups}
    output = result.fresh("phases") if stride > 1 else node.output
    result.nodes.append(Node("Conv", (node.inputs[0], *inputs), (output,), attrs, node.name))
    if stride > 1:
        mode = "CRD" if groups > 1 else "DCR"
        result.add("DepthToSpace", output, output=node.output, blocksize=stride, mode=mode)


def rescale_bands(network: Network, scale: NDArray[np.float32]) -> Network | None:
    """Return the network that takes `input / scale` per band, if only convolutions read it."""
    result = network.blank()
    bands = {network.inputs[0].name}
    for node in network.nodes:
        if node.attrs.get("mode") in ("reflect", "edge") and node.inputs[0] in bands:
            bands.add(node.output)
        elif bands.intersection(node.inputs):
            dense = node.op == "Conv" and node.attrs.get("group", 1) == 1
            if not dense or not has_float_weights(node, network):
                return None
            weight = result.constant(network.constants[node.inputs[1]] * scale[:, None, None])
            node = replace(node, inputs=(node.inputs[0], weight, *node.inputs[2:]))
        result.nodes.append(node)
    return result.pruned()

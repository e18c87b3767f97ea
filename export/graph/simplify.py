"""Brings a graph to the few spellings that the later passes know, with exact folds only.

Afterwards batch norms and zero pads are inside their convolutions, transposed convolutions are a
convolution and a DepthToSpace, and an attention gate is a global pool, 1 x 1 convolutions and
element-wise operators, all on 4-D tensors. Whatever fits no rule is left as it is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .folds import fold_into_convolutions, hoist_relus, split_transposed
from .network import Network, Node
from .probe import Values, all_tensors
from .sizes import settle_sizes, unstack_sums
from .vectors import lift_vectors

_FOR_SIZES = ("axes", "keep_aspect_ratio_policy")


def simplify(network: Network, tile: int, samples: int | None = None) -> Network:
    """Return an equal network for `tile`, and for every size that its strides divide.

    `samples` is the width of a tile that is not square.
    """
    values = all_tensors(network, tile, samples or tile)
    steps: list[Callable[[Network, Values], Network]] = [_fold_constants, _respell, settle_sizes]
    for step in (*steps, unstack_sums, lift_vectors):
        network = step(network, values).pruned()
    for fold in (_drop_identities, fold_into_convolutions, split_transposed, hoist_relus):
        network = fold(network).pruned()
    return network


def _fold_constants(network: Network, values: Values) -> Network:
    result = network.blank()
    for node in network.nodes:
        fixed = all(name in result.constants for name in node.reads if name)
        # A quantised weight must stay integer.
        if fixed and node.op != "DequantizeLinear":
            result.constants.update({name: values[name] for name in node.outputs if name})
        else:
            result.nodes.append(node)
    return result


def _drop_identities(network: Network) -> Network:
    result = network.blank()
    same: dict[str, str] = {}
    for node in network.nodes:
        if node.op in ("Identity", "Dropout"):
            same[node.output] = same.get(node.inputs[0], node.inputs[0])
        else:
            result.nodes.append(node)
    return result.renamed(same)


def _respell(network: Network, values: Values) -> Network:
    """Write explicit pads for `auto_pad`, and a scale for a resize that was given a size."""
    result = network.blank()
    for node in network.nodes:
        if node.op in ("Conv", "MaxPool", "AveragePool") and values[node.output].ndim == 4:
            node = _explicit_window(node, network.constants | values)
        elif node.op == "Resize" and values[node.output].ndim == 4 and any(node.inputs[3:]):
            ratio = np.divide(values[node.output].shape, values[node.inputs[0]].shape)
            attrs = {k: v for k, v in node.attrs.items() if k not in _FOR_SIZES}
            scales = result.constant(ratio, np.float32)
            node = replace(node, inputs=(node.inputs[0], "", scales), attrs=attrs)
        result.nodes.append(node)
    return result


def _explicit_window(node: Node, values: Values) -> Node:
    attrs = {"strides": [1, 1], "pads": [0] * 4} | node.attrs
    if node.op == "Conv":
        attrs["kernel_shape"] = list(values[node.inputs[1]].shape[2:])
    mode = attrs.pop("auto_pad", "NOTSET")
    if mode in ("SAME_UPPER", "SAME_LOWER"):
        extent = (np.array(attrs["kernel_shape"]) - 1) * attrs.get("dilations", 1) + 1
        before, after = values[node.inputs[0]].shape[2:], values[node.output].shape[2:]
        total = np.maximum((np.array(after) - 1) * attrs["strides"] + extent - before, 0)
        first = (total + (mode == "SAME_LOWER")) // 2
        attrs["pads"] = [*map(int, first), *map(int, total - first)]
    return replace(node, attrs=attrs)

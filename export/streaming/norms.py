"""Writes instance and group norm in terms of global pools, which can then be given a window."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graph.network import Network, Node
from ..graph.operators import NORMS
from ..graph.probe import Shapes, shapes


def has_norms(network: Network) -> bool:
    return any(node.op in NORMS for node in network.nodes)


def norms_from_pools(network: Network, tile: int) -> Network:
    """Rewrite the norms with global pools, for a network that runs at size `tile`."""
    if not has_norms(network):
        return network
    result = network.blank()
    producers = network.producers()
    sizes = shapes(network, tile, tile)
    for node in network.nodes:
        found = _norm_ending_in(node, producers, sizes)
        if found and all(name in network.constants for name in found[0].inputs[1:]):
            norm, image = found
            groups = norm.attrs.get("num_groups", sizes[norm.output][1])
            _add_norm(
                norm, image, result, channels=sizes[image][1], groups=groups, output=node.output
            )
        else:
            result.nodes.append(node)
    return result.pruned()


def _norm_ending_in(
    node: Node, producers: dict[str, Node], sizes: Shapes
) -> tuple[Node, str] | None:
    """Return the norm and the image that it reads. PyTorch writes a group norm as an instance
    norm between a reshape to [N, groups, -1] and a reshape back."""
    if len(sizes[node.output]) != 4:
        return None
    if node.op in NORMS:
        return node, node.inputs[0]
    norm = producers.get(node.inputs[0]) if node.op == "Reshape" else None
    grouped = producers.get(norm.inputs[0]) if norm and norm.op in NORMS else None
    if norm and grouped and grouped.op == "Reshape":
        size, (batch, groups) = sizes[grouped.inputs[0]], sizes[norm.output][:2]
        if size == sizes[node.output] and batch == 1 and size[1] % groups == 0:
            return norm, grouped.inputs[0]
    return None


def _add_norm(
    norm: Node, image: str, result: Network, channels: int, groups: int, output: str
) -> None:
    add, members = result.add, channels // groups

    def per_channel(values: NDArray[Any]) -> str:
        return result.constant(np.repeat(values, channels // len(values))[:, None, None], "f4")

    def over_group(vector: str) -> str:
        if members == 1:
            return vector
        weight = result.constant(np.full((channels, members, 1, 1), 1 / members), np.float32)
        window = {"kernel_shape": [1, 1], "strides": [1, 1], "pads": [0] * 4}
        return add("Conv", vector, weight, output=None, group=groups, **window)

    mean = over_group(add("GlobalAveragePool", image))
    squares = over_group(add("GlobalAveragePool", add("Mul", image, image)))
    variance = add("Relu", add("Sub", squares, add("Mul", mean, mean)))
    epsilon = result.constant(norm.attrs.get("epsilon", 1e-5), np.float32)
    scale, bias = (per_channel(result.constants[name]) for name in norm.inputs[1:])
    gain = add("Div", scale, add("Sqrt", add("Add", variance, epsilon)))
    shift = add("Sub", bias, add("Mul", mean, gain))
    add("Add", add("Mul", image, gain), shift, output=output)

"""Shorter look-aheads for gated networks: smaller windows, or gates that hold steady."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...formats.model.folder import GateWindow
from ..graph.affine import fold_affine
from ..graph.network import Network, Node
from ..graph.operators import GLOBAL_POOLS, conv_parameters, has_float_weights, pooled_tensors
from ..graph.probe import shapes
from ..graph.simplify import simplify
from .compiler import Streamed, compile_streaming
from .gates import centred_window, smallest_cell, window_gates
from .norms import has_norms

_FINE_CELL = 4  # input pixels. With smaller cells, the gates cost more than the convolutions


def streamed_with(network: Network, window: GateWindow | None, tile: int) -> Streamed:
    return compile_streaming(window_gates(network, window, tile), tile)


def streamed_without_gates(network: Network, tile: int) -> Streamed:
    """Compile the network without its gates, to find the geometry of its convolutions alone."""
    result = network.blank()
    sizes = shapes(network, tile, tile)
    for node in network.nodes:
        if node.op in GLOBAL_POOLS.values():
            result.constants[node.output] = np.zeros(sizes[node.output], np.float32)
        else:
            result.nodes.append(node)
    steady = simplify(result.pruned(), tile)
    return streamed_with(steady, centred_window(steady, tile), tile)


def shorter_windows(network: Network, tile: int) -> Iterator[GateWindow]:
    """Yield the gate windows that are smaller than the usual one, the widest first."""
    usual = centred_window(network, tile)
    if usual is None or has_norms(network):
        return
    yield from (replace(usual, reach=reach) for reach in range(usual.reach - 1, 0, -1))
    fine = smallest_cell(network, tile, _FINE_CELL)
    if fine < usual.cell:
        yield GateWindow(fine, 1)
    yield GateWindow(fine, 0)


def without_steady_gates(network: Network, tile: int) -> Network:
    """Fold each gate whose weights are all 0 into the layer before it. The result is equal."""
    result = network.blank()
    pooled = pooled_tensors(network)
    for node in network.nodes:
        is_gate = node.output in pooled and has_float_weights(node, network)
        if is_gate and not network.constants[node.inputs[1]].any():
            result.constants[node.output] = conv_parameters(node, network)[1].reshape(1, -1, 1, 1)
        else:
            result.nodes.append(node)
    if len(result.nodes) == len(network.nodes):
        return network
    result = _gains_before_relus(simplify(result.pruned(), tile))
    return fold_affine(result, shapes(result, tile, tile))


def _gains_before_relus(network: Network) -> Network:
    """Move each gain that is not negative ahead of its ReLU, where it gives the same."""
    result, producers, users = network.blank(), network.producers(), network.consumers()
    for node in network.nodes:
        gains = [name for name in node.inputs if name in network.constants]
        before = next((producers[name] for name in node.inputs if name in producers), node)
        is_gain = node.op == "Mul" and gains and (network.constants[gains[0]] >= 0).all()
        if is_gain and before.op == "Relu" and len(users[before.output]) == 1:
            scaled = result.add("Mul", before.inputs[0], gains[0])
            node = Node("Relu", (scaled,), node.outputs, name=before.name)
        result.nodes.append(node)
    return result.pruned()

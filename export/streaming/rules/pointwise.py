"""Operators that make each row from the same row of their inputs."""

from dataclasses import replace

from ...graph.network import Node
from ...graph.operators import reduce_axes
from ..state import Lag, NotStreamableError, StreamingGraph


def row_by_row(node: Node, graph: StreamingGraph) -> Lag:
    """Stream a node by delaying each of its inputs to match the latest."""
    live = [graph.rows[name] for name in node.inputs if name in graph.rows]
    if len({rows.stride for rows in live}) > 1:
        raise NotStreamableError(node, "its inputs differ in height")
    fixed = (graph.network.constants[n] for n in node.inputs if n in graph.network.constants)
    if any(value.ndim > 1 and value.shape[-2] > 1 for value in fixed):
        raise NotStreamableError(node, "it has a constant that depends on the line")
    delay = max(rows.delay for rows in live)
    late = {rows.name: graph.delayed(rows, delay - rows.delay) for rows in live}
    graph.network.nodes.append(replace(node, inputs=tuple(late.get(n, n) for n in node.inputs)))
    return delay, max(rows.history for rows in live)


def along_axis(node: Node, graph: StreamingGraph) -> Lag:
    return on_channels(node, graph, {node.attrs.get("axis", 0 if node.op == "Split" else -1) % 4})


def reduction(node: Node, graph: StreamingGraph) -> Lag:
    return on_channels(node, graph, reduce_axes(node, graph.network))


def channel_slice(node: Node, graph: StreamingGraph) -> Lag:
    axes = graph.network.constants.get(node.inputs[3], [0]) if len(node.inputs) > 3 else [0]
    return on_channels(node, graph, {int(axis) % 4 for axis in axes})


def on_channels(node: Node, graph: StreamingGraph, axes: set[int]) -> Lag:
    if axes != {1}:
        raise NotStreamableError(node, "it works along another axis than the channels")
    return row_by_row(node, graph)

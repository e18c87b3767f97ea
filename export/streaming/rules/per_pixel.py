"""Operators in the dense forms of classifiers."""

from ...graph.network import Node
from ..state import Lag, NotStreamableError, StreamingGraph
from .pointwise import on_channels, row_by_row


def channel_choice(node: Node, graph: StreamingGraph) -> Lag:
    graph.source(node)
    return on_channels(node, graph, {node.attrs.get("axis", 0) % 4})


def line_by_line(node: Node, graph: StreamingGraph) -> Lag:
    """Stream a Scan down the lines that carries nothing from one to the next."""
    downwards = node.attrs.get("scan_input_axes") == node.attrs.get("scan_output_axes") == [2]
    if len(node.reads) > 1 or not downwards or any("direction" in key for key in node.attrs):
        raise NotStreamableError(node, "it does not take each line by itself")
    return row_by_row(node, graph)

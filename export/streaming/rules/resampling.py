"""Operators that change the number of rows by a whole factor."""

from dataclasses import replace

from ...graph.network import Node
from ...graph.operators import resize_kind
from ..state import Lag, NotStreamableError, StreamingGraph


def spread_rows(node: Node, graph: StreamingGraph) -> Lag:
    """Stream a node that makes several rows of each, with no help from its neighbours."""
    source = graph.source(node)
    graph.network.nodes.append(node)
    return source.delay * _factor(node, graph), source.history + source.stride


def gather_rows(node: Node, graph: StreamingGraph) -> Lag:
    """Stream a SpaceToDepth. The rows are delayed until a strip begins on a block's first."""
    source = graph.source(node)
    block = node.attrs["blocksize"]
    late = -source.delay % block
    graph.network.nodes.append(replace(node, inputs=(graph.delayed(source, late),)))
    return (source.delay + late) // block, source.history


def resize(node: Node, graph: StreamingGraph) -> Lag:
    """Stream a Resize. Nearest repeats rows; linear needs one on each side, so runs a row late."""
    source = graph.source(node)
    factor = _factor(node, graph)
    mode, grid, repeats = resize_kind(node)
    if repeats:
        return spread_rows(node, graph)
    if mode != "linear" or grid not in ("half_pixel", "pytorch_half_pixel", "asymmetric"):
        raise NotStreamableError(node, f"{mode} resizing on the {grid} grid is not handled")
    wide = graph.network.fresh("resized")
    inputs = (graph.window(source, 2, 0.0), *node.inputs[1:])
    valid = graph.validity(source, 2), "", graph.network.constant([1, 1, factor, 1], "float32")
    attrs = {"mode": mode, "coordinate_transformation_mode": grid}
    graph.add_normalised(replace(node, inputs=inputs, outputs=(wide,)), attrs, *valid)
    graph.slice(wide, factor, -factor, output=node.output)
    return (source.delay + 1) * factor, source.history + 2 * source.stride


def _factor(node: Node, graph: StreamingGraph) -> int:
    before, after = graph.values[node.inputs[0]].shape, graph.values[node.output].shape
    if after[2] % before[2] or after[3] % before[3]:
        raise NotStreamableError(node, "it does not enlarge by a whole factor")
    return int(after[2] // before[2])

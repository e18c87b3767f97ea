"""Operators that slide a window: they keep their input's last rows, in place of padding above."""

import math
from dataclasses import replace

from ...graph.network import Node
from ..borders import BORDER
from ..state import Lag, NotStreamableError, StreamingGraph


def convolution(node: Node, graph: StreamingGraph) -> Lag:
    return _slide(node, graph, 0.0)


def max_pool(node: Node, graph: StreamingGraph) -> Lag:
    if len(node.outputs) > 1:
        raise NotStreamableError(node, "pooling indices are not handled")
    return _slide(node, graph, -math.inf)


def average_pool(node: Node, graph: StreamingGraph) -> Lag:
    if node.attrs.get("ceil_mode"):
        raise NotStreamableError(node, "ceil_mode averages are not handled")
    return _slide(node, graph, 0.0, skip_padding=not node.attrs.get("count_include_pad"))


def _slide(node: Node, graph: StreamingGraph, fill: float, skip_padding: bool = False) -> Lag:
    """Stream a window padded with `fill`. With `skip_padding`, an average leaves padding out."""
    source = graph.source(node)
    attrs = node.attrs
    (stride, across), (top, left, _, right) = attrs["strides"], attrs["pads"]
    extent = (attrs["kernel_shape"][0] - 1) * attrs.get("dilations", [1])[0] + 1
    height, width = graph.values[node.output].shape[2:]
    if (height * stride, width * across) != graph.values[source.name].shape[2:]:
        raise NotStreamableError(node, "its padding changes the size of the image")
    if BORDER in attrs:
        return _slide_within_border(node, graph, extent)
    delay = max(0, -(-(source.delay + extent - top - stride) // stride))
    kept = delay * stride + top - source.delay
    if kept < 0:  # a window narrower than its stride skips rows
        delay, kept = delay + 1, kept + stride
    leftover, padded = kept + stride - extent, top > 0 or extent - top > stride
    # Rows left over at the end make no window, unless ceil_mode rounds them up to one.
    trim = leftover if attrs.get("ceil_mode") or leftover >= stride else 0
    inputs = graph.window(source, kept, fill if padded else None, trim), *node.inputs[1:]
    unpadded = replace(node, inputs=inputs, attrs=attrs | {"pads": [0, left, 0, right]})
    if skip_padding and padded:
        column = {"kernel_shape": [attrs["kernel_shape"][0], 1], "pads": [0] * 4}
        graph.add_normalised(unpadded, attrs | column, graph.validity(source, kept, trim))
    else:
        graph.network.nodes.append(unpadded)
    return delay, source.history + top * source.stride


def _slide_within_border(node: Node, graph: StreamingGraph, extent: int) -> Lag:
    """Stream a window whose padding copies rows, which must be kept even beyond the window."""
    source = graph.source(node)
    attrs = dict(node.attrs)
    border = attrs.pop(BORDER)
    stride = attrs["strides"][0]
    top, _, bottom, _ = attrs["pads"]
    mirrored = border.mode == "reflect"
    ahead = max(extent - 1 - top, top if mirrored else 0)
    behind = max(top, (bottom if mirrored else 0) + 1 - stride)
    delay = max(0, -(-(source.delay + ahead + 1 - stride) // stride))
    kept = delay * stride + behind - source.delay
    if kept < 0:
        delay, kept = delay + 1, kept + stride
    cut = behind - top, kept - (behind - top) + stride - extent
    inputs = graph.bordered(source, kept, border, cut), *node.inputs[1:]
    graph.network.nodes.append(replace(node, inputs=inputs, attrs=attrs | {"pads": [0] * 4}))
    return delay, source.history + behind * source.stride

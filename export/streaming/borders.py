"""Reflect and replicate padding, which copy real rows to beyond the ends of the flight line."""

from dataclasses import dataclass, replace

import numpy as np
import onnx

from ..graph.margins import padding_of
from ..graph.network import Network, Node
from ..graph.writer import GraphWriter

BORDER = "border"
"""The attribute under which a window's node carries its `Border`, within the compiler."""
_FAR = 2**24


@dataclass(frozen=True)
class Border:
    mode: str
    """ONNX's name: `reflect` or `edge`."""
    left: int
    right: int


def sink_pads(network: Network) -> Network:
    """Move each such Pad past the Q and DQ nodes after it, up to the layer that it is for."""
    result = network.blank()
    pads: dict[str, Node] = {}
    for node in network.nodes:
        if node.op in ("QuantizeLinear", "DequantizeLinear") and node.inputs[0] in pads:
            pad = pads[node.inputs[0]]
            inner = result.add(node.op, pad.inputs[0], *node.inputs[1:], **node.attrs)
            node = replace(
                pad, inputs=(inner, pad.inputs[1], "", *pad.inputs[3:]), outputs=node.outputs
            )
        if _margins(node, network):
            pads[node.output] = node
        result.nodes.append(node)
    return result.pruned()


def absorb_pads(network: Network) -> Network:
    """Merge each Pad into the window after it. The result is for the rules, and is not ONNX."""
    result, producers = network.blank(), network.producers()
    for node in network.nodes:
        slides = node.op in ("Conv", "MaxPool", "AveragePool") and not node.attrs.get("ceil_mode")
        pad = producers.get(node.inputs[0]) if slides else None
        if pad and (pads := _margins(pad, network)) and not any(node.attrs["pads"]):
            attrs = node.attrs | {"pads": pads, BORDER: Border(pad.attrs["mode"], *pads[1::2])}
            node = replace(node, inputs=(pad.inputs[0], *node.inputs[1:]), attrs=attrs)
        result.nodes.append(node)
    return result.pruned()


def _margins(node: Node, network: Network) -> list[int] | None:
    """Return top, left, bottom and right for a Pad that only copies rows and columns."""
    return padding_of(node, network) if node.attrs.get("mode") in ("reflect", "edge") else None


def border_rows(validity: str, mode: str, cut: tuple[int, int], network: Network) -> str:
    """Write, for each row of a validity column less `cut` at each end, the row that replaces it."""
    g, whole = GraphWriter(network), onnx.TensorProto.INT32
    zero, one = np.int32(0), np.int32(1)
    inside = g("Cast", g("Reshape", validity, [-1]), to=whole)
    count = g("Cast", g("Gather", g("Shape", inside), zero), to=whole)
    every = g("Range", zero, count, one)
    away = g("Mul", g("Sub", one, inside), np.int32(_FAR))
    first = g("ReduceMin", g("Add", every, away))
    last = g("ReduceMax", g("Mul", every, inside))
    rows = g("Range", np.int32(cut[0]), g("Sub", count, np.int32(cut[1])), one)
    if mode == "reflect":
        rows = g("Max", rows, g("Sub", g("Add", first, first), rows))
        rows = g("Min", rows, g("Sub", g("Add", last, last), rows))
    return g("Min", g("Max", rows, first), last)  # With no row inside, all stand for row 0.

"""Gives a detector's parts, in any precision, the ports that `runtime/detection` expects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...runtime.detection.stages import LEVELS, StagedModel
from ..graph.network import TO_NCHW, TO_NHWC, Network, Port

Grid = tuple[np.float32, int]
"""The scale and zero point of a uint8 pyramid."""


def inline(graph: Network, part: Network, inputs: Mapping[str, str], prefix: str) -> dict[str, str]:
    """Append `part`, reading the tensors in `inputs`. Returns where each of its outputs now is."""
    own = [*part.constants, *(name for node in part.nodes for name in node.outputs if name)]
    moved = part.renamed({name: f"{prefix}/{name}" for name in own} | dict(inputs))
    graph.nodes += moved.nodes
    graph.constants |= moved.constants
    return {old.name: new.name for old, new in zip(part.outputs, moved.outputs, strict=True)}


def _grid(graph: Network, grid: Grid) -> tuple[str, str]:
    return graph.constant(grid[0], np.float32, "scale"), graph.constant(grid[1], np.uint8, "zero")


def begin_trunk(staged: StagedModel, part: Network) -> tuple[Network, list[str]]:
    """Feed `part` from the port `lines`, and return the graph with the names of its results.

    The CPU's takes any size, and a GPU's only the window's.
    """
    source = part.inputs[0]
    size = ("height", "width") if staged.on_cpu else (staged.side, staged.side)
    graph = Network.empty(Port("lines", source.dtype, (1, *size, staged.model.bands)))
    image = graph.add("Transpose", "lines", perm=TO_NCHW)
    return graph, list(inline(graph, part, {source.name: image}, "trunk").values())


def trunk_graph(staged: StagedModel, part: Network, grid: Grid | None = None) -> Network:
    """Give a trunk the ports of a pyramid: channels last for the CPU, and NCHW for a GPU."""
    on_cpu, detector = staged.on_cpu, staged.detector
    graph, results = begin_trunk(staged, part)
    size = graph.inputs[0].shape[1:3]
    producers = graph.producers()
    for name, value in zip((*LEVELS, *staged.outputs("trunk")), results, strict=True):
        if name == "queries":
            graph.outputs.append(replace(part.outputs[-1], name=name))
            graph.add("Identity", value, output=name)
            continue
        level = int(name[-1])
        dtype = "float32"
        if grid and name in LEVELS:
            # A level that the RPN reads is stored on this grid already.
            made, dtype = producers[value], "uint8"
            if made.op == "DequantizeLinear":
                value = made.inputs[0]
            else:
                value = graph.add("QuantizeLinear", value, *_grid(graph, grid))
        depth = detector.channels if name in LEVELS else 5 * detector.rules.anchors
        cells = [f"{side}{level}" if on_cpu else -(-staged.side // (4 << level)) for side in size]
        if on_cpu or name not in LEVELS:
            graph.add("Transpose", value, output=name, perm=TO_NHWC)
            graph.outputs.append(Port(name, dtype, (1, *cells, depth)))
        else:
            graph.add("Identity", value, output=name)
            graph.outputs.append(Port(name, dtype, (1, depth, *cells)))
    return graph.pruned()


def cpu_head(
    staged: StagedModel, head: str, part: Network, ending: Network | None, grid: Grid | None = None
) -> Network:
    bins = staged.bins(head)
    dtype = "uint8" if grid else "float32"
    rows = bins * staged.rules.pooled_levels
    graph = Network.empty(Port("pooled", dtype, ("boxes", rows, bins, staged.detector.channels)))
    in_float = graph.add("DequantizeLinear", "pooled", *_grid(graph, grid)) if grid else "pooled"
    if head == "mask":
        graph.inputs.append(Port("labels", "float32", ("boxes",)))
    given = "pooled" if part.inputs[0].dtype == "uint8" else in_float
    tensors = given, in_float, "labels"
    return _finished(graph, staged, head, part, ending, tensors=tensors, count="boxes")


def gpu_head(
    staged: StagedModel, head: str, part: Network, ending: Network | None, pooling: Network
) -> Network:
    graph = Network.empty(*pooling.inputs)
    pooled = graph.add("Transpose", inline(graph, pooling, {}, "pooling")["pooled"], perm=TO_NHWC)
    if staged.rules.adaptive_pooling:
        shape = staged.batch(head), -1, staged.bins(head), staged.detector.channels
        pooled = graph.add("Reshape", pooled, graph.constant(shape, np.int64))
    labels = graph.add("Gather", "regions", graph.constant(5, np.int64), axis=1)
    tensors = pooled, pooled, labels
    return _finished(graph, staged, head, part, ending, tensors=tensors, count=staged.batch(head))


def _finished(
    graph: Network,
    staged: StagedModel,
    head: str,
    part: Network,
    ending: Network | None,
    tensors: tuple[str, str, str],
    count: int | str,
) -> Network:
    """Append the head. `tensors` are its pooled input, the same in float, and the labels."""
    given, in_float, labels = tensors
    source = part.inputs[0]
    if source.shape[1] != staged.detector.channels:
        given = graph.add("Reshape", given, graph.constant([1, 1, -1, source.shape[1]], np.int64))
    given = graph.add("Transpose", given, perm=TO_NCHW)
    results = list(inline(graph, part, {source.name: given}, head).values())
    if head != "mask" or ending is None:
        rows = graph.add("Transpose", results[0], perm=TO_NHWC)
        graph.add("Flatten", rows, output="predictions", axis=3)
        graph.outputs = [Port("predictions", "float32", (count, _width(part)))]
        return graph.pruned()
    inputs = {f"logits{k}": name for k, name in enumerate(results)}
    inputs |= {"labels": labels, "pooled": graph.add("Transpose", in_float, perm=TO_NCHW)}
    ends = inline(graph, ending, inputs, "ending")
    side = 2 * staged.bins(head)
    for port, shape in zip(ending.outputs, ((count, side, side), (count,)), strict=True):
        graph.add("Identity", ends[port.name], output=port.name)
        graph.outputs.append(replace(port, shape=shape))
    return graph.pruned()


def _width(part: Network) -> int:
    """Count the channels of the last convolution, whose weight may be behind a Q/DQ pair."""
    name = next(n for n in reversed(part.nodes) if n.op == "Conv").inputs[1]
    producers = part.producers()
    while name not in part.constants:
        name = producers[name].inputs[0]
    return len(part.constants[name])

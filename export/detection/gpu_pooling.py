"""RoIAlign inside a TensorRT graph: as the plugin, or as one GridSample for TensorRT-RTX."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from onnx import TensorProto
from torch import Tensor
from torch.nn import functional

from ...formats.model.detector import POOLED_SCALES, Rules
from ...runtime.detection.stages import LEVELS, Array, StagedModel
from ..graph.network import Network, Port
from ..tensorrt.plugin_passes import on_integers, plugin_node
from .tracing import trace


def max_samples(sizes: Sequence[Sequence[int]], bins: int, rules: Rules) -> int:
    """Return the maximum samples in a bin of any box in the window, given each level's size.

    Where their number adapts to the box, one side can need many. But a box's area picks its level,
    so on all levels but the coarsest the other side then needs few.
    """
    if rules.sampling_ratio:
        return rules.sampling_ratio**2
    area, maximum = (rules.finest_scale * 2 * POOLED_SCALES[0] / bins) ** 2, 1
    for level, size in enumerate(sizes):
        widest, tallest = (side // bins + 1 for side in size)
        for across in range(1, widest + 1):
            bounded = across > 1 and level < len(POOLED_SCALES) - 1 and not rules.adaptive_pooling
            down = min(tallest, int(area / (across - 1)) + 1) if bounded else tallest
            maximum = max(maximum, across * down)
    return maximum


def _on_every_level(boxes: int) -> tuple[Array, Array]:
    """Return the box and the level of each region, for adaptive pooling."""
    return np.divmod(np.arange(boxes * len(POOLED_SCALES)), len(POOLED_SCALES))


def sampled(
    levels: Sequence[Tensor], side: Tensor, regions: Tensor, bins: int, rules: Rules, maximum: int
) -> Tensor:
    """Pool the regions. The levels are stacked into one image, so each box is sampled once.

    They are squares, each half the one before, and `side` is the first's. Nothing else depends
    on it, so one graph serves a window and the larger view of continuous mode.

    Every bin has `maximum` places, which a box deals into rows as its shape asks. With those of
    `max_samples` that is exact for a box inside the window and on the level that its area picks,
    as a detector's are. Any other may get fewer samples.
    """
    if rules.adaptive_pooling:
        rows, level = map(torch.from_numpy, _on_every_level(int(regions.shape[0])))
        regions = torch.cat([regions[:, :4].index_select(0, rows), level.float()[:, None]], 1)
    # A narrower level is repeated up to the first one's width. Only its first copy is read.
    framed = [torch.cat([x] * 2**k, 3) if k else x for k, x in enumerate(levels)]
    halves = [0.5**k for k in range(len(levels))]
    tops = np.cumsum([0, *halves]).tolist()
    facts = [
        [half, half, 0, top, scale]
        for half, top, scale in zip(halves, tops, POOLED_SCALES, strict=False)
    ]
    own = torch.tensor(facts)[regions[:, 4].long()]
    # Axes: box, x or y, bin, sample.
    size, corner = own[:, 0:2, None, None] * side, own[:, 2:4, None, None] * side
    edges = (regions[:, :4] * own[:, 4:] - 0.5 * rules.aligned)[:, :, None, None]
    step = (edges[:, 2:] - edges[:, :2]).clamp(min=0.0 if rules.aligned else 1.0) / bins
    count = int(regions.shape[0])
    wanted = step * 0 + rules.sampling_ratio if rules.sampling_ratio else step.ceil()
    across = wanted[:, :1].clamp(1.0, float(maximum))
    down = torch.minimum(wanted[:, 1:].clamp(min=1.0), ((maximum + 0.5) / across).floor())
    used = torch.cat([across, down], 1)
    slot = torch.arange(maximum).float()
    row = ((slot + 0.5) / across).floor()
    index = torch.cat([slot - row * across, row], 1)
    places = edges[:, :2] + step * (torch.arange(bins).float()[:, None] + (index + 0.5) / used)
    weights = ((places >= -1) & (places <= size) & (index < used) & (wanted > 0)).float() / used
    places = torch.minimum(places.clamp(min=0.0), size - 1) + corner
    places = (2 * places + 1) / (torch.tensor([1, tops[-1]])[:, None, None] * side) - 1
    x, y = places.reshape(count, 2, -1).unbind(1)
    shape = (count, bins, bins, maximum)
    x = x.reshape(count, 1, bins, maximum)
    y = y.reshape(count, bins, 1, maximum)
    grid = torch.cat([each.expand(shape).reshape(1, -1, maximum, 1) for each in (x, y)], 3)
    values = functional.grid_sample(torch.cat(framed, 2), grid, align_corners=False)
    shares = weights[:, 0, None] * weights[:, 1, :, None]
    pooled = (values * shares.reshape(1, 1, -1, maximum)).sum(3)
    return pooled.reshape(-1, count, bins, bins).transpose(0, 1)


def _ports(staged: StagedModel, head: str) -> list[Port]:
    sides = (round(staged.side * scale) for scale in POOLED_SCALES)
    shapes = [(1, staged.detector.channels, side, side) for side in sides]
    levels = [Port(name, "float32", shape) for name, shape in zip(LEVELS, shapes, strict=True)]
    return [*levels, Port("regions", "float32", (staged.batch(head), 6))]


def grid_pooling(staged: StagedModel, head: str, largest: int | None = None) -> Network:
    """Build the graph from the pyramid and `regions` to `pooled`, NCHW, for each box and level.

    `largest` is the maximum side of a box in pixels, where that is more than a window.
    """
    ports = _ports(staged, head)
    bins = staged.bins(head)
    rules = staged.rules
    inputs = {port.name: torch.zeros(*map(int, port.shape)) for port in ports}
    sizes = [[round((largest or staged.side) * scale)] * 2 for scale in POOLED_SCALES]
    maximum = max_samples(sizes, bins, rules)

    def pool(*given: Tensor) -> Tensor:
        *levels, regions, side = given
        return sampled(levels, side, regions, bins, rules, maximum)

    traced = trace(pool, None, inputs | {"side": torch.ones(1)}, ["pooled"], {})
    graph = traced.blank()
    side = graph.add("Gather", graph.add("Shape", LEVELS[0]), graph.constant([2], np.int64))
    graph.add("Cast", side, output=graph.inputs.pop().name, to=TensorProto.FLOAT)
    graph.nodes += traced.nodes
    return graph


def plugin_pooling(staged: StagedModel, head: str) -> Network:
    bins = staged.bins(head)
    rules = staged.rules
    count = staged.batch(head)
    rows, levels = _on_every_level(count)
    count *= rules.pooled_levels
    shape = count, staged.detector.channels, bins, bins
    graph = Network.empty(*_ports(staged, head))
    graph.outputs = [Port("pooled", "float32", shape)]
    boxes = graph.add("Gather", "regions", graph.constant(range(4), np.int64), axis=1)
    level = graph.add("Gather", "regions", graph.constant(4, np.int64), axis=1)
    if rules.adaptive_pooling:
        boxes = graph.add("Gather", boxes, graph.constant(rows, np.int64), axis=0)
        level = graph.constant(levels, np.float32)
    image, scales = graph.constant(np.zeros(count, np.int32)), graph.constant(POOLED_SCALES, "f4")
    inputs = boxes, image, graph.add("Cast", level, to=TensorProto.INT32), scales, *LEVELS
    settings = {"output_height": bins, "output_width": bins, "aligned": int(rules.aligned)}
    settings |= {"sampling_ratio": rules.sampling_ratio}
    graph.nodes.append(plugin_node("SwathRoiAlign", inputs, ("pooled",), settings, name="pooling"))
    return graph


def with_stored_pyramid(
    graph: Network, precision: str, scale: float, levels: Sequence[str] = LEVELS
) -> Network:
    """Have a trunk write, or a head read, the pyramid in `precision`. `scale` is for INT8.

    Both families of graph store it alike, since a run may mix their engines.
    """
    if precision == "fp32":
        return graph
    result = graph.blank()
    dtype = "int8" if precision == "int8" else "float16"
    grid = result.constant(scale, np.float32, "scale"), result.constant(0, np.int8, "zero")
    in_float = {name: result.fresh(f"real_{name}") for name in levels}
    reads = any(port.name in levels for port in graph.inputs)
    if not reads:
        result.nodes += graph.renamed(in_float).nodes
    for name in (port.name for port in (*graph.inputs, *graph.outputs) if port.name in levels):
        source, target = (name, in_float[name]) if reads else (in_float[name], name)
        if precision == "int8":
            op = "DequantizeLinear" if reads else "QuantizeLinear"
            result.add(op, source, *grid, output=target)
        else:
            kind = TensorProto.FLOAT if reads else TensorProto.FLOAT16
            result.add("Cast", source, output=target, to=kind)
    for old, node in zip(graph.nodes, graph.renamed(in_float).nodes, strict=True) if reads else ():
        if node.op == "SwathRoiAlign" and precision == "fp16":
            halves = result.fresh("pooled")
            result.nodes.append(replace(old, outputs=(halves,)))
            result.add("Cast", halves, output=node.output, to=TensorProto.FLOAT)
        else:
            result.nodes.append(node)
    for ports in result.inputs, result.outputs:
        ports[:] = [replace(port, dtype=dtype) if port.name in levels else port for port in ports]
    return on_integers(result)

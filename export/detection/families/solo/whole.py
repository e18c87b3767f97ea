"""SOLO as one graph for any runtime: the steps of `Solo.forward`, in ONNX's own operators."""

from typing import Any

import numpy as np

from .....formats.model.detector import MULTIPLE, Rules
from .....formats.model.grids import MASK_STRIDE, Grids
from .....runtime.detection.stages import StagedModel
from ....graph.network import Network, Node, Port
from ...assemble import inline
from ...tracing import Parts
from ...writer import GraphWriter


def whole_solo(staged: StagedModel, parts: Parts) -> Network:
    """Any image in. The first `count` rows of the outputs are objects."""
    rules, grids, trunk = staged.rules, staged.rules.grids, parts.dense["trunk"]
    assert grids
    g = GraphWriter(list(trunk.inputs))
    size = g("Shape", "input", start=2)
    padded = g("Mul", g("Div", g("Add", size, MULTIPLE - 1), MULTIPLE), MULTIPLE)
    image = g("Pad", "input", g("Pad", g("Sub", padded, size), [6, 0]))
    kept = inline(g.graph, trunk, {"input": image}, "trunk")
    cells, labels, scores = _peaks(g, kept.pop("logits"), len(staged.model.classes), grids)
    regions = g("Unsqueeze", g.as_float(cells), [1])
    masks = inline(g.graph, parts.dense["mask"], kept | {"regions": regions}, "mask")["masks"]
    inside = g.as_float(g("Greater", masks, float(rules.mask_threshold)))
    areas = g("ReduceSum", inside, [1, 2], keepdims=0)
    sums = g("ReduceSum", g("Mul", masks, inside), [1, 2], keepdims=0)
    least = g("Gather", np.array(grids.least_areas, np.float32)[grids.levels], cells)
    # What is too small gets a score of 0, and so comes last and lowers no other.
    scores = g(
        "Mul",
        g("Mul", scores, g.as_float(g("Greater", areas, least))),
        g("Div", sums, g("Max", areas, 1.0)),
    )
    scores, best = _best(g, scores, grids.candidates)
    factors = _decay(g, grids, *(g("Gather", each, best) for each in (inside, areas, labels)))
    scores, order = _best(g, g("Mul", scores, factors), rules.detections)
    wanted = g("GreaterOrEqual", scores, max(float(rules.min_score), 1e-30))
    best = g("Gather", best, order)
    found = {"boxes": _boxes(g, g("Gather", inside, best), size), "scores": scores}
    found |= {"labels": g("Gather", labels, best), "masks": g("Gather", masks, best)}
    return _with_fixed_length(g, found, g.where(wanted), rules)


def _peaks(g: GraphWriter, logits: str, classes: int, grids: Grids) -> tuple[str, str, str]:
    """Not every runtime takes an empty batch, so there is always one more, with a score of 0."""
    scores = g("Sigmoid", g("Squeeze", logits, [0]))
    rivals = g("ReduceMax", g("Gather", scores, grids.rivals), axes=[1], keepdims=0)
    high = g("Greater", scores, float(grids.min_class_score))
    index = g.where(g("Reshape", g("And", high, g("GreaterOrEqual", scores, rivals)), [-1]))
    scores = g("Gather", g("Reshape", scores, [-1]), index)
    index, scores = (g("Pad", each, [0, 1]) for each in (index, scores))
    return g("Div", index, classes), g("Mod", index, classes), scores


def _best(g: GraphWriter, scores: str, most: int) -> tuple[str, str]:
    values, index = g.graph.fresh("best"), g.graph.fresh("index")
    given = scores, g("Min", g("Shape", scores), most)
    g.graph.nodes.append(Node("TopK", given, (values, index), name=index))
    return values, index


def _decay(g: GraphWriter, grids: Grids, inside: str, areas: str, labels: str) -> str:
    flat = g("Flatten", inside)
    shared = g("MatMul", flat, g("Transpose", flat))
    union = g("Sub", g("Add", areas, g("Unsqueeze", areas, [1])), shared)
    alike = g.as_float(g("Equal", labels, g("Unsqueeze", labels, [1])))
    iou = g("Trilu", g("Mul", g("Div", shared, g("Max", union, 1.0)), alike), 1)
    own = g("Transpose", g("ReduceMax", iou, axes=[0]))
    if grids.decay == "linear":
        factors = g("Div", g("Sub", 1.0, iou), g("Max", g("Sub", 1.0, own), 1e-6))
    else:
        squares = g("Sub", g("Mul", own, own), g("Mul", iou, iou))
        factors = g("Exp", g("Mul", squares, float(grids.sigma)))
    return g("ReduceMin", factors, axes=[0], keepdims=0)


def _boxes(g: GraphWriter, inside: str, size: str) -> str:
    spans = [g("ReduceMax", inside, axes=[axis], keepdims=0) for axis in (1, 2)]
    edges = [g("ArgMax", span, axis=1) for span in spans]
    edges += [g("Add", g("ArgMax", span, axis=1, select_last_index=1), 1) for span in spans]
    boxes = g("Mul", g("Concat", *edges, axis=1), MASK_STRIDE)
    return g.as_float(g("Min", boxes, g("Gather", size, [1, 0, 1, 0])))


def _with_fixed_length(g: GraphWriter, found: dict[str, str], kept: str, rules: Rules) -> Network:
    missing = g("Sub", rules.detections, g("Shape", kept))
    shapes: list[tuple[Any, ...]] = [(4,), (), (), ("height4", "width4")]
    for (name, rows), shape in zip(found.items(), shapes, strict=True):
        fill, dtype = (-1, "int64") if name == "labels" else (0.0, "float32")
        pads = g("Pad", missing, [len(shape) + 1, len(shape)])
        g("Pad", g("Gather", rows, kept), pads, fill, output=name)
        g.graph.outputs.append(Port(name, dtype, (rules.detections, *shape)))
    g.graph.outputs.append(Port(g("Size", kept, output="count"), "int64", ()))
    return g.graph.pruned()

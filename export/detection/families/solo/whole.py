"""SOLO as one graph for any runtime: the steps of `Solo.forward`, in ONNX's own operators."""

import numpy as np

from .....formats.model.grids import MASK_STRIDE, Grids
from .....runtime.detection.stages import StagedModel
from ....graph.network import Network
from ....graph.writer import GraphWriter
from ...assemble import inline
from ...tracing import Parts
from ...whole import DetectionWriter


def whole_solo(staged: StagedModel, parts: Parts) -> Network:
    """Join SOLO's stages for an image of any size. The first `count` output rows are objects."""
    rules, grids = staged.rules, staged.rules.grids
    assert grids
    g = DetectionWriter(staged, parts)
    kept = dict(g.maps)
    cells, labels, scores = _peaks(g, kept.pop("logits"), len(staged.model.classes), grids)
    regions = g("Unsqueeze", g.as_float(cells), [1])
    masks = inline(g.graph, parts.dense["mask"], kept | {"regions": regions}, "mask")["masks"]
    inside = g.as_float(g("Greater", masks, float(rules.mask_threshold)))
    areas = g("ReduceSum", inside, [1, 2], keepdims=0)
    sums = g("ReduceSum", g("Mul", masks, inside), [1, 2], keepdims=0)
    min_areas = g("Gather", np.array(grids.least_areas, np.float32)[grids.levels], cells)
    # What is too small gets a score of 0, and so comes last and lowers no other.
    scores = g(
        "Mul",
        g("Mul", scores, g.as_float(g("Greater", areas, min_areas))),
        g("Div", sums, g("Max", areas, 1.0)),
    )
    scores, best = _best(g, scores, grids.candidates)
    factors = _decay(g, grids, *(g("Gather", each, best) for each in (inside, areas, labels)))
    scores, order = _best(g, g("Mul", scores, factors), rules.detections)
    wanted = g("GreaterOrEqual", scores, max(float(rules.min_score), 1e-30))
    best = g("Gather", best, order)
    found = {"boxes": _boxes(g, g("Gather", inside, best), g.size), "scores": scores}
    found |= {"labels": g("Gather", labels, best), "masks": g("Gather", masks, best)}
    rows = g.where(wanted)
    found = {name: g("Gather", each, rows) for name, each in found.items()}
    return g.finished(found, mask_shape=("height4", "width4"))


def _peaks(g: GraphWriter, logits: str, classes: int, grids: Grids) -> tuple[str, str, str]:
    """Find the peaks, and add one with a score of 0: not every runtime takes an empty batch."""
    scores = g("Sigmoid", g("Squeeze", logits, [0]))
    rivals = g("ReduceMax", g("Gather", scores, grids.rivals), axes=[1], keepdims=0)
    high = g("Greater", scores, float(grids.min_class_score))
    index = g.where(g("Reshape", g("And", high, g("GreaterOrEqual", scores, rivals)), [-1]))
    scores = g("Gather", g("Reshape", scores, [-1]), index)
    index, scores = (g("Pad", each, [0, 1]) for each in (index, scores))
    return g("Div", index, classes), g("Mod", index, classes), scores


def _best(g: GraphWriter, scores: str, limit: int) -> tuple[str, str]:
    return g.top_k(scores, g("Min", g("Shape", scores), limit))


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

"""A detector as one graph for any runtime: its stages, joined by ONNX's own box operators."""

from collections.abc import Callable

import numpy as np

from ...formats.model.detector import MAX_GROWTH, MULTIPLE, POOLED_SCALES, STRIDES, Four
from ...runtime.detection.stages import LEVELS, StagedModel
from ..graph.network import TO_NHWC, Network, Port
from ..graph.writer import GraphWriter
from .assemble import cpu_head, inline
from .tracing import Parts

WHOLE_OUTPUTS = ("boxes", "scores", "labels", "masks", "count")
Limits = tuple[float, float, int]
"""For NMS: the minimum side of a box, the maximum IoU and the maximum number of boxes."""


def whole_graph(
    staged: StagedModel,
    parts: Parts,
    find: Callable[["DetectionWriter"], tuple[str, str, str, str]],
) -> Network:
    """Join the stages. The outputs have fixed shapes, and their first `count` rows are objects.

    `find` writes the way to boxes, scores and labels, and to what the mask stage takes with them.
    """
    g = DetectionWriter(staged, parts)
    boxes, scores, labels, carried = find(g)
    found = {"boxes": boxes, "scores": scores, "labels": labels}
    if side := staged.rules.mask_side:
        ends = g.head("mask", g("Pad", boxes, [0, 0, 1, 0]), g("Pad", carried, [0, 0, 1, 0]))
        found["masks"] = g.cut(ends["masks"], 0, -1, 0)
        if "quality" in ends:
            found["scores"] = g("Mul", scores, g.cut(ends["quality"], 0, -1, 0))
    return g.finished(found, mask_shape=(side, side))


class DetectionWriter(GraphWriter):
    """A graph that begins with the trunk, and the steps of `models/detection/rcnn.py` to add."""

    def __init__(self, staged: StagedModel, parts: Parts) -> None:
        g, trunk = self, parts.dense["trunk"]
        self.staged, self.parts, self.rules = staged, parts, staged.rules
        super().__init__(Network.empty(*trunk.inputs))
        self.size = g("Shape", "input", start=2)
        self.corner = g.as_float(g("Gather", self.size, [1, 0, 1, 0]))
        self.padded = g("Mul", g("Div", g("Add", self.size, MULTIPLE - 1), MULTIPLE), MULTIPLE)
        image = g("Pad", "input", g("Pad", g("Sub", self.padded, self.size), [6, 0]))
        self.maps = inline(self.graph, trunk, {"input": image}, "trunk")

    def finished(self, found: dict[str, str], mask_shape: tuple[int | str, ...]) -> Network:
        """Return the graph, with `found` as outputs that are padded to a fixed number of rows."""
        g, length = self, self.rules.detections
        missing = g("Sub", length, g("Shape", found["scores"]))
        for name, rows in found.items():
            shape = {"boxes": (4,), "masks": mask_shape}.get(name, ())
            fill, dtype = (-1, "int64") if name == "labels" else (0.0, "float32")
            g("Pad", rows, g("Pad", missing, [len(shape) + 1, len(shape)]), fill, output=name)
            g.graph.outputs.append(Port(name, dtype, (length, *shape)))
        g.graph.outputs.append(Port(g("Size", found["scores"], output="count"), "int64", ()))
        return g.graph.pruned()

    def propose(self) -> str:
        g, rules, parts = self, self.rules, []
        for level in rules.proposal_levels:
            dense = g("Transpose", g.maps[f"rpn{level}"], perm=TO_NHWC)
            count = rules.anchors
            logits = g("Reshape", g.cut(dense, 0, count), [-1])
            limit = g("Min", g("Shape", logits), rules.proposals_per_level)
            best, index = g.top_k(logits, limit)
            cells = g("Shape", dense, start=1, end=3)
            cell = g("Div", g("Unsqueeze", index, [1]), count)
            place = g("Concat", *(g(op, cell, g.cut(cells, 1)) for op in ("Div", "Mod")), axis=1)
            step = g("Div", g.padded, cells) if rules.style == "torchvision" else STRIDES[level]
            shift = g.as_float(g("Gather", g("Mul", place, step), [1, 0, 1, 0], axis=1))
            shapes = g("Gather", rules.cell_anchors(level), g("Mod", index, count))
            deltas = g("Gather", g("Reshape", g.cut(dense, count), [-1, 4]), index)
            parts.append((g("Add", shapes, shift), deltas, best, g("Expand", level, limit)))
        anchors, deltas, best, groups = (g("Concat", *x, axis=0) for x in zip(*parts, strict=True))
        boxes = g.decode(anchors, deltas, rules.proposal_stds)
        wanted = g("GreaterOrEqual", g("Sigmoid", best), float(rules.proposal_min_score))
        limits = rules.proposal_min_side, rules.proposal_nms, rules.proposals
        return g("Gather", boxes, g.nms(boxes, best, groups, wanted, limits))

    def decode(self, start: str, deltas: str, stds: Four) -> str:
        return self("Min", self("Relu", self.apply_deltas(start, deltas, stds)), self.corner)

    def apply_deltas(self, start: str, deltas: str, stds: Four) -> str:
        g = self
        deltas = self("Mul", deltas, np.array(stds, float))
        sides = self.sides(start)
        minimum = "" if self.rules.style == "torchvision" else -MAX_GROWTH
        growth = g("Exp", g("Clip", g.cut(deltas, 2), minimum, MAX_GROWTH))
        half = g("Mul", g("Mul", growth, sides), 0.5)
        centres = g("Mul", g("Add", g.cut(start, 0, 2), g.cut(start, 2)), 0.5)
        middle = g("Add", centres, g("Mul", g.cut(deltas, 0, 2), sides))
        return g("Concat", g("Sub", middle, half), g("Add", middle, half), axis=-1)

    def nms(self, boxes: str, scores: str, groups: str, wanted: str, limits: Limits) -> str:
        """Write the indices of the best wanted boxes."""
        g = self
        side, overlap, limit = limits
        large = g("Greater", g("ReduceMin", g.sides(boxes), axes=[1], keepdims=0), float(side))
        index = g.where(g("And", wanted, large))
        # ONNX's operator has no groups, so each is moved to a place of its own on a grid.
        groups = g("Unsqueeze", groups, [1])
        place = g.as_float(g("Concat", *[g("Mod", groups, 8), g("Div", groups, 8)] * 2, axis=1))
        boxes = g("Add", boxes, g("Mul", place, g("Add", g("ReduceMax", self.corner), 1.0)))
        boxes = g("Unsqueeze", g("Gather", boxes, index), [0])
        scores = g("Unsqueeze", g("Gather", scores, index), [0, 1])
        chosen = g("NonMaxSuppression", boxes, scores, [limit], [float(overlap)])
        return g("Gather", index, g("Gather", chosen, 2, axis=1))

    def head(self, name: str, boxes: str, carried: str = "") -> dict[str, str]:
        """Add a head. `carried` has a row for each box: its label, and its query if it has one."""
        g, staged, stage = self, self.staged, self.parts.dense[name]
        finest = stage.inputs[0].name == LEVELS[0]
        features = g.maps[LEVELS[0]] if finest else g.pool(boxes, staged.bins(name))
        features = g("Transpose", features, perm=TO_NHWC)
        if name in self.parts.whole_stages:
            regions = g("Concat", g("Pad", boxes, [0, 0, 0, 1]), carried, axis=1)
            return inline(
                g.graph, stage, {stage.inputs[0].name: features, "regions": regions}, name
            )
        inputs = {"pooled": features} | ({"labels": g("Reshape", carried, [-1])} if carried else {})
        return inline(g.graph, cpu_head(staged, name, stage, self.parts.mask_ending), inputs, name)

    def pool(self, boxes: str, bins: int) -> str:
        g, rules = self, self.rules
        grid = "half_pixel" if rules.aligned else "output_half_pixel"
        attrs = {"coordinate_transformation_mode": grid, "sampling_ratio": rules.sampling_ratio}
        attrs |= {"output_height": bins, "output_width": bins}
        size = g("Sqrt", g("ReduceProd", g.sides(boxes), axes=[1]))
        size = g("Add", g("Div", size, float(rules.finest_scale)), 1e-6)
        level = g(
            "ReduceSum", g.as_float(g("GreaterOrEqual", size, [2.0, 4.0, 8.0])), [1], keepdims=0
        )
        every = g("Range", 0, g("Size", level), 1)
        places = []
        pooled = []
        for k, scale in enumerate(POOLED_SCALES):
            own = every if rules.adaptive_pooling else g.where(g("Equal", level, float(k)))
            given = g.maps[LEVELS[k]], g("Gather", boxes, own), g("Mul", own, 0)
            places.append(own)
            pooled.append(g("RoiAlign", *given, spatial_scale=scale, **attrs))
        if rules.adaptive_pooling:
            return g("Concat", *pooled, axis=2)
        # Each box was pooled once, from its own level, so they must be put back in order.
        order = g("Concat", *places, axis=0)
        back = g("ScatterElements", order, order, every)
        return g("Gather", g("Concat", *pooled, axis=0), back)

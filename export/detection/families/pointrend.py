"""PointRend's mask stage: the steps of `models/detection/refining/pointrend.py`."""

from dataclasses import replace

import numpy as np
from onnx import TensorProto

from ....formats.model.detector import POOLED_SCALES
from ....models.detection.checkpoint import DetectorCheckpoint
from ....models.detection.refining.pointrend import PointRend
from ....runtime.detection.stages import LEVELS
from ...graph.network import TO_NCHW, Network, Port
from ..refining.layers import StageWriter
from ..tracing import Parts
from .rcnn import RcnnFamily

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)[:, None, None]


class PointRendFamily(RcnnFamily):
    def trace(self, checkpoint: DetectorCheckpoint) -> Parts:
        parts = super().trace(checkpoint)
        network = checkpoint.network
        assert isinstance(network.head, PointRend)
        mask = _mask_stage(network.head, network.design.channels)
        return replace(parts, dense=parts.dense | {"mask": mask}, whole_stages=("mask",))


FAMILY = PointRendFamily


def _mask_stage(head: PointRend, channels: int) -> Network:
    g = StageWriter(Port(LEVELS[0], "float32", (1, "height0", "width0", channels)), 6)
    rules, bins, coarse_side = head.rules, head.rules.mask_bins, head.coarse.side
    grid = (np.mgrid[:bins, :bins][::-1].reshape(2, -1).T + 0.5) / bins
    pooled = g("Reshape", _fine_features(g, grid, channels), [-1, bins, bins, channels])
    shrunk = g("Relu", g.conv(g("Transpose", pooled, perm=TO_NCHW), head.coarse.shrink))
    coarse = g.perceptron(shrunk, *head.coarse.layers, head.coarse.logits)
    coarse = g("Reshape", coarse, [-1, head.classes, coarse_side, coarse_side])
    own = g.own_class(head.classes)
    masks = g("ReduceSum", g("Mul", coarse, own), [1])
    for side, count in rules.renderings:
        masks = g("Resize", masks, "", [1.0, 1.0, 2.0, 2.0], mode="linear")
        if not count:
            continue
        flat = g("Flatten", masks)
        _, index = g.top_k(g("Neg", g("Abs", flat)), [count])
        cell = g("Add", g("Unsqueeze", g.as_float(index), [2]), 0.5)
        row = g("Floor", g("Div", cell, float(side)))
        column = g("Sub", cell, g("Mul", row, float(side)))
        points = g("Div", g("Concat", column, g("Add", row, 0.5), axis=2), float(side))
        logits = g("Transpose", _point_logits(g, head, coarse, points, channels), perm=[2, 1, 0, 3])
        redrawn = g("Flatten", g("ReduceSum", g("Mul", logits, own), [1]))
        masks = g(
            "Reshape", g("ScatterElements", flat, index, redrawn, axis=1), [-1, 1, side, side]
        )
    side = rules.mask_side
    return g.finished(masks=(g("Sigmoid", g("Squeeze", masks, [1])), (side, side)))


def _point_logits(g: StageWriter, head: PointRend, coarse: str, points: str, channels: int) -> str:
    """Write the logits `[1, classes, n, P]`, with each object's points as one line of an image."""
    grid = g("Unsqueeze", g("Sub", g("Mul", points, 2.0), 1.0), [1])
    there = g("Transpose", g("GridSample", coarse, grid), perm=[2, 1, 0, 3])
    x = g("Transpose", g("Unsqueeze", _fine_features(g, points, channels), [0]), perm=TO_NCHW)
    for layer in head.points.layers:
        x = g("Relu", g.conv(g("Concat", x, there, axis=1), layer))
    return g.conv(g("Concat", x, there, axis=1), head.points.logits)


def _fine_features(g: StageWriter, points: object, channels: int) -> str:
    """Write the features `[n, P, C]`, each a sum of four rows in a table of the level's cells.

    `GridSample` would need the whole level turned channels first, and in float, for every call.
    """
    boxes = g("Unsqueeze", g("Mul", g.cut("regions", 0, 4), POOLED_SCALES[0]), [1])
    places = g("Add", g("Sub", g.cut(boxes, 0, 2), 0.5), g("Mul", points, g.sides(boxes)))
    size = g.as_float(g("Gather", g("Shape", LEVELS[0]), [2, 1]))
    corners = g("Add", g("Floor", places), _CORNERS)
    cells = g("Min", g("Relu", corners), g("Sub", size, 1.0))
    shares = g("Sub", 1.0, g("Abs", g("Sub", corners, places)))
    shares = g("Mul", shares, g.as_float(g("Equal", cells, corners)))
    index = g("Add", g.cut(cells, 0, 1), g("Mul", g.cut(cells, 1), g.cut(size, 0, 1)))
    index = g("Cast", g("Squeeze", index, [3]), to=TensorProto.INT32)
    taps = g("Gather", g("Reshape", LEVELS[0], [-1, channels]), index)
    weighted = g("Mul", taps, g("Mul", g.cut(shares, 0, 1), g.cut(shares, 1)))
    return g("ReduceSum", weighted, [0], keepdims=0)

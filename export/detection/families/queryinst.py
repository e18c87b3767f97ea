"""QueryInst's stages: the layers of `models/detection/refining/queryinst.py`."""

import logging
from dataclasses import replace
from pathlib import Path

import torch
from torch import nn

from ....formats.model.detector import Rules
from ....models.detection.checkpoint import DetectorCheckpoint
from ....models.detection.refining.queryinst import (
    ATTENTION_HEADS,
    DynamicConv,
    DynamicMaskHead,
    QueryInst,
    QueryStage,
)
from ....runtime.detection.stages import LEVELS, StagedModel
from ...graph.network import TO_NCHW, Network, Port
from ..family import Family
from ..refining.layers import StageWriter, values
from ..tracing import Parts, trace_trunk
from ..whole import DetectionWriter, whole_graph

log = logging.getLogger(__name__)


class QueryInstFamily(Family):
    keeps_to_windows = "QueryInst's queries belong to a whole window"

    @staticmethod
    def with_detections(rules: Rules, count: int, source: Path) -> Rules:
        if count > rules.proposals:
            message = "%s has %d queries, and can find no more objects than that in a window"
            log.warning(message, source, rules.proposals)
        return replace(rules, detections=count)

    def trace(self, checkpoint: DetectorCheckpoint) -> Parts:
        network, rules = checkpoint.network, checkpoint.rules
        head = network.head
        assert isinstance(head, QueryInst)
        trunk = trace_trunk(lambda x: network.pyramid(x)[: len(LEVELS)], network, LEVELS).extended()
        first = values(torch.cat([head.first_boxes(), head.queries], 1))
        trunk.add("Identity", trunk.constant(first, hint="first"), output="queries")
        trunk.outputs.append(Port("queries", "float32", first.shape))
        stages = {}
        for number, stage in enumerate(head.box, 1):
            assert isinstance(stage, QueryStage)
            stages[f"box{number}"] = _box_stage(stage, rules.box_bins)
        last = head.mask[-1]
        assert isinstance(last, DynamicMaskHead)
        stages["mask"] = _mask_stage(last, rules.mask_bins)
        return Parts({"trunk": trunk} | stages, whole_stages=tuple(stages))

    def whole(self, staged: StagedModel) -> Network:
        return whole_graph(staged, self.parts, _by_queries)


FAMILY = QueryInstFamily


def _by_queries(g: DetectionWriter) -> tuple[str, str, str, str]:
    """Write the way to the objects. The mask stage is given each one's label and query."""
    rules = g.rules
    classes = len(g.staged.model.classes)
    first = g.maps["queries"]
    boxes = g("Mul", g.cut(first, 0, 4), g.corner)
    queries = g.cut(first, 4)
    for head, stds in zip(g.staged.box_heads, rules.box_stds, strict=True):
        ends = g.head(head, boxes, g("Pad", queries, [0, 1, 0, 0]))
        boxes = g.apply_deltas(boxes, g.cut(ends["predictions"], classes), stds)
        queries = ends["refined"]
    logits = g("Reshape", g.cut(ends["predictions"], 0, classes), [-1])
    best, index = g.top_k(logits, [min(rules.detections, rules.proposals * classes)])
    scores = g("Sigmoid", best)
    kept = g.where(g("Greater", scores, float(rules.min_score)))
    rows, labels = (g(op, g("Gather", index, kept), classes) for op in ("Div", "Mod"))
    carried = g.as_float(g("Unsqueeze", labels, [1])), g("Gather", ends["attended"], rows)
    return (
        g("Gather", boxes, rows),
        g("Gather", scores, kept),
        labels,
        g("Concat", *carried, axis=1),
    )


def _begin_stage(width: int, bins: int) -> tuple[StageWriter, str]:
    """Return a stage's writer, and the queries, which follow the six usual columns of `regions`."""
    g = StageWriter(Port("pooled", "float32", ("boxes", bins, bins, width)), 6 + width)
    return g, g.cut("regions", 6)


def _filtered(g: StageWriter, dynamic: DynamicConv, queries: str, bins: int) -> str:
    width = dynamic.width
    narrow = dynamic.narrow
    kernels = g.perceptron(queries, dynamic.kernels)
    first = g("Reshape", g.cut(kernels, 0, width * narrow), [-1, width, narrow])
    second = g("Reshape", g.cut(kernels, width * narrow), [-1, narrow, width])
    x = g("Reshape", "pooled", [-1, bins**2, width])
    for kernel, norm in (first, dynamic.norm_in), (second, dynamic.norm_out):
        x = g.rows(g("MatMul", x, kernel), norm, nn.ReLU())
    return x


def _attention(g: StageWriter, stage: QueryStage, queries: str) -> str:
    width = stage.dynamic.width
    depth = width // ATTENTION_HEADS
    parts = g("Reshape", g.rows(queries, stage.attend), [-1, 3 * ATTENTION_HEADS, depth])
    query, key, value = (
        g("Transpose", g.cut(parts, k * ATTENTION_HEADS, (k + 1) * ATTENTION_HEADS, 1), perm=order)
        for k, order in enumerate(([1, 0, 2], [1, 2, 0], [1, 0, 2]))
    )
    shares = g("Softmax", g("MatMul", g("Mul", query, depth**-0.5), key), axis=-1)
    mixed = g("Transpose", g("MatMul", shares, value), perm=[1, 0, 2])
    return g.rows(g("Reshape", mixed, [-1, width]), stage.attended)


def _box_stage(stage: QueryStage, bins: int) -> Network:
    width, (summary, *after) = stage.dynamic.width, stage.summary
    g, queries = _begin_stage(width, bins)
    attended = g.rows(g("Add", queries, _attention(g, stage, queries)), stage.norms[0])
    seen = g.rows(g.perceptron(_filtered(g, stage.dynamic, attended, bins), summary), *after)
    x = g.rows(g("Add", attended, seen), stage.norms[1])
    x = g.rows(g("Add", x, g.perceptron(x, stage.widen, stage.narrow)), stage.norms[2])
    results = g.rows(x, *stage.classify, stage.logits), g.rows(x, *stage.regress, stage.deltas)
    return g.finished(
        predictions=(g("Concat", *results, axis=1), (stage.logits.out_features + 4,)),
        refined=(x, (width,)),
        attended=(attended, (width,)),
    )


def _mask_stage(head: DynamicMaskHead, bins: int) -> Network:
    width = head.dynamic.width
    g, attended = _begin_stage(width, bins)
    x = g("Reshape", _filtered(g, head.dynamic, attended, bins), [-1, bins, bins, width])
    x = g("Transpose", x, perm=TO_NCHW)
    for block in head.convs:
        conv, norm, _ = block.children()
        assert isinstance(norm, nn.BatchNorm2d)
        statistics = norm.weight, norm.bias, norm.running_mean, norm.running_var
        constants = (values(each) for each in statistics if each is not None)
        x = g("Relu", g("BatchNormalization", g.conv(x, conv), *constants, epsilon=norm.eps))
    logits = g.conv(g("Relu", g.conv(x, head.upsample)), head.logits)
    own = g("ReduceSum", g("Mul", logits, g.own_class(head.logits.out_channels)), [1], keepdims=0)
    return g.finished(masks=(g("Sigmoid", own), (2 * bins, 2 * bins)))

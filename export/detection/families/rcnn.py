"""Mask R-CNN and its kin: an RPN, box heads, and a mask head of convolutions."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ....formats.model.detector import Rules
from ....models.detection.checkpoint import DetectorCheckpoint
from ....models.detection.heads import AdaptiveFusion, BoxHead, largest
from ....models.detection.network import DetectorNetwork
from ....models.detection.rcnn import RCNN
from ....runtime.detection.stages import LEVELS, StagedModel
from ...graph.network import Network
from ...graph.simplify import simplify
from ..family import Family
from ..tracing import BY_SIZE, Parts, trace, trace_trunk
from ..whole import DetectionWriter, whole_graph

_BY_BOX = {0: "boxes"}


def dense_parts(network: DetectorNetwork) -> Parts:
    head, design = network.head, network.design
    assert isinstance(head, RCNN)
    rules = design.rules
    width = design.channels
    rpn = _joined(head.rpn.objectness, head.rpn.deltas)

    def part(call: Callable[..., object], owner: nn.Module, size: list[int], *rest: Any) -> Network:
        return simplify(trace(call, owner, {"input": torch.zeros(size)}, *rest), *size[2:])

    def trunk(image: Tensor) -> list[Tensor]:
        levels = network.pyramid(image)
        hidden = (head.rpn.hidden(levels[level]) for level in rules.proposal_levels)
        return [*levels[: len(LEVELS)], *(functional.conv2d(x, *rpn) for x in hidden)]

    names = [*LEVELS, *(f"rpn{level}" for level in rules.proposal_levels)]
    dense = {"trunk": trace_trunk(trunk, network, names)}
    bins = rules.box_bins
    rows = bins * rules.pooled_levels
    size = [2, width, rows, bins] if design.box_convs else [1, width * rows * bins, 1, 1]
    axes = _BY_BOX if design.box_convs else BY_SIZE
    for stage, box in enumerate(head.box, 1):
        assert isinstance(box, BoxHead)
        dense[f"box{stage}"] = part(_as_convolutions(box, width), box, size, ["predictions"], axes)
    if not head.mask:
        return Parts(dense)
    bins = rules.mask_bins
    names = [f"logits{k}" for k in range(len(head.mask))]
    size = [2, width, bins * rules.pooled_levels, bins]
    dense["mask"] = part(lambda x: [each(x) for each in head.mask], head.mask, size, names, _BY_BOX)

    def finish(pooled: Tensor, labels: Tensor, *logits: Tensor) -> tuple[Tensor, Tensor]:
        return head.finish_masks(pooled, labels.long(), logits)

    inputs = {"pooled": torch.zeros(size), "labels": torch.zeros(2)}
    inputs |= {name: torch.zeros(2, network.classes, 2 * bins, 2 * bins) for name in names}
    ending = trace(finish, head.quality, inputs, ["masks", "quality"], _BY_BOX, reads_batch=True)
    return Parts(dense, ending)


def _joined(*layers: Any) -> tuple[Tensor, Tensor]:
    """Return the weight and bias of one layer that gives the outputs of all these."""
    weights, biases = zip(*((x.weight.detach(), x.bias.detach()) for x in layers), strict=True)
    return torch.cat(weights), torch.cat(biases)


def _as_convolutions(head: BoxHead, width: int) -> Callable[[Tensor], Tensor]:
    """Write dense layers as 1 x 1 convolutions, which every backend and the quantiser know."""
    first, *later = head.layers
    firsts = list(map(_joined, first if isinstance(first, AdaptiveFusion) else [first]))
    firsts = [(torch.unflatten(w, 1, (width, -1)).transpose(1, 2).flatten(1), b) for w, b in firsts]
    pairs = [*map(_joined, later), _joined(head.logits, head.deltas)]
    firsts, pairs = (
        [(weight[:, :, None, None].contiguous(), bias) for weight, bias in each]
        for each in (firsts, pairs)
    )

    def call(x: Tensor) -> Tensor:
        if len(head.convs):
            x = head.convs(x).permute(0, 2, 3, 1).flatten(1).T.unsqueeze(0).unsqueeze(2)
        step = firsts[0][0].shape[1]
        x = largest(
            functional.conv2d(x.narrow(1, k * step, step) if firsts[1:] else x, *pair).relu()
            for k, pair in enumerate(firsts)
        )
        for weight, bias in pairs[:-1]:
            x = functional.conv2d(x, weight, bias).relu()
        return functional.conv2d(x, *pairs[-1])

    return call


def _by_proposals(g: DetectionWriter) -> tuple[str, str, str, str]:
    """Write the way to the objects. The mask stage is given their labels, as a column."""
    staged = g.staged
    rules = g.rules
    classes = len(g.staged.model.classes)
    # Not every runtime takes an empty batch, so a head always gets one blank box more.
    boxes = g("Pad", g.propose(), [0, 0, 1, 0])
    votes = []
    for head, stds in zip(staged.heads, rules.box_stds, strict=False):
        predictions = g.head(head, g("Flatten", boxes))["predictions"]
        votes.append(g.cut(predictions, 0, classes + 1))
        deltas = g("Reshape", g.cut(predictions, classes + 1), [0, -1, 4])
        boxes = g.decode(g("Reshape", boxes, [-1, 1, 4]), deltas, stds)
    scores = g("Reshape", g.cut(g.cut(g("Softmax", g("Mean", *votes)), 1), 0, -1, 0), [-1])
    boxes = g("Reshape", g("Expand", g.cut(boxes, 0, -1, 0), [1, classes, 1]), [-1, 4])
    labels = g("Mod", g("Range", 0, g("Size", scores), 1), classes)
    wanted = g("Greater", scores, float(rules.min_score))
    limits = rules.min_side, rules.nms, rules.detections
    kept = g.nms(boxes, scores, labels, wanted, limits)
    boxes, scores, labels = (g("Gather", each, kept) for each in (boxes, scores, labels))
    return boxes, scores, labels, g.as_float(g("Unsqueeze", labels, [1]))


class RcnnFamily(Family):
    @staticmethod
    def with_detections(rules: Rules, count: int, source: Path) -> Rules:
        """Raise the proposals too: each object needs one, and they crowd on large objects."""
        return replace(
            rules,
            detections=count,
            proposals=max(rules.proposals, 2 * count),
            proposals_per_level=max(rules.proposals_per_level, 2 * count),
        )

    def trace(self, checkpoint: DetectorCheckpoint) -> Parts:
        return dense_parts(checkpoint.network)

    def whole(self, staged: StagedModel) -> Network:
        return whole_graph(staged, self.parts, _by_proposals)


FAMILY = RcnnFamily

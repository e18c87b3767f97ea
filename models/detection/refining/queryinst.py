"""QueryInst: a fixed set of learnt boxes, each with a vector that says what to look for in it.

In each stage the queries attend to one another, filter their own regions with kernels that they
make themselves, and move their boxes. They learn to leave one query on each object, so there are
no anchors and no NMS.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..boxes import apply_deltas
from ..design import Design
from ..head import Head
from ..rcnn import Detections, own_class
from ..roi_align import roi_align

ATTENTION_HEADS = 8
NARROWING = 4
"""A query's two kernels take a region to this fraction of the channels, and back."""
_FIRST_SCORE = 0.01


def _tower(inputs: int, width: int, count: int, bias: bool = False) -> nn.Sequential:
    layers = nn.Sequential()
    for k in range(count):
        layers.extend([nn.Linear(width if k else inputs, width, bias), nn.LayerNorm(width)])
        layers.append(nn.ReLU())
    return layers


class DynamicConv(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width, self.narrow = width, width // NARROWING
        self.kernels = nn.Linear(width, 2 * width * self.narrow)
        self.norm_in, self.norm_out = nn.LayerNorm(self.narrow), nn.LayerNorm(width)
        # All queries begin with much the same kernels, so what one learns serves the others.
        nn.init.normal_(self.kernels.weight, std=0.1 / math.sqrt(width))
        nn.init.normal_(self.kernels.bias)

    def forward(self, queries: Tensor, pooled: Tensor) -> Tensor:
        """Filter regions `[n, C, bins, bins]` by queries `[n, C]` into `[n, bins * bins, C]`."""
        first, second = self.kernels(queries).chunk(2, 1)
        x = pooled.flatten(2).transpose(1, 2) @ first.unflatten(1, (self.width, self.narrow))
        x = self.norm_in(x).relu() @ second.unflatten(1, (self.narrow, self.width))
        filtered: Tensor = self.norm_out(x).relu()
        return filtered


class QueryStage(nn.Module):
    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width = design.channels
        self.attend, self.attended = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.dynamic = DynamicConv(width)
        self.summary = _tower(width * design.rules.box_bins**2, width, 1, bias=True)
        self.widen, self.narrow = nn.Linear(width, design.hidden), nn.Linear(design.hidden, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(3))
        self.classify, self.regress = _tower(width, width, 1), _tower(width, width, 3)
        self.logits, self.deltas = nn.Linear(width, classes), nn.Linear(width, 4)
        nn.init.constant_(self.logits.bias, math.log(_FIRST_SCORE / (1 - _FIRST_SCORE)))
        for values in self.deltas.parameters():
            nn.init.normal_(values, std=0.001)

    def forward(self, queries: Tensor, pooled: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return logits, deltas, the next queries, and the queries as they were after attention.

        All are `[images, queries, ...]`, and `pooled` has their regions in that order.
        """
        parts = self.attend(queries).unflatten(2, (3, ATTENTION_HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(parts[0], parts[1], parts[2])
        attended = self.norms[0](queries + self.attended(mixed.transpose(1, 2).flatten(2)))
        seen = self.summary(self.dynamic(attended.flatten(0, 1), pooled).flatten(1))
        x = self.norms[1](attended + seen.view_as(attended))
        x = self.norms[2](x + self.narrow(self.widen(x).relu_()))
        return self.logits(self.classify(x)), self.deltas(self.regress(x)), x, attended


class DynamicMaskHead(nn.Module):
    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width = design.channels
        self.dynamic = DynamicConv(width)
        self.convs = nn.Sequential()
        for _ in range(design.mask_convs):
            conv = nn.Conv2d(width, width, 3, 1, 1, bias=False)
            self.convs.append(nn.Sequential(conv, nn.BatchNorm2d(width), nn.ReLU(inplace=True)))
        self.upsample = nn.ConvTranspose2d(width, width, 2, 2)
        self.logits = nn.Conv2d(width, classes, 1)

    def forward(self, attended: Tensor, pooled: Tensor) -> Tensor:
        """Return logits `[n, classes, 2 bins, 2 bins]`."""
        x = self.dynamic(attended, pooled).transpose(1, 2).reshape(pooled.shape)
        logits: Tensor = self.logits(self.upsample(self.convs(x)).relu_())
        return logits


class Guesses(NamedTuple):
    """One stage's predictions, each `[images, queries, ...]`. A box may reach past the image."""

    logits: Tensor
    boxes: Tensor
    attended: Tensor


class QueryInst(Head):
    """QueryInst's head. Each stage trains a mask head, and only the last is used afterwards."""

    has_background = False
    divides_window = True

    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        self.rules, self.classes, count = design.rules, classes, design.rules.proposals
        # On a grid, each query has objects of its own to learn from at the first step.
        side = math.ceil(math.sqrt(count))
        index = torch.arange(count)
        middles = (torch.stack([index % side, index // side], 1) + 0.5) / side
        sides = torch.full_like(middles, 1.5 / side)
        self.places = nn.Parameter(torch.cat([middles, sides], 1))
        """Each first box's centre and sides, in shares of the image."""
        self.queries = nn.Parameter(torch.randn(count, design.channels))
        self.box = nn.ModuleList(QueryStage(classes, design) for _ in self.rules.box_stds)
        self.mask = nn.ModuleList(DynamicMaskHead(classes, design) for _ in self.box)

    def first_boxes(self) -> Tensor:
        """Return the corners of the learnt boxes, in shares of the image."""
        middles, half = self.places[:, :2], self.places[:, 2:] / 2
        return torch.cat([middles - half, middles + half], 1)

    def guesses(self, levels: Sequence[Tensor], corner: Tensor) -> Iterator[Guesses]:
        rules = self.rules
        images = len(levels[0])
        boxes = (self.first_boxes() * corner.repeat(2)).expand(images, -1, -1)
        queries = self.queries.expand(images, -1, -1)
        image = torch.arange(images, device=corner.device).repeat_interleave(rules.proposals)
        for stage, stds in zip(self.box, rules.box_stds, strict=True):
            pooled = roi_align(levels, boxes.detach().flatten(0, 1), image, rules.box_bins, rules)
            logits, deltas, queries, attended = stage(queries, pooled)
            boxes = apply_deltas(boxes, deltas.float(), stds, rules)
            yield Guesses(logits.float(), boxes, attended)
            boxes = boxes.detach()

    def forward(
        self, levels: Sequence[Tensor], padded: Sequence[int], corner: Tensor
    ) -> Detections:
        """Find the objects in one image, whose far corner before padding is `corner`."""
        rules = self.rules
        *_, last = self.guesses(levels, corner)
        logits = last.logits.flatten()
        index = logits.argsort(descending=True, stable=True)[: rules.detections]
        index = index[logits[index].sigmoid() > rules.min_score]
        rows, labels = index // self.classes, index % self.classes
        boxes = last.boxes[0, rows]
        pooled = roi_align(levels, boxes, torch.zeros_like(rows), rules.mask_bins, rules)
        masks = own_class(self.mask[-1](last.attended[0, rows], pooled), labels)
        return Detections(boxes, logits[index].sigmoid(), labels, masks.sigmoid())

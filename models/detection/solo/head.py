"""The layers of SOLO and SOLOv2, and their way from a pyramid to objects."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ....formats.model.grids import GRID_STRIDES, MASK_STRIDE
from ..design import Design
from ..head import Head
from ..rcnn import Detections
from .selection import boxes_around, candidates, matrix_nms
from .towers import Towers

_UNLIKELY = math.log(0.01 / 0.99)  # the logit with which a cell, and a pixel of SOLO's, starts


def _prediction(inputs: int, outputs: int, size: int, bias: float) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2)
    nn.init.normal_(conv.weight, std=0.01)
    assert conv.bias is not None
    nn.init.constant_(conv.bias, bias)
    return conv


class SoloLayer(nn.Module):
    def __init__(self, inputs: int, outputs: int, groups: int, size: int = 3) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
        self.gn = nn.GroupNorm(groups, outputs)
        nn.init.normal_(self.conv.weight, std=0.01)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.gn(self.conv(x)))


def _tower(inputs: int, width: int, groups: int, depth: int) -> nn.Sequential:
    return nn.Sequential(*(SoloLayer(width if k else inputs, width, groups) for k in range(depth)))


def _resized(x: Tensor, size: Sequence[int]) -> Tensor:
    result: Tensor = functional.interpolate(x, list(size), mode="bilinear")
    return result


def _enlarged(x: Tensor, factor: int) -> Tensor:
    return _resized(x, [side * factor for side in x.shape[2:]]) if factor > 1 else x


def _with_places(x: Tensor) -> Tensor:
    """Append two more channels: each pixel's x and y, from -1 to 1."""
    batch, _, height, width = x.shape
    down, across = (torch.linspace(-1, 1, side).to(x) for side in (height, width))
    places = torch.stack([across.expand(height, -1), down[:, None].expand(-1, width)])
    return torch.cat([x, places.expand(batch, -1, -1, -1)], 1)


def _by_cell(grids: Sequence[Tensor]) -> Tensor:
    return torch.cat([grid.flatten(2) for grid in grids], 2).transpose(1, 2)


class LearntKernels(nn.Module):
    """SOLO's masks: each cell has a 1 x 1 kernel of its own, for its level's features."""

    def __init__(self, channels: int, towers: Towers, sides: Sequence[int]) -> None:
        super().__init__()
        self.tower = _tower(channels + 2, towers.width, towers.groups, towers.depth)
        self.kernels = nn.ModuleList(
            _prediction(towers.width, side**2, 1, _UNLIKELY) for side in sides
        )

    def forward(self, pyramid: Sequence[Tensor], levels: Sequence[Tensor]) -> list[Tensor]:
        return [self.tower(_with_places(x)) for x in levels]

    def logits(self, kept: Sequence[Tensor], level: int, cells: Tensor, start: int) -> Tensor:
        # The paper enlarges the features and draws every cell. This order gives the same.
        weight, bias = (values[cells - start] for values in self.kernels[level].parameters())
        return _enlarged(functional.conv2d(kept[level][None], weight, bias), 2)[0]


class PredictedKernels(nn.Module):
    """SOLOv2's masks: each cell predicts a 1 x 1 kernel, for one map made of four levels."""

    def __init__(self, channels: int, towers: Towers, sides: Sequence[int]) -> None:
        super().__init__()
        self.sides, width, groups = sides, towers.feature_width, towers.feature_groups
        self.tower = _tower(channels + 2, towers.width, towers.groups, towers.depth)
        self.kernels = _prediction(towers.width, towers.kernel_length, 3, 0)
        self.paths = nn.ModuleList(
            _tower(channels + 2 * (level == 3), width, groups, max(level, 1)) for level in range(4)
        )
        self.features = SoloLayer(width, towers.kernel_length, groups, 1)

    def forward(self, pyramid: Sequence[Tensor], levels: Sequence[Tensor]) -> list[Tensor]:
        terms = []
        for level, path in enumerate(self.paths):
            x = _with_places(pyramid[level]) if level == 3 else pyramid[level]
            for layer in path.children():
                x = _enlarged(layer(x), 2 if level else 1)
            terms.append(x)
        grids = (_resized(_with_places(x), [n, n]) for x, n in zip(levels, self.sides, strict=True))
        kernels = _by_cell([self.kernels(self.tower(grid)) for grid in grids])
        return [self.features(sum(terms[1:], terms[0])), kernels]

    def logits(self, kept: Sequence[Tensor], level: int, cells: Tensor, start: int) -> Tensor:
        features, kernels = kept
        logits: Tensor = torch.tensordot(kernels[cells], features, 1)
        return logits


class Solo(Head):
    """Either version. Its masks cover the whole padded image, at `MASK_STRIDE`."""

    logits_key = "head.class_logits.bias"
    has_background = pools_boxes = False
    divides_window = pads_windows = True

    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        assert design.towers and design.rules.grids
        self.rules, self.grids, towers = design.rules, design.rules.grids, design.towers
        self.class_tower = _tower(design.channels, towers.width, towers.groups, towers.depth)
        self.class_logits = _prediction(towers.width, classes, 3, _UNLIKELY)
        kind = PredictedKernels if self.grids.predicted_kernels else LearntKernels
        self.masks = kind(design.channels, towers, self.grids.sides)
        if design.backbone == "slim":
            self._start_by_place(design.channels)

    @torch.no_grad()
    def _start_by_place(self, channels: int) -> None:
        """Initialise so that features vary with the place, and near cells' kernels are alike.
        From the published start, a mask covers every object in sight for many hundred steps."""
        for layer in self.modules():
            if isinstance(layer, SoloLayer):
                nn.init.kaiming_normal_(layer.conv.weight, nonlinearity="relu")
        masks, firsts = self.masks, [self.masks.tower[0]]
        if isinstance(masks, PredictedKernels):
            firsts.append(masks.paths.get_submodule("3.0"))
            masks.kernels.weight.normal_(std=0.02)
        else:
            width = self.class_logits.in_channels
            waves, phases = 3 * torch.randn(2, width), 2 * math.pi * torch.rand(width, 1, 1)
            for kernels, side in zip(masks.kernels, self.grids.sides, strict=True):
                places = _with_places(torch.zeros(1, 0, side, side))[0].flatten(1).T
                kernels.get_parameter("weight").copy_(
                    ((places @ waves)[..., None, None] + phases).cos() / 2
                )
        for first in firsts:
            first.get_parameter("conv.weight")[:, channels:].normal_(std=4)

    def dense(self, pyramid: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """Return logits `[batch, cells, classes]`, and the batches that `Grids.tensors` names."""
        levels = [functional.avg_pool2d(pyramid[0], 2), *pyramid[1:4]]
        levels.append(_resized(pyramid[4], pyramid[3].shape[2:]))
        grids = (_resized(x, [n, n]) for x, n in zip(levels, self.grids.sides, strict=True))
        logits = _by_cell([self.class_logits(self.class_tower(grid)) for grid in grids])
        return logits, self.masks(pyramid, levels)

    def mask_logits(self, kept: Sequence[Tensor], image: int, cells: Tensor) -> list[Tensor]:
        """Return a batch for each level that has any of the ascending `cells`. SOLO's coarser
        levels draw at a coarser stride."""
        own, starts = [each[image] for each in kept], self.grids.starts
        return [
            self.masks.logits(own, level, some, starts[level])
            for level in range(len(GRID_STRIDES))
            if len(some := cells[(cells >= starts[level]) & (cells < starts[level + 1])])
        ]

    def forward(
        self, levels: Sequence[Tensor], padded: Sequence[int], corner: Tensor
    ) -> Detections:
        """Find the objects in one image, whose far corner before padding is `corner`."""
        rules, size = self.rules, [side // MASK_STRIDE for side in padded]
        grids = rules.grids or self.grids
        logits, kept = self.dense(levels)
        cells, labels, scores = candidates(logits[0].sigmoid(), grids)
        drawn = [_resized(x.sigmoid()[None], size)[0] for x in self.mask_logits(kept, 0, cells)]
        masks = torch.cat([logits.new_zeros(0, *size), *drawn])
        inside = masks > rules.mask_threshold
        areas = inside.sum((1, 2))
        min_areas = areas.new_tensor(grids.least_areas, dtype=scores.dtype)
        large = (areas > min_areas[cells.new_tensor(grids.levels)[cells]]).nonzero()[:, 0]
        scores = scores * (masks * inside).sum((1, 2)) / areas.clamp(min=1)
        best = large[scores[large].argsort(descending=True, stable=True)[: grids.candidates]]
        scores = matrix_nms(inside[best], labels[best], scores[best], grids)
        order = scores.argsort(descending=True, stable=True)[: rules.detections]
        order = order[scores[order] >= rules.min_score]
        best = best[order]
        boxes = boxes_around(inside[best], corner)
        return Detections(boxes, scores[order], labels[best], masks[best])

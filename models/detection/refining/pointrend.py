"""PointRend: Faster R-CNN's boxes, and a coarse mask that is redrawn wherever it is in doubt."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from ....formats.model.detector import STRIDES
from ..design import Design
from ..rcnn import RCNN, Detections, own_class


def cell_centres(index: Tensor, side: int) -> Tensor:
    """Return points `[..., 2]`, x then y from 0 to 1, for flat positions in a square grid."""
    return (torch.stack([index % side, index // side], -1) + 0.5) / side


def at_points(maps: Tensor, points: Tensor) -> Tensor:
    """Sample `[n, C, H, W]` at points `[n, P, 2]` into `[n, C, P]`: bilinear, with 0 outside."""
    return functional.grid_sample(maps, 2 * points[:, None] - 1, align_corners=False)[:, :, 0]


def in_boxes(points: Tensor, boxes: Tensor) -> Tensor:
    """Convert points `[n, P, 2]` from shares of each box to the image's pixels."""
    return boxes[:, None, :2] + points * (boxes[:, None, 2:] - boxes[:, None, :2])


def fine_features(finest: Tensor, boxes: Tensor, image: Tensor, points: Tensor) -> Tensor:
    """Sample `[n, C, P]` from the finest level of each box's `image`, at `points` in that box."""
    places = in_boxes(points, boxes) / (STRIDES[0] * boxes.new_tensor(finest.shape[:1:-1]))
    result = finest.new_zeros(len(boxes), finest.shape[1], points.shape[1])
    for k, level in enumerate(finest.tensor_split(len(finest))):
        if (own := image == k).any():
            values = at_points(level, places[own].reshape(1, -1, 2))
            result[own] = values.reshape(finest.shape[1], -1, points.shape[1]).transpose(0, 1)
    return result


class CoarseHead(nn.Module):
    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width, hidden, self.side = design.channels, design.hidden, design.rules.mask_bins // 2
        self.shrink = nn.Conv2d(width, width, 2, 2)
        sizes = width * self.side**2, hidden
        self.layers = nn.ModuleList(nn.Linear(inputs, hidden) for inputs in sizes)
        self.logits = nn.Linear(hidden, classes * self.side**2)

    def forward(self, pooled: Tensor) -> Tensor:
        """Return logits `[n, classes, bins / 2, bins / 2]`."""
        x = self.shrink(pooled).relu_().flatten(1)
        for layer in self.layers:
            x = layer(x).relu_()
        logits: Tensor = self.logits(x).unflatten(1, (-1, self.side, self.side))
        return logits


class PointHead(nn.Module):
    """A perceptron for one point. Every layer also sees the coarse logits there."""

    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width, count = design.channels, design.mask_convs
        self.layers = nn.ModuleList(nn.Conv1d(width + classes, width, 1) for _ in range(count))
        self.logits = nn.Conv1d(width + classes, classes, 1)
        for layer in self.layers:
            assert isinstance(layer, nn.Conv1d)
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        nn.init.normal_(self.logits.weight, std=0.01)

    def forward(self, fine: Tensor, coarse: Tensor) -> Tensor:
        """Return logits `[n, classes, P]` from `[n, C, P]` and `[n, classes, P]`."""
        for layer in self.layers:
            fine = layer(torch.cat([fine, coarse], 1)).relu_()
        logits: Tensor = self.logits(torch.cat([fine, coarse], 1))
        return logits


class PointRend(RCNN):
    def __init__(self, classes: int, design: Design) -> None:
        boxes_alone = replace(design.rules, mask_bins=0, subdivisions=0, mask_points=0)
        super().__init__(classes, replace(design, head="plain", rules=boxes_alone))
        self.rules = design.rules
        self.coarse = CoarseHead(classes, design)
        self.points = PointHead(classes, design)

    def coarse_masks(self, finest: Tensor, boxes: Tensor, image: Tensor) -> Tensor:
        """Return coarse logits. Each box is read from the finest level, at one point a bin."""
        bins = self.rules.mask_bins
        points = cell_centres(torch.arange(bins**2, device=boxes.device), bins)
        pooled = fine_features(finest, boxes, image, points.expand(len(boxes), -1, -1))
        logits: Tensor = self.coarse(torch.unflatten(pooled, 2, (bins, bins)))
        return logits

    def forward(
        self, levels: Sequence[Tensor], padded: Sequence[int], corner: Tensor
    ) -> Detections:
        found = super().forward(levels, padded, corner)
        return found._replace(masks=self._render(levels[0], found.boxes, found.labels))

    def _render(self, finest: Tensor, boxes: Tensor, labels: Tensor) -> Tensor:
        image = torch.zeros_like(labels)
        coarse = self.coarse_masks(finest, boxes, image)
        masks = own_class(coarse, labels)[:, None]
        for side, count in self.rules.renderings:
            masks = functional.interpolate(masks, scale_factor=2.0, mode="bilinear")
            if count:
                index = masks.flatten(1).abs().topk(count, largest=False).indices
                points = cell_centres(index, side)
                fine = fine_features(finest, boxes, image, points)
                redrawn = own_class(self.points(fine, at_points(coarse, points)), labels)
                masks = masks.flatten(1).scatter(1, index, redrawn).view_as(masks)
        return masks[:, 0].sigmoid()

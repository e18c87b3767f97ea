"""The layers of R-CNN's heads. Those after the RPN take pooled regions `[n, C, bins, bins]`.

With adaptive pooling the regions are four times as tall, a level to each quarter.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional

from .design import Design
from .necks import conv_layer

CAU_KERNEL, CAU_CHANNELS = 5, 64


def _initialised(layer: nn.Conv2d | nn.ConvTranspose2d | nn.Linear, std: float = 0) -> nn.Module:
    """Initialise a layer for a ReLU to follow; or, given `std`, as a prediction near zero."""
    if std:
        nn.init.normal_(layer.weight, std=std)
    else:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    if layer.bias is not None:
        nn.init.zeros_(layer.bias)
    return layer


def largest(each: Iterable[Tensor]) -> Tensor:
    return reduce(torch.maximum, each)


def _by_level(pooled: Tensor) -> list[Tensor]:
    rows, bins = map(int, pooled.shape[2:])
    return [pooled[:, :, top : top + bins] for top in range(0, rows, bins)]


class AdaptiveFusion(nn.ModuleList):
    """PANet's first layer of a head: one for each level, and the largest of their results."""

    def forward(self, pooled: Tensor) -> Tensor:
        return largest(
            layer(x.flatten(1) if isinstance(layer, nn.Linear) else x)
            for layer, x in zip(self, _by_level(pooled), strict=True)
        )


def _convs(design: Design, count: int) -> nn.Sequential:
    def conv() -> nn.Module:
        return conv_layer(design, design.channels, 3).append(nn.ReLU(inplace=True))

    layers = [conv() for _ in range(count)]
    if layers and design.rules.adaptive_pooling:
        layers[0] = AdaptiveFusion(conv() for _ in range(design.rules.pooled_levels))
    return nn.Sequential(*layers)


def _dense(inputs: int, hidden: int, count: int) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(hidden if k else inputs, hidden) for k in range(count))


class ProposalHead(nn.Module):
    def __init__(self, design: Design) -> None:
        super().__init__()
        width, anchors = design.channels, design.rules.anchors
        convs = (_initialised(nn.Conv2d(width, width, 3, 1, 1)) for _ in range(design.rpn_convs))
        self.convs = nn.ModuleList(convs)
        self.objectness = _initialised(nn.Conv2d(width, anchors, 1), 0.01)
        self.deltas = _initialised(nn.Conv2d(width, 4 * anchors, 1), 0.01)

    def hidden(self, level: Tensor) -> Tensor:
        for conv in self.convs:
            level = conv(level).relu_()
        return level

    def forward(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return logits `[batch, H, W, anchors]` and deltas `[batch, H, W, 4 anchors]`."""
        x = self.hidden(level)
        return self.objectness(x).permute(0, 2, 3, 1), self.deltas(x).permute(0, 2, 3, 1)


class BoxHead(nn.Module):
    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        self.convs = _convs(design, design.box_convs)
        inputs, hidden = design.channels * design.rules.box_bins**2, design.hidden
        self.layers = _dense(inputs, hidden, design.box_layers)
        if design.rules.adaptive_pooling and not design.box_convs:
            each = (nn.Linear(inputs, hidden) for _ in range(design.rules.pooled_levels))
            self.layers[0] = AdaptiveFusion(each)
        self.logits = _initialised(nn.Linear(hidden, classes + 1), 0.01)
        boxes = 1 if design.shared_boxes else classes
        self.deltas = _initialised(nn.Linear(hidden, 4 * boxes), 0.001)

    def forward(self, pooled: Tensor) -> tuple[Tensor, Tensor]:
        """Return logits `[n, 1 + classes]`, the background first, and deltas `[n, boxes, 4]`."""
        x = self.convs(pooled)
        for layer in self.layers:
            x = layer(x if isinstance(layer, AdaptiveFusion) else x.flatten(1)).relu()
        return self.logits(x), self.deltas(x).unflatten(1, (-1, 4))


class ContextUpsampling(nn.Module):
    """CAU: doubles the size with a normalised kernel that is predicted for each output pixel."""

    def __init__(self, channels: int, bins: int) -> None:
        super().__init__()
        self.bins = bins
        squeezed = min(channels, CAU_CHANNELS)
        self.compress = nn.Conv2d(channels, squeezed, 1)
        self.encode = _initialised(nn.Conv2d(squeezed, 4 * CAU_KERNEL**2, 3, 1, 1), 0.001)

    def forward(self, x: Tensor) -> Tensor:
        bins, size, channels = self.bins, CAU_KERNEL, self.compress.in_channels
        # As pixel shuffling orders them: the kernel's tap, then which of the four output pixels.
        kernels = self.encode(self.compress(x)).reshape(-1, size**2, 4, bins, bins).softmax(1)
        if not torch.compiler.is_exporting():
            return self._by_rows(x, kernels)
        framed = functional.pad(x, [size // 2] * 4).unsqueeze(2)
        taps = (divmod(tap, size) for tap in range(size**2))
        terms = (
            framed[:, :, :, i : i + bins, j : j + bins] * kernels[:, tap : tap + 1]
            for tap, (i, j) in enumerate(taps)
        )
        return functional.pixel_shuffle(
            sum(terms, next(terms)).reshape(-1, 4 * channels, bins, bins), 2
        )

    def _by_rows(self, x: Tensor, kernels: Tensor) -> Tensor:
        """Compute the same sums as one banded matrix a row, which PyTorch trains far faster."""
        bins, size, (count, channels) = self.bins, CAU_KERNEL, x.shape[:2]
        framed = functional.pad(x.permute(0, 2, 3, 1), [0, 0, *[size // 2] * 4])
        rows = torch.cat([framed[:, i : i + bins] for i in range(size)], 2)
        taps, columns = (torch.arange(n, device=x.device) for n in (size**2, bins))
        places = taps // size * framed.shape[2] + taps % size + columns[:, None, None]
        kernels = kernels.permute(0, 3, 4, 2, 1)
        banded = kernels.new_zeros(count, bins, bins, 4, rows.shape[2])
        banded = banded.scatter_(4, places.expand_as(kernels), kernels)
        result = (banded.flatten(2, 3) @ rows).view(count, bins, bins, 2, 2, channels)
        return result.transpose(2, 3).reshape(count, 2 * bins, 2 * bins, channels).movedim(3, 1)


class FullyConnectedMask(nn.Module):
    """PANet's second mask branch: one mask for all classes, each pixel from the whole region."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        width, half, self.side = design.channels, design.channels // 2, 2 * design.rules.mask_bins
        self.convs = nn.Sequential(
            conv_layer(design, width, 3).append(nn.ReLU(inplace=True)),
            conv_layer(replace(design, channels=half), width, 3).append(nn.ReLU(inplace=True)),
        )
        self.dense = _initialised(nn.Linear(half * design.rules.mask_bins**2, self.side**2), 0.01)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.dense(self.convs(x).flatten(1)).relu()
        return logits.reshape(-1, 1, self.side, self.side)


class MaskHead(nn.Module):
    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width = design.channels
        self.convs = _convs(design, design.mask_convs)
        self.upsample = (
            ContextUpsampling(width, design.rules.mask_bins)
            if design.upsampler == "cau"
            else _initialised(nn.ConvTranspose2d(width, width, 2, 2))
        )
        self.logits = _initialised(nn.Conv2d(width, classes, 1), 0.01)
        self.whole = FullyConnectedMask(design) if design.mask_branch == "fc" else None

    def forward(self, pooled: Tensor) -> Tensor:
        """Return logits `[n, classes, 2 bins, 2 bins]`."""
        *shared, last = self.convs
        x = reduce(lambda x, layer: layer(x), shared, pooled)
        logits: Tensor = self.logits(self.upsample(last(x)).relu_())
        return logits if self.whole is None else logits + self.whole(x)


class QualityHead(nn.Module):
    """Mask Scoring R-CNN's estimate of a mask's IoU with the truth."""

    def __init__(self, classes: int, design: Design) -> None:
        super().__init__()
        width, side = design.channels, (design.rules.mask_bins + 1) // 2
        sizes = (width + 1, 1), (width, 1), (width, 1), (width, 2)
        convs = (_initialised(nn.Conv2d(inputs, width, 3, step, 1)) for inputs, step in sizes)
        self.convs = nn.ModuleList(convs)
        self.layers = _dense(width * side**2, design.hidden, 2)
        self.iou = _initialised(nn.Linear(design.hidden, classes), 0.01)

    def forward(self, pooled: Tensor, masks: Tensor) -> Tensor:
        """Estimate the IoUs `[n, classes]` of `masks`, probabilities `[n, 2 bins, 2 bins]`."""
        pooled = largest(_by_level(pooled))
        x = torch.cat([pooled, functional.max_pool2d(masks.unsqueeze(1), 2)], 1)
        for conv in self.convs:
            x = conv(x).relu_()
        x = x.flatten(1)
        for layer in self.layers:
            x = layer(x).relu_()
        estimate: Tensor = self.iou(x)
        return estimate

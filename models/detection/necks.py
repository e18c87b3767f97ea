"""From a backbone's four stages to a pyramid of five levels: FPN, then CSAF and PAN if wanted."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .design import Design


def conv_layer(design: Design, inputs: int, size: int, stride: int = 1) -> nn.Sequential:
    """Return a convolution to the pyramid's width, with a batch norm if the design has them."""
    conv = nn.Conv2d(inputs, design.channels, size, stride, size // 2, bias=not design.normalised)
    nn.init.xavier_uniform_(conv.weight)
    if conv.bias is None:
        return nn.Sequential(conv, nn.BatchNorm2d(design.channels))
    nn.init.zeros_(conv.bias)
    return nn.Sequential(conv)


def _enlarged(x: Tensor, factor: int) -> Tensor:
    result: Tensor = functional.interpolate(x, scale_factor=float(factor))
    return result


class Fusion(nn.Module):
    """CSAF for one target level: at each pixel, a softmax-weighted sum of all the levels."""

    def __init__(self, channels: int, target: int, levels: int) -> None:
        super().__init__()
        self.target = target
        self.shrink = nn.ModuleList()
        for halvings in range(target, 0, -1):
            steps: list[nn.Module] = [nn.MaxPool2d(2) for _ in range(max(1, halvings - 1))]
            if halvings > 1:
                steps.append(nn.Conv2d(channels, channels, 3, 2, 1))
            self.shrink.append(nn.Sequential(*steps))
        self.scores = nn.ModuleList(nn.Conv2d(channels, 1, 1) for _ in range(levels))

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        resized = [shrink(x) for shrink, x in zip(self.shrink, levels, strict=False)]
        resized.append(levels[self.target])
        resized += [_enlarged(x, 2**k) for k, x in enumerate(levels[self.target + 1 :], 1)]
        scores = [score(x) for score, x in zip(self.scores, resized, strict=True)]
        shares = torch.cat(scores, 1).softmax(1)
        terms: list[Tensor] = [x * shares[:, k : k + 1] for k, x in enumerate(resized)]
        return sum(terms[1:], terms[0])


class Neck(nn.Module):
    """The Spectral-Spatial FPN is the PAN here, with CBAM in the backbone."""

    def __init__(self, widths: Sequence[int], design: Design) -> None:
        super().__init__()
        channels = design.channels
        count = len(widths)
        self.lateral = nn.ModuleList(conv_layer(design, width, 1) for width in widths)
        self.smooth = nn.ModuleList(conv_layer(design, channels, 3) for _ in widths)
        fused = range(count if design.neck == "csaf" else 0)
        self.fusions = nn.ModuleList(Fusion(channels, target, count) for target in fused)
        rising = range(0 if design.neck == "fpn" else count - 1)
        self.down = nn.ModuleList(conv_layer(design, channels, 3, 2) for _ in rising)
        self.merge = nn.ModuleList(conv_layer(design, channels, 3) for _ in rising)
        self.chained = design.bottom_up == "panet"

    def forward(self, stages: Sequence[Tensor]) -> list[Tensor]:
        levels = [lateral(x) for lateral, x in zip(self.lateral, stages, strict=True)]
        for k in reversed(range(len(levels) - 1)):
            levels[k] = levels[k] + _enlarged(levels[k + 1], 2)
        levels = [smooth(x) for smooth, x in zip(self.smooth, levels, strict=True)]
        levels = [fusion(levels) for fusion in self.fusions] or levels
        rising = levels[0]
        for k, (down, merge) in enumerate(zip(self.down, self.merge, strict=True), 1):
            if self.chained:
                levels[k] = merge(levels[k] + down(levels[k - 1]).relu_()).relu_()
            else:
                rising = levels[k] + down(rising)
                levels[k] = merge(rising)
        return [*levels, functional.max_pool2d(levels[-1], 1, 2)]

"""ResNets for any band count, with the usual names for their weights, and CBAM."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from .design import BACKBONES, Design

Norm = Callable[[int], nn.BatchNorm2d]
CBAM_REDUCTION = 16


def _conv(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2 * (size % 2), bias=False)
    nn.init.kaiming_normal_(conv.weight, mode="fan_out", nonlinearity="relu")
    return conv


class ResidualBlock(nn.Module):
    """A residual block. `layers` gives each convolution's outputs, size and stride."""

    def __init__(self, inputs: int, layers: list[tuple[int, int, int]], norm: Norm) -> None:
        super().__init__()
        self.depth = len(layers)
        width = inputs
        for index, (outputs, size, step) in enumerate(layers, 1):
            self.add_module(f"conv{index}", _conv(width, outputs, size, step))
            self.add_module(f"bn{index}", last := norm(outputs))
            width = outputs
        nn.init.constant_(last.weight, 0.25)  # near the identity, so that deep networks start well
        stride = max(step for *_, step in layers)
        self.downsample = nn.Sequential()
        if stride > 1 or width != inputs:
            self.downsample = nn.Sequential(_conv(inputs, width, 1, stride), norm(width))

    def forward(self, x: Tensor) -> Tensor:
        y = x
        for index in range(1, self.depth + 1):
            y = self.get_submodule(f"bn{index}")(self.get_submodule(f"conv{index}")(y))
            y = (y if index < self.depth else y.add_(self.downsample(x))).relu_()
        return y


class CBAM(nn.Module):
    """Gates the channels by their means and peaks, then the pixels by theirs."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        hidden = max(1, channels // CBAM_REDUCTION)
        self.shared = nn.Sequential(
            nn.Conv2d(channels, hidden, 1, bias=False),
            nn.ReLU(),
            nn.Conv2d(hidden, channels, 1, bias=False),
        )
        self.spatial = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        mean, peak = x.mean((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        x = x * torch.sigmoid(self.shared(mean) + self.shared(peak))
        maps = torch.cat([x.mean(1, keepdim=True), x.amax(1, keepdim=True)], 1)
        return x * torch.sigmoid(self.spatial(maps))


class ResNet(nn.Module):
    """Gives the outputs of its four stages, at strides 4 to 32."""

    def __init__(self, bands: int, design: Design) -> None:
        super().__init__()
        stages = BACKBONES[design.backbone]
        norm = partial(nn.BatchNorm2d, eps=design.norm_epsilon)
        self.pools, inputs = not stages.patch_stem, stages.widths[0]
        self.conv1 = _conv(bands, inputs, 7, 2) if self.pools else _conv(bands, inputs, 4, 4)
        self.bn1 = norm(inputs)
        self.widths: list[int] = []
        for stage, (count, width) in enumerate(zip(stages.blocks, stages.widths, strict=True)):
            blocks = nn.Sequential()
            for index in range(count):
                stride = 2 if stage and not index else 1
                first, second = (stride, 1) if design.early_stride else (1, stride)
                layers = [(width, 3, stride), (width, 3, 1)]
                if stages.bottleneck:
                    layers = [(width, 1, first), (width, 3, second), (4 * width, 1, 1)]
                blocks.append(ResidualBlock(inputs, layers, norm))
                inputs = layers[-1][0]
            self.add_module(f"layer{stage + 1}", blocks)
            self.widths.append(inputs)
        gate = CBAM if design.neck == "ssfpn" else nn.Identity
        self.gates = nn.ModuleList(gate(width) for width in self.widths)

    def forward(self, x: Tensor) -> list[Tensor]:
        x = self.bn1(self.conv1(x)).relu_()
        x = functional.max_pool2d(x, 3, 2, 1) if self.pools else x
        outputs = []
        for stage, gate in enumerate(self.gates, 1):
            x = gate(self.get_submodule(f"layer{stage}")(x))
            outputs.append(x)
        return outputs

"""HyperKon's lighter variants: a few residual blocks, all at full resolution.

They are the networks of its authors' code that try separable convolutions and CBAM.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import SqueezeExcite, conv_norm, count_of, width_of
from .hyperkon import Contrastive, Levels, Projection, narrowed


@dataclass(frozen=True)
class ResidualLayout:
    widths: tuple[int, ...]
    """Of the stem, each block and the last layer, in base widths."""
    convolutions: int
    """In a block."""
    last_kernel: int = 3
    separable_blocks: bool = False
    separable_last: bool = False
    gated: bool = True
    cbam: bool = False
    projection: Projection = field(default_factory=Projection)


PLAIN = ResidualLayout((1, 2, 4, 8), 3)
SEPARABLE = ResidualLayout((1, 2, 4, 8), 2, separable_last=True)
CBAM = ResidualLayout((1, 1, 2, 4, 8, 8), 2, last_kernel=1, separable_blocks=True, cbam=True)


class _NormalisedConv(nn.Module):
    """A convolution, whole or as a depthwise and a pointwise one, and its batch norm."""

    def __init__(self, inputs: int, outputs: int, kernel: int, separable: bool = False) -> None:
        super().__init__()
        self.depthwise: nn.Module = nn.Identity()
        if separable:
            self.depthwise = nn.Conv2d(inputs, inputs, kernel, padding=kernel // 2, groups=inputs)
            kernel = 1
        self.conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.norm(self.conv(self.depthwise(x)))
        return result


class _Cbam(nn.Module):
    """As the authors have it: the mean and the maximum each pass a sigmoid before their sum."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fc1 = nn.Conv2d(channels, narrowed(channels), 1, bias=False)
        self.fc2 = nn.Conv2d(narrowed(channels), channels, 1, bias=False)
        self.spatial = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        pools = x.mean((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        mean, peak = (torch.sigmoid(self.fc2(functional.relu(self.fc1(p)))) for p in pools)
        x = x * (mean + peak)
        maps = torch.cat([x.mean(1, keepdim=True), x.amax(1, keepdim=True)], 1)
        return x * torch.sigmoid(self.spatial(maps))


class _ResidualBottleneck(nn.Module):
    def __init__(self, inputs: int, outputs: int, layout: ResidualLayout) -> None:
        super().__init__()
        sources = [inputs] + [outputs] * (layout.convolutions - 1)
        self.layers = nn.ModuleList(
            _NormalisedConv(n, outputs, 3, layout.separable_blocks) for n in sources
        )
        # Only this one of the authors' blocks has a ReLU before its gate.
        self._rectified = layout.convolutions == 2 and layout.separable_last
        self.gate: nn.Module = nn.Identity()
        if layout.gated:
            self.gate = SqueezeExcite(outputs, narrowed(outputs), "relu")
        self.cbam = _Cbam(outputs) if layout.cbam else nn.Identity()
        self.shortcut = _NormalisedConv(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        branch = x
        for count, layer in enumerate(self.layers, 1):
            branch = layer(branch)
            if count < len(self.layers) or self._rectified:
                branch = functional.relu(branch)
        return functional.relu(self.cbam(self.gate(branch)) + self.shortcut(x))


class _ResidualBackbone(Levels):
    stride = 1

    def __init__(self, bands: int, widths: list[int], layout: ResidualLayout) -> None:
        super().__init__()
        self.widths = widths
        self.stem = conv_norm(bands, widths[0], 3, bias=True)
        pairs = itertools.pairwise(widths[:-1])
        self.blocks = nn.ModuleList(
            _ResidualBottleneck(inputs, outputs, layout) for inputs, outputs in pairs
        )
        self.last = _NormalisedConv(
            widths[-2], widths[-1], layout.last_kernel, layout.separable_last
        )

    def forward(self, x: Tensor) -> list[Tensor]:
        levels = [self.stem(x)]
        for block in self.blocks:
            levels.append(block(levels[-1]))
        return [*levels, functional.relu(self.last(levels[-1]))]


class ResidualHyperKon(Contrastive):
    def __init__(self, bands: int, classes: int, base: int, layout: ResidualLayout) -> None:
        widths = [base * width for width in layout.widths]
        super().__init__(
            _ResidualBackbone(bands, widths, layout), layout.projection, widths[0], classes
        )


def sized_for(state: Mapping[str, Tensor], layout: ResidualLayout) -> ResidualHyperKon:
    """Build the network of `state`. `layout` says only if it has CBAM or a separable last layer."""
    stem, last, first = "backbone.stem.0", "backbone.last.conv", "backbone.blocks.0"
    block = "backbone.blocks.{}.layers.0.conv"
    layers = [stem, *map(block.format, range(count_of(state, block))), last]
    layout = replace(
        layout,
        widths=tuple(width_of(state, layer) for layer in layers),
        convolutions=count_of(state, f"{first}.layers.{{}}.conv"),
        last_kernel=3 if layout.separable_last else width_of(state, last, 2) | 1,
        separable_blocks=f"{first}.layers.0.depthwise.weight" in state,
        gated=f"{first}.gate.fc1.weight" in state,
        projection=Projection.of(state, width_of(state, last)),
    )
    bands, classes = width_of(state, stem, 1), width_of(state, "classifier.final")
    return ResidualHyperKon(bands, classes, 1, layout)

"""HyperKon (Ayuba et al.): an SE-ResNeXt backbone, its projection head, and a dense classifier."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import SqueezeExcite, conv_norm, count_of, enlarged, width_of

EMBEDDING = 128
_EXPANSION, _REDUCTION = 2, 16


@dataclass(frozen=True)
class Projection:
    """The head that turns the last feature map into a vector."""

    grid: int = 1
    """The map is averaged over this many cells on a side."""
    hidden: int = EMBEDDING
    outputs: int = EMBEDDING

    @staticmethod
    def of(state: Mapping[str, Tensor], channels: int) -> "Projection":
        grid = max(1, math.isqrt(width_of(state, "projector.0", 1) // channels))
        return Projection(grid, width_of(state, "projector.0"), width_of(state, "projector.2"))


@dataclass(frozen=True)
class HyperKonLayout:
    stem: int
    """The side of the first convolution."""
    depths: tuple[int, ...]
    """Blocks at a half, a quarter, an eighth and a sixteenth of the resolution."""
    gated: bool = True
    stem_width: int | None = None
    inner: int | None = None
    """Channels of the first grouped convolution. Both widths are by default the base width."""
    projection: Projection = Projection()


PAPER, SMALL = HyperKonLayout(7, (3, 4, 23, 3)), HyperKonLayout(3, (1, 1, 1, 1))
UNGATED = replace(PAPER, gated=False)


def narrowed(channels: int) -> int:
    """Return the width inside a gate."""
    return max(2, channels // _REDUCTION)


class _Bottleneck(nn.Module):
    def __init__(
        self, inputs: int, width: int, outputs: int, groups: int, stride: int, gated: bool
    ) -> None:
        super().__init__()
        self.reduce = conv_norm(inputs, width, 1)
        self.grouped = conv_norm(width, width, 3, stride=stride, groups=groups)
        self.expand = conv_norm(width, outputs, 1, relu=False)
        self.gate = SqueezeExcite(outputs, narrowed(outputs), "relu") if gated else nn.Identity()
        self.shortcut: nn.Module = nn.Identity()
        if stride > 1 or inputs != outputs:
            self.shortcut = conv_norm(inputs, outputs, 1, stride=stride, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        branch = self.gate(self.expand(self.grouped(self.reduce(x))))
        return functional.relu(branch + self.shortcut(x))


class Levels(nn.Module):
    """A backbone: `[batch, bands, H, W]` to feature maps, each `stride` times smaller."""

    widths: list[int]
    stride: int


class Backbone(Levels):
    """Five feature maps, at strides 1, 2, 4, 8 and 16."""

    stride = 2

    def __init__(self, bands: int, base: int, groups: int, layout: HyperKonLayout) -> None:
        super().__init__()
        self.widths = [layout.stem_width or base]
        self.stem = conv_norm(bands, self.widths[0], layout.stem)
        self.stages = nn.ModuleList()
        first = layout.inner or base
        for level, depth in enumerate(layout.depths):
            outputs = _EXPANSION * base * 2**level
            block = partial(
                _Bottleneck,
                width=first * 2**level,
                outputs=outputs,
                groups=math.gcd(groups, first),
                gated=layout.gated,
            )
            blocks = [block(self.widths[-1], stride=2 if level else 1)]
            blocks += [block(outputs, stride=1) for _ in range(1, depth)]
            self.widths.append(outputs)
            self.stages.append(nn.Sequential(*blocks))

    def forward(self, x: Tensor) -> list[Tensor]:
        levels = [self.stem(x)]
        x = functional.max_pool2d(levels[0], 3, stride=2, padding=1)
        for stage in self.stages:
            x = stage(x)
            levels.append(x)
        return levels


class _Classifier(nn.Module):
    """Merges the levels from coarse to fine, so that one pass labels every pixel."""

    def __init__(self, sources: Sequence[int], stride: int, width: int, classes: int) -> None:
        super().__init__()
        self.stride = stride
        self.lateral = nn.ModuleList(conv_norm(inputs, width, 1, relu=False) for inputs in sources)
        self.merge = nn.ModuleList(conv_norm(width, width, 3) for _ in sources[1:])
        self.final = nn.Conv2d(width, classes, 1)

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        x = self.lateral[-1](levels[-1])
        for level in reversed(range(len(self.merge))):
            x = self.merge[level](self.lateral[level](levels[level]) + enlarged(x, self.stride))
        logits: Tensor = self.final(x)
        return logits


def _cell_means(x: Tensor, grid: int) -> Tensor:
    """Compute `adaptive_avg_pool2d` in a form that exports even if the grid leaves a remainder."""
    for axis in (2, 3):
        side = x.shape[axis]
        spans = ((k * side // grid, -(-(k + 1) * side // grid)) for k in range(grid))
        x = torch.cat([x.narrow(axis, a, b - a).mean(axis, keepdim=True) for a, b in spans], axis)
    return x


class Contrastive(nn.Module):
    """Any variant of HyperKon: a backbone with both heads.

    Called, it gives logits `[batch, classes, H, W]`; `embed` gives one vector for each image.
    """

    def __init__(self, backbone: Levels, projection: Projection, width: int, classes: int) -> None:
        super().__init__()
        self.backbone, self.grid = backbone, projection.grid
        self.projector = nn.Sequential(
            nn.Linear(backbone.widths[-1] * self.grid**2, projection.hidden),
            nn.ReLU(),
            nn.Linear(projection.hidden, projection.outputs),
        )
        self.classifier = _Classifier(backbone.widths, backbone.stride, width, classes)

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.backbone(x))
        return logits

    def embed(self, x: Tensor) -> Tensor:
        """Return a unit vector for each image, of any size."""
        last = self.backbone(x)[-1]
        pooled = last.mean((2, 3)) if self.grid == 1 else _cell_means(last, self.grid).flatten(1)
        return functional.normalize(self.projector(pooled), dim=1)


class HyperKon(Contrastive):
    def __init__(
        self, bands: int, classes: int, base: int, groups: int, layout: HyperKonLayout = PAPER
    ) -> None:
        super().__init__(Backbone(bands, base, groups, layout), layout.projection, base, classes)


def sized_for(state: Mapping[str, Tensor], layout: HyperKonLayout) -> HyperKon:
    stem, first = "backbone.stem.0", "backbone.stages.0.0"
    base = max(1, width_of(state, f"{first}.expand.0") // _EXPANSION)
    inner = width_of(state, f"{first}.grouped.0")
    groups = max(1, inner // width_of(state, f"{first}.grouped.0", 1))
    layout = replace(
        layout,
        depths=tuple(count_of(state, f"backbone.stages.{k}.{{}}.reduce.0") for k in range(4)),
        stem_width=width_of(state, stem),
        inner=inner,
        projection=Projection.of(state, width_of(state, "backbone.stages.3.0.expand.0")),
    )
    classes = width_of(state, "classifier.final")
    return HyperKon(width_of(state, stem, 1), classes, base, groups, layout)

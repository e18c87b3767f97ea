"""RESSU (Wu, Li and Li): a residual encoder, full-scale skips, and grouped fusion with attention.

The paper gives no widths, so they are chosen to meet the four sizes of its Table 7.
docs/models.md lists these choices.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import conv_norm, count_of, enlarged, width_of

LEVELS = 4
GROUPS = 4
_DEEPEST = 61 / 64  # of a doubling: 488 channels at the paper's size, where 512 overshoots Table 7
_EPSILON = 1e-4  # keeps the root's slope finite on a constant channel; FP16 still holds it


class SpectralAttention(nn.Module):
    """Equation 6: one perceptron on each channel's mean, maximum and deviation."""

    def __init__(self, channels: int, hidden: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(
            nn.Linear(channels, hidden), nn.ReLU(), nn.Linear(hidden, channels)
        )

    def forward(self, x: Tensor) -> Tensor:
        mean = x.mean((2, 3), keepdim=True)
        centred = x - mean  # Its `square` would export as Pow, which is slower than Mul.
        deviation = ((centred * centred).mean((2, 3), keepdim=True) + _EPSILON).sqrt()
        peak = x.amax((2, 3), keepdim=True)
        a, b, c = (self.mlp(pooled.flatten(1)) for pooled in (mean, peak, deviation))
        return x * torch.sigmoid(a + b + c).unsqueeze(2).unsqueeze(3)


class SpatialAttention(nn.Module):
    """Equation 7: a 7 x 7 convolution of each pixel's mean and maximum."""

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, 7, padding=3)

    def forward(self, x: Tensor) -> Tensor:
        maps = torch.cat([x.mean(1, keepdim=True), x.amax(1, keepdim=True)], 1)
        return x * torch.sigmoid(self.conv(maps))


class _RessuBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = conv_norm(inputs, outputs, 3)
        self.second = conv_norm(outputs, outputs, 3, relu=False)
        self.shortcut = conv_norm(inputs, outputs, 1, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.second(self.first(x)) + self.shortcut(x))


class Regcs(nn.Module):
    """One decoder node: brings every level to its own size, then fuses them group by group.

    Spectral attention weighs a group's channels of all four levels, and spatial attention the
    joined groups. A 3 x 3 convolution follows each. `light` is the form that release 0.1.0 trained:
    it has neither convolution, and a narrow perceptron weighs each group after its fusion.
    """

    def __init__(
        self,
        level: int,
        sources: Sequence[int],
        width: int,
        groups: int,
        attention: str,
        light: bool = False,
    ) -> None:
        super().__init__()
        self.level, self.groups, self.part, self.light = level, groups, width // groups, light
        spectral, spatial = attention in ("both", "spectral"), attention in ("both", "spatial")
        cascade = LEVELS * self.part
        gate = (self.part, max(2, self.part // 4)) if light else (cascade, cascade)
        self.reduce = nn.ModuleList(conv_norm(channels, width, 1) for channels in sources)
        self.apart = conv_norm(LEVELS * width, LEVELS * width, 3, groups=LEVELS * groups)
        self.fuse = nn.ModuleList(conv_norm(cascade, self.part, 1) for _ in range(groups))
        self.spectral = nn.ModuleList(
            SpectralAttention(*gate) if spectral else nn.Identity() for _ in range(groups)
        )
        self.spatial = SpatialAttention() if spatial else nn.Identity()
        self.after_spectral, self.after_spatial = (
            conv_norm(width, width, 3, groups=count) if wanted and not light else nn.Identity()
            for wanted, count in ((spectral, groups), (spatial, 1))
        )

    def forward(self, levels: Sequence[Tensor]) -> Tensor:
        alike = []
        for level, (x, reduce) in enumerate(zip(levels, self.reduce, strict=True)):
            if level < self.level:
                x = functional.max_pool2d(x, 2 ** (self.level - level))
            alike.append(enlarged(reduce(x), 2 ** max(0, level - self.level)))
        parts = self.apart(torch.cat(alike, 1)).chunk(LEVELS * self.groups, 1)
        fused = []
        for group, (fuse, attend) in enumerate(zip(self.fuse, self.spectral, strict=True)):
            cascade = torch.cat(parts[group :: self.groups], 1)
            fused.append(attend(fuse(cascade)) if self.light else fuse(attend(cascade)))
        result: Tensor = self.after_spatial(self.spatial(self.after_spectral(torch.cat(fused, 1))))
        return result


class Ressu(nn.Module):
    """`[batch, bands, H, W]` to logits. `attention` is both, spectral, spatial or none."""

    def __init__(
        self,
        bands: int,
        classes: int,
        base: int,
        groups: int = GROUPS,
        attention: str = "both",
        deepest: int | None = None,
        light: bool = False,
    ) -> None:
        super().__init__()
        widths = [base, 2 * base, 4 * base, deepest or 8 * round(base * _DEEPEST)]
        width = -(-base // groups) * groups
        self.encoder = nn.ModuleList(map(_RessuBlock, [bands, *widths], widths))
        self.decoder = nn.ModuleList()
        for level in range(LEVELS - 1):
            sources = [width if level < k < LEVELS - 1 else widths[k] for k in range(LEVELS)]
            self.decoder.append(Regcs(level, sources, width, groups, attention, light=light))
        self.heads = nn.ModuleList(nn.Conv2d(width, classes, 3, padding=1) for _ in self.decoder)

    def _decoded(self, x: Tensor) -> list[Tensor]:
        levels: list[Tensor] = []
        for block in self.encoder:
            levels.append(block(functional.max_pool2d(levels[-1], 2) if levels else x))
        for level in reversed(range(LEVELS - 1)):
            levels[level] = self.decoder[level](levels)
        return levels

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.heads[0](self._decoded(x)[0])
        return logits

    def every_output(self, x: Tensor) -> list[Tensor]:
        """Return each decoder node's logits at full size, finest first, for deep supervision."""
        levels = self._decoded(x)
        return [enlarged(head(levels[k]), 2**k) for k, head in enumerate(self.heads)]


def sized_for(state: Mapping[str, Tensor], attention: str) -> Ressu:
    first = "encoder.0.first.0"
    groups = count_of(state, "decoder.0.fuse.{}.0")
    bands, base = width_of(state, first, 1), width_of(state, first)
    deepest = width_of(state, f"encoder.{LEVELS - 1}.first.0")
    light = not any(".after_" in key for key in state)
    classes = width_of(state, "heads.0")
    return Ressu(bands, classes, base, groups, attention, deepest=deepest, light=light)

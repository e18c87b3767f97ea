"""HyperTransformer (Bandara and Patel), which HyperKon's paper trains with its perceptual loss.

At each scale, attention finds the panchromatic features whose blurred form is like a feature of
the cube, and hands their sharp form to a decoder. docs/models.md lists the departures.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..segmentation.blocks import conv_norm

_HEADS = 4


@dataclass(frozen=True)
class SharpenerDesign:
    channels: int
    """Of the cube as the network sees it, and of its result."""
    ratio: int
    tile: int
    """The side of its input in coarse pixels. The attention's weights are tied to it."""
    width: int
    """Channels at the finest scale. Each coarser one has twice as many."""
    depth: int
    """Residual blocks at each scale. Four times as many read the cube."""

    @property
    def factors(self) -> list[int]:
        """The steps from scale to scale: the ratio's prime factors."""
        factors, rest = [], self.ratio
        for prime in range(2, self.ratio + 1):
            while rest % prime == 0:
                factors.append(prime)
                rest //= prime
        return factors

    @property
    def widths(self) -> list[int]:
        """The channels at each scale, from fine to coarse."""
        return [self.width * 2**level for level in range(len(self.factors) + 1)]


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def _bicubic(x: Tensor, factor: int) -> Tensor:
    result: Tensor = functional.interpolate(x, scale_factor=float(factor), mode="bicubic")
    return result


class _ResidualConvs(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = x + super().forward(x)  # type: ignore[no-untyped-call]
        return result


def _blocks(width: int, count: int) -> _ResidualConvs:
    blocks = (
        _ResidualConvs(_conv(width, width), nn.ReLU(), _conv(width, width)) for _ in range(count)
    )
    return _ResidualConvs(*blocks, _conv(width, width))


class _FeatureExtractor(nn.Module):
    """A fine image's features at each scale, from fine to coarse."""

    def __init__(self, channels: int, design: SharpenerDesign) -> None:
        super().__init__()
        self.stages = nn.ModuleList()
        widths = design.widths
        for inputs, outputs, factor in zip([channels, *widths], widths, [1, *design.factors]):  # noqa: B905
            before = [nn.ReLU(), nn.MaxPool2d(factor)] if factor > 1 else []
            first = conv_norm(inputs, outputs, 3 if before else 7)
            self.stages.append(
                nn.Sequential(*before, first, conv_norm(outputs, outputs, 3, relu=False))
            )

    def forward(self, x: Tensor) -> list[Tensor]:
        return [*itertools.accumulate(self.stages, lambda x, stage: stage(x), initial=x)][1:]


class FeatureAttention(nn.Module):
    """Attention among channels: each head describes a whole feature map by `size` numbers."""

    def __init__(self, channels: int, pixels: int, size: int) -> None:
        super().__init__()
        self.query, self.key, self.value = (
            nn.Linear(pixels, _HEADS * size, bias=False) for _ in range(3)
        )
        self.back = nn.Linear(_HEADS * size, pixels, bias=False)
        self.norm = nn.BatchNorm2d(channels)

    def forward(self, cube: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
        query, key, value = (
            layer(x.flatten(2)).unflatten(2, (_HEADS, -1)).transpose(1, 2)
            for layer, x in ((self.query, cube), (self.key, blurred), (self.value, sharp))
        )
        scale = self.query.in_features**-0.5
        chosen = functional.scaled_dot_product_attention(query, key, value, scale=scale)
        added = self.back(chosen.transpose(1, 2).flatten(2)).unflatten(2, sharp.shape[2:])
        result: Tensor = self.norm(sharp + added)
        return result


class _Scale(nn.Module):
    """Fuses the attended texture into the decoder's features at one scale."""

    def __init__(self, width: int, side: int, design: SharpenerDesign) -> None:
        super().__init__()
        self.attention = FeatureAttention(width, side**2, design.tile)
        self.norm = nn.BatchNorm2d(width)
        self.fuse = _conv(2 * width, width)
        self.blocks = _blocks(width, design.depth)

    def forward(self, x: Tensor, cube: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
        texture = self.attention(cube, blurred, sharp)
        result: Tensor = self.blocks(x + self.fuse(torch.cat([self.norm(x), texture], 1)))
        return result


class HyperTransformer(nn.Module):
    """Gives a correction to a classical result, which is 0 until it has been trained."""

    def __init__(self, design: SharpenerDesign) -> None:
        super().__init__()
        self.design, widths, factors = design, design.widths, design.factors
        self.shrinks = [*itertools.accumulate(factors, int.__mul__, initial=1)]
        self.cube_features = _FeatureExtractor(design.channels, design)
        self.pan_features = _FeatureExtractor(1, design)
        self.spectral = nn.Sequential(
            _conv(design.channels, widths[-1]), nn.ReLU(), _blocks(widths[-1], 4 * design.depth)
        )
        self.scales = nn.ModuleList(
            _Scale(width, design.tile * design.ratio // shrink, design)
            for width, shrink in zip(widths, self.shrinks, strict=True)
        )
        self.ups = nn.ModuleList(
            nn.Sequential(_conv(2 * width, width * factor**2), nn.PixelShuffle(factor), nn.ReLU())
            for width, factor in zip(widths, factors, strict=False)
        )
        self.narrow = nn.ModuleList(nn.Conv2d(width, design.width, 1) for width in widths[1:])
        joined = design.width * len(widths) + design.channels
        last = nn.Conv2d(design.channels, design.channels, 1, bias=False)
        nn.init.zeros_(last.weight)
        self.final = nn.Sequential(
            _conv(joined, design.channels), _blocks(design.channels, design.depth), last
        )

    def forward(self, cube: Tensor, pan: Tensor, blurred: Tensor, start: Tensor) -> Tensor:
        """Return the correction for `cube`, `[batch, channels, tile, tile]`.

        The others are `ratio` times as fine: the panchromatic image, what the cube's resolution
        leaves of it, and the classical result.
        """
        enlarged = _bicubic(cube, self.design.ratio)
        queries = self.cube_features(enlarged)
        textures = self.pan_features(torch.cat([blurred, pan]))
        x = self.spectral(cube)
        levels = [start - enlarged]
        for level in reversed(range(len(self.scales))):
            x = self.scales[level](x, queries[level], *textures[level].chunk(2))
            if level:
                levels.append(_bicubic(self.narrow[level - 1](x), self.shrinks[level]))
                x = self.ups[level - 1](x)
        correction: Tensor = self.final(torch.cat([*levels, x], 1))
        return correction

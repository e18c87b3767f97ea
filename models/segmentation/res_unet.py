"""AeroRIT's Res-U-Net: two strided convolutions, residual blocks, and two transposed ones."""

from collections.abc import Mapping

from torch import Tensor, nn

from .blocks import conv_norm, width_of

FIRST_BLOCK = 9
"""Where the residual blocks begin in `model`, which checkpoints number layer by layer."""


class _ResidualUnit(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv_block = conv_norm(width, width, 3) + conv_norm(width, width, 3, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = x + self.conv_block(x)
        return result


def _up(inputs: int, outputs: int) -> list[nn.Module]:
    enlarge = nn.ConvTranspose2d(inputs, outputs, 3, stride=2, padding=1, output_padding=1)
    return [enlarge, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class ResUNet(nn.Module):
    """`[batch, bands, H, W]` to logits. Despite its name it has no skips across the U."""

    def __init__(self, bands: int, classes: int, base: int, blocks: int) -> None:
        super().__init__()
        self.model = nn.Sequential(
            *conv_norm(bands, base, 7, bias=True),
            *conv_norm(base, 2 * base, 3, stride=2, bias=True),
            *conv_norm(2 * base, 4 * base, 3, stride=2, bias=True),
            *(_ResidualUnit(4 * base) for _ in range(blocks)),
            *_up(4 * base, 2 * base),
            *_up(2 * base, base),
            nn.Conv2d(base, classes, 7, padding=3),
        )

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.model(x)
        return logits

    def ease_start(self) -> None:
        """Make each residual block begin as the identity, for training from random weights."""
        for block in self.model:
            if isinstance(block, _ResidualUnit):
                nn.init.zeros_(block.conv_block.get_parameter("4.weight"))


def last_layer(blocks: int) -> str:
    return f"model.{FIRST_BLOCK + blocks + 6}"


def sized_for(state: Mapping[str, Tensor], blocks: int) -> ResUNet:
    bands, base = width_of(state, "model.0", 1), width_of(state, "model.0")
    return ResUNet(bands, width_of(state, last_layer(blocks)), base, blocks)

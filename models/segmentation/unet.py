"""AeroRIT's U-Nets (Rangnekar et al.): four poolings, or two with every layer's width free."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn
from torch.nn import functional

from .blocks import DoubleConv, Gate, UpConcat, width_of

PAPER_WIDTH = 64
_ENCODER = ("conv1", "conv2", "center")
_DECODER = ("up_concat2", "up_concat1")


@dataclass(frozen=True)
class Widths:
    """Output channels of each layer, in the order they run."""

    encoder: tuple[int, ...]
    """Six convolutions: two at each of full, half and quarter resolution."""
    decoder: tuple[int, ...]
    """Upsampling and two convolutions at half resolution, then the same at full."""
    gates: tuple[int, ...] | None = None
    """Hidden units of the gate after each encoder convolution; by default half its channels."""

    @staticmethod
    def of_base(base: int = PAPER_WIDTH) -> Widths:
        """Return the paper's proportions: `base` channels at first, doubling at each pooling."""
        return Widths(
            tuple(base * n for n in (1, 1, 2, 2, 4, 4)), tuple(base * n for n in (2, 2, 2, 1, 1, 1))
        )


class UNetM(nn.Module):
    """`[batch, bands, H, W]` to logits `[batch, classes, H, W]`; H and W are multiples of 4.

    `gate` is the activation in the encoder's squeeze-and-excitation gates, "relu" or "prelu", or
    None for no gates. `widths` are by default the paper's.
    """

    multiple = 4

    def __init__(
        self, bands: int, classes: int, gate: Gate | None = None, widths: Widths | None = None
    ) -> None:
        super().__init__()
        self.bands, self.classes, self.gate = bands, classes, gate
        self.widths = widths or Widths.of_base()
        down, up, hidden = self.widths.encoder, self.widths.decoder, self.widths.gates

        def level(inputs: int, i: int) -> DoubleConv:
            gate_widths = (hidden[i], hidden[i + 1]) if hidden else None
            return DoubleConv(inputs, (down[i], down[i + 1]), gate=gate, gate_widths=gate_widths)

        self.conv1 = level(bands, 0)
        self.conv2 = level(down[1], 2)
        self.center = level(down[3], 4)
        self.up_concat2 = UpConcat(down[5], down[3], (up[0], up[1], up[2]))
        self.up_concat1 = UpConcat(up[2], down[1], (up[3], up[4], up[5]))
        self.final = nn.Conv2d(up[5], classes, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits of normalised `x`."""
        full = self.conv1(x)
        half = self.conv2(functional.max_pool2d(full, 2))
        quarter = self.center(functional.max_pool2d(half, 2))
        logits: Tensor = self.final(self.up_concat1(full, self.up_concat2(half, quarter)))
        return logits


def sized_for(state: Mapping[str, Tensor], gate: Gate | None) -> UNetM:
    """Build a network as wide as the weights in `state`. Raises KeyError for one it lacks."""
    size = partial(width_of, state)
    encoder = [size(f"{block}.conv{i}.0") for block in _ENCODER for i in (1, 2)]
    decoder: list[int] = []
    for block in _DECODER:
        decoder += [size(f"{block}.up", 1), *(size(f"{block}.conv.conv{i}.0") for i in (1, 2))]
    gates = None
    if gate:
        gates = tuple(size(f"{block}.se_layer{i}.fc1") for block in _ENCODER for i in (1, 2))
    widths = Widths(tuple(encoder), tuple(decoder), gates)
    return UNetM(size("conv1.conv1.0", 1), size("final"), gate, widths)


class UNet(nn.Module):
    """`[batch, bands, H, W]` to logits `[batch, classes, H, W]`; H and W are multiples of 16."""

    def __init__(self, bands: int, classes: int, base: int) -> None:
        super().__init__()
        inputs = bands
        for level in range(1, 5):
            width = base * 2 ** (level - 1)
            self.add_module(f"conv{level}", DoubleConv(inputs, (width, width)))
            self.add_module(f"up_concat{level}", UpConcat(2 * width, width, (width, width, width)))
            inputs = width
        self.center = DoubleConv(inputs, (2 * inputs, 2 * inputs))
        self.final = nn.Conv2d(base, classes, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for level in range(1, 5):
            skips.append(self.get_submodule(f"conv{level}")(x))
            x = functional.max_pool2d(skips[-1], 2)
        x = self.center(x)
        for level in range(4, 0, -1):
            x = self.get_submodule(f"up_concat{level}")(skips.pop(), x)
        logits: Tensor = self.final(x)
        return logits

    @staticmethod
    def sized_for(state: Mapping[str, Tensor]) -> UNet:
        size = partial(width_of, state)
        return UNet(size("conv1.conv1.0", 1), size("final"), size("conv1.conv1.0"))

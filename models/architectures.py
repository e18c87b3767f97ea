"""The networks Swath knows by name, and how each is recognised in a checkpoint."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn

from ..formats.errors import SwathError
from . import unet
from .blocks import Gate


@dataclass(frozen=True)
class Architecture:
    build: Callable[[int, int, int], nn.Module]
    """A fresh network, given bands, classes and base width."""
    sized_for: Callable[[Mapping[str, Tensor]], nn.Module]
    """A fresh network whose sizes are read from a state dict; KeyError if it lacks a weight."""
    first_key: str
    """The first layer's weight, `[outputs, bands, ...]`. It marks the network in a file."""
    last_key: str
    """The last layer's weight, `[classes, ...]`."""
    base_width: int
    multiple: int
    """Input height and width must be multiples of this."""


def _unet_m(gate: Gate | None) -> Architecture:
    return Architecture(
        build=lambda bands, classes, base: unet.UNetM(
            bands, classes, gate, unet.Widths.of_base(base)
        ),
        sized_for=partial(unet.sized_for, gate=gate),
        first_key="conv1.conv1.0.weight",
        last_key="final.weight",
        base_width=unet.PAPER_WIDTH,
        multiple=unet.UNetM.multiple,
    )


ARCHITECTURES = {
    "unet-m": _unet_m(None),
    "unet-m-se": _unet_m("relu"),
    "unet-m-se-prelu": _unet_m("prelu"),
}


def architecture(name: str) -> Architecture:
    if name not in ARCHITECTURES:
        fix = f"Choose one of {', '.join(ARCHITECTURES)}."
        raise SwathError(name, "is not an architecture Swath knows", fix)
    return ARCHITECTURES[name]

"""`swath models`: the size and cost of each architecture."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .architectures import ARCHITECTURES

_SIDE = 16  # every network's strides divide it


@dataclass(frozen=True)
class Cost:
    name: str
    summary: str
    base_width: int
    multiple: int
    """Tiles must be multiples of this."""
    parameters: int
    macs_per_pixel: int


@torch.no_grad()
def macs_per_pixel(network: nn.Module, bands: int) -> int:
    """Multiply-adds of the convolutions that a network in eval mode runs, computed directly."""
    counts = []

    def count(layer: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        places = inputs[0] if isinstance(layer, nn.ConvTranspose2d) else output
        counts.append(layer.weight.numel() * places[0, 0].numel())

    layers = [m for m in network.modules() if isinstance(m, nn.Conv2d | nn.ConvTranspose2d)]
    hooks = [layer.register_forward_hook(count) for layer in layers]
    network(torch.zeros(1, bands, _SIDE, _SIDE))
    for hook in hooks:
        hook.remove()
    return round(sum(counts) / _SIDE**2)


def cost_of(name: str, bands: int, classes: int, base_width: int | None = None) -> Cost:
    known = ARCHITECTURES[name]
    with torch.random.fork_rng(devices=[]):
        network = known.new(bands, classes, base_width).eval()
    parameters = sum(tensor.numel() for tensor in network.parameters())
    size = base_width or known.base_width, known.multiple
    return Cost(name, known.summary, *size, parameters, macs_per_pixel(network, bands))


def list_models(bands: int = 51, classes: int = 6, base_width: int | None = None) -> list[Cost]:
    """Every segmentation architecture, by default at its paper's width and on AeroRIT's data."""
    return [cost_of(name, bands, classes, base_width) for name in ARCHITECTURES]

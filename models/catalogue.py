"""`swath models`: the size and cost of each architecture."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..formats.model.detector import MULTIPLE
from .detection.design import PRESETS
from .detection.network import DetectorNetwork
from .segmentation.architectures import KNOWN

# That paper counts what its code trains. MMDetection freezes the stem and the first stage, and the
# code does not keep its gates.
_UNCOUNTED = tuple(f"backbone.{part}." for part in ("conv1", "bn1", "layer1", "gates"))


@dataclass(frozen=True)
class Cost:
    name: str
    summary: str
    detector: bool
    base_width: int | None
    multiple: int
    """Tiles must be multiples of this."""
    parameters: int
    macs_per_pixel: int
    """For a detector, of the backbone and the neck alone."""
    paper_parameters: int | None = None
    """A detector's, as the Spectral-Spatial FPN paper counts them."""


@torch.no_grad()
def _macs_per_pixel(network: nn.Module, bands: int, side: int) -> int:
    """Count the multiply-adds of the convolutions over the image. This spoils the weights."""
    counts = []

    def count(layer: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        places = (inputs[0] if isinstance(layer, nn.ConvTranspose2d) else output)[0, 0].numel()
        counts.append(layer.weight.numel() * places * (places > 1))  # 1 is a gate's pooled vector.

    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            layer.register_forward_hook(count)
    network.to_empty(device="cpu").eval()(torch.zeros(1, bands, side, side))
    return round(sum(counts) / side**2)


def cost_of(name: str, bands: int, classes: int, base_width: int | None = None) -> Cost:
    """Measure one architecture. `base_width` is for segmentation networks only."""
    with torch.device("meta"):  # Drawing the weights would take longer than all the rest.
        if design := PRESETS.get(name):
            network: nn.Module = DetectorNetwork(bands, classes, design)
            dense: nn.Module = nn.Sequential(*map(network.get_submodule, ("backbone", "neck")))
            summary = f"detector: {design.backbone}, {design.neck} neck, {design.head} head"
            base_width, multiple = None, MULTIPLE
        else:
            known = KNOWN[name]
            network = dense = known.new(bands, classes, base_width)
            summary, multiple = known.summary, known.multiple
            base_width = base_width or known.base_width
    sizes = {key: tensor.numel() for key, tensor in network.named_parameters()}
    counted = sum(n for key, n in sizes.items() if not key.startswith(_UNCOUNTED))
    return Cost(
        name=name,
        summary=summary,
        detector=bool(design),
        base_width=base_width,
        multiple=multiple,
        parameters=sum(sizes.values()),
        macs_per_pixel=_macs_per_pixel(dense, bands, 2 * multiple),
        paper_parameters=counted if design else None,
    )


def list_models(bands: int = 51, classes: int = 6, base_width: int | None = None) -> list[Cost]:
    """List every architecture's `name`, `parameters` and `macs_per_pixel` (multiply-adds).

    A detector's `paper_parameters` leave out its stem, its first stage and CBAM.

    `bands` and `classes` are by default AeroRIT's, and `base_width`, the channels of the first
    layer, is each architecture's own.
    """
    return [cost_of(name, bands, classes, base_width) for name in (*KNOWN, *PRESETS)]

"""From a detector's PyTorch modules to ONNX, part by part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ...models.detection.network import DetectorNetwork
from ..graph.from_torch import from_torch
from ..graph.network import Network
from ..graph.simplify import simplify

TRACED_SIDE = 64
BY_SIZE = {2: "height", 3: "width"}


def trace(call: Callable[..., object], owner: nn.Module | None, *rest: Any, **how: Any) -> Network:
    """Capture `call`, whose weights `owner` holds. The rest is as `from_torch` takes it."""
    module = nn.Module()
    module.forward = call
    module.add_module("network", owner)
    return from_torch(module, *rest, **how)


def trace_trunk(
    call: Callable[..., object], network: DetectorNetwork, outputs: Sequence[str]
) -> Network:
    """Capture and simplify `call`, which takes one image of any padded size."""
    example = {"input": torch.zeros(1, network.bands, TRACED_SIDE, TRACED_SIDE)}
    return simplify(trace(call, network, example, outputs, BY_SIZE), TRACED_SIDE)


@dataclass(frozen=True)
class Parts:
    """Networks of convolutions with one NCHW input each, and what ends the mask stage."""

    dense: dict[str, Network]
    """By stage. A box head with no convolutions takes its boxes as one line of flat pixels."""
    mask_ending: Network | None = None
    """From `logits0`..., `labels` and perhaps `pooled`, to `masks` and `quality`."""
    whole_stages: tuple[str, ...] = ()
    """Those of `dense` that are whole stages already, with the CPU's FP32 ports."""

"""From a detector's PyTorch modules to ONNX, part by part."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..graph.from_torch import from_torch
from ..graph.network import Network

TRACED_SIDE = 64


def trace(call: Callable[..., object], owner: nn.Module | None, *rest: Any, **how: Any) -> Network:
    """`owner` holds the weights that `call` uses. The rest is as `from_torch` takes it."""
    module = nn.Module()
    module.forward = call
    module.add_module("network", owner)
    return from_torch(module, *rest, **how)


@dataclass(frozen=True)
class Parts:
    """Networks of convolutions with one NCHW input each, and what ends the mask stage."""

    dense: dict[str, Network]
    """By stage. A box head with no convolutions takes its boxes as one line of flat pixels."""
    mask_ending: Network | None = None
    """From `logits0`..., `labels` and perhaps `pooled`, to `masks` and `quality`."""
    whole_stages: tuple[str, ...] = ()
    """Those of `dense` that are whole stages already, with the CPU's FP32 ports."""

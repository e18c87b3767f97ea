"""What the tools that watch a network's forward pass have in common."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

Layer = nn.Conv2d | nn.ConvTranspose2d | nn.Linear


def layers_of(network: nn.Module) -> dict[str, Layer]:
    """Return the layers that mix channels, by name."""
    return {name: each for name, each in network.named_modules() if isinstance(each, Layer)}


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for each in value for tensor in tensors_in(each)]
    return [value] if isinstance(value, Tensor) else []


def rows(values: Tensor) -> Tensor:
    """Reshape `[N, C, ...]` as one row per pixel."""
    return values.movedim(1, -1).flatten(0, -2)


@contextmanager
def hooked(handles: Iterable[RemovableHandle]) -> Iterator[None]:
    with ExitStack() as stack:
        for handle in handles:
            stack.enter_context(handle)
        yield

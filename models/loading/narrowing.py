"""Networks whose layers have lost channels, whatever their architecture.

Each such layer remembers how much of each axis of its tensors is gone, and a checkpoint stores
that. To load one, the architecture is built as it first was, and then cut down again.
"""

from collections.abc import Callable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...formats.errors import SwathError

Removed = dict[str, list[int]]
"""By a tensor's name, the count that it has lost along each axis."""
KEY = "removed_channels"
_MAX_REMOVED = 16384


def is_depthwise(layer: nn.Module) -> bool:
    """Tell whether a layer is depthwise, and so loses whole groups. Any other keeps its groups."""
    if not isinstance(layer, nn.Conv2d) or layer.groups == 1 or layer.weight.shape[1] > 1:
        return False
    return not removed_from(layer).get("weight", [0, 0])[1]


def replace_tensors(layer: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Give a layer smaller parameters and buffers, and the sizes that go with them."""
    depthwise = is_depthwise(layer)
    removed = removed_from(layer)
    for name, new in tensors.items():
        old = getattr(layer, name)
        if new.shape != old.shape:
            counts = zip_longest(old.shape, new.shape, removed.get(name, ()), fillvalue=0)
            removed[name] = [before - now + earlier for before, now, earlier in counts]
        new = new.detach().clone(memory_format=torch.contiguous_format)
        setattr(layer, name, nn.Parameter(new) if isinstance(old, nn.Parameter) else new)
    vars(layer)[KEY] = removed
    if isinstance(layer, nn.Conv2d):
        if depthwise:
            layer.groups = layer.groups * len(layer.weight) // layer.out_channels
        layer.out_channels = len(layer.weight)
        layer.in_channels = layer.groups * layer.weight.shape[1]
    elif isinstance(layer, nn.ConvTranspose2d):
        layer.in_channels = len(layer.weight)
        layer.out_channels = layer.groups * layer.weight.shape[1]
    elif isinstance(layer, nn.Linear):
        layer.out_features, layer.in_features = layer.weight.shape
    elif isinstance(layer, nn.PReLU):
        layer.num_parameters = len(layer.weight)
    elif isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d):
        layer.num_features = len(layer.get_buffer("running_mean"))


def removed_from(network: nn.Module) -> Removed:
    return {
        f"{prefix}.{name}".lstrip("."): counts
        for prefix, layer in network.named_modules()
        for name, counts in vars(layer).get(KEY, {}).items()
    }


def narrow(network: nn.Module, removed: Removed) -> None:
    """Cut a freshly built network down, in place. Names that it lacks are passed over."""
    for prefix, layer in network.named_modules() if removed else ():
        own = [*layer.named_parameters(recurse=False), *layer.named_buffers(recurse=False)]
        smaller = {
            name: tensor[tuple(slice(-count or None) for count in counts[: tensor.ndim])]
            for name, tensor in own
            if (counts := removed.get(f"{prefix}.{name}"))
        }
        if smaller:
            replace_tensors(layer, smaller)


def widened(state: Mapping[str, Tensor], removed: Removed) -> dict[str, Tensor]:
    """Return `state` with the shapes that it first had. The tensors that differ hold no values."""
    result = dict(state)
    for name in removed.keys() & state.keys():
        shape = [a + b for a, b in zip(state[name].shape, removed[name], strict=False)]
        result[name] = torch.empty(shape, device="meta")
    return result


def rebuilt(
    sized_for: Callable[[Mapping[str, Tensor]], nn.Module],
    state: Mapping[str, Tensor],
    removed: Removed,
) -> nn.Module:
    """Build a fresh network with the shapes of `state`."""
    network = sized_for(widened(state, removed))
    narrow(network, removed)
    return network


def read_removed(metadata: Any, path: Path) -> Removed:
    removed = metadata.get(KEY, {}) if isinstance(metadata, dict) else {}
    if not isinstance(removed, dict) or not all(map(_are_counts, removed.values())):
        cause = f"has a damaged description: {KEY} does not hold lists of counts"
        raise SwathError(path, cause, "Copy it again, or shrink the original anew.")
    return removed


def _are_counts(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(count, int) and 0 <= count <= _MAX_REMOVED for count in value
    )

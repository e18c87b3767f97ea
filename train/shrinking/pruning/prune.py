"""A copy of a network without some of its channels."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ....models.loading.narrowing import replace_tensors
from .channels import FIXED, Channels, Numbers


def prune(
    network: nn.Module, channels: Channels, kept: Sequence[Numbers]
) -> tuple[nn.Module, dict[str, Tensor]]:
    """Return a copy with only the `kept` channels' weights, and the outputs each layer keeps."""
    result = copy.deepcopy(network)
    wanted = np.concatenate([[FIXED], *kept])
    device = next(network.parameters()).device
    inputs, outputs = (
        {name: torch.from_numpy(np.isin(each, wanted)).to(device) for name, each in side.items()}
        for side in (channels.reads, channels.writes)
    )
    for name, written in outputs.items():
        layer = result.get_submodule(name)
        read = inputs.get(name, written)
        if written.all() and read.all():
            continue
        tensors = {key: t[written] for key, t in layer.state_dict().items() if t.ndim == 1}
        if name in inputs:
            weight = layer.get_parameter("weight")
            if name in channels.depthwise:
                tensors["weight"] = weight[written]
            elif isinstance(layer, nn.ConvTranspose2d):
                tensors["weight"] = weight[read][:, written]
            else:
                groups = getattr(layer, "groups", 1)
                parts = zip(*(x.chunk(groups) for x in (weight, written, read)), strict=True)
                tensors["weight"] = torch.cat(
                    [part[rows][:, columns] for part, rows, columns in parts]
                )
        replace_tensors(layer, tensors)
    return result, outputs

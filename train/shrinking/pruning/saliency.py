"""Which channels matter.

A dropped channel is rebuilt by the layers that read it from the kept ones, so only what those
cannot explain is lost. With R the covariance of that remainder and G the covariance of the output's
gradient at a reader's input, the loss grows by about trace(G R) for each reader: a
Kronecker-factored second-order estimate.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from .calls import hooked, rows, tensors_in
from .channels import Channels, Numbers

_RIDGE = 1e-3
_MAX_PICKS = 128  # A wider block's channels are picked several at a time.


@dataclass(frozen=True, eq=False)
class ChannelRanking:
    order: Numbers
    """A block's channels, most useful first."""
    loss: list[float]
    """`loss[n]` is the estimated cost of keeping only the first n."""


def _rank(covariance: Tensor, sensitivity: Tensor) -> tuple[list[int], list[float]]:
    """Rank greedily, by a Cholesky factorisation that pivots on the largest fall in loss.

    Both are `[readers, channels, channels]`.
    """
    remainder = covariance.clone()
    weighted = sensitivity @ covariance
    count = covariance.shape[1]
    floor = _RIDGE * covariance.diagonal(dim1=1, dim2=2).mean(1, keepdim=True) + 1e-30
    order: list[int] = []
    sizes, loss = [0], [float(weighted.diagonal(dim1=1, dim2=2).sum())]
    while len(order) < count:
        variance = remainder.diagonal(dim1=1, dim2=2) + floor
        gain = ((remainder * weighted).sum(dim=1) / variance).sum(dim=0)
        gain[order] = -torch.inf
        best = gain.topk(min(max(1, count // _MAX_PICKS), count - len(order))).indices
        pivots = remainder[:, best][:, :, best] + floor[..., None] * torch.eye(len(best))
        share = torch.linalg.solve(pivots, remainder[:, best])
        weighted.baddbmm_(weighted[:, :, best], share, alpha=-1)
        remainder.baddbmm_(remainder[:, :, best], share, alpha=-1)
        order += best.tolist()
        sizes.append(len(order))
        loss.append(float(weighted.diagonal(dim1=1, dim2=2).sum()))
    return order, np.interp(range(count + 1), sizes, loss).tolist()


def rank_channels(
    network: nn.Module,
    channels: Channels,
    tiles: Tensor,
    noise: Callable[[Tensor, torch.Generator], Tensor],
    seed: int,
) -> list[list[ChannelRanking]]:
    """Rank the channels in each block of each group, from unlabelled tiles.

    `noise` stands in for the gradient that labels would give at an output.
    """
    moments = _moments(network, channels, tiles, noise, seed)
    readers = defaultdict(list)
    for name in moments:
        numbers, places = np.unique(channels.reads[name], return_index=True)
        place_of = dict(zip(numbers.tolist(), places.tolist(), strict=True))
        for number in place_of:
            readers[number].append((name, place_of))

    def ranking(block: Numbers) -> ChannelRanking:
        parts = []
        for name, place_of in readers[block[0]]:
            places = [place_of[number] for number in block.tolist()]
            parts.append(moments[name][:, places][:, :, places])
        if not parts:
            return ChannelRanking(block, [0.0] * (len(block) + 1))
        order, loss = _rank(*torch.stack(parts, dim=1))
        return ChannelRanking(block[order], loss)

    return [list(map(ranking, group.blocks)) for group in channels.groups]


def _moments(
    network: nn.Module,
    channels: Channels,
    tiles: Tensor,
    noise: Callable[[Tensor, torch.Generator], Tensor],
    seed: int,
) -> dict[str, Tensor]:
    """Return for each layer the covariance of its input and that of the gradient there, stacked."""
    read: list[tuple[str, Tensor]] = []

    def keep(name: str, _: nn.Module, arguments: tuple[Tensor]) -> Tensor:
        # A tensor of its own, so that its gradient is that of this one reader.
        read.append((name, arguments[0].view_as(arguments[0])))
        return read[-1][1]

    free = {
        name: network.get_submodule(name) for name in channels.work if channels.reads[name].any()
    }
    random = torch.Generator().manual_seed(seed)
    sums: dict[str, Tensor] = {}
    means = defaultdict(list)
    with hooked(x.register_forward_pre_hook(partial(keep, name)) for name, x in free.items()):
        for tile in torch.split(tiles, 1) if free else ():
            read.clear()
            outputs = tensors_in(network(tile.detach().requires_grad_()))
            pushes = [noise(output.detach(), random) for output in outputs]
            inputs = [x for _, x in read]
            gradients = torch.autograd.grad(outputs, inputs, pushes, materialize_grads=True)
            for (name, x), gradient in zip(read, gradients, strict=True):
                values, slopes = rows(x.detach()), rows(gradient)
                means[name].append(mean := values.mean(dim=0))
                values = values - mean
                products = torch.stack([values.T @ values / len(values), slopes.T @ slopes])
                sums[name] = products + sums.get(name, 0)
    for name, each in means.items():
        between = torch.stack(each) - torch.stack(each).mean(dim=0)
        sums[name][0] += between.T @ between
        sums[name] = sums[name].cpu().double() / torch.tensor([len(each), len(tiles)]).view(2, 1, 1)
    return sums

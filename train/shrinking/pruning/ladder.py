"""A ladder of ever narrower networks: which widths are worth their multiply-adds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .channels import Channels, Numbers
from .saliency import ChannelRanking

BLOCK = 16
"""The INT8 kernels compute this many output channels at once, so widths are multiples of it."""


@dataclass(frozen=True)
class Candidate:
    steps: tuple[int, ...]
    """How many of its `steps` each group keeps."""
    macs_per_pixel: float


def kept_channels(
    channels: Channels, rankings: Sequence[Sequence[ChannelRanking]], steps: Sequence[int]
) -> list[Numbers]:
    return [
        ranking.order[: len(ranking.order) * kept // group.steps]
        for group, blocks, kept in zip(channels.groups, rankings, steps, strict=True)
        for ranking in blocks
    ]


def width_ladder(
    channels: Channels, rankings: Sequence[Sequence[ChannelRanking]]
) -> list[Candidate]:
    """List ever narrower candidates, starting with the network as it is.

    Each of the others narrows the one group that loses least for each multiply-add saved.
    """
    groups = channels.groups
    names = [name for name, work in channels.work.items() if work]
    full = np.array([group.steps for group in groups], int)
    group_of = {n: g for g, group in enumerate(groups) for block in group.blocks for n in block}

    def counts(numbers: dict[str, Numbers]) -> Numbers:
        """Count each layer's channels by group, with the fixed last: `[layers, groups + 1]`."""
        indices = ([group_of.get(n, len(groups)) for n in numbers[name]] for name in names)
        return np.array([np.bincount(each, minlength=len(groups) + 1) for each in indices])

    read, written = counts(channels.reads), counts(channels.writes)
    # One step's share of each side of a layer. A depthwise layer's work goes by one side alone.
    inward, outward = (x[:, :-1] / x.sum(1, keepdims=True) / full for x in (read, written))
    inward[[name in channels.depthwise for name in names]] = 0
    work = np.array([channels.work[name] for name in names])
    widths = [min(column[column > 0], default=0) for column in written[:, :-1].T]
    losses = [
        sum(np.array(each.loss[:: len(each.order) // group.steps]) for each in blocks)
        for group, blocks in zip(groups, rankings, strict=True)
    ]

    def next_down(group: int, steps: int) -> int:
        narrower = (widths[group] * steps // full[group] - 1) // BLOCK * BLOCK
        return int(narrower * full[group] // widths[group]) if narrower > 0 else 0

    steps = full.copy()
    ladder = []
    lower = np.array([next_down(*each) for each in enumerate(steps)], int)
    while True:
        inputs, outputs = (1 - x @ (full - steps) for x in (inward, outward))
        ladder.append(Candidate(tuple(steps.tolist()), float(work @ (inputs * outputs))))
        if not (open_ := np.flatnonzero(lower)).size:
            return ladder
        drop = (steps - lower)[open_]
        after = (inputs[:, None] - inward[:, open_] * drop) * (
            outputs[:, None] - outward[:, open_] * drop
        )
        lost = np.array(
            [np.take(losses[g], lower[g]) - np.take(losses[g], steps[g]) for g in open_]
        )
        best = open_[np.argmin(lost / (ladder[-1].macs_per_pixel - work @ after))]
        steps[best] = lower[best]
        lower[best] = next_down(best, lower[best])

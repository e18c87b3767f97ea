"""Differentiable RoIAlign over a pyramid: native on the CPU, in plain PyTorch anywhere else."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...cpp_ext import boxes as native
from ...formats.model.detector import POOLED_SCALES, Rules
from .boxes import area


def level_of(boxes: Tensor, rules: Rules) -> Tensor:
    size = area(boxes).sqrt() / rules.finest_scale + 1e-6
    return (size >= 2).long() + (size >= 4).long() + (size >= 8).long()


def roi_align(
    levels: Sequence[Tensor], boxes: Tensor, image: Tensor, bins: int, rules: Rules
) -> Tensor:
    """Pool boxes `[n, 4]` in input pixels to `[n, C, bins, bins]`, each from its size's level.

    With adaptive pooling it is `[n, C, 4 bins, bins]`, from all four levels.
    """
    levels = levels[: len(POOLED_SCALES)]
    count = rules.pooled_levels
    if not rules.adaptive_pooling:
        return _pooled(levels, boxes, image, level_of(boxes, rules), bins, rules)
    level = torch.arange(count, device=boxes.device).repeat(len(boxes))
    boxes = boxes.repeat_interleave(count, 0)
    image = image.repeat_interleave(count)
    pooled = _pooled(levels, boxes, image, level, bins, rules).permute(0, 2, 3, 1)
    return pooled.reshape(-1, count * bins, bins, pooled.shape[3]).permute(0, 3, 1, 2)


def _pooled(
    levels: Sequence[Tensor], boxes: Tensor, image: Tensor, level: Tensor, bins: int, rules: Rules
) -> Tensor:
    if boxes.is_cuda or not native.is_native():
        return gathered(levels, boxes, image, level, bins, rules)
    regions = native.Regions(
        boxes.detach().numpy(),
        image.numpy(),
        level.numpy(),
        POOLED_SCALES,
        (bins, bins),
        rules.sampling_ratio,
        rules.aligned,
    )
    pooled: Tensor = _Native.apply(regions, *(x.permute(0, 2, 3, 1) for x in levels))  # type: ignore[no-untyped-call]
    return pooled.permute(0, 3, 1, 2)


class _Native(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, regions: native.Regions, *levels: Tensor) -> Tensor:
        ctx.regions, ctx.shapes = regions, [x.shape for x in levels]
        return torch.from_numpy(native.roi_align([x.detach().numpy() for x in levels], regions))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        totals = [np.zeros(shape, np.float32) for shape in ctx.shapes]
        native.add_roi_gradient(totals, ctx.regions, gradient.contiguous().numpy())
        return None, *map(torch.from_numpy, totals)


def gathered(
    levels: Sequence[Tensor], boxes: Tensor, image: Tensor, level: Tensor, bins: int, rules: Rules
) -> Tensor:
    """Compute each bin as a weighted sum of rows in one table of all the pyramid's cells."""
    channels = levels[0].shape[1]
    table = torch.cat([x.permute(0, 2, 3, 1).reshape(-1, channels) for x in levels])
    counts = image.new_tensor([x[:, 0].numel() for x in levels])
    size = image.new_tensor([x.shape[:1:-1] for x in levels])[level]
    first = (counts.cumsum(0) - counts)[level] + image * size[:, 0] * size[:, 1]
    edges = boxes * boxes.new_tensor(POOLED_SCALES)[level, None] - 0.5 * rules.aligned
    step = (edges[:, 2:] - edges[:, :2]).clamp(min=0 if rules.aligned else 1) / bins
    samples = step.ceil().long().clamp(min=1)
    if rules.sampling_ratio:
        samples = torch.full_like(samples, rules.sampling_ratio)
    result = table.new_zeros(len(boxes), bins, bins, channels)
    for pair in torch.unique(samples, dim=0) if len(boxes) else ():
        own = (samples == pair).all(1)
        (x, wx), (y, wy) = (
            _taps(edges[own, axis], step[own, axis], size[own, axis], bins, int(pair[axis]))
            for axis in (0, 1)
        )
        rows = first[own, None, None] + y * size[own, 0, None, None]
        cells = (rows[:, :, None, :, None] + x[:, None, :, None]).flatten(3).flatten(0, 2)
        weights = (wy[:, :, None, :, None] * wx[:, None, :, None]).reshape(cells.shape)
        pooled = functional.embedding_bag(cells, table, mode="sum", per_sample_weights=weights)
        result[own] = pooled.view(-1, bins, bins, channels)
    return result.permute(0, 3, 1, 2)


def _taps(low: Tensor, step: Tensor, size: Tensor, bins: int, count: int) -> tuple[Tensor, Tensor]:
    """Return the cells `[n, bins, 2 count]` that each bin reads on one axis, and their weights."""
    grid = (torch.arange(bins * count, device=low.device).view(bins, count) + 0.5) / count
    places, last = low[:, None, None] + step[:, None, None] * grid, size[:, None, None] - 1
    weight = ((places >= -1) & (places <= last + 1)) / count
    places = torch.minimum(places.clamp(min=0), last)
    cells, share = places.long(), places.frac()
    both = torch.cat([cells, torch.minimum(cells + 1, last)], 2)
    return both, torch.cat([(1 - share) * weight, share * weight], 2)

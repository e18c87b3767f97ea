"""The losses of SOLO and SOLOv2 on one batch: focal for the cells' classes, Dice for masks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...formats.model.grids import Grids
from ...models.detection.network import DetectorNetwork
from ...models.detection.solo.head import Solo
from ...models.detection.solo.towers import Towers
from .assign import BACKGROUND, IGNORED
from .data import Truth
from .losses import Sampling

CENTRE_SHARE = 0.2
"""An object takes the cells under its box, shrunk to this around its centre of mass."""
FOCAL_ALPHA, FOCAL_GAMMA, MASK_WEIGHT = 0.25, 2.0, 3.0


def owners_of(truth: Truth, size: Sequence[int], grids: Grids, towers: Towers) -> Tensor:
    """Return each cell's object's index. Of two objects that want a cell, the smaller has it."""
    extent = np.array(size[::-1])
    boxes = truth.boxes.cpu().numpy()
    sides = boxes[:, 2:] - boxes[:, :2]
    masses = [truth.masks.sum(axis).cpu().numpy() for axis in (1, 2)]
    centres = np.stack([m @ (np.arange(m.shape[1]) + 0.5) / m.sum(1) for m in masses], 1) / extent
    reach = sides * CENTRE_SHARE / 2 / extent
    roots = np.sqrt(sides.prod(1))
    ignored = truth.ignored.cpu().numpy() / np.tile(extent, 2)
    tables = []
    for side, (min_size, max_size) in zip(grids.sides, towers.object_sizes, strict=True):
        table = np.full((side, side), BACKGROUND)
        for left, top, right, bottom in np.rint(ignored * side).astype(int):
            table[top:bottom, left:right] = IGNORED
        middle = np.floor(centres * side)
        low = np.maximum(np.floor((centres - reach) * side), middle - 1).clip(0).astype(int)
        high = np.minimum(np.floor((centres + reach) * side), middle + 1).astype(int) + 1
        for k in np.argsort(-roots, kind="stable"):
            if min_size <= roots[k] <= max_size:
                table[low[k, 1] : high[k, 1], low[k, 0] : high[k, 0]] = k
        tables.append(table.ravel())
    return torch.from_numpy(np.concatenate(tables)).to(truth.boxes.device)


def _focal(logits: Tensor, targets: Tensor) -> Tensor:
    missed = functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")
    balance = torch.where(targets > 0, FOCAL_ALPHA, 1 - FOCAL_ALPHA)
    return balance * (logits.sigmoid() - targets).abs() ** FOCAL_GAMMA * missed


def _dice(logits: Tensor, masks: Tensor) -> Tensor:
    """Return each Dice loss. A value's target is the share of it that its full-size mask covers."""
    targets = functional.avg_pool2d(masks[None], masks.shape[1] // logits.shape[1])[0].flatten(1)
    drawn = logits.float().sigmoid().flatten(1)
    return 1 - 2 * (drawn * targets).sum(1) / ((drawn**2 + targets**2).sum(1) + 2e-3)


def solo_losses(
    network: DetectorNetwork, images: Tensor, truths: Sequence[Truth], sampling: Sampling
) -> dict[str, Tensor]:
    """Return the class and mask losses. Every cell learns, so `sampling` is not used."""
    head, towers = network.head, network.design.towers
    assert isinstance(head, Solo) and towers
    logits, kept = head.dense(network.pyramid(images))
    owners = torch.stack([owners_of(each, images.shape[2:], head.grids, towers) for each in truths])
    targets = torch.zeros_like(logits, dtype=torch.float32)
    dice = []
    for image, (truth, own) in enumerate(zip(truths, owners, strict=True)):
        cells = (own >= 0).nonzero()[:, 0]
        targets[image, cells, truth.labels[own[cells]]] = 1
        drawn = head.mask_logits(kept, image, cells)
        objects = own[cells].split([len(each) for each in drawn]) if drawn else ()
        dice += [_dice(x, truth.masks[k]) for x, k in zip(drawn, objects, strict=True)]
    missed = _focal(logits.float(), targets)[owners != IGNORED].sum()
    losses = {"class": missed / (targets.sum() + 1)}
    return losses | ({"mask": MASK_WEIGHT * torch.cat(dice).mean()} if dice else {})

"""Labels for a scene's unlabelled ground, from a classifier that needs few labels.

A network that sees a handful of fields can tell them apart by anything. Kernel ridge regression on
spectra that are averaged within their field cannot, and transfers better. It is too slow to fly, so
it labels the ground around the training pixels, and the network learns from that too.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...formats.normalisation import Floats
from ...formats.progress import progress_bar
from ..data.labels import LabelMap

EXAMPLES = 3000
CONFIDENCE = 8.0
"""Turns votes, which lie about between 0 and 1, into logits."""
_EDGE = 3.0
"""Pixels are not averaged if they differ this many times as much as neighbours do."""
_STRIP, _CHUNK = 256, 1024  # lines and pixels at a time, which bound the memory
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Teaching:
    """Pixels are averaged within `radius`.

    `sharpness` is the kernel's gamma times the spectra's total variance, and `ridge` is added to
    its diagonal.
    """

    radius: int
    sharpness: float = 0.6
    ridge: float = 0.01


FOR_FIELDS, FOR_DETAIL = Teaching(radius=7), Teaching(radius=0)
AS_RELEASED = Teaching(radius=4, sharpness=0.4, ridge=0.03)
"""For a run whose journal is of version 2."""


def _averaged(values: Floats, valid: Mask, links: list[list[Floats]]) -> Floats:
    """Average across, then along the lines. `links[axis][n]` weighs pixels n + 1 apart."""
    for weights in links:
        values = values.swapaxes(0, 1)
        total = values.copy()
        count = np.ones((*values.shape[:2], 1), np.float32)
        for step, weight in enumerate(weights, 1):
            for here, there in ((np.s_[step:], np.s_[:-step]), (np.s_[:-step], np.s_[step:])):
                total[here] += weight * values[there]
                count[here] += weight
        values = total / count
    return np.where(valid[..., None], values, np.float32(0))


def _links(guide: Floats, valid: Mask, radius: int, edge: float) -> list[list[Floats]]:
    links: list[list[Floats]] = [[], []]
    for weights in links:
        guide = guide.swapaxes(0, 1)
        valid = valid.T
        for step in range(1, radius + 1):
            apart = np.square(guide[step:] - guide[:-step]).sum(2)
            weights.append((np.exp(-apart / edge) * (valid[step:] & valid[:-step]))[..., None])
    return links


def within_fields(
    values: Floats, valid: Mask, radius: int = FOR_FIELDS.radius
) -> list[list[Floats]]:
    """Return weights for `_averaged` that stop at edges and at pixels that are not valid."""
    blur = [[0.25 * weights[0]] for weights in _links(values[..., :0], valid, 1, 1)]
    guide = _averaged(values, valid, blur)
    apart = [
        np.square(np.diff(image, axis=0)).sum(2)[mask[1:] & mask[:-1]]
        for image, mask in ((guide, valid), (guide.swapaxes(0, 1), valid.T))
    ]
    usual = np.median(pairs) if len(pairs := np.concatenate(apart)) else 0
    return _links(guide, valid, radius, _EDGE * float(usual) + 1e-6)


def _examples(labels: LabelMap) -> Mask:
    """Choose up to `EXAMPLES` pixels. Only the commonest classes are thinned."""
    counts = np.bincount(labels.ravel())[1:]
    per_class = np.searchsorted(np.minimum.outer(np.arange(EXAMPLES), counts).sum(1), EXAMPLES)
    random = np.random.default_rng(0)
    chosen = np.zeros(labels.shape, bool)
    for label in np.flatnonzero(counts) + 1:
        chosen.flat[random.permutation(np.flatnonzero(labels == label))[:per_class]] = True
    return chosen


def soft_labels(
    components: Floats, valid: Mask, labels: LabelMap, classes: int, teaching: Teaching = FOR_FIELDS
) -> NDArray[np.float16]:
    """Return probabilities `[lines, samples, classes]`: the label's, or else the teacher's."""
    radius = teaching.radius
    halo = 2 * radius + 1
    result = np.eye(classes + 1, dtype=np.float16)[:, 1:][labels]
    unlabelled = valid & (labels == 0)
    if not unlabelled.any():
        return result
    strips = [
        (np.s_[max(top - halo, 0) : top + _STRIP + halo], np.s_[min(top, halo) :], top)
        for top in range(0, len(labels), _STRIP)
    ]
    chosen = _examples(labels)
    found = []
    for wide, inner, top in strips:
        if (here := chosen[top : top + _STRIP]).any():
            links = within_fields(components[wide], valid[wide], radius)
            found.append(_averaged(components[wide], valid[wide], links)[inner][:_STRIP][here])
    examples = torch.from_numpy(np.concatenate(found))
    gamma = teaching.sharpness / (float(examples.var(0).sum()) + 1e-12)

    def kernel(spectra: Tensor) -> Tensor:
        return torch.cdist(spectra, examples).square_().mul_(-gamma).clamp_(min=-60).exp_()

    present, outputs = np.unique(labels[chosen], return_inverse=True)
    system = kernel(examples) + teaching.ridge * torch.eye(len(examples))
    weights = torch.linalg.solve(system, torch.eye(len(present))[torch.from_numpy(outputs)])
    with progress_bar("labelling", len(strips), "strip") as bar:
        for wide, inner, top in strips:
            links = within_fields(components[wide], valid[wide], radius)
            spectra = torch.from_numpy(_averaged(components[wide], valid[wide], links))
            chunks = torch.split(spectra.flatten(0, 1), _CHUNK)
            votes = torch.cat([kernel(chunk) @ weights for chunk in chunks])
            agreed = _averaged(votes.reshape(*spectra.shape[:2], -1).numpy(), valid[wide], links)
            lines, samples = np.nonzero(unlabelled[top : top + _STRIP])
            shares = torch.from_numpy(CONFIDENCE * agreed[inner][lines, samples]).softmax(1)
            result[top + lines[:, None], samples[:, None], present - 1] = shares.numpy()
            bar.update()
    return result

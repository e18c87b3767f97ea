"""SOLO and SOLOv2: cells of a grid are chosen, their masks drawn, and Matrix NMS applied."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.annotations.instances import Instance
from ....formats.annotations.rle import Mask
from ....formats.model.detector import Rules
from ....formats.model.grids import MASK_STRIDE, Grids
from ....formats.normalisation import Floats
from ..decode import Size
from ..paste import BoxesAndMasks
from ..stages import Array, StagedModel, Stages

Numbers = NDArray[np.int64]


class SoloStages(StagedModel):
    """SOLO's stages, which have no boxes. A cell's number goes where a box's label would."""

    box_heads = ()

    @property
    def grids(self) -> Grids:
        assert self.rules.grids
        return self.rules.grids

    @property
    def levels(self) -> tuple[str, ...]:
        return self.grids.tensors

    def outputs(self, stage: str) -> list[str]:
        return ["masks" if stage == "mask" else "logits"]

    def batch(self, head: str) -> int:
        return 8 if self.on_cpu else 32

    def regions(self, head: str, boxes: Array, labels: Array) -> Array:
        return np.pad(labels, (0, self.batch(head) - len(labels))).astype(np.float32)[:, None]

    def trial_outputs(self, stages: Stages, head: str) -> list[Array]:
        """Draw each level's middle cell. Most values are near 0, where only logarithms differ."""
        middles = [side // 2 * (side + 1) for side in self.grids.sides]
        return [np.log(self.draw_masks(stages, np.add(self.grids.starts[:-1], middles)) + 1e-6)]

    def draw_masks(self, stages: Stages, cells: Numbers) -> Floats:
        """Draw these cells' masks in the image that the trunk saw last."""
        return self.run_head(stages, "mask", np.zeros((len(cells), 4), np.float32), cells)[0]

    def find(
        self, stages: Stages, image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        """Find the objects, with masks that cover the whole of `image` at `MASK_STRIDE`."""
        rules, grids = self.rules, self.grids
        # Scores only fall from here on, so a cell that is under the last threshold needs no mask.
        min_score = max(grids.min_class_score, rules.min_score)
        cells, labels, scores = _peaks(stages.trunk(image)[0][0], min_score, grids)
        drawn, own = np.unique(cells, return_inverse=True)
        size = (side // MASK_STRIDE for side in image.shape[1:3])
        masks = self.draw_masks(stages, drawn) if len(drawn) else np.zeros((0, *size), np.float32)
        inside = masks > rules.mask_threshold
        areas = np.count_nonzero(inside, (1, 2))
        maskness = masks.sum((1, 2), where=inside) / np.maximum(areas, 1).astype(np.float32)
        scores = scores * maskness[own]
        large = np.flatnonzero(areas[own] > np.array(grids.least_areas)[grids.levels[cells]])
        best = large[np.argsort(-scores[large], kind="stable")[: grids.candidates]]
        scores = matrix_nms(inside[own[best]], labels[best], scores[best], grids)
        order = np.argsort(-scores, kind="stable")[: rules.detections]
        order = order[scores[order] >= rules.min_score]
        chosen = own[best[order]]
        spans = [(_span(inside[k].any(0)), _span(inside[k].any(1))) for k in chosen]
        edges = np.reshape([(x.start, y.start, x.stop, y.stop) for x, y in spans], (-1, 4))
        boxes = np.minimum(edges * MASK_STRIDE, seen[::-1] * 2).astype(np.float32)
        return BoxesAndMasks(boxes, scores[order], labels[best[order]], masks[chosen])

    @staticmethod
    def paste(
        found: BoxesAndMasks, seen: Size, size: Size, rules: Rules, categories: Mapping[int, str]
    ) -> list[Instance]:
        objects = []
        named = list(categories.items())
        scores = found.scores.tolist()
        for mask, score, label in zip(found.masks, scores, found.labels, strict=True):
            patch, top, left = at_full_size(mask, seen, size, rules)
            if patch.size:
                box = left, top, left + patch.shape[1], top + patch.shape[0]
                category, name = named[label]
                objects.append(Instance(category, score, box, patch, top, left, name=name))
        return objects


FAMILY = SoloStages


def _peaks(logits: Floats, min_score: float, grids: Grids) -> tuple[Numbers, Numbers, Floats]:
    scores = 1 / (1 + np.exp(-np.maximum(logits, -80)))
    cells, labels = np.nonzero(scores > min_score)
    peak = scores[cells, labels] >= scores[grids.rivals[cells], labels[:, None]].max(1)
    return cells[peak], labels[peak], scores[cells, labels][peak]


def matrix_nms(masks: Mask, labels: Numbers, scores: Floats, grids: Grids) -> Floats:
    """Lower descending `scores` for each mask's overlap with better ones of its class."""
    lowered = scores.copy()
    for label in np.unique(labels):
        own = np.flatnonzero(labels == label)
        flat = masks[own].reshape(len(own), -1)
        # Few of a window's pixels lie in two masks, and only those count.
        common = flat[:, np.count_nonzero(flat, 0) > 1].astype(np.float32)
        shared = common @ common.T
        areas = np.count_nonzero(flat, 1)
        iou = np.triu(shared / (areas + areas[:, None] - shared), 1)
        worst = iou.max(0)[:, None]
        if grids.decay == "linear":
            lowered[own] *= ((1 - iou) / np.maximum(1 - worst, 1e-6)).min(0)
        else:
            lowered[own] *= np.exp((grids.sigma * (worst**2 - iou**2)).min(0))
    return lowered


def _span(flags: Any) -> slice:
    """Return the slice from the first set flag to the last, which is empty if none is set."""
    places = np.flatnonzero(flags)
    return slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)


def _stretched(rows: Any, count: int) -> Any:
    """Resize bilinearly along the first axis."""
    places = np.clip((np.arange(count) + 0.5) * len(rows) / count - 0.5, 0, len(rows) - 1)
    low = places.astype(int)
    share = (places % 1)[:, None]
    return rows[low] * (1 - share) + rows[np.minimum(low + 1, len(rows) - 1)] * share


@lru_cache(8)
def _shares(values: int, seen: int, size: int) -> Floats:
    """Return the weights `[size, values]` of a mask's values in each pixel, along one axis.

    The mask is enlarged to the network's input, cut where the padding begins, and resized.
    """
    enlarged = _stretched(np.eye(values), values * MASK_STRIDE)
    shares: Floats = _stretched(enlarged[:seen], size).astype(np.float32)
    return shares


def at_full_size(mask: Floats, seen: Size, size: Size, rules: Rules) -> tuple[Mask, int, int]:
    """Return a mask's tightest patch in an image of `size`, perhaps empty, and its top and left."""
    over = mask > rules.mask_threshold
    parts = []
    for axis in 0, 1:
        shares = _shares(mask.shape[axis], seen[axis], size[axis])
        pixels = _span(shares[:, _span(over.any(1 - axis))].any(1))
        values = _span(shares[pixels].any(0))
        parts.append((shares[pixels, values], values, pixels.start))
    (down, rows, top), (across, columns, left) = parts
    patch = down @ mask[rows, columns] @ across.T > rules.mask_threshold
    rows, columns = _span(patch.any(1)), _span(patch.any(0))
    return patch[rows, columns], top + rows.start, left + columns.start

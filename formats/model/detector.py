"""The rules that turn a detector's dense outputs into objects, as a MODEL stores them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grids import Grids
from .versions import since

STRIDES = (4, 8, 16, 32, 64)
POOLED_SCALES = tuple(1 / stride for stride in STRIDES[:4])
MULTIPLE = 32
"""A network's input is padded to a multiple of this."""
MAX_GROWTH = math.log(1000 / 16)
"""A regression step may multiply a box's side by at most e to this power."""
Four = tuple[float, float, float, float]


@dataclass(frozen=True)
class Rules:
    """The defaults are MMDetection's, but for `sampling_ratio` and `min_side`."""

    style: str = "mmdetection"
    """Or `torchvision`, which rounds its anchors, sizes and pasted masks in ways of its own;
    or `yolo`, whose trunk gives finished boxes, so that only the last thresholds apply."""
    anchor_sizes: tuple[tuple[float, ...], ...] = ((32,), (64,), (128,), (256,), (512,))
    """For each of `STRIDES`. A level with none makes no proposals."""
    anchor_ratios: tuple[float, ...] = (0.5, 1.0, 2.0)
    proposal_stds: Four = (1.0, 1.0, 1.0, 1.0)
    proposals_per_level: int = 1000
    proposals: int = 1000
    proposal_nms: float = 0.7
    proposal_min_side: float = 0.0
    proposal_min_score: float = 0.0
    box_stds: tuple[Four, ...] = ((0.1, 0.1, 0.2, 0.2),)
    """For each box head in turn."""
    box_bins: int = 7
    mask_bins: int = 14
    """0 for a detector of boxes, whose objects are filled rectangles."""
    sampling_ratio: int = 2
    aligned: bool = True
    finest_scale: float = 56.0
    """Boxes under twice this size are pooled from the finest level, and so on by doubling."""
    min_side: float = 0.0
    """A box's sides must be longer than this."""
    min_score: float = 0.05
    nms: float = 0.5
    detections: int = 100
    """The maximum in one image or window."""
    mask_threshold: float = 0.5
    resize: tuple[int, int] | None = None
    """Limits on the short and the long side, to which an image is scaled before the network."""
    zoom: float = 1.0
    """The scale where there is no `resize`."""
    adaptive_pooling: bool = since(2, False)
    """PANet's: a box is pooled from every level, and the results are laid one below another."""
    subdivisions: int = since(2, 0)
    """PointRend's: how often its coarse mask, of half `mask_bins`, is doubled."""
    mask_points: int = since(2, 0)
    """How many of the least sure cells it redraws each time."""
    queries: bool = since(2, False)
    """QueryInst's: the `proposals` are learnt, boxes may pass the edge, and there is no NMS."""
    grids: Grids | None = since(2, None)  # noqa: RUF009
    """SOLO's. It has no boxes, so of the rest only resizing, `min_score`, `detections` and
    `mask_threshold` apply."""
    prototype_stride: int = since(3, 0)
    """YOLO's, if each mask is a weighted sum of prototypes: the pixels to one of their cells."""
    rotated: bool = since(3, False)
    """YOLO's, if each box has an angle. Its object is then the pixels inside it."""

    def __post_init__(self) -> None:
        counts = [self.proposals_per_level, self.proposals, self.detections, *(self.resize or ())]
        counts += [
            self.box_bins,
            self.mask_bins + 1,
            self.sampling_ratio + 1,
            self.prototype_stride + 1,
        ]
        if not all(isinstance(count, int) and 0 < count <= 1 << 20 for count in counts):
            raise ValueError("a count or a size is not a whole number in range")
        sizes = [size for level in self.anchor_sizes for size in level]
        stds = np.array([self.proposal_stds, *self.box_stds], float)
        scales = *sizes, *self.anchor_ratios, *stds.flat, self.finest_scale, self.zoom
        if not all(0 < scale < math.inf for scale in scales) or stds[1:].shape[1:] != (4,):
            raise ValueError("a size, ratio, deviation or zoom is not a positive number")
        shares = self.proposal_nms, self.proposal_min_score, self.min_score, self.nms
        if not all(0 <= share <= 1 for share in (*shares, self.mask_threshold)):
            raise ValueError("a threshold is not between 0 and 1")
        per_level = {len(level) for level in self.anchor_sizes} - {0}
        if len(self.anchor_sizes) != len(STRIDES) or len(per_level) != 1 or not self.anchors:
            raise ValueError(f"the anchors do not describe {len(STRIDES)} levels alike")
        if self.style not in ("mmdetection", "torchvision", "yolo") or not self.box_stds:
            raise ValueError(f"the style is {self.style!r}, with {len(self.box_stds)} box heads")
        if not math.isfinite(self.proposal_min_side + self.min_side):
            raise ValueError("a box's minimum side is not a number")
        if self.resize is not None and len(self.resize) != 2:
            raise ValueError("resize is not a short side and a long one")
        if self.subdivisions or self.mask_points:
            counts = [self.subdivisions, self.mask_points, self.mask_bins // 2]
            if not all(isinstance(count, int) and count > 0 for count in counts):
                raise ValueError("the subdivisions or their points are not whole numbers above 0")
            if self.subdivisions > 10 or self.mask_side > 1024 or self.mask_bins % 2:
                raise ValueError("the subdivided mask is over 1024 wide, or its bins are odd")
        if self.queries and (self.adaptive_pooling or not self.sampling_ratio * self.mask_bins):
            raise ValueError("queries need masks, and pooling from one level at a fixed ratio")

    @property
    def family(self) -> str:
        """Name the detector's module in `runtime/detection/families` and in export's.

        A manifest stores no such name, so this is the one place that tells it from the fields.
        """
        if self.style == "yolo":
            return "single_stage"
        if self.grids:
            return "solo"
        if self.queries:
            return "queryinst"
        return "pointrend" if self.subdivisions else "rcnn"

    @property
    def anchors(self) -> int:
        """The number of anchors at each cell."""
        return len(self.anchor_ratios) * max(map(len, self.anchor_sizes))

    @property
    def pooled_levels(self) -> int:
        """The number of levels that each box is pooled from."""
        return len(POOLED_SCALES) if self.adaptive_pooling else 1

    @property
    def proposal_levels(self) -> list[int]:
        return [k for k, sizes in enumerate(self.anchor_sizes) if sizes and not self.queries]

    @property
    def mask_side(self) -> int:
        """The side of the square of probabilities over a box."""
        return self.mask_bins // 2 << self.subdivisions if self.subdivisions else 2 * self.mask_bins

    @property
    def renderings(self) -> list[tuple[int, int]]:
        """For each subdivision, the mask's side and how many of its cells are redrawn.

        None are where the next subdivision will redraw them all.
        """
        sides = [self.mask_side >> k for k in reversed(range(self.subdivisions))]
        wasted = [side for side in sides[:-1] if 4 * side**2 <= self.mask_points]
        return [(side, 0 if side in wasted else min(self.mask_points, side**2)) for side in sides]

    def cell_anchors(self, level: int) -> NDArray[np.float32]:
        """Return a level's anchor boxes around a cell's top left corner."""
        tall = np.sqrt(np.array(self.anchor_ratios, np.float32))[:, None]
        sizes = np.array(self.anchor_sizes[level], np.float32)
        half = np.stack([(1 / tall * sizes).ravel(), (tall * sizes).ravel()], 1) / 2
        boxes = np.concatenate([-half, half], 1).astype(np.float32)
        return boxes.round() if self.style == "torchvision" else boxes

    def anchor_step(self, level: int, padded: Any, cells: Any) -> Any:
        """Return the pixels from one anchor to the next, along an axis of `padded` pixels."""
        return padded // cells if self.style == "torchvision" else STRIDES[level]

    def resized(self, lines: int, samples: int) -> tuple[int, int]:
        """Return the size at which the network sees an image."""
        scale = self.zoom
        half = 0.0 if self.style == "torchvision" else 0.5
        if self.resize:
            scale = min(self.resize[0] / min(lines, samples), self.resize[1] / max(lines, samples))
        return max(1, int(lines * scale + half)), max(1, int(samples * scale + half))

    @staticmethod
    def from_json(data: dict[str, Any]) -> Rules:
        fields = fields_of(data)
        grids = data.get("grids")
        fields["grids"] = grids and Grids(**fields_of(grids))
        return Rules(**fields)


@dataclass(frozen=True)
class Detector:
    """What a detector's MODEL records beyond a semantic one's."""

    rules: Rules
    category_ids: tuple[int, ...]
    channels: int
    """Of the pyramid."""
    zero_point: int = 0
    """Of the pyramid in the CPU's INT8 graphs."""

    @staticmethod
    def from_json(data: dict[str, Any]) -> Detector:
        rules = Rules.from_json(data["rules"])
        ids = tuple(map(int, data["category_ids"]))
        return Detector(rules, ids, int(data["channels"]), int(data["zero_point"]))


def tuples(value: Any) -> Any:
    return tuple(map(tuples, value)) if isinstance(value, list | tuple) else value


def fields_of(data: dict[str, Any]) -> dict[str, Any]:
    """Return a dataclass's arguments from its JSON, with tuples in place of lists."""
    return {key: tuples(value) for key, value in data.items()}


def padded(size: int) -> int:
    return -(-size // MULTIPLE) * MULTIPLE


def grain(tile: int) -> int:
    """Return the multiple at which windows start, so that all lay their strides alike.

    A network's scores change with that phase far more than with the distance to a window's edge.
    """
    step = math.gcd(tile, MULTIPLE)
    while step > 1 and 4 * step > tile:
        step //= 2
    return step


def window_overlap(tile: int, minimum: int = 0) -> int:
    """Return an overlap of at least `minimum` pixels, or by default a fifth of the window."""
    return -(-(minimum or tile // 5) // grain(tile)) * grain(tile)

"""A detector's graphs, and what a backend must do with them. docs/model-folder.md has the ports."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.boxes import Regions, roi_align
from ...formats.annotations.instances import Instance
from ...formats.errors import SwathError
from ...formats.model.detector import POOLED_SCALES, Detector, Rules, padded
from ...formats.model.encoding import Encoding
from ...formats.model.folder import Graph, Model
from ..backends.base import Arrays, Job
from .decode import Size, level_of
from .paste import BoxesAndMasks, paste_boxes

Array = NDArray[Any]
LEVELS = tuple(f"level{k}" for k in range(len(POOLED_SCALES)))
_TRIAL_BOXES = np.array(
    [[0, 0, 1, 1], [0, 0, 0.5, 0.25], [0.5, 0.5, 0.7, 0.9], [0.2, 0.6, 0.3, 0.7]]
)


def detector_of(model: Model) -> Detector:
    if model.detector is None:
        raise SwathError(model.folder, "is not a detector", "Name a MODEL that finds objects.")
    return model.detector


def window_side(model: Model) -> int:
    """Return the side of a window as the network sees it, before padding."""
    return detector_of(model).rules.resized(model.tile, model.tile)[0]


@dataclass(frozen=True)
class StagedModel(ABC):
    """A detector as its stages: its graphs in one precision, for the CPU or for a GPU.

    Each module in `families` has a subclass, and `staged_model` there picks it. What stands here
    suits a trunk that keeps a pyramid, and heads that pool boxes from it.
    """

    is_exact_on_one_window: ClassVar[bool] = False
    """Whether a flight line that fits one window runs as that window, and is not stitched."""
    model: Model
    trunk: Graph
    pyramid_side: int | None = None
    """Of the image whose pyramid a GPU's heads are given, where that is larger than a window."""

    @property
    def detector(self) -> Detector:
        return detector_of(self.model)

    @property
    def rules(self) -> Rules:
        return self.detector.rules

    @property
    def on_cpu(self) -> bool:
        return not self.trunk.for_gpu

    @property
    def stages(self) -> tuple[str, ...]:
        return "trunk", *self.heads

    @property
    def box_heads(self) -> tuple[str, ...]:
        return tuple(f"box{k + 1}" for k in range(len(self.rules.box_stds)))

    @property
    def heads(self) -> tuple[str, ...]:
        return (*self.box_heads, "mask") if self.rules.mask_bins else self.box_heads

    @property
    def levels(self) -> tuple[str, ...]:
        """The names of the outputs that the trunk keeps for the heads."""
        return LEVELS

    @property
    def side(self) -> int:
        return padded(window_side(self.model))

    def graph(self, stage: str) -> Graph:
        wanted = stage, self.trunk.precision, self.trunk.family
        for graph in self.model.graphs:
            if (graph.stage, graph.precision, graph.family) == wanted:
                return graph
        cause = f"lists no {stage} graph to go with {self.trunk.file}"
        raise SwathError(self.model.folder, cause, "Make it anew with swath export.")

    def path(self, stage: str) -> Path:
        return self.model.folder / self.graph(stage).file

    def job(self, stage: str) -> Job:
        """Make a stage's job. A GPU's graphs have a fixed batch, and keep the pyramid there."""
        side = self.pyramid_side or self.side
        batch = self.batch(stage) if self.on_cpu and stage != "trunk" else 1
        job = Job(self.model, self.graph(stage), batch, lines=side, samples=side, output="all")
        if self.on_cpu:
            return job
        sides = (round(side * scale) for scale in POOLED_SCALES if self.pyramid_side)
        shapes = ((1, self.detector.channels, each, each) for each in sides)
        resized = tuple(zip(LEVELS, shapes, strict=False))
        return replace(job, keeps=self.levels, resized=resized)

    def encode(self, normalised: Array) -> Array:
        """Return the trunk's input for values that are normalised already, bands last."""
        gain = np.reciprocal(np.array(self.trunk.input_scale or 1, np.float32))
        offset = np.array(self.trunk.input_zero_point, np.float32)
        dtype = self.trunk.input_dtype
        return Encoding(np.dtype(dtype), (-np.inf, np.inf), gain, offset).apply(normalised)

    def bins(self, head: str) -> int:
        return self.rules.mask_bins if head == "mask" else self.rules.box_bins

    def levels_read(self, head: str) -> tuple[str, ...]:
        return self.levels

    @abstractmethod
    def outputs(self, stage: str) -> list[str]:
        """Name the outputs of a stage that the host reads."""

    def batch(self, head: str) -> int:
        """Return the boxes in one call. A graph always gets so many, as fixed shapes are faster."""
        if head == "mask":
            return min(self.rules.detections, 4 if self.on_cpu else 25)
        return min(self.rules.proposals, 100 if self.on_cpu else 250)

    def regions(self, head: str, boxes: Array, labels: Array) -> Array:
        """Make the input of a head that pools for itself: rows of a box, its level and label."""
        rows = np.column_stack([boxes, level_of(boxes, self.rules), labels])
        return np.pad(rows, [(0, self.batch(head) - len(rows)), (0, 0)]).astype(np.float32)

    def pool(self, head: str, boxes: Array, levels: Arrays) -> Array:
        """Pool a head's boxes from the pyramid, on the CPU."""
        rules = self.rules
        bins = self.bins(head)
        count = self.rules.pooled_levels
        level = np.tile(np.arange(count), len(boxes)) if count > 1 else level_of(boxes, rules)
        regions = Regions(
            boxes=boxes.repeat(count, 0),
            image=np.zeros(len(level), np.int32),
            level=level,
            scales=POOLED_SCALES,
            bins=(bins, bins),
            sampling_ratio=rules.sampling_ratio,
            aligned=rules.aligned,
        )
        maps = list(levels.values())
        zero_point = self.detector.zero_point if maps[0].dtype == np.uint8 else 0
        pooled = roi_align(maps, regions, zero_point)
        return pooled.reshape(-1, count * bins, *pooled.shape[2:])

    def inputs(self, head: str, boxes: Array, labels: Array, levels: Arrays) -> Arrays:
        """Return what a head's graph is given for these boxes. A GPU's pools for itself."""
        levels = {name: levels[name] for name in self.levels_read(head)}
        if not self.on_cpu:
            return levels | {"regions": self.regions(head, boxes, labels)}
        filled = np.minimum(np.arange(self.batch(head)), len(boxes) - 1)
        return self.cpu_inputs(head, boxes[filled], labels[filled].astype(np.float32), levels)

    def cpu_inputs(self, head: str, boxes: Array, labels: Array, levels: Arrays) -> Arrays:
        """Return the inputs for a whole batch on the CPU: by default, the same as on a GPU."""
        contiguous = {name: np.ascontiguousarray(values) for name, values in levels.items()}
        return contiguous | {"regions": self.regions(head, boxes, labels)}

    def trial_outputs(self, stages: "Stages", head: str) -> list[Array]:
        """Run a head on fixed boxes, to compare one backend with another or to warm it up."""
        boxes = (_TRIAL_BOXES * (self.side - 1)).astype(np.float32)[: self.batch(head)]
        return self.run_head(stages, head, boxes, self.blank_labels(len(boxes)))

    def blank_labels(self, count: int) -> Array:
        return np.zeros(count, np.int64)

    def run_head(self, stages: "Stages", head: str, boxes: Array, labels: Array) -> list[Array]:
        """Return a head's outputs for any number of boxes but 0, a batch at a time."""
        step = self.batch(head)
        parts = []
        for start in range(0, len(boxes), step):
            some = boxes[start : start + step]
            outputs = stages.head(head, some, labels[start : start + step])
            parts.append([values[: len(some)].copy() for values in outputs])
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    @abstractmethod
    def find(
        self, stages: "Stages", image: Array, seen: Size, core: Array | None = None
    ) -> BoxesAndMasks:
        """Run the stages on an encoded and padded image `[1, H, W, bands]`.

        Its top left `seen` pixels are real. Objects away from the box `core` are another window's,
        and may be left out to save work.
        """

    @staticmethod
    def paste(
        found: BoxesAndMasks, seen: Size, size: Size, rules: Rules, categories: Mapping[int, str]
    ) -> list[Instance]:
        """Turn what `find` gave into objects in an image of `size`, which was resized to `seen`."""
        return paste_boxes(found, seen, size, rules, categories)


class Stages(Protocol):
    """Loaded stages for one window at a time. A result holds until that stage's next call."""

    def trunk(self, image: Array) -> Sequence[Array]:
        """Return the RPN's outputs for an encoded `[1, H, W, bands]`, and keep the pyramid."""

    def head(self, name: str, boxes: Array, labels: Array) -> Sequence[Array]:
        """Return outputs for up to `StagedModel.batch` boxes; rows past theirs mean nothing."""

    def close(self) -> None: ...


def warm_up(staged: StagedModel, stages: Stages) -> None:
    """Run every graph once. Its first run takes far longer, and must not hold up a flight."""
    stages.trunk(np.zeros(staged.job("trunk").input_shape, staged.trunk.input_dtype))
    for head in staged.heads:
        staged.trial_outputs(stages, head)

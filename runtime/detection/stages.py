"""A detector's graphs, and what a backend must do with them. docs/model-folder.md has the ports."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.model.detector import POOLED_SCALES, Detector, padded
from ...formats.model.encoding import Encoding
from ...formats.model.folder import Graph, Model
from ..backends.base import Job
from .decode import level_of

Array = NDArray[Any]
LEVELS = tuple(f"level{k}" for k in range(len(POOLED_SCALES)))


def detector_of(model: Model) -> Detector:
    if model.detector is None:
        raise SwathError(model.folder, "is not a detector", "Name a MODEL that finds objects.")
    return model.detector


def window_side(model: Model) -> int:
    """Of a window as the network sees it, before padding."""
    return detector_of(model).rules.resized(model.tile, model.tile)[0]


@dataclass(frozen=True)
class StagedModel:
    """A detector as its stages: the graphs of one precision and family."""

    model: Model
    trunk: Graph
    pyramid_side: int | None = None
    """Of the image whose pyramid a GPU's heads are given, where that is larger than a window."""

    @property
    def detector(self) -> Detector:
        return detector_of(self.model)

    @property
    def on_cpu(self) -> bool:
        return not self.trunk.for_gpu

    @property
    def stages(self) -> tuple[str, ...]:
        return "trunk", *self.detector.heads

    @property
    def levels(self) -> tuple[str, ...]:
        """The pyramid, which the trunk keeps for the heads; or what SOLO's keeps in its place."""
        if grids := self.detector.rules.grids:
            return grids.tensors
        return LEVELS if self.detector.heads else ()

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
        """A GPU's graphs have their batch built in, and keep the pyramid on the device."""
        graph, side = self.graph(stage), self.pyramid_side or self.side
        if self.on_cpu:
            batch = 1 if stage == "trunk" else self.batch(stage)
            return Job(self.model, graph, batch, side, side, "all")
        sides = (round(side * scale) for scale in POOLED_SCALES if self.pyramid_side)
        shapes = ((1, self.detector.channels, each, each) for each in sides)
        resized = tuple(zip(LEVELS, shapes, strict=False))
        return Job(self.model, graph, 1, side, side, "all", keeps=self.levels, resized=resized)

    def encode(self, normalised: Array) -> Array:
        """The trunk's input for values that are normalised already, bands last."""
        gain = np.reciprocal(np.array(self.trunk.input_scale or 1, np.float32))
        offset, dtype = np.array(self.trunk.input_zero_point, np.float32), self.trunk.input_dtype
        return Encoding(np.dtype(dtype), (-np.inf, np.inf), gain, offset).apply(normalised)

    def bins(self, head: str) -> int:
        return self.detector.rules.mask_bins if head == "mask" else self.detector.rules.box_bins

    def refines(self, stage: str) -> bool:
        """Whether it is PointRend's or QueryInst's own, which take `regions` on the CPU too."""
        rules = self.detector.rules
        return stage != "trunk" and (rules.queries or (stage == "mask" and rules.subdivisions > 0))

    def levels_read(self, stage: str) -> tuple[str, ...]:
        """PointRend's masks come from the finest alone."""
        return LEVELS[:1] if stage == "mask" and self.detector.rules.subdivisions else self.levels

    def outputs(self, stage: str) -> list[str]:
        """Those that the host reads."""
        if self.detector.rules.grids:
            return ["masks" if stage == "mask" else "logits"]
        if self.refines(stage):
            return ["masks"] if stage == "mask" else ["predictions", "refined", "attended"]
        if self.detector.rules.queries:
            return ["queries"]
        if stage == "trunk" and self.levels:
            return [f"rpn{level}" for level in self.detector.rules.proposal_levels]
        return ["masks", "quality"] if stage == "mask" else ["predictions"]

    def batch(self, head: str) -> int:
        """Boxes in one call. A graph always gets so many, since fixed shapes are faster."""
        rules, on_cpu = self.detector.rules, self.on_cpu
        if rules.grids:
            return 8 if on_cpu else 32
        if head == "mask":
            return min(rules.detections, 4 if on_cpu else 25)
        if rules.queries:  # they attend to one another
            return rules.proposals
        return min(rules.proposals, 100 if on_cpu else 250)

    def regions(self, head: str, boxes: Array, labels: Array) -> Array:
        """The input of a head that pools for itself: each row a box, its level and its label.

        With queries, each of `labels` is a row of the label and the query. SOLO's rows are
        the labels alone, which are cells' numbers.
        """
        detector = self.detector
        if detector.rules.grids:
            return np.pad(labels, (0, self.batch(head) - len(labels))).astype(np.float32)[:, None]
        table = np.zeros((self.batch(head), 6 + detector.channels * detector.rules.queries), "f4")
        rows = np.column_stack([boxes, level_of(boxes, detector.rules), labels])
        table[: len(rows), : rows.shape[1]] = rows
        return table


class Stages(Protocol):
    """Works on one window at a time. A result holds until that stage's next call."""

    def trunk(self, image: Array) -> Sequence[Array]:
        """The RPN's outputs for an encoded image `[1, H, W, bands]`. Keeps the pyramid."""

    def head(self, name: str, boxes: Array, labels: Array) -> Sequence[Array]:
        """Outputs for up to `StagedModel.batch` boxes; rows past theirs mean nothing."""

    def close(self) -> None: ...


def in_batches(
    stages: Stages, staged: StagedModel, head: str, boxes: Array, labels: Array
) -> list[Array]:
    """A head's outputs for any number of boxes but 0."""
    step, parts = staged.batch(head), []
    for start in range(0, len(boxes), step):
        some = boxes[start : start + step]
        outputs = stages.head(head, some, labels[start : start + step])
        parts.append([values[: len(some)].copy() for values in outputs])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def warm(staged: StagedModel, stages: Stages) -> None:
    """A graph's first run takes far longer than the rest, and must not hold up a flight."""
    stages.trunk(np.zeros(staged.job("trunk").input_shape, staged.trunk.input_dtype))
    for head in staged.detector.heads:
        stages.head(head, np.zeros((1, 4), np.float32), np.zeros(1))

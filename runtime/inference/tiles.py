"""Tile mode: a grid of training-size tiles from the top left corner."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.folder import Graph, Model
from ..backends import Choice
from ..backends.base import WITH_CONFIDENCE, Job, Output
from ..backends.confidence import classes_with_confidence
from .segmenter import Classes, GraphSegmenter, Stepping


def mirrored(count: int, size: int) -> NDArray[np.intp]:
    """Return indices that stretch `count` items to `size` by reflection.

    Filling a partial tile with its own content keeps the statistics that attention gates pool.
    """
    return np.pad(np.arange(count), (0, size - count), mode="symmetric")


def tiles_stepping(tile: int, overlap: int) -> Stepping:
    return Stepping(strip=tile - overlap, lookahead=tile - 1)


def tiles_job(
    model: Model, graph: Graph, samples: int, overlap: int, output: Output, threads: int | None
) -> Job:
    """Make the job for one row of tiles. Overlapping tiles are blended, which takes logits."""
    count = len(range(0, max(samples - overlap, 1), model.tile - overlap))
    wanted: Output = "logits" if overlap else output
    return Job(model, graph, count, model.tile, model.tile, output=wanted, threads=threads)


class Tiles(GraphSegmenter):
    """Tiles side by side, with no overlap."""

    def __init__(
        self,
        model: Model,
        choice: Choice,
        samples: int,
        threads: int | None,
        overlap: int = 0,
        output: Output = "classes",
    ) -> None:
        tile = model.tile
        self.strip, self.lookahead = tiles_stepping(tile, overlap)
        self.context = 0
        self._tile, self._samples = tile, samples
        job = tiles_job(model, choice.graph, samples, overlap, output, threads)
        self._lefts = range(0, job.batch * self.strip, self.strip)
        super().__init__(choice, job)
        dtype = np.uint16 if output == WITH_CONFIDENCE else np.uint8
        self._rows: NDArray[Any] = np.zeros((tile, len(self._lefts), tile), dtype)

    def _run(self, lines: NDArray[Any]) -> NDArray[Any]:
        """Cut up to a tile's height of lines into a row of tiles, and run them."""
        tile = self._tile
        if len(lines) < tile:
            lines = lines[mirrored(len(lines), tile)]
        for item, left in zip(self._input, self._lefts, strict=True):
            part = lines[:, left : left + tile]
            item[:] = part if part.shape[1] == tile else part[:, mirrored(part.shape[1], tile)]
        return self._infer({"lines": self._input})

    def push(self, lines: NDArray[Any], first: object = None, valid: object = None) -> Classes:
        self._rows[:] = self._run(lines).swapaxes(0, 1)
        return self._rows.reshape(self._tile, -1)[: len(lines), : self._samples]

    def finish(self) -> Classes:
        return np.zeros((0, self._samples), np.uint8)


class BlendedTiles(Tiles):
    """Overlapping tiles. Their logits are summed with weights that fall towards a tile's edge."""

    def __init__(
        self,
        model: Model,
        choice: Choice,
        samples: int,
        threads: int | None,
        overlap: int,
        output: Output = "classes",
    ) -> None:
        super().__init__(model, choice, samples, threads, overlap)
        tile = model.tile
        self._with_confidence = output == WITH_CONFIDENCE
        self.context = -(-overlap // self.strip) * self.strip
        edge = np.minimum(np.arange(tile), np.arange(tile)[::-1])
        ramp = np.minimum(edge + 1, overlap + 1).astype(np.float32)
        self._weight = np.outer(ramp, ramp)
        self._sums = np.zeros((len(model.classes), tile, self._lefts[-1] + tile), np.float32)
        self._weights = np.zeros(self._sums.shape[1:], np.float32)
        self._lines = np.zeros((tile + self.strip, samples, model.bands), self.encoding.dtype)
        self._held = self._covered = 0

    def push(self, lines: NDArray[Any], first: object = None, valid: object = None) -> Classes:
        self._lines[self._held : self._held + len(lines)] = lines
        self._held += len(lines)
        if self._held < self._tile:
            return super().finish()
        self._add_row()
        return self._take(self.strip)

    def finish(self) -> Classes:
        if self._held > self._covered:
            self._add_row()
        rows = self._take(self._held)
        self._sums[:] = 0
        self._weights[:] = 0
        self._covered = 0
        return rows

    def _add_row(self) -> None:
        self._covered = min(self._held, self._tile)
        for logits, left in zip(self._run(self._lines[: self._covered]), self._lefts, strict=True):
            self._sums[:, :, left : left + self._tile] += logits * self._weight
            self._weights[:, left : left + self._tile] += self._weight

    def _take(self, count: int) -> Classes:
        sums = self._sums[:, :count, : self._samples]
        rows: NDArray[Any] = sums.argmax(0).astype(np.uint8)
        if self._with_confidence:
            # The margin is that of the mean logits, so that it does not rise where tiles overlap.
            means = sums / self._weights[:count, : self._samples]
            rows = classes_with_confidence(means, axis=0) & 0xFF00 | rows
        self._held -= count
        self._covered -= count
        kept = self._tile - count
        self._lines[: self._held] = self._lines[count : count + self._held]
        for total in self._sums, self._weights[None]:
            total[:, :kept] = total[:, count:].copy()
            total[:, kept:] = 0
        return rows

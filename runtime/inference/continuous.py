"""Continuous mode: strips go through a stateful graph, and every pixel is computed once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.folder import Continuous, GateWindow, Graph, Model
from ..backends import Choice
from ..backends.base import Job, Output, strip_inputs
from .segmenter import Classes, GraphSegmenter, Stepping
from .tiles import mirrored

_FILE_STRIP, _LIVE_STRIP = 16, 8  # at least, so that a step is worth its fixed costs


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def usual_strip(geometry: Continuous, live: bool) -> int:
    """Return the default number of lines in a step. `live` favours latency.

    Each step reads every weight and, on a library, copies every state, so the deepest layers need a
    few rows to repay that: four, or two if `live`. But past the minimum height, a strip adds at
    most half to the look-ahead's wait, or a quarter.
    """
    minimum, rows, parts = (_LIVE_STRIP, 2, 4) if live else (_FILE_STRIP, 4, 2)
    if geometry.gate_window and geometry.delay >= 4 * _FILE_STRIP:
        minimum *= 2  # gates that look so far ahead that it adds little
    elif not (live or geometry.gate_window):
        minimum *= 2  # nobody waits for a file's lines. Short gates, though, are chosen for latency
    wanted = min(rows * geometry.multiple, geometry.delay // parts)
    return round_up(max(minimum, wanted), geometry.multiple)


def strip_within(geometry: Continuous, latency: int) -> int:
    """Return the tallest useful strip with which no line waits for more than `latency` others.

    If there is none, return the shortest.
    """
    room = (latency - geometry.delay + 1) // geometry.multiple * geometry.multiple
    return max(min(room, usual_strip(geometry, live=False)), geometry.multiple)


def strips_stepping(geometry: Continuous, strip: int) -> Stepping:
    strip = round_up(strip, geometry.multiple)
    return Stepping(strip, lookahead=geometry.delay + strip - 1)


def strips_job(
    model: Model, graph: Graph, samples: int, strip: int, output: Output, threads: int | None
) -> Job:
    """Make the job for a strip, with both sizes rounded up to what the network's strides allow."""
    assert model.continuous
    lines, width = (round_up(size, model.continuous.multiple) for size in (strip, samples))
    return Job(model, graph, batch=1, lines=lines, samples=width, output=output, threads=threads)


class Strips(GraphSegmenter):
    """A segmenter in continuous mode, which gives the result of whole-image inference.

    The last line and the last sample are repeated as far as the network's strides need. Where
    statistics are pooled tile by tile, a partial tile is mirrored instead, as in tile mode.
    """

    def __init__(
        self,
        model: Model,
        geometry: Continuous,
        choice: Choice,
        samples: int,
        threads: int | None,
        strip: int,
        output: Output = "classes",
    ) -> None:
        job = strips_job(model, choice.graph, samples, strip, output, threads)
        self.strip, self.lookahead = strips_stepping(geometry, strip)
        self.context = round_up(geometry.history, self.strip)
        self._geometry = geometry
        self._samples = samples
        super().__init__(choice, job)
        self._received = self._position = 0
        self._by_tile = geometry.gate_window == GateWindow(model.tile, reach=0)
        self._beyond = self._filling(samples, job.samples)

    def _filling(self, count: int, size: int) -> NDArray[np.intp]:
        """Return which of `count` lines or samples fill the places after them, up to `size`."""
        part = count % self._geometry.multiple
        if not self._by_tile or not part:
            return np.full(size - count, count - 1)
        return count - part + mirrored(part, size - count + part)[part:]

    def push(self, lines: NDArray[Any], first: object = None, valid: object = None) -> Classes:
        count = len(lines)
        batch = lines[None]
        direct = lines.flags.c_contiguous and lines.flags.writeable
        if batch.shape != self._input.shape or not direct:
            batch = self._input
            batch[0, :count, : self._samples] = lines
            batch[0, :count, self._samples :] = lines[:, self._beyond]
            batch[0, count:] = batch[0, self._filling(count, self.strip)]
        self._received += count
        return self._step(batch, round_up(count, self._geometry.multiple))

    def finish(self) -> Classes:
        rows = [np.zeros((0, self._samples), np.uint8)]
        while self._received and self._position - self._geometry.delay < self._received:
            rows.append(self._step(self._input, 0).copy())
        self.runner.reset()
        self._received = self._position = 0
        return np.concatenate(rows)

    def _step(self, batch: NDArray[Any], valid: int) -> Classes:
        first = self._position - self._geometry.delay
        self._position += self.strip
        rows: Classes = self._infer(strip_inputs(batch, valid))[0]
        return rows[max(0, -first) : self._received - first, : self._samples]

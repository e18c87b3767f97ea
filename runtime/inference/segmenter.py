"""What the pipeline asks of inference: encoded lines in, class rows out."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.buffers import Zeros
from ...formats.annotations.instances import Instance
from ...formats.model.encoding import Encoding
from ..backends import Choice
from ..backends.base import Arrays, Job

Classes = NDArray[np.uint8]
Mask = NDArray[np.bool_]


class Stepping(NamedTuple):
    """How a segmenter moves along the flight line. `Segmenter` explains the two numbers."""

    strip: int
    lookahead: int


class Segmenter(Protocol):
    """Segments one unbroken stretch of lines after another. Not thread-safe."""

    backend: str
    precision: str
    mode: str
    encoding: Encoding

    strip: int
    """Lines taken by one `push`."""

    context: int
    """A multiple of `strip`. A stretch restarted at line L (a multiple of `strip`) gives the
    same bytes as the unbroken stretch from line L + `context` on."""

    lookahead: int
    """The most lines that must arrive after a line before its result can come out."""

    def push(
        self, lines: NDArray[Any], first: int | None = None, valid: Mask | None = None
    ) -> Classes:
        """Take `[n, samples, bands]` encoded lines; return the next `[m, samples]` result rows.

        `n` is `strip`, but may be smaller in the last call before `finish`. `m` may be 0. Values
        are network outputs k, with their confidence if asked for. `lines` may be reused once
        this returns; the result is a view that holds until the next call. `first` is the first
        line's number and `valid` says which pixels have data, which a detector needs.
        """

    def catch_up(self) -> Classes | None:
        """Return the rows that are still being computed but need no further line, if any."""

    def take_objects(self) -> list[Instance] | None:
        """Return the objects completed since the last call; None if the network finds none."""

    def finish(self) -> Classes:
        """End the stretch and return the rows still owed. The next `push` starts a new one."""

    def close(self) -> None:
        """Release threads and device memory."""


class GraphSegmenter:
    """The base of the segmentation networks' segmenters: a loaded graph and its input buffer."""

    def __init__(self, choice: Choice, job: Job) -> None:
        self.backend = choice.backend
        self.precision, self.mode = job.graph.precision, job.graph.mode
        self.encoding = job.model.encoding(job.graph)
        self._input = np.zeros(job.input_shape, self.encoding.dtype)
        self._output = job.output
        (self.runner,) = choice.load(job)

    def _infer(self, inputs: Arrays) -> NDArray[Any]:
        result: NDArray[Any] = self.runner.run(inputs)[self._output]
        return result

    def catch_up(self) -> None:
        """Do nothing, as `push` leaves nothing running."""

    def take_objects(self) -> None:
        """Return None, as only pixels are classified."""

    def keep_input_in(self, zeros: Zeros) -> None:
        self._input = zeros(self._input.shape, self._input.dtype)

    def close(self) -> None:
        self.runner.close()

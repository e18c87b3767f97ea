"""The one interface for running a graph: named arrays in, and named arrays out.

A backend is a module with three names:

- `FAMILIES`: the graph families it runs, best first;
- `unusable() -> str | None`: why it cannot be used on this machine, then the fix, as two sentences;
- `load(job) -> list[Runner]`: one runner for each of the job's streams.

Its entry in `catalogue.py` says how it differs from the others.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Final, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import first_line
from ...formats.model.folder import Graph, Model
from .graph_file import FilePort, read_ports

Output = Literal["classes", "logits", "rated", "all"]
"""The one output that is wanted of a segmentation graph, or `all` for a detector's stage."""
WITH_CONFIDENCE: Final = "rated"  # stored TensorRT plans are named by this string
"""The output of each pixel's class with its confidence, as `confidence.py` packs them."""
Arrays = Mapping[str, Any]
"""NumPy arrays by name. Those that a job `keeps` are of whatever type the backend holds them in."""
Shape = tuple[int, ...]

STATE, NEXT = "state_", "next_"
"""A continuous graph takes each `state_x` and gives its next value as `next_state_x`."""


@dataclass(frozen=True)
class Job:
    """A graph and the one shape at which it will be called."""

    model: Model
    graph: Graph
    batch: int
    """Tiles or boxes in one call; 1 for a continuous graph or a detector's trunk."""
    lines: int
    samples: int
    output: Output = "classes"
    threads: int | None = None
    """For all the streams together."""
    streams: int = 1
    """How many runners will work side by side."""
    keeps: tuple[str, ...] = ()
    """Inputs and outputs that stay in the backend's memory, and so on a GPU are never copied."""
    resized: tuple[tuple[str, Shape], ...] = ()
    """Inputs that get another shape than the graph declares, each with that shape."""
    any_size: bool = False
    """Whether a detector's trunk is to take images of every size."""

    @property
    def path(self) -> Path:
        return self.model.folder / self.graph.file

    @property
    def workers(self) -> int:
        return self.threads or usable_cores()

    @property
    def input_shape(self) -> tuple[int, int, int, int]:
        return self.batch, self.lines, self.samples, self.model.bands

    def new_output(self) -> NDArray[Any]:
        """Allocate an array for the one output of a segmentation graph."""
        if self.output in ("classes", WITH_CONFIDENCE):
            dtype = np.uint16 if self.output == WITH_CONFIDENCE else np.uint8
            return np.zeros((self.batch, self.lines, self.samples), dtype)
        return np.zeros((self.batch, len(self.model.classes), self.lines, self.samples), np.float32)

    def results(self, outputs: Sequence[FilePort]) -> list[str]:
        """Name the graph's outputs that a runner returns."""
        if self.output != "all":
            return [self.output]
        return [port.name for port in outputs if not port.name.startswith(NEXT)]

    def shape_of(self, port: FilePort) -> Shape:
        """Return the shape of an input, with -1 for a size that may change between runs."""
        if port.name == "lines":
            return port.shape if self.any_size else self.input_shape
        if port.name == "valid":
            return 1, 1, self.lines, 1
        if port.name.startswith(STATE) and port.shape[-1] < 0:
            # The name ends like `_1_over_2`, which is its share of the line's width.
            *_, numerator, _, denominator = port.name.split("_")
            return *port.shape[:-1], self.samples * int(numerator) // int(denominator)
        if port.shape[0] < 0:
            return self.batch, *port.shape[1:]
        return dict(self.resized).get(port.name, port.shape)


class Runner(Protocol):
    """Runs one graph, on one thread at a time."""

    def run(self, inputs: Arrays) -> Arrays:
        """Run the graph on contiguous arrays.

        A continuous graph's states are neither given nor returned: the runner holds them, and
        advances them. An output that the job `keeps` is good for as long as it is referred to, and
        may be given to any runner of the same backend. Any other is good until the next call.
        """

    def reset(self) -> None:
        """Forget the state, ready for a new flight line."""

    def close(self) -> None:
        """Release threads and device memory."""


def strip_inputs(lines: NDArray[Any], valid: int) -> Arrays:
    """Return a continuous graph's inputs for a strip `[1, lines, samples, bands]`.

    The first `valid` lines belong to the flight line. The rest lie past its end, and their content
    does not matter.
    """
    column = np.zeros((1, 1, lines.shape[1], 1), np.float32)
    column[:, :, :valid] = 1
    return {"lines": lines, "valid": column}


def blank_inputs(job: Job) -> Arrays:
    """Return zeros for every input but the states, for a graph's first run."""
    given = (port for port in read_ports(job.path)[0] if not port.name.startswith(STATE))
    return {port.name: np.zeros(job.shape_of(port), port.dtype) for port in given}


def joined_rows(parts: Sequence[Any], side: int) -> Any:
    """Stack slices of kept NCHW arrays, one below another, in the top left corner of a square.

    Their last row and column are repeated once, so that bilinear sampling at their edge gives what
    it would at an array's own. The rest of the square is zero. It stays where the parts are.
    """
    if not isinstance(parts[0], np.ndarray):
        return parts[0].memory.joined_rows(parts, side)
    edged = np.pad(np.concatenate(parts, 2), [(0, 0), (0, 0), (0, 1), (0, 1)], "edge")
    edged = edged[:, :, :side, :side]
    return np.pad(edged, [(0, 0), (0, 0), *((0, side - size) for size in edged.shape[2:])])


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def import_failure(importer: Callable[[], object], package: str) -> str | None:
    try:
        importer()
    except ImportError as error:
        return f"{package} does not import ({first_line(error)}). Run: pip install {package}"
    return None

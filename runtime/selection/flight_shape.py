"""The shape of a flight, and the jobs that it gives a backend. Nothing here loads a graph."""

from dataclasses import dataclass

from ...formats.errors import SwathError
from ...formats.model.folder import Graph, Model
from ..backends import Choice
from ..backends.base import Job, Output
from ..detection.band.heads import heads_for
from ..detection.band.trunk import trunk_job
from ..detection.band.zoom import scaled
from ..detection.stages import StagedModel, window_side
from ..detection.windows import checked_overlap
from ..inference.continuous import strip_within, strips_job, usual_strip
from ..inference.tiles import tiles_job


@dataclass(frozen=True)
class FlightShape:
    """The camera's width, and those of a run's options that decide how a graph is called."""

    samples: int
    strip: int | None = None
    """Rounded up to what the network's strides allow."""
    overlap: int = 0
    threads: int | None = None
    live: bool = False
    """Whether lines come at a camera's pace, so that latency counts before throughput."""
    rated: bool = False
    """Whether each pixel of the result also holds its confidence."""
    latency: int | None = None
    """The most lines that may arrive after a line before its result."""

    @property
    def output(self) -> Output:
        return "rated" if self.rated else "classes"

    def strip_for(self, model: Model) -> int:
        """Lines a step, for a segmentation network in continuous mode."""
        assert model.continuous
        if self.strip:
            return self.strip
        if self.latency is not None:
            return strip_within(model.continuous, self.latency)
        return usual_strip(model.continuous, self.live)

    def network_samples(self, model: Model) -> int:
        """The line's width as a detector's trunk sees it."""
        return scaled(self.samples, window_side(model) / model.tile)


def check_shape(model: Model, graph: Graph, shape: FlightShape) -> None:
    """Raises SwathError for options that do not fit the graph's mode."""
    strip, overlap = shape.strip, shape.overlap
    if any(value is not None and value < 1 for value in (shape.samples, strip, shape.threads)):
        raise SwathError(model.folder, "samples, strip and threads must be at least 1", "Raise it.")
    if model.detector:
        if shape.rated:
            cause = "is for pixels, and a detector's objects have scores"
            raise SwathError("--confidence", cause, "Use --min-score.")
        if strip not in (None, model.tile - checked_overlap(model.tile, overlap)):
            raise SwathError("--strip", "a detector's strip is set by its window", "Use --overlap.")
    elif graph.mode == "continuous":
        if overlap:
            cause = "continuous mode has no tiles to overlap"
            raise SwathError("--overlap", cause, "Leave it out, or use --mode tiles.")
    elif strip not in (None, model.tile - overlap):
        cause = f"in tile mode the strip is set by the tile, {model.tile} lines"
        raise SwathError("--strip", cause, "Leave it out, or use --mode continuous.")
    elif not 0 <= overlap < model.tile:
        cause = f"{overlap} does not fit the model's tile of {model.tile}"
        raise SwathError("--overlap", cause, f"Give 0 to {model.tile - 1}.")


def jobs_for(model: Model, choice: Choice, shape: FlightShape) -> list[Job]:
    """What such a flight loads: one job, or for a detector its trunk's and then its heads'."""
    graph, threads = choice.graph, shape.threads
    check_shape(model, graph, shape)
    if model.detector and graph.mode == "continuous":
        staged = heads_for(model, graph)
        trunk = trunk_job(model, choice, shape.network_samples(model), threads)
        return [trunk, *map(staged.job, model.detector.heads)]
    if model.detector:
        staged = StagedModel(model, graph)
        return [*map(staged.job, staged.stages)]
    if graph.mode == "continuous":
        strip = shape.strip_for(model)
        return [strips_job(model, graph, shape.samples, strip, shape.output, threads)]
    return [tiles_job(model, graph, shape.samples, shape.overlap, shape.output, threads)]

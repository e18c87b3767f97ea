"""The shape of a flight, and the jobs that it gives a backend. Nothing here loads a graph."""

from dataclasses import dataclass

from ...formats.errors import SwathError
from ...formats.model.folder import Graph, Model
from ..backends import Choice
from ..backends.base import WITH_CONFIDENCE, Job, Output
from ..detection.families import staged_model
from ..detection.stages import window_side
from ..detection.streamed.detector import streamed_stepping
from ..detection.streamed.heads import heads_for
from ..detection.streamed.trunk import trunk_job
from ..detection.streamed.zoom import scaled
from ..detection.windows import checked_overlap
from ..inference.continuous import strip_within, strips_job, strips_stepping, usual_strip
from ..inference.segmenter import Stepping
from ..inference.tiles import tiles_job, tiles_stepping


@dataclass(frozen=True)
class FlightShape:
    """The camera's width, and those of a run's options that decide how a graph is called."""

    samples: int
    strip: int | None = None
    """Rounded up to what the network's strides allow."""
    overlap: int = 0
    threads: int | None = None
    paced: bool = False
    """Whether lines come at a camera's pace, so that latency counts before throughput."""
    with_confidence: bool = False
    """Whether each pixel of the result also holds its confidence."""
    latency: int | None = None
    """The most lines that may arrive after a line before its result."""

    @property
    def output(self) -> Output:
        return WITH_CONFIDENCE if self.with_confidence else "classes"

    def strip_for(self, model: Model) -> int:
        """Return the lines in a step, for a segmentation network in continuous mode."""
        assert model.continuous
        if self.strip:
            return self.strip
        if self.latency is not None:
            return strip_within(model.continuous, self.latency)
        return usual_strip(model.continuous, self.paced)

    def network_samples(self, model: Model) -> int:
        """Return the line's width as a detector's trunk sees it."""
        return scaled(self.samples, window_side(model) / model.tile)


def check_shape(model: Model, graph: Graph, shape: FlightShape) -> None:
    """Raise SwathError for options that do not fit the graph's mode."""
    strip, overlap = shape.strip, shape.overlap
    if any(value is not None and value < 1 for value in (shape.samples, strip, shape.threads)):
        raise SwathError(model.folder, "samples, strip and threads must be at least 1", "Raise it.")
    if model.detector:
        if shape.with_confidence:
            cause = "is for pixels, and a detector's objects have scores"
            raise SwathError("--confidence or --min-confidence", cause, "Use --min-score.")
        if strip not in (None, model.tile - checked_overlap(model.tile, overlap)):
            cause = "a detector's strip is set by its window and its overlap"
            raise SwathError("--strip", cause, "Leave it out.")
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


def stepping_for(model: Model, choice: Choice, shape: FlightShape) -> Stepping:
    """Return the strip and the look-ahead that the segmenter for such a flight will have."""
    check_shape(model, choice.graph, shape)
    overlap = checked_overlap(model.tile, shape.overlap) if model.detector else shape.overlap
    if choice.graph.mode == "tiles":
        return tiles_stepping(model.tile, overlap)
    if model.detector:
        return streamed_stepping(model, trunk_job(model, choice, samples=1).lines, overlap)
    assert model.continuous
    return strips_stepping(model.continuous, shape.strip_for(model))


def jobs_for(model: Model, choice: Choice, shape: FlightShape) -> list[Job]:
    """List what such a flight loads: one job, or a detector's trunk's and then its heads'."""
    graph, threads = choice.graph, shape.threads
    check_shape(model, graph, shape)
    if model.detector and graph.mode == "continuous":
        staged = heads_for(model, graph)
        trunk = trunk_job(model, choice, shape.network_samples(model), threads)
        return [trunk, *map(staged.job, staged.heads)]
    if model.detector:
        staged = staged_model(model, graph)
        return [*map(staged.job, staged.stages)]
    if graph.mode == "continuous":
        strip = shape.strip_for(model)
        return [strips_job(model, graph, shape.samples, strip, shape.output, threads)]
    return [tiles_job(model, graph, shape.samples, shape.overlap, shape.output, threads)]

"""A streamed trunk: a step of lines in, the next rows of every map out."""

from typing import Any

from ....formats.model.folder import Continuous, Model
from ...backends import Choice
from ...backends.base import Job, Runner, strip_inputs
from ...inference.continuous import round_up
from ..stages import LEVELS, Array, detector_of, window_side

# Each step reads all the weights, and on a library it copies all the state too.
_IN_PLACE_STEP, _LIBRARY_STEP = 64, 128


def geometry_of(model: Model) -> Continuous:
    assert model.continuous, "a MODEL that lists a continuous graph has its geometry"
    return model.continuous


def view_side(model: Model, multiple: int) -> int:
    """Return the maximum side of a window once its edges are rounded out to `multiple`."""
    side = window_side(model)
    rounding = 0 if side == model.tile else 2  # a scaled window's edges fall between pixels
    return round_up(side + rounding + multiple - 1, multiple)


def map_names(model: Model) -> tuple[str, ...]:
    """Name a streamed trunk's outputs: the pyramid's levels, and then the RPN's."""
    count = len(LEVELS) + len(detector_of(model).rules.proposal_levels)
    return tuple(f"map{index}" for index in range(count))


def trunk_job(model: Model, choice: Choice, samples: int, threads: int | None = None) -> Job:
    """Make the job for the network's `samples`. Of a GPU's maps only the RPN's reach the host."""
    multiple = geometry_of(model).multiple
    names = map_names(model)
    step = round_up(_IN_PLACE_STEP if choice.traits.streams_in_place else _LIBRARY_STEP, multiple)
    keeps = names[: len(LEVELS)] if choice.graph.for_gpu else names
    return Job(
        model,
        choice.graph,
        batch=1,
        lines=step,
        samples=round_up(samples, multiple),
        output="all",
        threads=threads,
        keeps=keeps,
    )


class Trunk:
    def __init__(self, model: Model, choice: Choice, threads: int | None) -> None:
        self._choice = choice
        self._job = trunk_job(model, choice, samples=1, threads=threads)
        self._runner: Runner | None = None
        self.step = self._job.lines
        """Lines that `advance` takes."""
        self.square = (
            view_side(model, geometry_of(model).multiple) if choice.graph.for_gpu else None
        )
        """The side of the square in which a GPU's heads take every view of the pyramid."""

    def start(self, samples: int) -> None:
        """Begin an image of this width, which the network's strides divide."""
        if self._runner and (samples == self._job.samples or self._choice.traits.streams_in_place):
            self._runner.reset()
            return
        self.close()
        self._job = trunk_job(self._job.model, self._choice, samples, self._job.threads)
        (self._runner,) = self._choice.load(self._job)

    def advance(self, lines: Array, valid: int) -> list[Any]:
        """Run one step and return new maps, which trail the lines by the MODEL's delay.

        They are `[1, rows, columns, channels]`, but for a GPU's pyramid, which is channels first
        and stays where it is. The image ends after the first `valid` of the lines, and rows
        outside it mean nothing.
        """
        assert self._runner, "an image has been started"
        maps = self._runner.run(strip_inputs(lines[None], valid))
        names = map_names(self._job.model)
        kept = self._job.keeps
        return [maps[name] if name in kept else maps[name].copy() for name in names]

    def close(self) -> None:
        if self._runner:
            self._runner.close()
        self._runner = None

"""Builds a flight's TensorRT engines with Swath's plugins and without, checks both and times them.

TensorRT fuses some of what a plugin replaces and cannot fuse across one, so either form may win.
"""

import statistics
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ....formats.errors import SwathError
from ....formats.model.folder import Model
from ....formats.normalisation import Floats
from ...backends import Choice
from ...backends.base import Job, blank_inputs
from ...backends.tensorrt import backend as tensorrt
from ...backends.tensorrt import plans
from ...detection.streamed.heads import StreamedWorkers
from ...detection.workers import open_workers
from ...isolation import Child, ChildError
from ...timing import interleaved_rates
from ..flight_shape import FlightShape, jobs_for
from .checker import BUILD_TIMEOUT, Checker, as_error

ROUNDS, ROUND_SECONDS = 5, 0.2
Step = Callable[[], float]


@dataclass(frozen=True)
class Forms:
    """The two forms of each stage's engine. A segmentation network's one stage is ""."""

    plain: dict[str, tensorrt.PlanFile]
    fused: dict[str, tensorrt.PlanFile]
    """With the plugins; the plain plan again for a stage in which they replace nothing."""
    plain_fault: SwathError | None = None
    """Why the form without the plugins is unfit to fly."""
    fused_fault: SwathError | None = None
    """Why the form with them is."""
    rates: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Lines a second, or boxes for a detector's head, without the plugins and with them."""

    def speed(self, stage: str) -> float | None:
        """Return the fused form's speed over the plain form's, if both were timed."""
        if stage not in self.rates:
            return None
        without, with_plugins = self.rates[stage]
        return with_plugins / without

    def faster(self, stage: str) -> tensorrt.PlanFile:
        """Return the faster of a stage's forms that are fit to fly."""
        fused_wins = self.plain_fault or (self.speed(stage) or 0) > 1
        return (self.fused if fused_wins else self.plain)[stage]


def try_both_forms(
    model: Model, choice: Choice, shape: FlightShape, folder: Path, workspace: int | None = None
) -> Forms:
    """Build both forms in `folder`, check and time them. Raise SwathError if neither is fit."""
    jobs = jobs_for(model, choice, shape)
    checker = Checker(model)
    fused_jobs = [replace(job, graph=graph) for job in jobs if (graph := plans.plugin_graph(job))]
    stages = [job.graph.stage for job in fused_jobs]

    def build_and_check(
        wanted: list[Job], built: dict[str, tensorrt.PlanFile]
    ) -> SwathError | None:
        try:
            for job in wanted:
                built[job.graph.stage] = tensorrt.build_at(job, folder / job.graph.file, workspace)
            check_plans(checker, choice, built, shape)
        except SwathError as error:
            return error
        return None

    plain: dict[str, tensorrt.PlanFile] = {}
    plain_fault = build_and_check(jobs, plain)
    fused = {stage: plan for stage, plan in plain.items() if stage not in stages}
    unbuilt = [job for job in jobs if job.graph.stage not in (*fused, *stages)]
    fused_fault = build_and_check([*fused_jobs, *unbuilt], fused)
    if plain_fault and fused_fault:
        raise plain_fault
    if plain_fault or fused_fault:
        return Forms(plain, fused, plain_fault, fused_fault)
    try:
        with Child() as child:
            arguments = model, with_plans(choice, plain), with_plans(choice, fused), shape, stages
            rates = child.call(_time_forms, *arguments, timeout=BUILD_TIMEOUT)
    except ChildError as error:
        raise as_error(choice, error) from error
    return Forms(plain, fused, rates=rates)


def check_plans(
    checker: Checker, choice: Choice, stages: dict[str, tensorrt.PlanFile], shape: FlightShape
) -> bool:
    """Check these very plans in a child process, as `Checker.check` does. Raises SwathError."""
    try:
        with Child() as child:
            return checker.check(with_plans(choice, stages), child, shape=shape)
    except ChildError as error:
        raise as_error(choice, error) from error


def with_plans(choice: Choice, stages: dict[str, tensorrt.PlanFile]) -> Choice:
    """Return the choice with these plans, in place of those in the MODEL folder."""
    return replace(choice, loader=partial(tensorrt.load_from, stages))


def _time_forms(
    model: Model, plain: Choice, fused: Choice, shape: FlightShape, stages: list[str]
) -> dict[str, tuple[float, float]]:
    with ExitStack() as stack:
        without, with_plugins = (_steps(model, each, shape, stack) for each in (plain, fused))
        medians = {}
        for stage in stages:
            steps = {"without": without[stage], "with": with_plugins[stage]}
            rates = interleaved_rates(steps, ROUNDS, ROUND_SECONDS)
            medians[stage] = statistics.median(rates["without"]), statistics.median(rates["with"])
    return medians


def _steps(model: Model, choice: Choice, shape: FlightShape, stack: ExitStack) -> dict[str, Step]:
    """Return, for each stage, a function that runs its engine once."""

    def step(count: int, work: Callable[..., object], *arguments: object) -> Step:
        def once() -> float:
            work(*arguments)
            return count

        return once

    first = jobs_for(model, choice, shape)[0]
    (runner,) = choice.load(first)
    stack.callback(runner.close)
    steps = {first.graph.stage: step(first.lines, runner.run, blank_inputs(first))}
    if not model.detector:
        return steps
    if choice.graph.mode == "continuous":
        streamed = stack.enter_context(closing(StreamedWorkers(model, choice)))
        staged = streamed.staged
        stages = streamed.streaming(shape.network_samples(model))
    else:
        workers = stack.enter_context(closing(open_workers(model, choice)))
        staged, stages = workers.staged, workers.stages[0]
    stages.trunk(np.zeros((1, staged.side, staged.side, model.bands), choice.graph.input_dtype))
    for head in staged.heads:
        boxes = _boxes_of_every_size(staged.batch(head), staged.side)
        steps[head] = step(len(boxes), stages.head, head, boxes, staged.blank_labels(len(boxes)))
    return steps


def _boxes_of_every_size(count: int, side: int) -> Floats:
    """Make boxes from a 32nd of the window to all of it, as RoIAlign's work can grow with a box."""
    random = np.random.default_rng(0)
    sizes = side * 2 ** random.uniform(-5, 0, (count, 1)) * random.uniform(0.5, 1, (count, 2))
    corners = (side - sizes) * random.random((count, 2))
    return np.hstack([corners, corners + sizes]).astype(np.float32)

"""The plan of a run, which `run`, `Stream`, image folders, `engine` and `bench` all follow."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.folder import MODES, Model
from ...formats.model.spectra import KnownSpectra, read_spectra
from ...formats.sensor.profile import SensorProfile
from ..backends import AUTO, Choice, require_usable
from ..backends.base import Job
from ..inference.segmenter import Segmenter, Stepping
from .camera import Camera, check_fit, profile_for
from .choices import choices_for, is_worth_taking, no_graph
from .flight_shape import FlightShape, jobs_for, stepping_for
from .options import InferenceGroup
from .segmenters import segmenter_for

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is known of a run before anything is loaded."""

    model: Model
    camera: Camera
    options: InferenceGroup
    profile: SensorProfile | None
    """The sensor profile, cut to the samples that are read."""
    shape: FlightShape
    choices: tuple[Choice, ...]
    """The graphs and backends that fit, best first. `checked_plan` narrows them to one."""
    spectra: KnownSpectra | None = None

    @property
    def choice(self) -> Choice:
        return self.choices[0]

    @property
    def stepping(self) -> Stepping:
        return stepping_for(self.model, self.choice, self.shape)

    @property
    def jobs(self) -> list[Job]:
        return jobs_for(self.model, self.choice, self.shape)

    @property
    def opener(self) -> Callable[[], Segmenter]:
        """A function that opens the segmenter, and can be sent to another process."""
        return partial(segmenter_for, self.model, self.choice, self.shape)

    def open(self) -> Segmenter:
        return self.opener()

    def taking(self, choice: Choice) -> "Plan":
        """Return the plan with this backend and graph alone, as if the options had named them."""
        named = replace(self.options, backend=choice.backend, precision=choice.graph.precision)
        return replace(self, options=named, choices=(choice,))


def plan_run(model: Model, camera: Camera, options: InferenceGroup) -> Plan:
    """Work out what a run will do. It loads no graph, and asks nothing of this machine.

    Raises SwathError if the camera, the profile or an option does not fit the model.
    """
    profile = profile_for(camera, options.sensor_profile)
    spectra = read_spectra(model)
    check_fit(model, camera, profile, spectra)
    shape = FlightShape(
        samples=model.tile if camera.any_width else camera.samples,
        strip=options.strip,
        overlap=options.overlap,
        threads=options.threads,
        paced=camera.paced,
        with_confidence=bool(options.min_confidence_byte or options.confidence),
        latency=options.latency,
    )
    choices = choices_for(model, options, camera.any_width)
    if options.mode not in (None, choices[0].graph.mode):
        reason = model.report.keeps_to_tiles
        log.warning("%s: running in tiles, not continuously: %s", model.folder, reason)
    choices = _in_a_mode_that_is_in_time(model, options, shape, choices)
    waits = {choice: stepping_for(model, choice, shape).lookahead for choice in choices}
    latency = options.latency
    in_time = [choice for choice in choices if latency is None or waits[choice] <= latency]
    if latency is not None and not in_time:
        raise _too_late(model, min(choices, key=waits.__getitem__), shape, latency)
    return Plan(model, camera, options, profile, shape, tuple(in_time), spectra)


def _in_a_mode_that_is_in_time(
    model: Model, options: InferenceGroup, shape: FlightShape, choices: list[Choice]
) -> list[Choice]:
    """Return the other mode's choices if only it meets `--latency`, and no option names a mode."""
    latency = options.latency
    is_free = not (options.mode or options.strip or options.overlap or model.detector)
    if latency is None or not (is_free and model.continuous):
        return choices
    other = next(mode for mode in MODES if mode != model.default_mode)
    usual, others = (
        stepping_for(model, replace(choices[0], graph=replace(choices[0].graph, mode=mode)), shape)
        for mode in (model.default_mode, other)
    )
    if not others.lookahead <= latency < usual.lookahead:
        return choices
    measured = model.report.continuous and model.report.continuous.agreement_with_tiles
    cost = "Export with --calib to measure how far the two modes agree"
    if measured is not None:
        cost = f"At export the two modes agreed on {measured:.1%} of pixels"
    message = "%s: mode %s waits for %d lines, so --latency %d takes mode %s. %s"
    log.warning(message, model.folder, model.default_mode, usual.lookahead, latency, other, cost)
    return choices_for(model, replace(options, mode=other))


def plan_for_width(
    model: Model, samples: int, *, paced: bool = False, any_width: bool = False, **options: Any
) -> Plan:
    """Plan a run for lines in the model's own bands. `options` are an `InferenceGroup`'s."""
    camera = Camera(
        "the camera", samples, model.bands, np.dtype(np.float32), paced=paced, any_width=any_width
    )
    return plan_run(model, camera, replace(InferenceGroup(**options), profile=None))


def first_installed(plan: Plan) -> Plan:
    """Take the first backend that is installed, unchecked. A run takes `checked_plan` instead."""
    if plan.options.backend != AUTO:
        require_usable(plan.options.backend)
        return plan.taking(plan.choice)
    for choice in plan.choices:
        if is_worth_taking(choice.traits):
            return plan.taking(choice)
    raise no_graph(plan.model, plan.options, plan.choice.graph.mode)


def open_segmenter(model: Model, samples: int, **options: Any) -> Segmenter:
    """Open a segmenter on the first backend that is installed. See `plan_for_width`."""
    return first_installed(plan_for_width(model, samples, **options)).open()


def _too_late(model: Model, choice: Choice, shape: FlightShape, latency: int) -> SwathError:
    stepping = stepping_for(model, choice, shape)
    cause = (
        f"in mode {choice.graph.mode}, with a strip of {stepping.strip}, a line waits for up to "
        f"{stepping.lookahead} more, and --latency allows {latency}"
    )
    fixes = ["Allow more"]
    geometry = model.continuous
    if geometry and not model.detector:
        if geometry.delay + geometry.multiple - 1 <= latency:
            fixes.append("use --mode continuous without --strip")
        elif model.tile - 1 <= latency:
            fixes.append("use --mode tiles")
        elif geometry.gate_window:
            fixes.append("shorten the gates' window with swath shrink --look-ahead")
    return SwathError(model.folder, cause, ", or ".join(fixes) + ".")

"""The options of a run, spelt out once for `run`, `Stream`, `run_batch` and the command line."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypedDict, TypeVar, cast

from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.sensor.profile import SensorProfile
from ..backends import Choice
from ..inference.confidence import least_confidence
from ..pipeline.policy import FLUSH_AFTER, MAX_DELAY, TIMEOUT, Policy
from ..selection.flight_shape import FlightShape
from ..selection.segmenters import mode_for
from ..selection.trusted import trusted_choice

Function = TypeVar("Function", bound=Callable[..., Any])
Options = TypeVar("Options", bound="InferenceOptions")


class InferenceOptions(TypedDict, total=False):
    """The options that decide a run's results.

    Attributes:
        mode: `tiles` or `continuous`; by default the MODEL's own.
        backend: A backend's name, or `auto` for the fastest that passes its check.
        precision: `int8`, `fp16` or `fp32`; by default the fastest that the MODEL holds.
        strip: Lines a step in continuous mode, rounded up to what the strides allow.
        latency: The most lines that may arrive after a line before its result. It sets the strip.
        overlap: Pixels over which tiles are blended, or by which a detector's windows overlap.
        threads: For inference; by default one for each core.
        profile: A sensor profile, or its file.
        min_score: From 0 to 1. A detector reports objects above it; by default the MODEL's.
        confidence: Also write confidence.img: 1 to 255, higher is surer.
        min_confidence: Leave less sure pixels unclassified. Below 1, it is a share of 255.
    """

    mode: str | None
    backend: str
    precision: str | None
    strip: int | None
    latency: int | None
    overlap: int
    threads: int | None
    profile: SensorProfile | PathLike | None
    min_score: float | None
    confidence: bool
    min_confidence: float | None


class FlightOptions(InferenceOptions, total=False):
    """The `InferenceOptions`, and those that decide what a fault costs.

    Attributes:
        record: Also keep every raw line in the RUN folder.
        max_delay: Seconds that live lines may wait before they are skipped.
        timeout: Seconds after which a silent source or a stuck stage is given up.
        flush_after: Seconds of silence from a live source after which its rows are finished.
        reserve: Megabytes of the disk that a recording leaves for the results.
    """

    record: bool
    max_delay: float
    timeout: float
    flush_after: float
    reserve: float | None


_DEFAULTS = FlightOptions(
    backend="auto",
    overlap=0,
    confidence=False,
    record=False,
    max_delay=MAX_DELAY,
    timeout=TIMEOUT,
    flush_after=FLUSH_AFTER,
)


def takes(options: type) -> Callable[[Function], Function]:
    """Makes each key of `options` a keyword of the function, in place of its `**options`.

    They show in its signature, and it is given every one of them.
    """
    defaults = {name: _DEFAULTS.get(name) for name in options.__annotations__}
    kind = inspect.Parameter.KEYWORD_ONLY
    keywords = [
        inspect.Parameter(name, kind, default=defaults[name], annotation=annotation)
        for name, annotation in options.__annotations__.items()
    ]

    def decorate(function: Function) -> Function:
        own = inspect.signature(function)
        signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *keywords])

        @functools.wraps(function)
        def call(*arguments: Any, **given: Any) -> Any:
            signature.bind(*arguments, **given)
            return function(*arguments, **defaults | given)

        call.__signature__ = signature  # type: ignore[attr-defined]
        return cast(Function, call)

    return decorate


def policy_of(options: FlightOptions, live: bool, repeatable: bool) -> Policy:
    seconds = options["max_delay"], options["timeout"], options["flush_after"]
    return Policy(live, repeatable, *seconds, options["reserve"])


def shape_of(options: InferenceOptions, samples: int, live: bool) -> FlightShape:
    rated = bool(options["confidence"] or least_confidence(options["min_confidence"]))
    strip, overlap, threads = options["strip"], options["overlap"], options["threads"]
    return FlightShape(samples, strip, overlap, threads, live, rated, options.get("latency"))


def asked_for(model: Model, options: InferenceOptions) -> tuple[str, str | None, str | None]:
    """The backend, the mode and the precision. The mode may be implied by the other options."""
    implying = options["strip"], options["overlap"], options.get("latency")
    return options["backend"], mode_for(model, options["mode"], *implying), options["precision"]


def choice_for(model: Model, options: InferenceOptions, shape: FlightShape | None) -> Choice:
    return trusted_choice(model, *asked_for(model, options), shape)


def settled(options: Options, choice: Choice) -> Options:
    """With the choice's backend and precision named, from which its mode follows."""
    named = {"backend": choice.backend, "precision": choice.graph.precision}
    if options["mode"]:
        named["mode"] = choice.graph.mode
    return cast(Options, {**options, **named})

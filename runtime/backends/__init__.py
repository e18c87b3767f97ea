"""Chooses the graph to run and the backend to run it. A named backend is never swapped.

Only this package imports an inference library, or tells one backend from another by its name.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ...formats.errors import SwathError
from ...formats.model.folder import MODES, PRECISIONS, Graph, Model
from .base import Job, Runner
from .catalogue import (
    AUTOMATIC,
    BY_NAME,
    NATIVE,
    OFFERED,
    ON_CPU,
    ONNXRUNTIME,
    OPENVINO,
    Backend,
)

log = logging.getLogger(__name__)

AUTO = "auto"
NAMES = (AUTO, *(each.name for each in OFFERED))
CPU_NAMES = tuple(each.name for each in ON_CPU)


@dataclass(frozen=True)
class Choice:
    """A graph, and the backend that is to run it."""

    backend: str
    graph: Graph
    loader: Callable[[Job], list[Runner]] | None = field(default=None, compare=False)
    """Takes the place of the backend's own way to load a job."""
    checked: bool = field(default=False, compare=False)
    """Whether it has been seen to give the right answer on this machine."""
    gpu_unusable: str | None = field(default=None, compare=False)
    """Why `auto` could not use this machine's GPU, with the fix."""

    @property
    def traits(self) -> Backend:
        return BY_NAME[self.backend]

    def load(self, job: Job) -> list[Runner]:
        """One runner for each of the job's streams."""
        return (self.loader or self.traits.load)(job)


def unusable(name: str) -> str | None:
    """Why a backend cannot be used on this machine, with the fix; None if it can."""
    return BY_NAME[name].unusable()


def require_usable(name: str) -> None:
    if reason := unusable(name):
        cause, _, fix = reason.partition(". ")
        raise SwathError(f"backend {name}", cause, fix or "Choose another --backend.")


def meant_by(backend: str) -> tuple[Backend, ...]:
    """The backends that a value of `--backend` stands for."""
    _check_value("backend", backend, NAMES)
    return AUTOMATIC if backend == AUTO else (BY_NAME[backend],)


def candidates(model: Model, names: Sequence[str], mode: str, precision: str) -> list[Choice]:
    """Those of the backends for which the MODEL holds such a graph. Imports no library."""
    graphs = [
        g for g in model.graphs if (g.mode, g.precision) == (mode, precision) and g.takes_lines
    ]
    return [
        Choice(name, graph)
        for name in names
        if name not in model.unfit_backends
        and (not model.detector or mode in BY_NAME[name].detector_modes)
        and (graph := _best_graph(BY_NAME[name], graphs))
    ]


def choices_for(
    model: Model, backend: str, mode: str | None, precision: str | None, any_width: bool = False
) -> list[Choice]:
    """All that fit what was asked for, installed or not, and likeliest to be fastest first.

    For images of `any_width` a GPU takes tiles, as a streamed engine is built for one width.
    """
    meant = meant_by(backend)
    _check_value("mode", mode or model.default_mode, MODES)
    _check_value("precision", precision or PRECISIONS[0], PRECISIONS)
    if mode and not any(graph.mode == mode for graph in model.graphs):
        reason = model.parity.get("not_streamable", "it was exported without one")
        raise SwathError(model.folder, f"has no {mode} graph: {reason}", "Use --mode tiles.")
    found = []
    for each_precision in [precision] if precision else PRECISIONS:
        for each in meant:
            modes = [mode] if mode else _usual_modes(model, each, named=backend != AUTO)
            modes = [m for m in modes if m == "tiles" or not (any_width and each.on_gpu)]
            held = [c for m in modes for c in candidates(model, [each.name], m, each_precision)]
            found += held[:1]
    if not found and any_width and mode == "continuous" and meant[-1].on_gpu:
        cause = "streams lines of one width only, and a folder's images may have any"
        raise SwathError(f"backend {backend}", cause, "Use --mode tiles.")
    if not found:
        raise _no_graph(model, backend, mode or _usual_modes(model, meant[0], True)[-1], precision)
    return found


def _usual_modes(model: Model, backend: Backend, named: bool) -> list[str]:
    """Where no mode is asked for, the first of these for which the MODEL holds a graph is taken.

    A detector streams only where that pays: on the native engine and on TensorRT.
    """
    if not model.detector:
        return [model.default_mode]
    by_default = model.default_mode == "continuous"
    streams = by_default or named if backend.streams_in_place else by_default and backend.on_gpu
    return ["continuous", "tiles"] if streams else ["tiles"]


def _check_value(what: str, value: str, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise SwathError(value, f"is not a {what}", f"Choose from {', '.join(allowed)}.")


def choose(model: Model, backend: str, mode: str | None, precision: str | None) -> Choice:
    """The first that is installed, unchecked. A run takes `trusted_choice` instead."""
    if backend in NAMES[1:]:
        require_usable(backend)
    for choice in choices_for(model, backend, mode, precision):
        if backend != AUTO or _takes_over(choice.traits):
            return choice
    raise _no_graph(model, backend, mode or model.default_mode, precision)


def cpu_library(model: Model) -> Backend:
    """The library that runs what the native engine has no plan for."""
    return ONNXRUNTIME if OPENVINO.name in model.unfit_backends or OPENVINO.unusable() else OPENVINO


def for_stage(model: Model, choice: Choice, graph: Graph) -> Choice:
    """What runs one of a detector's stages, whose ONNX form is `graph`, beside `choice`'s trunk."""
    if graph.family in choice.traits.families or not choice.traits.is_own:
        return replace(choice, graph=graph)
    plan = _best_graph(choice.traits, [g for g in model.graphs if g.stage == graph.stage])
    return replace(choice, graph=plan) if plan else Choice(cpu_library(model).name, graph)


def needs_onnxruntime(model: Model, backend: str) -> SwathError | None:
    """The error for a backend that export ruled out, or for `auto` when no other is left."""
    name = OPENVINO.name if backend == AUTO and ONNXRUNTIME.unusable() else backend
    if name not in model.unfit_backends:
        return None
    cause = f"does not run on backend {name}, which {model.unfit_backends[name]}"
    fix = "Run: pip install onnxruntime" if ONNXRUNTIME.unusable() else "Use --backend auto."
    return SwathError(model.folder, cause, fix)


def _no_graph(model: Model, backend: str, mode: str, precision: str | None) -> SwathError:
    if unfit := needs_onnxruntime(model, backend):
        return unfit
    cause = f"holds no {precision or mode} graph that backend {backend} can run here"
    if backend == NATIVE.name and "not_native" in model.parity:
        cause += f" ({model.parity['not_native']})"
    names = [each.name for each in meant_by(backend)]
    held = ", ".join(each for each in PRECISIONS if candidates(model, names, mode, each))
    fix = (
        f"For that backend in mode {mode} it holds {held or 'none'}: change --backend, --mode or "
        "--precision, or export again (INT8 needs --calib)."
    )
    return SwathError(model.folder, cause, fix)


def _takes_over(backend: Backend) -> bool:
    """Whether `auto` should stop at this backend."""
    reason = backend.unusable()
    if reason and backend.is_own:
        log.info("Not using the native backend: %s", reason)
    return reason is None and not backend.is_outrun()


def _best_graph(backend: Backend, graphs: list[Graph]) -> Graph | None:
    families = backend.families if graphs else ()
    return next((each for family in families for each in graphs if each.family == family), None)

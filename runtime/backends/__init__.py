"""Says which backends can run which of a MODEL's graphs.

Only this package imports an inference library, or tells one backend from another by its name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from ...formats.errors import SwathError
from ...formats.model.folder import Graph, Model
from .base import Job, Runner
from .catalogue import (
    AUTOMATIC,
    BY_NAME,
    OFFERED,
    ON_CPU,
    ONNXRUNTIME,
    OPENVINO,
    Backend,
)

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
        """Return one runner for each of the job's streams."""
        return (self.loader or self.traits.load)(job)


def unusable(name: str) -> str | None:
    """Return why a backend cannot be used on this machine, with the fix, or None if it can."""
    return BY_NAME[name].unusable()


def require_usable(name: str) -> None:
    if reason := unusable(name):
        cause, _, fix = reason.partition(". ")
        raise SwathError(f"backend {name}", cause, fix or "Choose another --backend.")


def backends_for(backend: str) -> tuple[Backend, ...]:
    """Return the backends that a value of `--backend` stands for."""
    check_value("backend", backend, NAMES)
    return AUTOMATIC if backend == AUTO else (BY_NAME[backend],)


def candidates(model: Model, names: Sequence[str], mode: str, precision: str) -> list[Choice]:
    """List the named backends for which the MODEL holds such a graph, importing no library."""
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


def check_value(what: str, value: str, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise SwathError(value, f"is not a {what}", f"Choose from {', '.join(allowed)}.")


def cpu_library(model: Model) -> Backend:
    """Return the library that runs what the native engine has no plan for."""
    return ONNXRUNTIME if OPENVINO.name in model.unfit_backends or OPENVINO.unusable() else OPENVINO


def for_stage(model: Model, choice: Choice, graph: Graph) -> Choice:
    """Choose what runs a detector's stage, whose ONNX form is `graph`, beside `choice`'s trunk."""
    if graph.family in choice.traits.families or not choice.traits.is_own:
        return replace(choice, graph=graph)
    plan = _best_graph(choice.traits, [g for g in model.graphs if g.stage == graph.stage])
    return replace(choice, graph=plan) if plan else Choice(cpu_library(model).name, graph)


def needs_onnxruntime(model: Model, backend: str) -> SwathError | None:
    """Return the error for a backend that export ruled out, or for `auto` if none other is left."""
    name = OPENVINO.name if backend == AUTO and ONNXRUNTIME.unusable() else backend
    if name not in model.unfit_backends:
        return None
    cause = f"does not run on backend {name}, which {model.unfit_backends[name]}"
    fix = "Run: pip install onnxruntime" if ONNXRUNTIME.unusable() else "Use --backend auto."
    return SwathError(model.folder, cause, fix)


def _best_graph(backend: Backend, graphs: list[Graph]) -> Graph | None:
    families = backend.families if graphs else ()
    return next((each for family in families for each in graphs if each.family == family), None)

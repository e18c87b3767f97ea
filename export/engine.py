"""`build_engine`: the TensorRT plans that a flight needs, ahead of it. Never imports PyTorch."""

import importlib.util
import logging
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..cpp_ext.gpu.device import Gpu
from ..cpp_ext.gpu.plugins import find_plugins
from ..formats.errors import SwathError
from ..formats.model.folder import Graph, Model, open_model
from ..formats.paths import PathLike
from ..runtime import backends
from ..runtime.backends import AUTO, Choice
from ..runtime.backends.base import Job
from ..runtime.backends.catalogue import TENSORRT
from ..runtime.backends.tensorrt import backend as tensorrt
from ..runtime.backends.tensorrt import plans
from ..runtime.backends.tensorrt.library import RTX, import_tensorrt
from ..runtime.selection.checks import Checker
from ..runtime.selection.flight_shape import FlightShape, jobs_for
from ..runtime.selection.plugin_trial import check_plans, try_both_forms
from ..runtime.selection.segmenters import mode_for, open_flight
from ..runtime.selection.trusted import first_picks, trusted_choice

log = logging.getLogger(__name__)

THIS_GPU = "native"
_MOST_WORKSPACE = 1 << 20  # MiB


@dataclass(frozen=True)
class Engine:
    plan: Path
    graph: Graph
    recipe: plans.Recipe
    built: bool
    """False if the plan was there already and up to date."""
    replaced: str | None
    """Why the plan that was there was stale."""
    heads: tuple["Engine", ...] = ()
    """A detector has an engine for each of its heads too."""
    others: tuple["Engine", ...] = ()
    """Those in other precisions, which a run on backend `auto` times against this one."""
    checked: bool = False
    """Whether it, with its heads, has given the right answer on this machine's GPU."""
    plugin_speed: float | None = None
    """Its speed with the plugins over its speed without, if both forms have been timed."""


def build_engine(
    model: PathLike,
    output: PathLike | None = None,
    *,
    target: str = THIS_GPU,
    width: int = 1600,
    mode: str | None = None,
    precision: str | None = None,
    strip: int | None = None,
    overlap: int = 0,
    live: bool = False,
    plugins: bool | None = None,
    force: bool = False,
    workspace: int | None = None,
    backend: str = AUTO,
    latency: int | None = None,
    confidence: bool = False,
) -> Engine:
    """Build and check every TensorRT engine that such a run needs, keeping those that are fresh.

    Returns the one in the narrowest precision, with its `plan` file.

    Args:
        model: A MODEL folder.
        output: A file for one precision's plan; by default they go where `swath run` looks.
        target: "native" for this machine's GPU, or a TensorRT-RTX target such as "rtx-sm86".
        width: Samples a line.
        mode: "tiles" or "continuous"; by default the model's own.
        precision: "int8", "fp16" or "fp32"; by default those that the run would try.
        strip: Lines a step in continuous mode.
        overlap: Pixels over which tiles are blended.
        live: Choose the strip for a live source.
        plugins: Whether to use Swath's TensorRT plugins; by default, wherever they are faster.
        force: Build even if the plan is up to date.
        workspace: The most scratch memory for the engine, in MiB.
        backend: The run's: "auto", which tries INT8 and FP16, or "tensorrt", which takes the first.
        latency: The most lines that may arrive after a line before its result.
        confidence: Whether the run has `confidence` or `min_confidence`.

    Raises:
        SwathError: TensorRT or the GPU is missing, the model lacks that graph, the build fails,
            or the engine's answer is wrong.
    """
    if workspace is not None and not 0 < workspace <= _MOST_WORKSPACE:
        raise SwathError("--workspace", f"is {workspace}", f"Give 1 to {_MOST_WORKSPACE} MiB.")
    opened = open_model(model)
    shape = FlightShape(width, strip, overlap, live=live, rated=confidence, latency=latency)
    mode = mode_for(opened, mode, strip, overlap, latency)
    choices = _choices(opened, backend, mode, precision)[: 1 if output else None]
    # A wrong option is reported before a missing GPU is.
    if not any(map(plans.plugin_graph, jobs_for(opened, choices[0], shape))) and plugins:
        cause = f"has nothing for the plugins to replace in {choices[0].graph.mode} mode"
        raise SwathError(opened.folder, cause, "Leave out --plugins.")
    builder = _Builder(target, output, plugins, force, workspace and workspace << 20)
    engines, faults = [], []
    for choice in choices:
        try:
            engines.append(builder.flight(opened, choice, shape))
        except SwathError as fault:
            faults.append(fault)
    if not engines:
        raise faults[0]
    for each in faults:
        log.warning("Left out: %s", each)
    if builder.unusable:
        log.warning("The engines are not checked, and no run can use them: %s", builder.unusable)
    if builder.can_run and not output:  # The run then finds its timed trial done too.
        flown = trusted_choice(opened, backend, mode, precision, shape)
        if latency is not None:  # Only a segmenter knows whether it can keep to that.
            open_flight(opened, flown, shape).close()
        log.info("Such a run will take backend %s, in %s", flown.backend, flown.graph.precision)
    return replace(engines[0], others=tuple(engines[1:]))


def _choices(model: Model, backend: str, mode: str | None, precision: str | None) -> list[Choice]:
    """What the run would try on TensorRT."""
    if TENSORRT not in backends.meant_by(backend):
        raise SwathError(f"backend {backend}", "takes no engine from here", "Leave out --backend.")
    try:
        held = backends.choices_for(model, TENSORRT.name, mode, precision)
    except SwathError as error:
        if not (reason := model.parity.get("tensorrt", {}).get(precision, {}).get("refused")):
            raise
        raise SwathError(error.subject, f"{error.cause} ({reason})", error.fix) from None
    return first_picks(held) if backend == AUTO else held[:1]


class _Builder:
    def __init__(
        self,
        target: str,
        output: PathLike | None,
        plugins: bool | None,
        force: bool,
        workspace: int | None,
    ) -> None:
        self._output, self._plugins = Path(output) if output else None, plugins
        self._force, self._workspace = force, workspace
        self._trt, self._gpu = _library_for(target)
        self._capability = None if target == THIS_GPU else self._gpu.capability
        self.unusable = TENSORRT.unusable() if target == THIS_GPU else None
        """Why this machine cannot run the engines that are built for it."""
        self.can_run = target == THIS_GPU and not self.unusable

    def flight(self, model: Model, choice: Choice, shape: FlightShape) -> Engine:
        """The engines of one precision."""
        jobs = jobs_for(model, choice, shape)
        has_plugins = any(map(plans.plugin_graph, jobs))
        can_time = self.can_run and self._trt.__name__ != RTX and find_plugins()
        # A folder of the user's choosing gets no lock file.
        with plans.building_alone(None if self._output else self._place(jobs[0]).parent):
            if self._plugins is None and has_plugins and can_time:
                engines = self._timed_before(jobs) or self._faster_forms(model, choice, shape)
            else:
                engines = [self._one_form(job) for job in jobs]
        checked = self.can_run and self._check(model, choice, shape, engines)
        return replace(engines[0], heads=tuple(engines[1:]), checked=checked)

    def _place(self, job: Job) -> Path:
        if not self._output:
            target = tensorrt.target_name(self._trt, self._gpu)
            return plans.writable_place(plans.engine_job(job), target)
        own = job.graph.takes_lines
        plan = self._output if own else self._output.with_suffix(f".{job.graph.stage}.plan")
        if os.path.lexists(plan) and (plan.is_dir() or plans.read_record(plan) is None):
            raise SwathError(plan, "exists and is not a plan of Swath's", "Choose another name.")
        return plan

    def _as_found(self, job: Job, with_plugins: bool) -> Engine:
        """`built` says whether this form of it has to be."""
        plan, graph = self._place(job), (with_plugins and plans.plugin_graph(job)) or job.graph
        recipe = plans.recipe_for(replace(plans.engine_job(job), graph=graph), self._trt, self._gpu)
        stale = plans.staleness(plan, recipe) if plan.exists() else None
        return Engine(plan, graph, recipe, bool(stale or self._force or not plan.exists()), stale)

    def _one_form(self, job: Job) -> Engine:
        engine = self._as_found(job, bool(self._plugins))
        if engine.built:
            piece = replace(plans.engine_job(job), graph=engine.graph)
            try:
                plans.build_plan(
                    piece, engine.recipe, engine.plan, self._capability, self._workspace
                )
            except SwathError:
                _blame_nodes(piece, self._trt.__name__ == RTX)
                raise
        return engine

    def _timed_before(self, jobs: list[Job]) -> list[Engine]:
        """The plans that an earlier trial kept, or none if any of them is missing or stale."""
        engines = []
        for job in jobs:
            record = plans.read_record(self._place(job)) or {}
            engine = self._as_found(job, bool(record.get("plugins")))
            trial = record.get("trial")
            if engine.built or not isinstance(trial, dict) or trial.get("of") != _plugins_name():
                return []
            engines.append(replace(engine, plugin_speed=trial.get("speed")))
        return engines

    def _faster_forms(self, model: Model, choice: Choice, shape: FlightShape) -> list[Engine]:
        jobs, engines = jobs_for(model, choice, shape), []
        (folder := self._place(jobs[0]).parent).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".building-") as scratch:
            forms = try_both_forms(model, choice, shape, Path(scratch), self._workspace)
            for which, fault in ("without", forms.plain_fault), ("with", forms.fused_fault):
                if fault:
                    log.warning("The form %s the plugins is left out: %s", which, fault)
            for job in jobs:
                graph, path = forms.faster(job.graph.stage)
                engine = self._as_found(job, graph != job.graph)
                speed = forms.speed(job.graph.stage)
                plans.add_to_record(path, trial={"of": _plugins_name(), "speed": speed})
                plans.move_plan(path, engine.plan)
                engines.append(replace(engine, built=True, plugin_speed=speed))
        return engines

    def _check(self, model: Model, choice: Choice, shape: FlightShape, built: list[Engine]) -> bool:
        """In the MODEL folder, as the run would do it, so that the verdict is kept for the run."""
        if not self._output:
            graph = choice.graph
            return trusted_choice(model, choice.backend, graph.mode, graph.precision, shape).checked
        files = {each.graph.stage: tensorrt.PlanFile(each.graph, each.plan) for each in built}
        return check_plans(Checker(model), choice, files, shape)


def _plugins_name() -> str | None:
    """It changes with the plugins' source."""
    return library.name if (library := find_plugins()) else None


def _library_for(target: str) -> tuple[Any, Gpu]:
    if target == THIS_GPU:
        try:
            gpu = tensorrt.this_gpu()
        except SwathError as error:
            fix = f"{error.fix} Or build for an RTX card elsewhere, with --target rtx-sm86."
            raise SwathError("--target native", error.cause, fix) from error
        return import_tensorrt(), gpu
    if not target.startswith("rtx-sm"):
        raise SwathError(target, "is not a target", "Give native, or one like rtx-sm86.")
    trt = import_tensorrt(RTX)
    known = [int(name[2:]) for name in trt.ComputeCapability.__members__ if name.startswith("SM")]
    for capability in known:
        if target == f"rtx-sm{capability}":
            return trt, Gpu("any", capability)
    choices = ", ".join(f"rtx-sm{capability}" for capability in sorted(known))
    fix = f"Choose from {choices}; for a Jetson, run swath engine on the device."
    raise SwathError(target, "is not a GPU that TensorRT-RTX builds for", fix)


def _blame_nodes(job: Job, rtx: bool) -> None:
    """TensorRT's own message seldom names the node. A flight install has no onnx to ask."""
    if not importlib.util.find_spec("onnx"):
        return
    import onnx

    from .graph.network import Network
    from .tensorrt.check import refusals

    if faults := refusals(Network.from_onnx(onnx.load(job.path)), rtx):
        cause = f"TensorRT refuses {'; '.join(faults[:3])}"
        raise SwathError(job.path, cause, "Change the network, or use a CPU backend.")

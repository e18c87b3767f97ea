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
from ..runtime.backends import AUTO
from ..runtime.backends.base import Job
from ..runtime.backends.catalogue import TENSORRT
from ..runtime.backends.tensorrt import backend as tensorrt
from ..runtime.backends.tensorrt import plans
from ..runtime.backends.tensorrt.library import RTX, import_tensorrt
from ..runtime.planning.checks.checker import Checker
from ..runtime.planning.checks.plugin_trial import check_plans, try_both_forms
from ..runtime.planning.checks.trusted import checked_plan, first_picks
from ..runtime.planning.options import InferenceGroup
from ..runtime.planning.plan import Plan, plan_for_width

log = logging.getLogger(__name__)

THIS_GPU = "native"
_MAX_WORKSPACE = 1 << 20  # MiB


@dataclass(frozen=True)
class BuiltEngine:
    plan: Path
    graph: Graph
    recipe: plans.PlanRecipe
    built: bool
    """False if the plan was there already and up to date."""
    replaced: str | None
    """Why the plan that was there was stale."""
    heads: tuple["BuiltEngine", ...] = ()
    """A detector has an engine for each of its heads too."""
    others: tuple["BuiltEngine", ...] = ()
    """Those in other precisions, which a run on backend `auto` times against this one."""
    checked: bool = False
    """Whether it, with its heads, has given the right answer on this machine's GPU."""
    plugin_speed: float | None = None
    """Its speed with the plugins over its speed without, if both forms have been timed."""


@dataclass(frozen=True)
class BuildSettings:
    """The arguments of `build_engine` that are no options of a run."""

    target: str = THIS_GPU
    output: PathLike | None = None
    plugins: bool | None = None
    force: bool = False
    workspace: int | None = None

    def __post_init__(self) -> None:
        if self.workspace is not None and not 0 < self.workspace <= _MAX_WORKSPACE:
            fix = f"Give 1 to {_MAX_WORKSPACE} MiB."
            raise SwathError("--workspace", f"is {self.workspace}", fix)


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
) -> BuiltEngine:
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
        workspace: The maximum scratch memory for the engine, in MiB.
        backend: The run's: "auto", which tries INT8 and FP16, or "tensorrt", which takes the first.
        latency: The maximum number of lines that may arrive after a line before its result.
        confidence: Whether the run has `confidence` or `min_confidence`.

    Raises:
        SwathError: TensorRT or the GPU is missing, the model lacks that graph, the build fails,
            or the engine's answer is wrong.
    """
    options = InferenceGroup(
        mode=mode,
        backend=backend,
        precision=precision,
        strip=strip,
        latency=latency,
        overlap=overlap,
        confidence=confidence,
    )
    settings = BuildSettings(target, output, plugins=plugins, force=force, workspace=workspace)
    return build_for_run(open_model(model), options, settings, samples=width, paced=live)


def build_for_run(
    model: Model, options: InferenceGroup, settings: BuildSettings, **camera: Any
) -> BuiltEngine:
    """Do the work of `build_engine`. The keywords describe the camera, as for `plan_for_width`."""
    if TENSORRT not in backends.backends_for(options.backend):
        cause = "takes no engine from here"
        raise SwathError(f"backend {options.backend}", cause, "Leave out --backend.")
    keywords = options.values(InferenceGroup) | camera
    on_tensorrt: dict[str, Any] = keywords | {"backend": TENSORRT.name}
    try:
        plan = plan_for_width(model, **on_tensorrt)
    except SwathError as error:
        exported = model.report.tensorrt.get(options.precision or "")
        if not (reason := exported and exported.refused):
            raise
        raise SwathError(error.subject, f"{error.cause} ({reason})", error.fix) from None
    tried = options.backend == AUTO and not settings.output
    choices = first_picks(list(plan.choices)) if tried else plan.choices[:1]
    # A wrong option is reported before a missing GPU is.
    if settings.plugins and not any(map(plans.plugin_graph, plan.jobs)):
        cause = f"has nothing for the plugins to replace in {plan.choice.graph.mode} mode"
        raise SwathError(model.folder, cause, "Leave out --plugins.")
    builder = _Builder(settings)
    engines, faults = [], []
    for choice in choices:
        try:
            engines.append(builder.flight(plan.taking(choice)))
        except SwathError as fault:
            faults.append(fault)
    if not engines:
        raise faults[0]
    for each in faults:
        log.warning("Left out: %s", each)
    if builder.unusable:
        log.warning("The engines are not checked, and no run can use them: %s", builder.unusable)
    if builder.can_run and not settings.output:  # The run then finds its timed trial done too.
        chosen = checked_plan(plan_for_width(model, **keywords)).choice
        log.info("Such a run will take backend %s, in %s", chosen.backend, chosen.graph.precision)
    return replace(engines[0], others=tuple(engines[1:]))


class _Builder:
    def __init__(self, settings: BuildSettings) -> None:
        self._output = Path(settings.output) if settings.output else None
        self._plugins, self._force = settings.plugins, settings.force
        self._workspace = settings.workspace and settings.workspace << 20
        target = settings.target
        self._trt, self._gpu = _library_for(target)
        self._capability = None if target == THIS_GPU else self._gpu.capability
        self.unusable = TENSORRT.unusable() if target == THIS_GPU else None
        """Why this machine cannot run the engines that are built for it."""
        self.can_run = target == THIS_GPU and not self.unusable

    def flight(self, run: Plan) -> BuiltEngine:
        """Build and check the engines of one precision."""
        jobs = run.jobs
        has_plugins = any(map(plans.plugin_graph, jobs))
        can_time = self.can_run and self._trt.__name__ != RTX and find_plugins()
        # A folder of the user's choosing gets no lock file.
        with plans.building_alone(None if self._output else self._place(jobs[0]).parent):
            if self._plugins is None and has_plugins and can_time:
                engines = self._timed_before(jobs) or self._faster_forms(run, jobs)
            else:
                engines = [self._one_form(job) for job in jobs]
        checked = self.can_run and self._check(run, engines)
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

    def _as_found(self, job: Job, with_plugins: bool) -> BuiltEngine:
        """Describe the plan as it is on disk. `built` says whether this form must be built."""
        plan = self._place(job)
        graph = (with_plugins and plans.plugin_graph(job)) or job.graph
        recipe = plans.recipe_for(replace(plans.engine_job(job), graph=graph), self._trt, self._gpu)
        stale = plans.staleness(plan, recipe) if plan.exists() else None
        must_build = bool(stale or self._force or not plan.exists())
        return BuiltEngine(plan, graph, recipe, built=must_build, replaced=stale)

    def _one_form(self, job: Job) -> BuiltEngine:
        engine = self._as_found(job, bool(self._plugins))
        if engine.built:
            piece = replace(plans.engine_job(job), graph=engine.graph)
            try:
                plans.build_plan(
                    piece, engine.recipe, engine.plan, self._capability, self._workspace
                )
            except SwathError:
                _name_refused_nodes(piece, self._trt.__name__ == RTX)
                raise
        return engine

    def _timed_before(self, jobs: list[Job]) -> list[BuiltEngine]:
        """Return the plans that an earlier trial kept, or none if any is missing or stale."""
        engines = []
        for job in jobs:
            record = plans.read_record(self._place(job)) or {}
            engine = self._as_found(job, bool(record.get("plugins")))
            trial = record.get("trial")
            if engine.built or not isinstance(trial, dict) or trial.get("of") != _plugins_name():
                return []
            engines.append(replace(engine, plugin_speed=trial.get("speed")))
        return engines

    def _faster_forms(self, run: Plan, jobs: list[Job]) -> list[BuiltEngine]:
        engines = []
        (folder := self._place(jobs[0]).parent).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".building-") as scratch:
            forms = try_both_forms(run.model, run.choice, run.shape, Path(scratch), self._workspace)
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

    def _check(self, run: Plan, built: list[BuiltEngine]) -> bool:
        """Check the engines. Those in the MODEL folder leave a verdict that the run then finds."""
        if not self._output:
            return checked_plan(run).choice.checked
        files = {each.graph.stage: tensorrt.PlanFile(each.graph, each.plan) for each in built}
        return check_plans(Checker(run.model), run.choice, files, run.shape)


def _plugins_name() -> str | None:
    """Return the plugin library's file name, which changes with its source."""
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


def _name_refused_nodes(job: Job, rtx: bool) -> None:
    """Raise SwathError naming the nodes that TensorRT refuses, as its own message seldom does."""
    if not importlib.util.find_spec("onnx"):  # A flight install has none.
        return
    import onnx

    from .graph.network import Network
    from .tensorrt.check import refusals

    if faults := refusals(Network.from_onnx(onnx.load(job.path)), rtx):
        cause = f"TensorRT refuses {'; '.join(faults[:3])}"
        raise SwathError(job.path, cause, "Change the network, or use a CPU backend.")

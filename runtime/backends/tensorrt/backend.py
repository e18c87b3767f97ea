"""TensorRT, or TensorRT-RTX where only that is installed. A missing or stale plan is built."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ....cpp_ext.gpu import device as gpu
from ....cpp_ext.gpu.plugins import find_plugins
from ....formats.errors import SwathError
from ....formats.model.folder import Graph
from ..base import Job, Runner
from . import plans
from .library import RTX, import_cuda, import_tensorrt, load_plugins
from .runner import EngineRunner, RefusedPlanError

log = logging.getLogger(__name__)

FAMILIES = ("tensorrt", "any")


class PlanFile(NamedTuple):
    graph: Graph
    path: Path


def unusable() -> str | None:
    if isinstance(found := gpu.find_gpu(), str):
        return f"{found}. {gpu.fix_for(found)}"
    try:
        import_tensorrt()
        import_cuda()
    except SwathError as error:
        return f"{error.subject} {error.cause}. {error.fix}"
    return None


def this_gpu() -> gpu.Gpu:
    if isinstance(found := gpu.find_gpu(), str):
        raise SwathError("TensorRT", found, gpu.fix_for(found))
    return found


def target_name(trt: Any, device: gpu.Gpu) -> str:
    return f"rtx-sm{device.capability}" if trt.__name__ == RTX else "native"


def load(job: Job) -> list[Runner]:
    """Open the job's plan. If it is missing, stale or refused, one process builds it for all."""
    trt = import_tensorrt()
    device = this_gpu()
    piece = plans.engine_job(job)
    target = target_name(trt, device)
    seen = set[tuple[Path, int, int]]()

    def open_existing() -> list[Runner] | None:
        nonlocal piece
        found = [(path, path.stat()) for path in plans.plan_places(piece, target) if path.exists()]
        for plan, status in sorted(found, key=lambda each: -each[1].st_mtime):
            if (version := (plan, status.st_ino, status.st_mtime_ns)) in seen:
                continue
            seen.add(version)
            piece = replace(piece, graph=job.graph)
            if (plans.read_record(plan) or {}).get("plugins"):
                piece = _with_plugins(piece, plan)
            if not (reason := plans.staleness(plan, plans.recipe_for(piece, trt, device))):
                try:
                    return open_plan(job, piece, trt, plan)
                except RefusedPlanError as error:
                    reason = error.cause
            log.warning("%s is stale: %s", plan, reason)
        return None

    if opened := open_existing():
        return opened
    plan = plans.writable_place(piece, target)
    with plans.building_alone(plan.parent):
        if opened := open_existing():
            return opened
        log.warning("Building %s, which can take minutes; swath engine does it ahead of time", plan)
        plans.build_plan(piece, plans.recipe_for(piece, trt, device), plan)
        return open_plan(job, piece, trt, plan)


def open_plan(job: Job, piece: Job, trt: Any, plan: Path) -> list[Runner]:
    """Open runners on a fresh `plan` for `piece`, the part of `job` that one execution does."""
    if piece.graph.family == plans.PLUGIN_FAMILY:
        load_plugins(trt, find_plugins())
    with ExitStack() as opened:
        runners: list[Runner] = [
            opened.enter_context(closing(EngineRunner(job, trt, plan, piece.batch)))
            for _ in range(job.streams)
        ]
        opened.pop_all()
    return runners


def build_at(job: Job, path: Path, workspace: int | None = None) -> PlanFile:
    """Build a job's plan for this GPU in a place of the caller's own. `workspace` is in bytes."""
    piece = plans.engine_job(job)
    recipe = plans.recipe_for(piece, import_tensorrt(), this_gpu())
    plans.build_plan(piece, recipe, path, workspace=workspace)
    return PlanFile(job.graph, path)


def load_from(stages: Mapping[str, PlanFile], job: Job) -> list[Runner]:
    """Open runners as `load` does, but on the plan in `stages` for the job's stage."""
    graph, path = stages[job.graph.stage]
    return open_plan(job, replace(plans.engine_job(job), graph=graph), import_tensorrt(), path)


def _with_plugins(job: Job, plan: Path) -> Job:
    """Return the job with the graph that the plan's record names."""
    wanted = plans.PLUGIN_FAMILY, (plans.read_record(plan) or {}).get("graph"), job.graph.stage
    graph = next((g for g in job.model.graphs if (g.family, g.file, g.stage) == wanted), None)
    if graph and find_plugins():
        return replace(job, graph=graph)
    log.warning("%s needs plugins that are not here (swath plugins compiles them)", plan)
    return job

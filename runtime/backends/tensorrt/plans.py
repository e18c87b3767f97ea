"""Engine plans on disk. Beside each PLAN, PLAN.json records all that it is good for."""

import fcntl
import json
import logging
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ....cpp_ext.gpu import device
from ....cpp_ext.gpu.device import Gpu
from ....cpp_ext.gpu.layouts import VECTORISED
from ....cpp_ext.gpu.plugins import cache_folder, find_plugins, plugins_fix
from ....formats.errors import SwathError
from ....formats.model.folder import Graph, sha256
from ....formats.progress import progress_bar
from ...processes import run_module
from ..base import Job
from ..graph_file import read_ports
from .library import RTX

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""Version 2 added `vectorised`. A plan with no such tensor is still written as version 1."""
PLANS = "engines"
"""Their folder, in a MODEL folder and in the cache."""
PLUGIN_FAMILY = "tensorrt-plugins"
REFUSED = 3  # the builder's exit status when its last line of output is the reason


@dataclass(frozen=True)
class PlanRecipe:
    """What a plan is built from and for. A plan with any other recipe is stale."""

    graph: str
    graph_sha256: str
    shape: list[int]
    """Batch, lines and samples of one execution."""
    output: str
    library: str
    version: str
    gpu: str
    """For TensorRT-RTX only the compute capability, as its plans suit any such GPU."""
    plugins: str | None
    vectorised: list[str] | None = None
    """The inputs and outputs that are not in plain NCHW."""


_FIELD_LABELS = {
    "graph_sha256": "graph",
    "library": "package",
    "version": "TensorRT version",
    "gpu": "GPU",
    "vectorised": "vectorised tensors",
}


def engine_job(job: Job) -> Job:
    """Return one execution's job. A row of tiles is halved, so that copying overlaps computing."""
    halved = job.batch % 2 == 0 or job.batch > 8  # a short odd row would waste too much on padding
    return replace(job, batch=-(-job.batch // 2)) if halved else job


def plugin_graph(job: Job) -> Graph | None:
    """Return the job's graph with Swath's plugins in it, if they replace anything."""
    own = job.graph
    checksums = job.model.checksums
    wanted = PLUGIN_FAMILY, own.stage, own.mode, own.precision
    graphs = (g for g in job.model.graphs if (g.family, g.stage, g.mode, g.precision) == wanted)
    return next((graph for graph in graphs if checksums[graph.file] != checksums[own.file]), None)


def recipe_for(job: Job, trt: Any, gpu: Gpu) -> PlanRecipe:
    plugins = None
    if job.graph.family == PLUGIN_FAMILY:
        if trt.__name__ == RTX:
            raise SwathError("--plugins", "TensorRT-RTX cannot build with plugins", "Leave it out.")
        if not (library := find_plugins()):
            raise SwathError("--plugins", "the plugins are not compiled", plugins_fix())
        plugins = library.name
    return PlanRecipe(
        graph=job.graph.file,
        graph_sha256=job.model.checksums[job.graph.file],
        shape=[job.batch, job.lines, job.samples],
        output=job.output,
        library=trt.__name__,
        version=trt.__version__,
        gpu=f"sm_{gpu.capability}" if trt.__name__ == RTX else str(gpu),
        plugins=plugins,
        vectorised=_vectorised(job) or None,
    )


def _vectorised(job: Job) -> list[str]:
    """Name the tensors that stay on the device and whose type has a vectorised layout."""
    inputs, outputs = read_ports(job.path) if job.keeps else ([], [])
    kept = (port for port in (*inputs, *outputs) if port.name in job.keeps)
    return [port.name for port in kept if port.dtype in VECTORISED and len(port.shape) == 4]


def plan_places(job: Job, target: str) -> list[Path]:
    """List a plan's paths: in the MODEL folder, then in the cache in case that is read-only."""
    graph, model = job.graph, job.model
    shape = f"{job.batch}x{job.lines}x{job.samples}"
    name = f"{graph.stage or graph.mode}.{graph.precision}.{shape}.{job.output}.{target}.plan"
    cached = cache_folder() / PLANS / min(model.checksums.values())[:12] / name
    return [model.folder / PLANS / name, cached]


def plan_checksums(job: Job) -> list[str]:
    """Return the checksum of every plan that a run might take for this job, on any target."""
    places = plan_places(engine_job(job), "*")
    plans = (plan for place in places for plan in sorted(place.parent.glob(place.name)))
    return [sha256(plan) for plan in plans if os.access(plan, os.R_OK) and plan.is_file()]


def writable_place(job: Job, target: str) -> Path:
    own, cached = plan_places(job, target)
    folder = own.parent if own.parent.exists() else job.model.folder
    return own if os.access(folder, os.W_OK) else cached


def read_record(plan: Path) -> dict[str, Any] | None:
    """Read a plan's record, or return None if it is missing or damaged."""
    path = _record_path(plan)
    try:
        record = dict(json.loads(path.read_bytes()))
        newer = record["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return None
    if newer:
        cause = f"has format version {record['format_version']}; this Swath reads up to"
        raise SwathError(path, f"{cause} {FORMAT_VERSION}", "Upgrade Swath, or delete the plan.")
    return record


def staleness(plan: Path, wanted: PlanRecipe) -> str | None:
    """Return why the plan cannot be used, or None if it can."""
    record = read_record(plan)
    if record is None:
        return f"its record {_record_path(plan).name} is missing or damaged"
    for key, value in asdict(wanted).items():
        if record.get(key) != value:
            return f"it was built for {_FIELD_LABELS.get(key, key)} {record.get(key)}, not {value}"
    if not plan.is_file() or sha256(plan) != record.get("plan_sha256"):
        return "it is damaged: its checksum is not the recorded one"
    return None


@contextmanager
def building_alone(folder: Path | None) -> Iterator[None]:
    """Wait for other builds on this machine, and for other machines' builds in `folder`.

    Two at once would spoil each other's timings and share out the memory. Look at the plan again
    once inside, for the one waited for may have built it.
    """
    with ExitStack() as stack:
        for path in [cache_folder() / ".machine.lock", *([folder / ".lock"] if folder else [])]:
            with suppress(OSError):  # without a lock, a build is only repeated
                path.parent.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context(path.open("a"))
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    log.warning("Waiting for another process to finish building an engine")
                    fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def build_plan(
    job: Job,
    recipe: PlanRecipe,
    plan: Path,
    capability: int | None = None,
    workspace: int | None = None,
) -> None:
    """Build in a child process. `capability` is for TensorRT-RTX with no GPU present.

    `workspace` is in bytes; by default it is what suits this machine's GPU.
    """
    if workspace is None and capability is None and isinstance(gpu := device.find_gpu(), Gpu):
        workspace = gpu.workspace
    plan.parent.mkdir(parents=True, exist_ok=True)
    cache = re.sub(r"[^\w.]+", "-", f"{recipe.library} {recipe.version} {recipe.gpu} timing.cache")
    with tempfile.TemporaryDirectory(dir=plan.parent, prefix=".building-") as scratch:
        built = Path(scratch, "engine")
        request = asdict(recipe) | {
            "model": str(job.model.folder),
            "resized": job.resized,
            "plugins": recipe.plugins and str(find_plugins()),
            "capability": capability,
            "workspace": workspace,
            "timing_cache": str(cache_folder() / cache),
            "plan": str(built),
        }
        _run_builder(request, job.path)
        version = FORMAT_VERSION if recipe.vectorised else 1
        add_to_record(built, format_version=version, **asdict(recipe), plan_sha256=sha256(built))
        move_plan(built, plan)


def add_to_record(plan: Path, **facts: object) -> None:
    record = (read_record(plan) or {}) | facts
    _record_path(plan).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def move_plan(plan: Path, place: Path) -> None:
    """Move a plan and its record within one file system."""
    _record_path(plan).replace(_record_path(place))
    plan.replace(place)


def _record_path(plan: Path) -> Path:
    return plan.with_name(f"{plan.name}.json")


def _run_builder(request: dict[str, Any], graph: Path) -> None:
    with progress_bar("building the engine", 1, "engine"):
        result = run_module(
            f"{__package__}.builder", given=json.dumps(request), stderr=subprocess.STDOUT
        )
    said = result.stdout.strip().splitlines()
    if status := result.returncode:
        how = f"was killed by signal {-status}" if status < 0 else "crashed"
        cause = f"TensorRT {'refused it' if status == REFUSED else how}"
        fix = "Run swath doctor, free memory, or try swath engine with --precision or --workspace."
        raise SwathError(graph, f"{cause}: {said[-1][:900] if said else 'it said nothing'}", fix)
    for line in dict.fromkeys(said):
        log.info("%s", line)

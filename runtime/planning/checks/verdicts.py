"""What this machine has learnt of its backends, kept so that a restart does not pay again."""

import contextlib
import fcntl
import hashlib
import importlib.util
import json
import logging
import os
import platform
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ....cpp_ext.gpu import device
from ....cpp_ext.gpu.plugins import cache_folder
from ....formats.cubes.growing_image import replace_file
from ....formats.model.folder import Model
from ...backends import Choice
from ...backends.base import Job, usable_cores
from ...backends.tensorrt.plans import PLANS, plan_checksums
from ...processor import processor_facts

log = logging.getLogger(__name__)

_CPU_FACTS = ("model name", "flags", "Features", "CPU part")
# Variables that change which code a library runs.
_SETTINGS = ("PYTHONPATH", "LD_", "OV_", "ONEDNN_", "DNNL_", "CUDA_VISIBLE", "QEMU_CPU", "SWATH_")
_OF_PLANS = "plans"
"""Ends the identity of a verdict that is also kept beside the plans that it is about."""
_unsaved: dict[Path, dict[str, Any]] = {}
"""Where the cache cannot be written, the verdicts last as long as this process."""


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def package_stamp(package: str) -> tuple[str, int, int] | None:
    """Return a stamp that a reinstall changes, without importing what may crash."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(package)
        if spec and spec.origin:
            status = os.stat(spec.origin)
            return spec.origin, status.st_size, status.st_mtime_ns
    return None


def identity(choice: Choice, jobs: Sequence[Job]) -> str:
    """Make a key of all that a verdict holds for but the MODEL: the graph, code and machine.

    A GPU's holds only for the shapes of these `jobs`, and for the very plans that serve them.
    """
    backend = choice.traits
    settings = sorted(each for each in os.environ.items() if each[0].startswith(_SETTINGS))
    code = [package_stamp(package) for package in (__name__, *backend.packages)]
    gpu = device.find_gpu() if backend.on_gpu else None
    processor = [processor_facts().get(key) for key in _CPU_FACTS]
    machine = platform.machine(), platform.release(), processor, usable_cores(), gpu
    shapes = [(job.input_shape, job.output) for job in jobs if backend.on_gpu]
    plans = [plan_checksums(job) for job in jobs if backend.keeps_plans]
    name = f"{choice.backend} {choice.graph.mode} {choice.graph.precision}"
    key = f"{name} {_digest((code, machine, settings, shapes, plans))}"
    return f"{key} {_OF_PLANS}" if plans else key


def _path(model: Model) -> Path:
    return cache_folder() / "verdicts" / f"{_digest(sorted(model.checksums.items()))}.json"


@contextlib.contextmanager
def verdicts_of(model: Model) -> Iterator[dict[str, Any]]:
    """Yield the verdicts, and save them if changed. Other processes wait, and then reuse them."""
    path = _path(model)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
        beside_plans = model.folder / PLANS / "verdicts.json"
        before = _unsaved.get(path) or _read(beside_plans) | _read(path)
        verdicts = dict(before)
        try:
            yield verdicts
        finally:
            if verdicts != before:
                _save(path, verdicts)
                of_plans = {key: each for key, each in verdicts.items() if key.endswith(_OF_PLANS)}
                if of_plans != _read(beside_plans):
                    with contextlib.suppress(OSError):  # the cache has them too
                        _write(beside_plans, of_plans)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def _write(path: Path, verdicts: dict[str, Any]) -> None:
    replace_file(path, json.dumps(verdicts, indent=1).encode())


def _save(path: Path, verdicts: dict[str, Any]) -> None:
    try:
        _write(path, verdicts)
    except OSError as error:
        if path not in _unsaved:
            fix = "Set SWATH_CACHE to a writable folder."
            log.warning(
                "%s: %s, so the next start checks again. %s", path.parent, error.strerror, fix
            )
        _unsaved[path] = dict(verdicts)

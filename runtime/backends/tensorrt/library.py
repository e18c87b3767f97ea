"""TensorRT and PyCUDA as one process shares them: one logger, one context, one plugin library."""

import functools
import importlib
import logging
import shlex
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ....formats.errors import SwathError, first_line
from ..profiling import LayerTimes

log = logging.getLogger(__name__)

MAINLINE, RTX = "tensorrt", "tensorrt_rtx"
FIXES = {
    MAINLINE: "In the Swath checkout, run: pip install '.[tensorrt]'",
    RTX: "In the Swath checkout, run: pip install '.[rtx]'",
}
_OLDEST = (10, 3)
_SYSTEM = Path("/")
_PYTHON = "python{}.{}".format(*sys.version_info)
_NON_BLOCKING = 1  # CU_STREAM_NON_BLOCKING, which PyCUDA does not name


def import_tensorrt(*choices: str) -> Any:
    """Import the first of these packages that works; by default TensorRT, then TensorRT-RTX."""
    causes = []
    for name in choices or (MAINLINE, RTX):
        try:
            module = importlib.import_module(name)
            version = tuple(map(int, module.__version__.split(".")[:2]))
        except (ImportError, OSError, AttributeError) as error:  # the last if it is only stubs
            causes.append((name, f"does not import ({first_line(error)})"))
            continue
        if name == RTX or version >= _OLDEST:
            return module
        causes.append((name, f"is version {module.__version__}, older than 10.3 (JetPack 6.1)"))
    raise SwathError(*causes[0], _fix(causes[0][0]))


def _fix(name: str) -> str:
    """Say how to install a package. On a Jetson, TensorRT is the system's, and pip has none."""
    if name == RTX or not (_SYSTEM / "etc/nv_tegra_release").exists():
        return FIXES[name]
    found = next(_SYSTEM.glob("usr/lib/python3*/dist-packages/tensorrt"), None)
    if found and str(found.parent) not in sys.path:
        # An environment that exists keeps its packages, and gains the system's.
        own = sys.prefix != sys.base_prefix and found.parent.parent.name in ("python3", _PYTHON)
        folder = shlex.quote(sys.prefix) if own else ".venv (and install Swath there)"
        return f"Run: /usr/bin/python3 -m venv --system-site-packages {folder}"
    return "On JetPack 6.1 or later, run: sudo apt install nvidia-jetpack"


def import_cuda() -> Any:
    try:
        return importlib.import_module("pycuda.driver")
    except ImportError as error:
        fix = (
            "Install the JetPack wheels of make wheels, or run: pip install --upgrade pip && "
            "PATH=/usr/local/cuda/bin:$PATH pip install --force-reinstall "
            "--no-deps --no-cache-dir pycuda"
        )
        raise SwathError("pycuda", f"does not import ({first_line(error)})", fix) from error


@functools.cache
def logger(trt: Any) -> Any:
    """Return the one logger, as TensorRT keeps its first for the life of the process."""

    class Logger(trt.ILogger):  # type: ignore[misc]
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.errors: deque[str] = deque(maxlen=4)

        def log(self, severity: Any, msg: str) -> None:
            if severity in (trt.ILogger.Severity.INTERNAL_ERROR, trt.ILogger.Severity.ERROR):
                self.errors.append(msg)
            elif severity == trt.ILogger.Severity.WARNING:
                log.warning("TensorRT: %s", msg)

    return Logger()


def layer_timer(trt: Any, stage: str, recorder: LayerTimes) -> Any:
    """Make an execution context's `profiler`, which must live as long as the context."""

    class Timer(trt.IProfiler):  # type: ignore[misc]
        def report_layer_time(self, layer_name: str, ms: float) -> None:
            recorder.add(stage, layer_name, "TensorRT layer", ms / 1000)

    return Timer()


def last_errors(trt: Any) -> str:
    """Return the errors that TensorRT has logged since the last call."""
    errors = logger(trt).errors
    said = "; ".join(" ".join(errors.popleft().split()) for _ in range(len(errors)))
    return said or "it gave no reason"


def create(trt: Any, kind: Any) -> Any:
    """Create a builder or a runtime. If TensorRT cannot start, its bindings raise a TypeError."""
    try:
        return kind(logger(trt))
    except TypeError as error:
        cause = f"cannot start: {last_errors(trt)}"
        raise SwathError("TensorRT", cause, "Run swath doctor.") from error


@functools.cache
def load_plugins(trt: Any, library: Path) -> None:
    if not trt.get_plugin_registry().load_library(str(library)):
        raise SwathError(library, f"did not load: {last_errors(trt)}", "Run swath plugins again.")


@functools.cache
def _primary_context(cuda: Any) -> Any:
    # The one that TensorRT and the plugins use through the CUDA runtime. It is never detached:
    # PyCUDA leaves a primary context on the thread's stack when it detaches one.
    cuda.init()
    return cuda.Device(0).retain_primary_context()


@contextmanager
def current_context(cuda: Any) -> Iterator[None]:
    """Push the CUDA context on any thread, then pop it, or PyCUDA would abort at exit."""
    context = _primary_context(cuda)
    context.push()
    try:
        yield
    finally:
        context.pop()


def new_stream(cuda: Any) -> Any:
    return cuda.Stream(_NON_BLOCKING)


def new_event(cuda: Any) -> Any:
    """Create an event whose waiters sleep instead of spinning, as a Jetson has few cores."""
    return cuda.Event(cuda.event_flags.DISABLE_TIMING | cuda.event_flags.BLOCKING_SYNC)

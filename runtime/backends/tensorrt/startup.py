"""Tries whether a library really starts, in a child process that it is free to crash.

Importing TensorRT proves little: it loads the driver, its builder's kernels and the ONNX parser
only when first used.
"""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from ....formats.errors import SwathError, first_line
from ...isolation import Child, ChildError
from ..catalogue import TENSORRT, Backend
from ..libraries import import_onnxruntime, import_openvino
from .builder import BuildError, parse
from .library import (
    MAINLINE,
    RTX,
    create,
    current_context,
    import_cuda,
    import_tensorrt,
    last_errors,
)

TIMEOUT = 120  # seconds; a Jetson takes a while to load the builder
# An ONNX model, y = Relu(x) on one float, spelt out because a flight install has no onnx.
_PORT = b"\x12\x0a\x0a\x08\x08\x01\x12\x04\x0a\x02\x08\x01"
SMALLEST_MODEL = (
    b"\x08\x08\x3a\x33\x0a\x0c\x0a\x01x\x12\x01y\x22\x04Relu\x12\x01g"
    + (b"\x5a\x0f\x0a\x01x" + _PORT + b"\x62\x0f\x0a\x01y" + _PORT)
    + b"\x42\x02\x10\x11"
)


class StartupResult(NamedTuple):
    status: str
    """`ok`, `missing` if it does not import, or `broken`."""
    detail: str
    """Its version, or what went wrong."""
    fix: str | None = None


def try_start(name: str, on_gpu: bool = False) -> StartupResult:
    """Start a module or an ONNX Runtime provider in a child process, and say how it went.

    With `on_gpu`, TensorRT must also build an engine and load it.
    """
    try:
        with Child() as child:
            return StartupResult("ok", child.call(_start, name, on_gpu, timeout=TIMEOUT))
    except SwathError as error:
        return StartupResult("missing", error.cause, error.fix)
    except ChildError as error:
        fix = "Install a build of it for this machine, its driver and its CUDA; see docs/gpu.md."
        return StartupResult("broken", f"does not start: it {error}", fix)


def backend_verdict(backend: Backend, started: Mapping[str, StartupResult]) -> StartupResult:
    """Say whether a backend works, given what `try_start` found for each library in `started`."""
    needs = [backend.packages[0]]
    if backend is TENSORRT:  # TensorRT-RTX is used only where TensorRT is missing
        needs = [RTX if started[MAINLINE].status == "missing" else MAINLINE, "pycuda"]
    for library in needs:
        if library in started and (verdict := started[library]).status == "broken":
            return verdict._replace(detail=f"{library} {verdict.detail}")
    if reason := backend.unusable():
        cause, _, fix = reason.partition(". ")
        return StartupResult("missing", cause, fix)
    if provider := backend.options.get("provider"):
        return try_start(provider)
    return StartupResult("ok", started[needs[0]].detail if needs[0] in started else "usable")


def _start_tensorrt(trt: Any, on_gpu: bool) -> str:
    builder = create(trt, trt.Builder)
    if not on_gpu:
        return f"{trt.__version__}; it only builds, as there is no GPU"
    network, _parser = parse(trt, builder, SMALLEST_MODEL)
    plan = builder.build_serialized_network(network, builder.create_builder_config())
    if plan is None:
        raise BuildError(f"it builds no engine: {last_errors(trt)}")
    with ExitStack() as stack:
        with suppress(SwathError):  # PyCUDA has a finding of its own
            stack.enter_context(current_context(import_cuda()))
        runtime = create(trt, trt.Runtime)
        if not runtime.deserialize_cuda_engine(bytes(plan)):
            raise BuildError(f"it loads no engine: {last_errors(trt)}")
    return str(trt.__version__)


def _start_pycuda(cuda: Any, on_gpu: bool) -> str:
    if on_gpu:
        with current_context(cuda):
            cuda.mem_alloc(1).free()
    return f"for CUDA {'.'.join(map(str, cuda.get_version()))}"


def _start_provider(name: str) -> str:
    ort = import_onnxruntime()
    # Someone who wants one provider need not have the other's libraries, so it is only missing.
    fix = "Install the CUDA, cuDNN and TensorRT that this onnxruntime-gpu was built for."
    try:
        session = ort.InferenceSession(SMALLEST_MODEL, providers=[name], enable_fallback=False)
    except Exception as error:  # its errors share no other base
        raise SwathError(name, f"{name} does not start: {first_line(error)}", fix) from error
    if name not in session.get_providers():
        raise SwathError(name, f"{name} does not start", fix)
    return str(ort.__version__)


def _start(name: str, on_gpu: bool) -> str:
    """Start a library and return its version. SwathError means missing; other errors, broken."""
    if name in (MAINLINE, RTX):
        trt = import_tensorrt(name)
        if name == MAINLINE and not on_gpu:
            fix = "Use a CPU backend, or install the driver."
            raise SwathError(name, f"{trt.__version__} cannot start without a GPU", fix)
        try:
            return _start_tensorrt(trt, on_gpu)
        except SwathError as error:
            raise BuildError(error.cause.removeprefix("cannot start: ")) from error
    if name == "pycuda":
        return _start_pycuda(import_cuda(), on_gpu)
    if importer := {"onnxruntime": import_onnxruntime, "openvino": import_openvino}.get(name):
        try:
            return str(importer().__version__)
        except ImportError as error:
            raise SwathError(name, first_line(error), f"Run: pip install {name}") from error
    return _start_provider(name)

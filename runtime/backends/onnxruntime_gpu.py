"""ONNX Runtime's CUDA and TensorRT providers, from the package onnxruntime-gpu."""

import hashlib
import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...cpp_ext.gpu import device as gpu
from ...cpp_ext.gpu.plugins import cache_folder
from ...formats.errors import SwathError, first_line
from . import onnxruntime as cpu
from .base import Job, Runner, blank_inputs
from .libraries import import_onnxruntime
from .specialised import specialised_graph
from .tensorrt.plans import building_alone

log = logging.getLogger(__name__)

FAMILIES = ("tensorrt", "any")
_CUDA, _TENSORRT = "CUDAExecutionProvider", "TensorrtExecutionProvider"
_DRIVER_FIX = "Check the driver, CUDA and cuDNN with swath doctor, or choose another --backend."


def unusable(provider: str) -> str | None:
    if reason := cpu.unusable():
        return reason
    if provider not in import_onnxruntime().get_available_providers():
        fix = "Run: pip uninstall onnxruntime, then pip install onnxruntime-gpu"
        return f"this ONNX Runtime has no {provider}. {fix}"
    # The package lists its providers even where there is no GPU.
    found = gpu.find_gpu()
    return f"{found}. Use a CPU backend." if isinstance(found, str) else None


def load(job: Job, provider: str) -> list[Runner]:
    if provider == _CUDA and job.graph.precision == "int8" and job.graph.takes_lines:
        log.warning("The CUDA provider only simulates INT8; --precision fp16 does less work")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            session = _open_session(job, provider, Path(scratch, "profile"))
            first = cpu.SessionRunner(replace(job, keeps=()), session, "cuda")
            first.run(blank_inputs(job))
            runners: list[Runner] = [
                cpu.SessionRunner(job, session, "cuda") for _ in range(job.streams)
            ]
        except Exception as error:  # its exceptions share no narrower base
            cause = f"did not start: {first_line(error)}"
            raise SwathError(provider, cause, _DRIVER_FIX) from error
        _check_placement(session, provider)
    return runners


def _check_placement(session: Any, provider: str) -> None:
    """Raise SwathError if the profiled run shows that the provider handed its work to another."""
    nodes = [event["args"] for event in cpu.profiled_nodes(session)]
    placed = {(node["op_name"], node["provider"]) for node in nodes}
    others = sorted({who for op, who in placed if "Conv" in op and who != provider})
    if others or provider not in {who for _, who in placed}:
        cause = f"left the convolutions to {' and '.join(others) or 'other providers'}"
        raise SwathError(provider, cause, "Choose another --precision or --backend.")


def _open_session(job: Job, provider: str, profile: Path) -> Any:
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.log_severity_level = 3
    options.enable_profiling = True
    options.profile_file_prefix = str(profile)
    # The int8 pairs must reach the provider as they were placed, and the biases in float.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    start = partial(ort.InferenceSession, specialised_graph(job).to_bytes(), options)
    if provider == _TENSORRT:
        # Its own passes would fold each weight's pair into a float constant, and TensorRT would
        # then run every convolution in float.
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
        settings = _tensorrt_options(job, ort.__version__)
        session = _with_engines(
            partial(start, [(provider, settings), _CUDA], enable_fallback=False),
            Path(settings["trt_engine_cache_path"]),
        )
    else:
        session = start([_CUDA], enable_fallback=False)
    # A session drops a provider that fails to start, and says so only in its log.
    if session.get_providers()[0] != provider:
        raise RuntimeError("the CPU would do the work")
    return session


def _with_engines(start: Callable[[], Any], cache: Path) -> Any:
    """Start a session. As with Swath's own plans, one process builds, and rebuilds if refused."""
    if engines := list(cache.glob("*.engine")):
        try:
            return start()
        except Exception as error:  # its exceptions share no narrower base
            log.warning("The engines in %s are stale: %s", cache, first_line(error))
        for engine in engines:
            engine.unlink(missing_ok=True)
    with building_alone(None):
        return start()


def _tensorrt_options(job: Job, version: str) -> dict[str, Any]:
    # Its cache does not notice new weights, shapes or passes, nor which GPU of one compute
    # capability this is, so each has a folder of its own.
    shape = "x".join(map(str, job.input_shape))
    device = gpu.find_gpu()
    key = f"{version} {job.model.checksums[job.graph.file]} {shape} {job.output} {device}"
    cache = cache_folder() / "onnxruntime" / hashlib.sha256(key.encode()).hexdigest()[:16]
    cache.mkdir(parents=True, exist_ok=True)
    workspace = device.workspace if isinstance(device, gpu.Gpu) else None
    return ({"trt_max_workspace_size": workspace} if workspace else {}) | {
        "trt_int8_enable": job.graph.precision == "int8",
        "trt_fp16_enable": job.graph.precision == "fp16",
        "trt_engine_cache_enable": True,
        "trt_engine_cache_path": str(cache),
    }

"""ONNX Runtime's CUDA and TensorRT providers, from the package onnxruntime-gpu."""

from typing import Any

from numpy.typing import NDArray

from ...formats.errors import SwathError, first_line
from . import onnxruntime as cpu
from .base import Job, Runner
from .libraries import import_onnxruntime

FAMILIES = ("tensorrt", "any")
_DRIVER_FIX = "Check the driver, CUDA and cuDNN with swath doctor, or choose another --backend."


def unusable(provider: str) -> str | None:
    if reason := cpu.unusable():
        return reason
    if provider in import_onnxruntime().get_available_providers():
        return None
    fix = "Run: pip uninstall onnxruntime, then pip install onnxruntime-gpu"
    return f"this ONNX Runtime has no {provider}. {fix}"


def load(job: Job, provider: str) -> Runner:
    providers = list(dict.fromkeys([provider, "CUDAExecutionProvider"]))
    try:
        session = cpu.open_session(job, providers, job.workers)
    except Exception as error:  # its exceptions share no narrower base
        raise SwathError(provider, f"did not start: {first_line(error)}", _DRIVER_FIX) from error
    # The package lists its providers even with no GPU, and a session drops one that fails to start.
    if session.get_providers()[0] != provider:
        raise SwathError(provider, "did not start, so the CPU would do the work", _DRIVER_FIX)
    return (
        cpu.Strips(job, session, "cuda") if job.graph.mode == "continuous" else _Batch(job, session)
    )


class _Batch:
    def __init__(self, job: Job, session: Any) -> None:
        self._session, self._name = session, job.output

    def run(self, lines: NDArray[Any], valid: int) -> NDArray[Any]:
        result: NDArray[Any] = self._session.run([self._name], {"lines": lines})[0]
        return result

    def reset(self) -> None:
        """Tiles have no state."""

    def close(self) -> None:
        self._session = None

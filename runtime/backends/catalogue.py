"""The backends, and all that the rest of Swath needs to know of how they differ."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ...formats.model.folder import MODES
from .base import Job, Runner


@dataclass(frozen=True)
class Backend:
    name: str
    module: str
    """In this package. It is imported when first needed, and its library later still."""
    packages: tuple[str, ...]
    """Those that it runs on."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Keyword arguments for its module's functions."""
    on_gpu: bool = False
    """A GPU library makes another program for each shape, which can take minutes."""
    keeps_plans: bool = False
    """Whether those programs are the plan files that `swath engine` builds."""
    streams_in_place: bool = False
    """Whether it keeps each layer's rows in a ring. It then takes strips of any width, copies no
    state between them, and skips the layers that have no rows to work on."""
    detector_modes: tuple[str, ...] = MODES
    defines_graphs: bool = False
    """Whether its results are what a graph means, so that a fault on it is the graph's."""
    is_own: bool = False
    """Whether it is part of Swath, and so always there."""

    def _module(self) -> Any:
        return importlib.import_module(f".{self.module}", __package__)

    @property
    def families(self) -> tuple[str, ...]:
        """The graph families that it runs, best first."""
        return tuple(self._module().FAMILIES)

    def unusable(self) -> str | None:
        """Return why it cannot be used on this machine, with the fix, or None if it can."""
        reason: str | None = self._module().unusable(**self.options)
        return reason

    def load(self, job: Job) -> list[Runner]:
        runners: list[Runner] = self._module().load(job, **self.options)
        return runners

    def is_known_slower(self) -> bool:
        """Tell whether a library is known to be faster on this CPU."""
        return self.is_own and not self._module().is_fastest()


NATIVE = Backend("native", "native", ("swath.cpp_ext._engine",), streams_in_place=True, is_own=True)
OPENVINO = Backend("openvino", "openvino", ("openvino",))
ONNXRUNTIME = Backend("onnxruntime", "onnxruntime", ("onnxruntime",), defines_graphs=True)
_CUDA_PROVIDER = Backend(
    name="onnxruntime-cuda",
    module="onnxruntime_gpu",
    packages=("onnxruntime",),
    options={"provider": "CUDAExecutionProvider"},
    on_gpu=True,
    detector_modes=("tiles",),
)
_TENSORRT_PROVIDER = replace(
    _CUDA_PROVIDER,
    name="onnxruntime-tensorrt",
    packages=("onnxruntime", "tensorrt"),
    options={"provider": "TensorrtExecutionProvider"},
)
TENSORRT = Backend(
    name="tensorrt",
    module="tensorrt.backend",
    packages=("tensorrt", "tensorrt_rtx", "pycuda"),
    on_gpu=True,
    keeps_plans=True,
)
OFFERED = (NATIVE, OPENVINO, ONNXRUNTIME, _CUDA_PROVIDER, _TENSORRT_PROVIDER, TENSORRT)
"""Those that `--backend` can name."""
ON_CPU = (NATIVE, OPENVINO, ONNXRUNTIME)
AUTOMATIC = (TENSORRT, *ON_CPU)
"""Those that `auto` chooses among, likeliest to be fastest first."""

PORTABLE = replace(NATIVE, name="the portable kernels", options={"plain": True})
"""The native engine's plain C++, against which its tuned kernels are checked."""
AS_WRITTEN = Backend("ONNX Runtime, as written", "tensorrt.reference", ("onnxruntime",))
"""Runs any graph on the CPU with no rewriting, which is what a GPU's results should be."""
AS_WRITTEN_ON_OPENVINO = replace(
    OPENVINO, name="OpenVINO, as written", options={"as_written": True}
)
"""The same for a flight install, which has no ONNX Runtime. It does not round to FP16."""

BY_NAME = {each.name: each for each in (*OFFERED, PORTABLE, AS_WRITTEN, AS_WRITTEN_ON_OPENVINO)}


def kernels_of(name: str) -> str | None:
    """Return the instruction set that a backend uses on this CPU, if Swath chooses it."""
    return NATIVE._module().kernels() if name == NATIVE.name else None

"""A GPU provider that is not really doing the work is refused."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from swath.cpp_ext.gpu import device as gpu
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime.backends import onnxruntime_gpu, unusable
from swath.runtime.backends.libraries import import_onnxruntime
from swath.runtime.planning.plan import open_segmenter

CUDA, TENSORRT, CPU = (f"{name}ExecutionProvider" for name in ("CUDA", "Tensorrt", "CPU"))
ort = import_onnxruntime()
pytestmark = [
    pytest.mark.skipif(CUDA in ort.get_available_providers(), reason="needs the CPU-only package"),
    pytest.mark.filterwarnings("ignore:Specified provider"),
]


@pytest.fixture
def listed(monkeypatch, tmp_path):
    """The providers are listed and there is a GPU, but sessions run on the CPU."""
    monkeypatch.setenv("SWATH_CACHE", str(tmp_path))
    monkeypatch.setattr(ort, "get_available_providers", lambda: [TENSORRT, CUDA, CPU])
    monkeypatch.setattr(gpu, "find_gpu", lambda: gpu.Gpu("Orin", 87))


def test_listed_providers_without_a_gpu_are_unusable(listed, monkeypatch):
    monkeypatch.setattr(gpu, "find_gpu", lambda: "there is no NVIDIA GPU")
    assert "no NVIDIA GPU" in unusable("onnxruntime-cuda")


@pytest.mark.parametrize("backend", ["onnxruntime-cuda", "onnxruntime-tensorrt"])
def test_a_silent_fall_back_is_refused(listed, tiny_model, backend):
    with pytest.raises(SwathError, match="the CPU would do the work"):
        open_segmenter(open_model(tiny_model), 32, backend=backend, mode="tiles")


def test_a_provider_that_starts_but_takes_no_work_is_refused(listed, tiny_model, monkeypatch):
    monkeypatch.setattr(ort.InferenceSession, "get_providers", lambda self: [CUDA, CPU])
    with pytest.raises(SwathError, match=f"left the convolutions to {CPU}"):
        open_segmenter(open_model(tiny_model), 32, backend="onnxruntime-cuda", mode="tiles")


def test_a_refused_engine_is_rebuilt_within_the_workspace(listed, tiny_model, monkeypatch):
    monkeypatch.setattr(gpu, "find_gpu", lambda: gpu.Gpu("Orin", 87, 8, 8 << 30, True))
    steps = []

    def session(path, options, providers, **_):
        engine = Path(providers[0][1]["trt_engine_cache_path"], "kernel.engine")
        steps.append("load" if engine.exists() else providers[0][1]["trt_max_workspace_size"])
        engine.touch()
        raise RuntimeError("could not deserialize")

    monkeypatch.setattr(ort, "InferenceSession", session)
    for _ in range(2):
        with pytest.raises(SwathError, match="could not deserialize"):
            open_segmenter(open_model(tiny_model), 32, backend="onnxruntime-tensorrt", mode="tiles")
    assert steps == [2 << 30, "load", 2 << 30]


def test_a_provider_that_runs_the_convolutions_is_accepted(tmp_path):
    placed = [("TRTKernel_graph_0", TENSORRT), ("Cast", CPU)]
    events = [{"cat": "Node", "args": {"op_name": op, "provider": who}} for op, who in placed]
    (tmp_path / "profile").write_text(json.dumps(events))
    session = SimpleNamespace(end_profiling=lambda: tmp_path / "profile")
    onnxruntime_gpu._check_placement(session, TENSORRT)
    with pytest.raises(SwathError, match="left the convolutions"):
        onnxruntime_gpu._check_placement(session, CUDA)

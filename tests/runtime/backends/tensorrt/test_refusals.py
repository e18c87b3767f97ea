"""What the engine's runner and the GPU's ingest refuse, and how a GPU's fault is told."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fake_gpu import fake_gpu

from swath.formats.errors import SwathError
from swath.runtime.backends.base import Job
from swath.runtime.backends.tensorrt import ingest, runner
from swath.runtime.backends.tensorrt.memory import DeviceMemory, TensorType
from swath.runtime.inference import gpu_ingest
from swath.runtime.inference.segmenter import GraphSegmenter

U8, F32, FLAG = map(np.dtype, ("u1", "f4", "?"))
PLAN = SimpleNamespace(raw_bands=3, bands=3, samples=50, dtype=U8)
PLAN.encoding = SimpleNamespace(dtype=F32)


@pytest.fixture
def cuda(monkeypatch, tmp_path):
    with fake_gpu(monkeypatch, tmp_path) as cuda:
        yield cuda


def failing(error):
    def fail(*_):
        raise error

    return fail


@pytest.fixture
def open_runner(cuda, monkeypatch, tmp_path):
    """Returns a function that opens an engine which takes `lines`, and does nothing with them."""
    engine = SimpleNamespace(
        num_io_tensors=1,
        create_execution_context=lambda: engine,
        get_tensor_name=lambda _: "lines",
        get_tensor_mode=lambda _: "input",
        get_tensor_shape=lambda _: (1, 4, 8, 3),
        get_tensor_dtype=lambda _: F32,
        get_tensor_format=lambda _: SimpleNamespace(name="LINEAR"),
        set_tensor_address=lambda *_: True,
        execute_async_v3=lambda _: True,
        deserialize_cuda_engine=lambda _: engine,
    )
    trt = SimpleNamespace(Runtime=engine, nptype=np.dtype)
    trt.TensorIOMode = SimpleNamespace(INPUT="input")
    monkeypatch.setattr(runner, "create", lambda _, kind: kind)
    monkeypatch.setattr(runner, "last_errors", lambda _: "it is hot")
    (tmp_path / "a.plan").touch()

    def open_runner(samples=8, keeps=(), **changes):
        vars(engine).update(changes)
        model, graph = SimpleNamespace(bands=3), SimpleNamespace(takes_lines=True)
        job = Job(model, graph, 1, 4, samples, keeps=keeps)
        return runner.EngineRunner(job, trt, tmp_path / "a.plan", 1)

    return open_runner


def test_an_engine_of_another_shape_or_one_that_does_not_run_is_refused(open_runner):
    with pytest.raises(runner.RefusedPlanError, match="was built for another shape"):
        open_runner(samples=9)
    with pytest.raises(SwathError, match="could not run it: it is hot"):
        open_runner(execute_async_v3=lambda _: False)


def test_a_runner_takes_only_its_own_kind_of_array_and_none_once_closed(open_runner):
    other = SimpleNamespace(type=TensorType((1, 4, 8, 3), U8), block=0)
    with closing(open_runner(keeps=("lines",))) as engine:
        with pytest.raises(ValueError, match="lines has the wrong shape, type or layout"):
            engine.run({"lines": other})
        engine.reset()
    with pytest.raises(ValueError, match="the engine is closed"):
        engine.reset()


def test_a_fault_while_rows_are_joined_is_told_as_the_gpus(cuda, monkeypatch):
    monkeypatch.setattr(cuda, "Stream", failing(cuda.Error("launch failed")))
    with pytest.raises(SwathError, match="the GPU: failed: launch failed"):
        DeviceMemory(cuda).joined_rows([], 4)


@pytest.fixture
def launches(cuda, monkeypatch):
    launches = []
    monkeypatch.setattr(ingest, "device_tables", lambda _: [np.zeros(0), np.arange(5)])
    monkeypatch.setattr(ingest, "Launcher", lambda *_: lambda *each: launches.append(each))
    return launches


def test_the_kernel_is_given_only_whole_arrays_in_mapped_memory(launches):
    with closing(ingest.GpuIngest(PLAN, Path())) as kernel:
        raw, encoded = kernel.zeros((4, 3, 50), U8), kernel.zeros((2, 50, 3), F32)
        valid = kernel.zeros((2, 50), FLAG)
        kernel(raw[:2], encoded, valid)
        kernel(raw[2:], encoded, valid)
        assert launches[1][1] - launches[0][1] == 300
        for bad in raw[:2].copy(), raw[::2], raw[:2].view("i1"), raw[:3]:
            with pytest.raises(ValueError, match="in memory that the GPU can address"):
                kernel(bad, encoded, valid)
        assert not kernel.holds(np.lib.stride_tricks.as_strided(raw[2:], raw.shape))


def test_an_ingest_that_cannot_start_says_so_and_frees_its_tables(cuda, launches, monkeypatch):
    monkeypatch.setattr(ingest, "Launcher", failing(cuda.Error("no kernel")))
    with pytest.raises(SwathError, match="CUDA ingest: failed: no kernel"):
        ingest.GpuIngest(PLAN, Path())


class Copier:
    """An ingest that copies its input, off by `error`. It finds data wherever `finds_data`."""

    plan, zeros, closed = PLAN, staticmethod(np.zeros), False

    def __init__(self, error=0, finds_data=True):
        self.error, self.finds_data = error, finds_data

    def __call__(self, raw, encoded, valid):
        self.seen = raw.copy()
        encoded[:], valid[:] = raw.swapaxes(1, 2) + np.float32(self.error), self.finds_data

    def close(self):
        self.closed = True


@pytest.fixture
def segmenter(monkeypatch):
    segmenter = GraphSegmenter.__new__(GraphSegmenter)
    segmenter.runner = runner.EngineRunner.__new__(runner.EngineRunner)
    segmenter._input = np.zeros(1)
    monkeypatch.setenv("SWATH_INGEST", "cuda")
    monkeypatch.setattr(gpu_ingest, "find_kernels", lambda: Path("kernels.so"))
    return segmenter


@pytest.mark.parametrize("wrong", [Copier(0.05), Copier(finds_data=False)])
def test_the_gpus_ingest_must_agree_with_the_cpus_on_all_sizes(segmenter, monkeypatch, wrong):
    near = Copier(0.005)
    monkeypatch.setattr(gpu_ingest, "GpuIngest", lambda *_: near)
    assert gpu_ingest.prefer_gpu(Copier(), segmenter) is near and not near.closed
    assert near.seen.min() == 0 and near.seen.max() > 200
    monkeypatch.setattr(gpu_ingest, "GpuIngest", lambda *_: wrong)
    with pytest.raises(SwathError, match="does not give the CPU's result"):
        gpu_ingest.prefer_gpu(Copier(), segmenter)
    assert wrong.closed


def test_the_gpus_ingest_is_refused_where_it_cannot_serve(segmenter, monkeypatch):
    monkeypatch.setattr(gpu_ingest, "find_kernels", lambda: None)
    with pytest.raises(SwathError, match="is not compiled"):
        gpu_ingest.prefer_gpu(Copier(), segmenter)
    with pytest.raises(SwathError, match="does not read complex64"):
        gpu_ingest.prefer_gpu(
            SimpleNamespace(plan=SimpleNamespace(dtype=np.dtype("c8"))), segmenter
        )
    segmenter.runner = object()
    with pytest.raises(SwathError, match="only a segmentation model on backend tensorrt"):
        gpu_ingest.prefer_gpu(Copier(), segmenter)
    monkeypatch.setenv("SWATH_INGEST", "gpu")
    with pytest.raises(SwathError, match="is 'gpu'"):
        gpu_ingest.prefer_gpu(Copier(), segmenter)

"""`run` with the CUDA ingest kernel: the shipped source on the CPU shim, behind the stand-ins."""

import shutil
import threading

import numpy as np
import pytest
import tiny
from fake_gpu import fake_gpu, own_copy
from flight import stored_rows, wait_until
from gpu_tools import shim_library

from swath.cpp_ext.gpu import toolchain
from swath.cpp_ext.gpu.ingest import Launcher
from swath.export.engine import build_engine
from swath.formats.errors import SwathError
from swath.formats.sensor.profile import SensorProfile
from swath.runtime import Stream
from swath.runtime.inference.continuous import Strips

WIDTH = 48
RAW = np.ascontiguousarray(tiny.scene(41, WIDTH, seed=1).swapaxes(1, 2))
RAW[3, :, 5:9] = RAW[20:23] = 0
RAW[7, 2, 11:14] = 65535


@pytest.fixture(scope="module")
def built(tiny_plain_model, tmp_path_factory):
    folder = own_copy(tiny_plain_model, tmp_path_factory.mktemp("built"))
    with pytest.MonkeyPatch.context() as patch, fake_gpu(patch, folder.parent / "cache"):
        for mode in ("tiles", "continuous"):
            build_engine(folder, width=WIDTH, mode=mode, strip=16, backend="tensorrt")
    return folder


@pytest.fixture
def cuda(monkeypatch, tmp_path):
    """The kernel runs as late as its stream allows, like all else in the stand-in."""
    shutil.copy(shim_library(), tmp_path / toolchain.library_name())
    launch = Launcher.__call__
    with fake_gpu(monkeypatch, tmp_path) as module:

        def queue(*given):
            module._streams[given[-1]]._add("ingest", lambda: launch(*given))

        monkeypatch.setattr(Launcher, "__call__", queue)
        monkeypatch.setenv("SWATH_INGEST", "cuda")
        yield module


def _stream(model, output, raw=RAW, **options):
    options = {"live": False, "mode": "continuous", "backend": "tensorrt", "strip": 16} | options
    camera = {"samples": WIDTH, "bands": raw.shape[1], "dtype": raw.dtype, "ignore_value": 0}
    return Stream(model, output=output, **camera, **options)


def _fly(model, output, raw=RAW, **options):
    with _stream(model, output, raw, **options) as stream:
        stream.push(raw[:30])
        stream.push(raw[33:], number=33)
    return stream.report()


@pytest.mark.parametrize(("mode", "binned"), [("tiles", 1), ("continuous", 1), ("continuous", 2)])
def test_a_run_stores_what_it_does_with_the_cpus_ingest(
    cuda, built, tmp_path, monkeypatch, mode, binned
):
    raw, profile = RAW.repeat(binned, axis=1), None
    if binned > 1:
        gain = np.ones(raw.shape[1:], "f4")
        gain[4, 17] = 0
        weights = np.eye(tiny.BANDS, dtype="f4").repeat(2, axis=1) / 2
        profile = SensorProfile(gain * 3, gain, weights, np.zeros(tiny.BANDS, "f4"))
    ours = _fly(built, tmp_path / "cuda", raw, mode=mode, profile=profile)
    monkeypatch.setenv("SWATH_INGEST", "cpu")
    theirs = _fly(built, tmp_path / "cpu", raw, mode=mode, profile=profile)
    assert ours.ingest == "cuda" != theirs.ingest
    for count in ("pixels_no_data", "pixels_saturated", "pixels_drifted", "lines_dropped"):
        assert getattr(ours, count) == getattr(theirs, count)
    assert (ours.pixels_no_data, ours.pixels_saturated) == (4 + 3 * WIDTH, 3)
    assert len(np.unique(stored_rows(tmp_path / "cuda"))) == tiny.CLASSES + 1
    for name in ("classes.img", "preview.img"):
        assert (tmp_path / "cuda" / name).read_bytes() == (tmp_path / "cpu" / name).read_bytes()


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
def test_the_engine_takes_its_input_with_no_staging_copy(cuda, built, tmp_path, monkeypatch, mode):
    upload, staged = cuda.memcpy_htod_async, []
    with _stream(built, tmp_path / "run", mode=mode) as stream:

        def watched(dest, src, stream):
            if src.dtype == np.int8:
                staged.append(id(src.base) in cuda._pinned)
            upload(dest, src, stream)

        monkeypatch.setattr(cuda, "memcpy_htod_async", watched)
        stream.push(RAW)
    assert staged and not any(staged)


def test_overload_skips_whole_strips_and_keeps_the_newest(cuda, built, tmp_path, monkeypatch):
    push, go = Strips.push, threading.Event()
    _stream(built, tmp_path / "checked", live=True).close()  # the backend's check pushes too
    monkeypatch.setattr(Strips, "push", lambda *given: go.wait() and push(*given))
    monkeypatch.setattr("swath.runtime.pipeline.strips.MAX_STRIPS", 3)
    raw = np.tile(RAW[:16], (6, 1, 1))
    with _stream(built, tmp_path / "run", live=True) as stream:
        stream.push(raw)
        wait_until(lambda: stream.report().pixels_no_data == 6 * 4)
        go.set()
    report, kept = stream.report(), stored_rows(tmp_path / "run").any(axis=1).reshape(6, 16)
    assert report.ingest == "cuda" and report.lines_dropped == (~kept).sum() > 0
    assert kept[-1].all() and (kept.all(axis=1) == kept.any(axis=1)).all()


def _uncompiled(patch, cache):
    (cache / toolchain.library_name()).unlink()


def _idle(patch, cache):
    patch.setattr(Launcher, "__call__", lambda *_: None)


def test_ingest_is_on_the_cpu_unless_the_kernel_is_asked_for(cuda, built, tmp_path, monkeypatch):
    monkeypatch.delenv("SWATH_INGEST")
    assert _fly(built, tmp_path / "run").ingest != "cuda"


@pytest.mark.parametrize(
    ("change", "said"), [(_uncompiled, "swath plugins"), (_idle, "CPU's result")]
)
def test_a_kernel_that_is_asked_for_must_work(cuda, built, tmp_path, monkeypatch, change, said):
    change(monkeypatch, tmp_path)
    with pytest.raises(SwathError, match=said):
        _fly(built, tmp_path / "forced")
    assert not (tmp_path / "forced").exists()


def test_values_that_the_kernel_cannot_read_are_refused(cuda, built, tmp_path):
    with pytest.raises(SwathError, match="does not read int32"):
        _fly(built, tmp_path / "run", RAW.astype(np.int32))

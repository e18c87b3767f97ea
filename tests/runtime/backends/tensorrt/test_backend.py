"""The TensorRT backend's buffers, ordering, state and plans, on strict stand-ins."""

import hashlib
import json
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import tiny
from choosing import choose
from fake_gpu import ORIN, fake_gpu, own_copy, tensorrt_graph
from gpu_tools import need, need_rtx, needs_gpu, shim_library

from swath.cpp_ext.gpu import device as gpu
from swath.cpp_ext.gpu import toolchain
from swath.export.engine import build_engine
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime.backends import unusable
from swath.runtime.backends.graph_file import FilePort, GraphFile
from swath.runtime.backends.profiling import recording_layers
from swath.runtime.backends.tensorrt import library
from swath.runtime.backends.tensorrt import plans as tensorrt_plans
from swath.runtime.backends.tensorrt.builder import parse
from swath.runtime.planning.checks.reference import reference_classes
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image

pytestmark = pytest.mark.slow

WIDTH = 140  # nine tiles: two pieces of five, the second not full
SCENE = tiny.scene(37, WIDTH, seed=1)


@pytest.fixture
def cuda(monkeypatch, tmp_path):
    with fake_gpu(monkeypatch, tmp_path / "cache") as module:
        yield module


@pytest.fixture(scope="module")
def built(tiny_model, tmp_path_factory):
    """A MODEL with an INT8 plan for each mode."""
    folder = own_copy(tiny_model, tmp_path_factory.mktemp("built"))
    with pytest.MonkeyPatch.context() as patch, fake_gpu(patch, folder.parent / "cache"):
        for mode in ("tiles", "continuous"):
            build_engine(folder, width=WIDTH, mode=mode, backend="tensorrt")
    return folder


@pytest.fixture
def model(built, tmp_path):
    return open_model(own_copy(built, tmp_path))


def _open(model, mode="tiles", **options):
    return closing(open_segmenter(model, WIDTH, mode=mode, backend="tensorrt", **options))


def _expected(model, mode="tiles", precision=None):
    return reference_classes(model, tensorrt_graph(model, mode, precision), SCENE[None])[0]


def _plan(model):
    return next(model.folder.glob("engines/tiles.*.plan"))


@pytest.mark.parametrize(
    ("mode", "precision"), [("tiles", "int8"), ("continuous", "int8"), ("continuous", "fp16")]
)
def test_it_gives_the_graphs_result_flight_after_flight(cuda, model, mode, precision):
    expected = _expected(model, mode, precision)
    assert len(np.unique(expected)) == tiny.CLASSES
    with _open(model, mode, precision=precision) as segmenter:
        for _ in range(2):
            assert np.array_equal(segment_image(segmenter, SCENE), expected)


def test_blended_tiles_get_logits(cuda, model):
    options = {"overlap": 4, "precision": "fp32"}
    with _open(model, **options) as ours:
        result = segment_image(ours, SCENE)
    with closing(open_segmenter(model, WIDTH, backend="onnxruntime", **options)) as theirs:
        assert np.mean(result == segment_image(theirs, SCENE)) > 0.999


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
def test_run_uses_the_plan_that_engine_built(cuda, model, mode, monkeypatch):
    monkeypatch.setattr(tensorrt_plans, "build_plan", lambda *_: pytest.fail("it built again"))
    assert choose(model, "auto", mode, None).backend == "tensorrt"
    with _open(model, mode) as segmenter:
        assert segmenter.precision == "int8"


def _traffic(cuda, model, mode):
    with _open(model, mode) as segmenter:
        cuda._queued.clear()
        segmenter.push(segmenter.encoding.apply(SCENE[:16]))
        return list(cuda._queued)


def test_the_second_piece_is_uploaded_while_the_first_runs(cuda, model):
    steps, streams, sizes = zip(*_traffic(cuda, model, "tiles"), strict=True)
    assert steps == ("upload", "wait", "execute", "download") * 2 + ("host waits",)
    assert streams[4] != streams[2]
    assert (sizes[0], sizes[3]) == (5 * 16 * 16 * tiny.BANDS, 5 * 16 * 16)


def test_state_stays_on_the_device(cuda, model):
    width = -(-WIDTH // model.continuous.multiple) * model.continuous.multiple
    copies = [(step, size) for step, _, size in _traffic(cuda, model, "continuous") if size]
    valid, lines, classes = 32 * 4, 32 * width * tiny.BANDS, 32 * width
    assert copies == [("upload", lines), ("upload", valid), ("download", classes)]


def test_confidence_costs_two_bytes_a_pixel(cuda, model):
    with _open(model, confidence=True) as segmenter:
        cuda._queued.clear()
        packed = segmenter.push(segmenter.encoding.apply(SCENE[:16]))
        assert [size for step, _, size in cuda._queued if step == "download"] == [2 * 5 * 256] * 2
    assert np.array_equal(packed & 255, _expected(model)[:16]) and np.ptp(packed >> 8) > 9


def test_the_layers_are_timed_on_request(cuda, model):
    with recording_layers() as layers, _open(model) as segmenter:
        segmenter.push(segmenter.encoding.apply(SCENE[:16]))
    assert layers == [("the whole graph", "TensorRT layer", 2 * 0.002)]


def test_the_double_builds_only_what_tensorrt_rtx_does(cuda, model):
    """Here a uint8 tensor that is not an output."""
    need_rtx()
    import tensorrt

    graph = GraphFile((model.folder / "tiles.fp32.onnx").read_bytes())
    graph.inputs = [graph.inputs[0]._replace(shape=(1, 16, 16, tiny.BANDS))]
    graph.outputs = [FilePort(graph.add("Add", "classes", "classes"), "uint8", (1, 16, 16))]
    builder = tensorrt.Builder(library.logger(tensorrt))
    network, _ = parse(tensorrt, builder, graph.to_bytes())
    assert builder.build_serialized_network(network, builder.create_builder_config()) is None
    assert "TensorRT-RTX says" in library.last_errors(tensorrt)


def test_the_doubles_catch_a_missing_wait(cuda, model, monkeypatch):
    monkeypatch.setattr(cuda.Stream, "wait_for_event", lambda self, event: None)
    with _open(model) as segmenter:
        assert np.mean(segment_image(segmenter, SCENE) == _expected(model)) < 0.9


def test_it_can_be_opened_run_and_closed_on_different_threads(cuda, model):
    def elsewhere(function, *arguments):
        with ThreadPoolExecutor(1) as pool:
            result, depth = pool.submit(lambda: (function(*arguments), cuda._depth())).result()
        assert depth == 0
        return result

    segmenter = elsewhere(_open, model, "continuous").thing
    result = elsewhere(segment_image, segmenter, SCENE)
    elsewhere(segmenter.close)
    segmenter.close()
    assert np.array_equal(result, _expected(model, "continuous"))


def test_an_engine_left_open_is_released_at_exit(cuda, model):
    script = f"""
import atexit
from pycuda import driver
atexit.register(lambda: print(driver._memory, driver._pinned, driver._misuse, driver._depth()))
from swath.cpp_ext.gpu import device as gpu
from swath.formats.model.folder import open_model
from swath.runtime.planning.plan import open_segmenter
gpu.find_gpu = lambda: gpu.Gpu("Orin", 87, 8)
kept = open_segmenter(open_model({str(model.folder)!r}), {WIDTH}, mode="tiles", backend="tensorrt")
print(len(driver._memory))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("4\n{} {} [] 0\n", "")


def test_running_out_of_memory_is_one_error_and_leaks_nothing(cuda, model, monkeypatch):
    allocate = cuda.mem_alloc

    def scarce(size):
        if len(cuda._memory) == 5:
            raise cuda.MemoryError("cuMemAlloc failed: out of memory")
        return allocate(size)

    monkeypatch.setattr(cuda, "mem_alloc", scarce)
    with pytest.raises(SwathError, match="out of memory"):
        _open(model, "continuous")


def _edit_record(plan, **changes):
    path = plan.with_suffix(".plan.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda plan: _edit_record(plan, version="10.3.0"), "TensorRT version 10.3.0, not 10.13.0"),
        (
            lambda plan: _edit_record(plan, gpu="Thor (sm_110)"),
            "GPU Thor (sm_110), not Orin (sm_87, 8 SMs)",
        ),
        (lambda plan: _edit_record(plan, graph_sha256="0"), "built for graph 0, not"),
        (lambda plan: plan.write_bytes(plan.read_bytes()[:-9]), "its checksum"),
        (lambda plan: plan.with_suffix(".plan.json").write_text("[1"), "missing or damaged"),
    ],
)
def test_a_stale_plan_is_never_loaded(cuda, model, change, reason, caplog, monkeypatch):
    def refuse(*_):
        raise SwathError("graph", "cannot be built", "")

    monkeypatch.setattr(tensorrt_plans, "build_plan", refuse)
    change(_plan(model))
    with pytest.raises(SwathError, match="cannot be built"):
        _open(model)
    assert reason in caplog.text


@pytest.fixture
def builds(monkeypatch, tmp_path):
    """The workspace limit of each build so far."""
    journal = tmp_path / "journal"
    journal.touch()
    monkeypatch.setenv("DOUBLE_JOURNAL", str(journal))
    return lambda: journal.read_text().split()


def test_an_orin_nano_does_not_take_an_orin_nxs_plan(cuda, model, monkeypatch):
    monkeypatch.setattr(gpu, "find_gpu", lambda: ORIN._replace(multiprocessors=4))
    with _open(model) as segmenter:
        assert np.array_equal(segment_image(segmenter, SCENE), _expected(model))
    assert tensorrt_plans.read_record(_plan(model))["gpu"] == "Orin (sm_87, 4 SMs)"


def _spoil(plan):
    """Its record stays right, but TensorRT will not load it."""
    plan.write_bytes(pickle.dumps(("another build", *pickle.loads(plan.read_bytes())[1:])))
    _edit_record(plan, plan_sha256=hashlib.sha256(plan.read_bytes()).hexdigest())


@pytest.mark.parametrize("fault", [_spoil, lambda plan: plan.unlink()])
def test_a_refused_or_missing_plan_is_built_once_for_all_workers(cuda, model, builds, fault):
    fault(_plan(model))
    with ThreadPoolExecutor(3) as pool:
        for opened in list(pool.map(_open, [model] * 3)):
            with opened as segmenter:
                assert np.array_equal(segment_image(segmenter, SCENE), _expected(model))
        assert len(builds()) == 1
    cuda._misuse.clear()  # one thread freed its memory while another's work was queued


def test_a_plan_that_is_refused_when_new_is_one_error(cuda, model, builds, monkeypatch):
    monkeypatch.setattr("tensorrt.Runtime.deserialize_cuda_engine", lambda *_: None)
    with pytest.raises(SwathError, match="could not load it"):
        _open(model)
    assert len(builds()) == 1


def test_force_rebuilds_and_shared_memory_limits_the_workspace(
    cuda, model, builds, cli, monkeypatch
):
    words = "engine", model.folder, "--width", WIDTH, "--mode", "tiles", "--backend", "tensorrt"
    assert "up to date" in cli(*words)[1] and not builds()
    assert "wrote" in cli(*words, "--force")[1]
    cli(*words, "--force", "--workspace", 300)
    monkeypatch.setattr(gpu, "find_gpu", lambda: ORIN._replace(shared_memory=False))
    cli(*words, "--force")
    assert builds() == [str(2 << 30), str(300 << 20), "None"]


def test_a_newer_record_is_refused(cuda, model):
    _edit_record(_plan(model), format_version=3)
    with pytest.raises(SwathError, match="format version 3"):
        _open(model)


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
def test_a_plan_that_a_release_stored_flies_as_it_is(cuda, model, mode, monkeypatch):
    """Those leave the graph's sizes open, and fix them with an optimisation profile."""
    plan = next(model.folder.glob(f"engines/{mode}.*.plan"))
    version, graph, inputs, outputs, _ = pickle.loads(plan.read_bytes())
    profile = {tensor.name: tensor.shape for tensor in inputs}
    for tensor in inputs:
        tensor.shape = (*tensor.shape[:2], -1, tensor.shape[3])
    plan.write_bytes(pickle.dumps((version, graph, inputs, outputs, profile)))
    record = tensorrt_plans.read_record(plan)
    assert (record["format_version"], record.pop("vectorised")) == (1, None)
    record["plan_sha256"] = hashlib.sha256(plan.read_bytes()).hexdigest()
    plan.with_suffix(".plan.json").write_text(json.dumps(record))
    monkeypatch.setattr(tensorrt_plans, "build_plan", lambda *_: pytest.fail("it built again"))
    with _open(model, mode) as segmenter:
        assert np.array_equal(segment_image(segmenter, SCENE), _expected(model, mode))


def test_a_read_only_model_keeps_its_plans_in_the_cache(cuda, model, monkeypatch, tmp_path):
    shutil.rmtree(model.folder / "engines")
    monkeypatch.setattr(tensorrt_plans.os, "access", lambda *_: False)
    plan = build_engine(model.folder, width=WIDTH, mode="tiles", backend="tensorrt").plan
    assert plan.is_relative_to(tmp_path / "cache")
    monkeypatch.setattr(tensorrt_plans, "build_plan", lambda *_: pytest.fail("it built again"))
    with _open(model):
        assert not (model.folder / "engines").exists()


def test_plugins_that_are_not_compiled_are_refused(cuda, model, monkeypatch):
    monkeypatch.setattr(tensorrt_plans, "find_plugins", lambda: None)
    with pytest.raises(SwathError, match="the plugins are not compiled"):
        build_engine(model.folder, width=WIDTH, mode="tiles", backend="tensorrt", plugins=True)


def test_a_plugin_plan_is_used_until_the_plugins_are_gone(cuda, model, tmp_path, caplog):
    (tmp_path / "cache").mkdir(exist_ok=True)
    compiled = tmp_path / "cache" / toolchain.library_name()
    shutil.copy(shim_library(), compiled)
    build_engine(model.folder, width=WIDTH, mode="tiles", backend="tensorrt", plugins=True)
    for graph in ("tiles.int8.plugins.onnx", "tiles.int8.tensorrt.onnx"):
        with _open(model) as segmenter:
            assert np.mean(segment_image(segmenter, SCENE[:16]) == _expected(model)[:16]) > 0.99
        assert tensorrt_plans.read_record(_plan(model))["graph"] == graph
        compiled.unlink(missing_ok=True)
    assert "needs plugins that are not here" in caplog.text


def test_the_timing_cache_is_kept_and_a_damaged_one_replaced(cuda, model, tmp_path):
    build_engine(model.folder, width=16, mode="tiles", backend="tensorrt")
    build_engine(model.folder, width=48, mode="tiles", backend="tensorrt")
    (cache,) = (tmp_path / "cache").glob("*timing.cache")
    assert cache.read_bytes() == b"++"
    cache.write_bytes(b"rubbish")
    build_engine(model.folder, width=112, mode="tiles", backend="tensorrt")
    assert cache.read_bytes() == b"+"


@pytest.mark.parametrize(
    ("fault", "message"), [("abort", "killed by signal 6"), ("no tactic", "refused it: no tactic")]
)
def test_a_failed_build_is_one_error_and_keeps_the_old_plan(
    cuda, model, cli, monkeypatch, fault, message
):
    _edit_record(_plan(model), version="10.3.0")
    before = {path: path.read_bytes() for path in model.folder.glob("engines/*")}
    monkeypatch.setenv("DOUBLE_FAULT", fault)
    status, _, error = cli(
        "engine", model.folder, "--width", WIDTH, "--mode", "tiles", "--backend", "tensorrt"
    )
    assert (status, error.count("\n")) == (1, 1)
    assert message in error
    assert {path: path.read_bytes() for path in model.folder.glob("engines/*")} == before


def test_without_a_gpu_it_says_so_and_auto_passes_it_by(tiny_model, monkeypatch):
    monkeypatch.setattr(gpu, "find_gpu", lambda: "there is no NVIDIA GPU")
    model = open_model(tiny_model)
    assert choose(model, "auto", None, None).backend != "tensorrt"
    with pytest.raises(SwathError, match="there is no NVIDIA GPU"):
        choose(model, "tensorrt", None, None)


def test_an_old_tensorrt_is_named(cuda, monkeypatch):
    monkeypatch.setenv("DOUBLE_VERSION", "8.6.2")
    monkeypatch.setitem(sys.modules, "tensorrt_rtx", None)
    assert "8.6.2, older than 10.3" in unusable("tensorrt")


@pytest.mark.parametrize(
    ("installed", "fix"), [(True, "venv --system-site-packages"), (False, "install nvidia-jetpack")]
)
def test_a_jetson_is_told_the_command_that_brings_its_tensorrt(
    monkeypatch, tmp_path, installed, fix
):
    (tmp_path / "etc/nv_tegra_release").mkdir(parents=True)
    if installed:
        (tmp_path / "usr/lib/python3/dist-packages/tensorrt").mkdir(parents=True)
    monkeypatch.setattr(library, "_SYSTEM", tmp_path)
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with pytest.raises(SwathError, match=fix):
        library.import_tensorrt("tensorrt")


@needs_gpu
@pytest.mark.parametrize("backend", ["tensorrt", "onnxruntime-cuda", "onnxruntime-tensorrt"])
@pytest.mark.parametrize("mode", ["tiles", "continuous"])
@pytest.mark.parametrize("precision", ["int8", "fp16", "fp32"])
def test_on_a_gpu(tiny_model, tmp_path, backend, mode, precision):
    need(not unusable(backend), f"the backend {backend}")
    model = open_model(own_copy(tiny_model, tmp_path))
    choices = {"backend": backend, "mode": mode, "precision": precision}
    with closing(open_segmenter(model, WIDTH, **choices)) as segmenter:
        result = segment_image(segmenter, SCENE)
    assert np.mean(result == _expected(model, mode, precision)) > 0.95

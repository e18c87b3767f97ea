"""How plans are sized, named and found stale, and what is said of a library that will not start."""

import json
from dataclasses import asdict, replace
from types import SimpleNamespace

import pytest

from swath.formats.errors import SwathError
from swath.formats.model.folder import Graph, Model, sha256
from swath.formats.normalisation import Normalisation
from swath.runtime.backends.base import Job
from swath.runtime.backends.catalogue import OPENVINO, TENSORRT, Backend
from swath.runtime.backends.graph_file import FilePort
from swath.runtime.backends.tensorrt import library, plans, startup
from swath.runtime.backends.tensorrt.startup import StartupResult, try_start

GRAPH = Graph("net.onnx", "tiles", "fp16", "tensorrt")
FUSED = replace(GRAPH, file="fused.onnx", family="tensorrt-plugins")
RECIPE = plans.PlanRecipe("net.onnx", "a", [3, 16, 16], "classes", "tensorrt", "10.3", "Orin", None)
GPU = SimpleNamespace(capability=87)


def package(name, version="10.3.0", **parts):
    return SimpleNamespace(__name__=name, __version__=version, **parts)


@pytest.fixture
def job(tmp_path):
    model = Model(tmp_path, "net", 3, None, Normalisation(scale=9), ("a",), 16, (GRAPH, FUSED))
    return Job(replace(model, checksums={"net.onnx": "a", "fused.onnx": "b"}), GRAPH, 6, 16, 16)


def test_a_row_of_tiles_is_halved_unless_it_is_short_and_odd(job):
    pieces = [plans.engine_job(replace(job, batch=n)).batch for n in (1, 2, 6, 7, 8, 9, 11)]
    assert pieces == [1, 1, 3, 7, 4, 5, 6]


def test_a_plugin_graph_counts_only_if_it_differs_and_has_the_same_precision(job):
    assert plans.plugin_graph(job) == FUSED
    assert plans.plugin_graph(replace(job, graph=replace(GRAPH, precision="int8"))) is None
    job.model.checksums["fused.onnx"] = "a"
    assert plans.plugin_graph(job) is None


def test_tensorrt_rtx_builds_for_a_capability_and_never_with_plugins(job):
    assert plans.recipe_for(job, package("tensorrt_rtx"), GPU).gpu == "sm_87"
    with pytest.raises(SwathError, match="cannot build with plugins"):
        plans.recipe_for(replace(job, graph=FUSED), package("tensorrt_rtx"), GPU)


def test_only_narrow_feature_maps_that_stay_on_the_device_are_vectorised(job, monkeypatch):
    kinds = {"map": ("float16", 4), "wide": ("float32", 4), "flat": ("float16", 2)}
    kept = [FilePort(name, dtype, (2,) * rank) for name, (dtype, rank) in kinds.items()]
    monkeypatch.setattr(plans, "read_ports", lambda _: ([kept[0]._replace(name="lines")], kept))
    for keeps, names in (tuple(kinds), ["map"]), ((), None):
        recipe = plans.recipe_for(replace(job, keeps=keeps), package("tensorrt"), GPU)
        assert recipe.vectorised == names


def test_a_plan_is_stale_if_its_record_or_its_bytes_are_not_as_wanted(tmp_path):
    plan = tmp_path / "a.plan"
    plan.write_bytes(b"engine")
    assert "a.plan.json is missing" in plans.staleness(plan, RECIPE)
    plans.add_to_record(plan, format_version=2, **asdict(RECIPE), plan_sha256=sha256(plan))
    assert plans.staleness(plan, RECIPE) is None
    newer = replace(RECIPE, version="11.0")
    assert plans.staleness(plan, newer) == "it was built for TensorRT version 10.3, not 11.0"
    plan.write_bytes(b"engin")
    assert "damaged" in plans.staleness(plan, RECIPE)
    plan.unlink()
    assert "damaged" in plans.staleness(plan, RECIPE)


def test_checksums_are_of_the_plans_for_this_job_on_any_target(job):
    own, cached = plans.plan_places(replace(job, batch=3), "orin")
    assert own == job.model.folder / "engines" / "tiles.fp16.3x16x16.classes.orin.plan"
    assert cached.name == own.name and cached.parts[-3:-1] == ("engines", "a")
    plans.plan_places(replace(job, batch=3), "folder")[0].mkdir(parents=True)
    own.write_bytes(b"engine")
    assert plans.plan_checksums(job) == [sha256(own)]


@pytest.mark.parametrize(
    ("status", "output", "cause"),
    [
        (-9, "", "TensorRT was killed by signal 9: it said nothing"),
        (1, "first\nsecond\nlast\n", "TensorRT crashed: last"),
        (3, "first\nsecond\nno such layer\n", "TensorRT refused it: no such layer"),
    ],
)
def test_a_failed_build_says_how_it_ended(job, monkeypatch, status, output, cause):
    result = SimpleNamespace(returncode=status, stdout=output)
    monkeypatch.setattr(plans, "run_module", lambda *_, **__: result)
    with pytest.raises(SwathError) as refusal:
        plans.build_plan(job, RECIPE, job.model.folder / "a.plan", workspace=5)
    assert refusal.value.cause == cause and not list(job.model.folder.iterdir())


@pytest.mark.parametrize(
    ("capability", "given", "used"), [(None, None, 77), (None, 5, 5), (87, None, None)]
)
def test_the_workspace_is_this_gpus_unless_given_or_built_for_another(
    job, monkeypatch, capability, given, used
):
    def builder(_, given, **__):
        return SimpleNamespace(returncode=3, stdout=f"<{json.loads(given)['workspace']}>")

    monkeypatch.setattr(plans, "Gpu", SimpleNamespace)
    monkeypatch.setattr(plans.device, "find_gpu", lambda: SimpleNamespace(workspace=77))
    monkeypatch.setattr(plans, "run_module", builder)
    with pytest.raises(SwathError, match=f"<{used}>"):
        plans.build_plan(job, RECIPE, job.model.folder / "a.plan", capability, given)


@pytest.mark.parametrize(
    ("states", "verdict"),
    [
        ("ok broken ok", ("ok", "a")),
        ("missing ok ok", ("ok", "b")),
        ("broken ok ok", ("broken", "tensorrt a")),
        ("ok missing broken", ("broken", "pycuda c")),
    ],
)
def test_tensorrt_is_judged_by_the_packages_that_it_would_use(monkeypatch, states, verdict):
    monkeypatch.setattr(Backend, "unusable", lambda _: None)
    results = map(StartupResult, states.split(), "abc")
    started = dict(zip(TENSORRT.packages, results, strict=True))
    assert startup.backend_verdict(TENSORRT, started)[:2] == verdict
    assert startup.backend_verdict(OPENVINO, started)[:2] == ("ok", "usable")


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("session", "result"),
    [
        (lambda *_, **__: SimpleNamespace(get_providers=lambda: ["CUDA"]), ("ok", "1.20")),
        (lambda *_, **__: SimpleNamespace(get_providers=list), ("missing", "CUDA does not start")),
        (failing(RuntimeError("no cuDNN")), ("missing", "CUDA does not start: no cuDNN")),
    ],
)
def test_a_provider_starts_only_if_a_session_keeps_it(monkeypatch, session, result):
    ort = package("onnxruntime", "1.20", InferenceSession=session)
    monkeypatch.setattr(startup, "import_onnxruntime", lambda: ort)
    assert try_start("CUDA")[:2] == result


def test_a_library_that_does_not_import_is_missing(monkeypatch):
    monkeypatch.setattr(startup, "import_openvino", failing(ImportError("no module")))
    assert try_start("openvino") == ("missing", "no module", "Run: pip install openvino")


@pytest.mark.parametrize(
    ("name", "on_gpu", "plan", "engine", "status", "detail"),
    [
        ("tensorrt", True, b"plan", True, "ok", "10.3.0"),
        ("tensorrt", True, None, True, "broken", "it builds no engine"),
        ("tensorrt", True, b"plan", None, "broken", "it loads no engine"),
        ("tensorrt", False, None, None, "missing", "cannot start without a GPU"),
        ("tensorrt_rtx", False, None, None, "ok", "it only builds"),
    ],
)
def test_on_a_gpu_tensorrt_must_build_and_load_an_engine(
    monkeypatch, name, on_gpu, plan, engine, status, detail
):
    builder = SimpleNamespace(build_serialized_network=lambda *_: plan, create_builder_config=dict)
    runtime = SimpleNamespace(deserialize_cuda_engine=lambda _: engine)
    parts = {
        "import_tensorrt": lambda name: package(name, Builder=builder, Runtime=runtime),
        "import_cuda": failing(SwathError("pycuda", "does not import", "Install it.")),
        "create": lambda _, kind: kind,
        "parse": lambda *_: (None, None),
        "last_errors": lambda _: "out of memory",
    }
    for part, stand_in in parts.items():
        monkeypatch.setattr(startup, part, stand_in)
    result = try_start(name, on_gpu)
    assert result.status == status and detail in result.detail


class Bindings:
    __version__, IProfiler = "10.3.0", object

    class ILogger:
        Severity = SimpleNamespace(INTERNAL_ERROR=0, ERROR=1, WARNING=2, INFO=3)

    def Builder(self, logger):
        for severity, text in enumerate(["no  driver", "no\nGPU", "it is hot", "hello"]):
            logger.log(severity, text)
        raise TypeError("factory function returned nullptr")

    def get_plugin_registry(self):
        return SimpleNamespace(load_library=lambda _: None)


def test_what_tensorrt_logs_becomes_the_reason_that_it_failed(monkeypatch, caplog, tmp_path):
    trt = Bindings()
    monkeypatch.setattr(startup, "import_tensorrt", lambda _: trt)
    result = try_start("tensorrt", on_gpu=True)
    assert result.status == "broken" and "(no driver; no GPU)" in result.detail
    assert caplog.messages == ["TensorRT: it is hot"]
    with pytest.raises(SwathError, match="did not load: it gave no reason"):
        library.load_plugins(trt, tmp_path / "plugins.so")


def test_a_layers_time_is_recorded_in_seconds():
    added = []
    recorder = SimpleNamespace(add=lambda *entry: added.append(entry))
    library.layer_timer(Bindings(), "trunk", recorder).report_layer_time("conv", 250)
    assert added == [("trunk", "conv", "TensorRT layer", 0.25)]

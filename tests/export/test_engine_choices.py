"""What `swath engine` builds, keeps and refuses, with a builder that only takes notes."""

from contextlib import nullcontext
from types import SimpleNamespace

import onnx
import pytest

from swath.export import engine
from swath.export.engine import BuildSettings, BuiltEngine, build_for_run
from swath.export.graph.network import Network, Port
from swath.formats.errors import SwathError
from swath.formats.model.folder import Graph
from swath.formats.model.report import PrecisionReport
from swath.runtime.backends.base import Job
from swath.runtime.planning.options import InferenceGroup

PLAIN, FUSED = (Graph(name, "tiles", "int8", "tensorrt") for name in ("a.onnx", "fused.onnx"))
NO_GPU = SwathError("GPU", "is missing", "Plug it in.")


def refuse(*_, **__):
    raise NO_GPU


@pytest.fixture
def bench(monkeypatch, tmp_path):
    """A machine whose state a test may set. `built` has the arguments of each build."""
    state = SimpleNamespace(built=[], stale=None, record={}, checks=0, fused=FUSED, timed=False)
    model = SimpleNamespace(folder=tmp_path, report=SimpleNamespace(tensorrt={}))
    job = Job(model, PLAIN, 1, lines=8, samples=8, output="all")
    choice = SimpleNamespace(graph=PLAIN, backend="tensorrt", checked=True)
    plan = SimpleNamespace(choices=[choice, choice], choice=choice, jobs=[job])
    plan.taking = lambda choice: plan
    state.model, state.plan = model, tmp_path / "a.plan"
    plans = SimpleNamespace(
        plugin_graph=lambda job: state.fused,
        building_alone=nullcontext,
        engine_job=lambda job: job,
        writable_place=lambda *_: state.plan,
        read_record=lambda path: state.record,
        recipe_for=lambda *_: None,
        staleness=lambda *_: state.stale,
        build_plan=lambda job, recipe, path, *rest: state.built.append((job.graph, *rest)),
    )

    def library(name="tensorrt"):
        members = SimpleNamespace(__members__={"NONE": 0, "SM89": 1, "SM86": 2})
        return SimpleNamespace(__name__=name, ComputeCapability=members)

    def checked(plan):
        state.checks += 1
        return plan

    def build(backend="tensorrt", precision=None, **settings):
        options = InferenceGroup(backend=backend, precision=precision)
        return build_for_run(model, options, BuildSettings(**settings))

    monkeypatch.setattr(engine, "plans", plans)
    monkeypatch.setattr(engine, "plan_for_width", lambda *_, **__: plan)
    monkeypatch.setattr(engine, "first_picks", list)
    monkeypatch.setattr(engine, "checked_plan", checked)
    monkeypatch.setattr(engine, "import_tensorrt", library)
    monkeypatch.setattr(engine, "find_plugins", lambda: state.timed and tmp_path / "v2.so")
    monkeypatch.setattr(engine.tensorrt, "this_gpu", lambda: SimpleNamespace(capability=87))
    monkeypatch.setattr(engine.tensorrt, "target_name", lambda *_: "target")
    monkeypatch.setattr(engine.tensorrt, "unusable", lambda: None)
    anew = [BuiltEngine(state.plan, FUSED, None, True, None, plugin_speed=9)]
    monkeypatch.setattr(engine._Builder, "_faster_forms", lambda *_: anew)
    state.build = build
    return state


@pytest.mark.parametrize("size", [0, (1 << 20) + 1])
def test_a_workspace_out_of_range_is_refused(size):
    with pytest.raises(SwathError, match=f"--workspace: is {size}"):
        BuildSettings(workspace=size)


def test_only_this_gpus_engines_are_checked_and_only_anothers_name_a_capability(bench):
    assert not bench.build(target="rtx-sm86", workspace=3).checked and not bench.checks
    assert bench.build(plugins=True).checked
    assert bench.built == [(PLAIN, 86, 3 * 1024**2), (FUSED, None, None)]


def test_every_precision_is_built_only_for_a_run_that_chooses_among_them(bench):
    given = {"backend": "auto"}, {}, {"backend": "auto", "output": bench.plan}
    assert [len(bench.build(target="rtx-sm86", **each).others) for each in given] == [1, 0, 0]


@pytest.mark.parametrize(
    ("stale", "force", "built"), [(None, False, False), ("old", False, True), (None, True, True)]
)
def test_a_plan_is_kept_unless_it_is_stale_or_forced(bench, stale, force, built):
    bench.plan.touch()
    bench.stale = stale
    made = bench.build(force=force)
    assert (made.built, made.replaced, len(bench.built)) == (built, stale, built)


@pytest.mark.parametrize(
    ("trial", "settings", "speed"),
    [
        ({"of": "v2.so", "speed": 2}, {}, 2),
        ({"of": "v2.so", "speed": 2}, {"force": True}, 9),
        ({"of": "v1.so", "speed": 2}, {}, 9),
        (None, {}, 9),
        (None, {"plugins": False}, None),
        (None, {"target": "rtx-sm86"}, None),
    ],
)
def test_forms_are_timed_once_for_each_plugin_library(bench, trial, settings, speed):
    bench.plan.touch()
    bench.timed, bench.record = True, {"trial": trial}
    assert bench.build(**settings).plugin_speed == speed


def test_a_file_that_is_no_plan_is_not_overwritten(bench, tmp_path):
    bench.plan.touch()
    assert bench.build(target="rtx-sm86", output=bench.plan).plan == bench.plan
    for output, record in (tmp_path, {}), (bench.plan, None):
        bench.record = record
        with pytest.raises(SwathError, match="exists and is not a plan"):
            bench.build(target="rtx-sm86", output=output)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"target": "orin"}, "orin: is not a target"),
        ({"target": "rtx-sm87"}, "Choose from rtx-sm86, rtx-sm89;"),
        ({}, "is missing. Plug it in. Or build for an RTX card"),
        ({"plugins": True}, "nothing for the plugins to replace in tiles mode"),
    ],
)
def test_a_wrong_target_or_option_is_named(bench, monkeypatch, settings, said):
    monkeypatch.setattr(engine.tensorrt, "this_gpu", refuse)
    bench.fused = None
    with pytest.raises(SwathError, match=said):
        bench.build(**settings)


@pytest.mark.parametrize(
    ("precision", "cause"), [("fp16", " (too large)"), ("int8", ""), (None, "")]
)
def test_a_precision_that_export_refused_comes_with_its_reason(
    bench, monkeypatch, precision, cause
):
    monkeypatch.setattr(engine, "plan_for_width", refuse)
    bench.model.report.tensorrt["fp16"] = PrecisionReport(refused="too large")
    with pytest.raises(SwathError) as caught:
        bench.build(precision=precision)
    assert caught.value.cause == "is missing" + cause


@pytest.mark.parametrize(
    ("target", "said"), [("native", "GPU: is missing"), ("rtx-sm86", "refuses NonZero node")]
)
def test_a_failed_build_names_the_nodes_that_this_library_refuses(bench, tmp_path, target, said):
    graph = Network.empty(Port("x", "float32", (4,)))
    graph.add("NonZero", "x")
    onnx.save(graph.to_onnx(), tmp_path / PLAIN.file)
    engine.plans.build_plan = refuse
    with pytest.raises(SwathError, match=said):
        bench.build(target=target)

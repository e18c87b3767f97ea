"""The engine that will fly is the one that is checked, and a GPU that is not used is explained."""

import hashlib
import json
import pickle
import shutil
import sys

import distributed
import numpy as np
import pytest
import tiny
from choosing import trusted_choice
from fake_gpu import fake_gpu, own_copy

from swath.cpp_ext.gpu import device as gpu
from swath.export.engine import build_engine
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.formats.run.events import read_events
from swath.formats.run.folder import read_report
from swath.runtime import Stream, run
from swath.runtime.backends import openvino
from swath.runtime.backends.tensorrt import plans, reference
from swath.runtime.batch import campaign, run_batch
from swath.runtime.planning.checks import checker as checks
from swath.runtime.planning.checks.trusted import check_ahead
from swath.runtime.planning.options import InferenceGroup

WIDTH = 640
ON_TENSORRT = {"backend": "tensorrt", "mode": "continuous"}


@pytest.fixture(scope="module")
def built(tiny_plain_model, tmp_path_factory):
    """A MODEL with this width's plans, and no verdict on them."""
    folder = own_copy(tiny_plain_model, tmp_path_factory.mktemp("built"))
    write_cube(folder.parent / "wide.hdr", tiny.scene(40, WIDTH).swapaxes(1, 2))
    with pytest.MonkeyPatch.context() as patch, fake_gpu(patch, folder.parent / "cache"):
        for options in {}, {"confidence": True}, {"mode": "tiles", "overlap": 4}:
            build_engine(folder, width=WIDTH, **ON_TENSORRT | options)
    (folder / "engines/verdicts.json").unlink()
    return folder


@pytest.fixture
def model(built, tmp_path):
    return open_model(own_copy(built, tmp_path))


@pytest.fixture
def cube(built):
    return built.parent / "wide.hdr"


@pytest.fixture
def spoil(monkeypatch, tmp_path):
    """Gives the stand-in for TensorRT a fault, which changes one of its outputs in place."""
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        import tensorrt

        sound = tensorrt._evaluator

        def spoil(name, change):
            def evaluator(graph):
                def evaluate(feed, run=sound(graph)):  # noqa: B008
                    results = run(feed)
                    if name in results:
                        change(results[name])
                    return results

                return evaluate

            monkeypatch.setattr(tensorrt, "_evaluator", evaluator)

        yield spoil


def _blank_if_wide(classes):
    classes *= classes.shape[2] <= 512


def _last_columns(classes):
    classes[:, :, -8:] = (classes[:, :, -8:] + 1) % tiny.CLASSES


def _always_sure(pairs):
    pairs[..., 1] = 255


def _last_tile_doubled(logits):
    logits[-1] *= 2


@pytest.mark.parametrize(
    ("name", "change", "options", "said"),
    [
        ("classes", _blank_if_wide, {}, "the right class to only"),
        ("classes", _last_columns, {}, "wrong class from column 632"),
        ("rated", _always_sure, {"confidence": True}, "in its confidence"),
        ("logits", _last_tile_doubled, {"mode": "tiles", "overlap": 4}, "in some columns"),
    ],
)
def test_a_fault_at_the_flights_shape_is_found_before_the_run_begins(
    model, cube, spoil, tmp_path, name, change, options, said
):
    spoil(name, change)
    with pytest.raises(SwathError, match=f"{said}.*640 samples wide"):
        run(model, cube, tmp_path / "run", **ON_TENSORRT | options)
    assert not (tmp_path / "run").exists()


def test_only_the_flights_plan_is_used_and_its_verdict_stays_beside_it(
    model, cube, spoil, tmp_path, monkeypatch
):
    monkeypatch.setattr(plans, "build_plan", lambda *_: pytest.fail("it built another engine"))
    assert run(model, cube, tmp_path / "first", **ON_TENSORRT).status == "complete"
    shutil.rmtree(tmp_path / "cache")
    monkeypatch.setattr(checks.Checker, "check", lambda *_: pytest.fail("it checked again"))
    assert run(model, cube, tmp_path / "second", **ON_TENSORRT).status == "complete"


def test_a_plan_that_is_built_again_at_the_start_is_checked_again(model, cube, spoil, tmp_path):
    run(model, cube, tmp_path / "sound", **ON_TENSORRT)
    (plan,) = model.folder.glob("engines/*.classes.*.plan")
    import tensorrt

    load, loads = tensorrt.Runtime.deserialize_cuda_engine, iter([False])
    with pytest.MonkeyPatch.context() as patch:
        # TensorRT refuses the plan once, and builds one that differs from it and is wrong.
        patch.setattr(
            tensorrt.Runtime, "deserialize_cuda_engine", lambda *a: next(loads, 1) and load(*a)
        )
        patch.setattr(plans, "build_plan", lambda *_: _rewrite(plan))
        spoil("classes", _blank_if_wide)
        with pytest.raises(SwathError, match="the right class to only"):
            run(model, cube, tmp_path / "run", **ON_TENSORRT)


def _rewrite(plan):
    plan.write_bytes(pickle.dumps(pickle.loads(plan.read_bytes()), protocol=3))
    plans.add_to_record(plan, plan_sha256=hashlib.sha256(plan.read_bytes()).hexdigest())


def _check(model):
    return trusted_choice(model, "tensorrt", "continuous", None, WIDTH)


def test_a_flight_install_checks_it_with_openvino(model, spoil, monkeypatch):
    monkeypatch.setattr(reference, "unusable", lambda: "it is not installed. Install it.")
    with monkeypatch.context() as faulty:
        faulty.setenv("SWATH_TRY", "another verdict")
        assert _check(model).checked
    spoil("classes", _last_columns)
    with pytest.raises(SwathError, match="from column 632"):
        _check(model)


def test_a_reference_that_is_wrong_judges_nothing_and_that_is_said_each_time(
    model, spoil, monkeypatch, caplog
):
    monkeypatch.setattr(reference, "unusable", lambda: "it is not installed. Install it.")
    right = openvino._InferRequest.run
    monkeypatch.setattr(
        openvino._InferRequest,
        "run",
        lambda *a: {n: np.roll(v, 3, -1) for n, v in right(*a).items()},
    )
    assert not _check(model).checked and not _check(model).checked
    assert caplog.text.count("NOT CHECKED") == 2


def test_nothing_is_built_before_the_cameras_width_is_known(model, spoil, monkeypatch):
    monkeypatch.setattr(plans, "build_plan", lambda *_: pytest.fail("it built an engine"))
    for backend in "auto", "tensorrt":
        check_ahead(model, InferenceGroup(backend=backend))
    monkeypatch.setitem(sys.modules, "pycuda.driver", None)
    with pytest.raises(SwathError, match="pycuda does not import"):
        check_ahead(model, InferenceGroup(backend="tensorrt"))


def _told(model, cube, folder, caplog, **options):
    """What the terminal, the log and run.json all say of the GPU."""
    report = run(model, cube, folder, **options)
    events = [each.message for each in read_events(folder) if each.kind == "gpu_unusable"]
    stored = json.loads((folder / "run.json").read_text())["gpu_unusable"]
    assert report.status == "complete" and report.backend != "tensorrt"
    assert events == ([stored] if stored else []) and caplog.text.count("GPU") >= len(events)
    assert [each.message for each in caplog.records if "GPU" in each.message] == events
    return stored


@pytest.mark.parametrize(
    ("reason", "visible", "fix"),
    [
        ("no CUDA-capable device is detected", None, "usermod -aG video,render"),
        ("no CUDA-capable device is detected", "", "CUDA_VISIBLE_DEVICES is ''"),
        ("CUDA driver version is insufficient", None, "reboot"),
    ],
)
def test_a_gpu_that_cannot_be_opened_is_a_warning_and_an_event(
    model, cube, tmp_path, monkeypatch, caplog, reason, visible, fix
):
    monkeypatch.setattr(gpu, "find_gpu", lambda: f"the driver says {reason!r}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    told = _told(model, cube, tmp_path / "auto", caplog)
    assert reason in told and fix in told
    with pytest.raises(SwathError, match=f"for a GPU only.*{fix}"):
        run(model, cube, tmp_path / "half", precision="fp16")
    caplog.clear()
    assert _told(model, cube, tmp_path / "named", caplog, backend="openvino") is None


def test_each_run_of_a_batch_tells_of_it(model, cube, tmp_path, monkeypatch):
    """With the workers in this process, where the patch holds."""
    monkeypatch.setattr(gpu, "find_gpu", lambda: "the driver says no")
    client = distributed.Client(
        processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    monkeypatch.setattr(campaign, "_client", lambda *_: client)
    run_batch(model.folder, [cube], tmp_path / "runs")
    assert "the driver says no" in read_report(tmp_path / "runs/wide")["gpu_unusable"]


def test_no_driver_is_worth_a_warning_only_on_a_jetson(model, cube, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(gpu, "find_gpu", lambda: gpu._NO_DRIVER)
    monkeypatch.setattr(gpu, "_JETSON_MARK", tmp_path / "mark")
    assert _told(model, cube, tmp_path / "laptop", caplog) is None
    (tmp_path / "mark").touch()
    assert "nvidia-jetpack" in _told(model, cube, tmp_path / "jetson", caplog)


def test_a_missing_library_or_graph_is_told_too(model, cube, spoil, tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pycuda.driver", None)
    assert "pycuda does not import" in _told(model, cube, tmp_path / "library", caplog)
    caplog.clear()
    model.parity["unfit_backends"] = {"tensorrt": "has no TreeEnsemble"}
    assert "no graph for TensorRT" in _told(model, cube, tmp_path / "graph", caplog)
    with Stream(model, samples=8, bands=model.bands, live=False, on_rows=print) as stream:
        assert "no graph for TensorRT" in stream.report().gpu_unusable

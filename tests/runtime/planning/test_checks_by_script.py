"""The choice between backends, when their checks, answers and speeds are scripted."""

import math
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.formats.model.folder import Graph, Model
from swath.formats.normalisation import Normalisation
from swath.runtime.backends import Choice, native
from swath.runtime.backends.catalogue import PORTABLE, Backend
from swath.runtime.isolation import Child, ChildError
from swath.runtime.planning.checks import checker, plugin_trial, trial, trusted
from swath.runtime.planning.checks.plugin_trial import Forms
from swath.runtime.planning.flight_shape import FlightShape
from swath.runtime.planning.plan import plan_for_width

GRAPHS = tuple(Graph(f"{each}.onnx", "tiles", each, "any") for each in ("int8", "fp16", "fp32"))
INT8, FP16, FP32 = GRAPHS
MODEL = Model(Path("m"), "net", 3, None, Normalisation(scale=9), ("a", "b"), 16, GRAPHS)
WRONG = SwathError("backend", "is wrong", "Mend it.")


def name_of(choice):
    return f"{choice.backend} {choice.graph.precision}"


class Machine:
    """Has both libraries and no GPU. A check passes in a second unless `outcomes` says not."""

    crops = None

    def __init__(self, monkeypatch):
        self.now, self.outcomes, self.speeds, self.verdicts = 300.0, {}, {}, {}
        self.gpu, self.installed = "there is no GPU", {"openvino", "onnxruntime"}
        parts = {
            "Checker": lambda _: self,
            "time": SimpleNamespace(monotonic=lambda: self.now),
            "identity": lambda choice, _: name_of(choice),
            "verdicts_of": lambda _: self,
            "package_stamp": lambda name: name in self.installed,
            "time_choices": self.time_choices,
            "why_gpu_is_unusable": lambda *_: None,
            "device": SimpleNamespace(find_gpu=lambda: self.gpu, fix_for=lambda _: "Get one."),
        }
        for name, part in parts.items():
            monkeypatch.setattr(trusted, name, part)

    def __enter__(self):
        self.checked, self.timed = {}, []
        return self.verdicts

    def __exit__(self, *_):
        pass

    def check(self, choice, child, timeout, shape):
        self.checked[name_of(choice)] = timeout
        seconds, error = self.outcomes.get(name_of(choice), (1, None))
        self.now += seconds
        if error:
            raise error
        return True

    def time_choices(self, model, crops, shape, children, on_fault):
        self.timed.append(shape)
        return {each: self.speeds.get(name_of(each), 100) for each in children}

    def choose(self, model=MODEL, **options):
        return name_of(trusted.checked_plan(plan_for_width(model, 64, **options)).choice)


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


@pytest.mark.parametrize(
    ("speed", "winner", "other"),
    [(109, "openvino", "onnxruntime int8 (1.09"), (125, "onnxruntime", "openvino int8 (0.80")],
)
def test_a_later_backend_must_be_a_tenth_faster(machine, caplog, speed, winner, other):
    caplog.set_level("INFO", "swath")
    machine.speeds = {"onnxruntime int8": speed}
    assert machine.choose() == f"{winner} int8" and machine.timed == [None]
    assert f"passed over {other} of the speed)\n" in caplog.text
    assert machine.choose() == f"{winner} int8" and not machine.checked and not machine.timed


def test_a_gpu_is_tried_in_int8_and_fp16_at_the_flights_width(machine):
    machine.gpu, machine.speeds = object(), {"tensorrt fp16": 500}
    assert machine.choose() == "tensorrt fp16" and machine.timed[0].samples == 64
    assert set(machine.checked) == {"tensorrt fp16"} | {
        f"{name} int8" for name in ("tensorrt", "openvino", "onnxruntime")
    }


@pytest.mark.parametrize(("unused", "passed_over"), [(None, 2), ("The GPU is unusable", 1)])
def test_a_gpus_fault_is_told_once(machine, monkeypatch, caplog, unused, passed_over):
    monkeypatch.setattr(trusted, "why_gpu_is_unusable", lambda *_: unused)
    machine.gpu = object()
    machine.outcomes = {"tensorrt int8": (1, ChildError("crashed")), "openvino int8": (1, WRONG)}
    machine.choose()
    assert caplog.text.count("Passed over") == passed_over and "is wrong" in caplog.text


@pytest.mark.parametrize(("seconds", "timeout"), [(2, 20), (30, 120)])
def test_once_a_check_has_passed_others_get_four_times_as_long(machine, seconds, timeout):
    machine.outcomes = {"openvino int8": (seconds, None)}
    machine.choose()
    assert machine.checked == {"openvino int8": math.inf, "onnxruntime int8": timeout}


@pytest.mark.parametrize(
    ("seconds", "error", "told", "again"),
    [
        (21, ChildError("gave no answer", repeatable=False), "far too slow: it gave no", False),
        (3, ChildError("was killed", repeatable=False), "int8 was killed", True),
        (3, ChildError("crashed"), "int8 crashed", False),
        (21, WRONG, "backend: is wrong", False),
    ],
)
def test_a_fault_is_remembered_unless_it_was_chance(machine, caplog, seconds, error, told, again):
    machine.outcomes = {"onnxruntime int8": (seconds, error)}
    assert machine.choose() == "openvino int8" and told in caplog.text and not machine.timed
    machine.choose()
    assert bool(machine.checked) == again


@pytest.mark.parametrize("onnxruntime", [True, False])
def test_old_faults_are_checked_again_only_as_a_last_resort(machine, monkeypatch, onnxruntime):
    monkeypatch.setattr(Backend, "unusable", lambda _: None)
    machine.installed -= set() if onnxruntime else {"onnxruntime"}
    machine.outcomes = {f"{name} fp32": (1, WRONG) for name in machine.installed}
    with pytest.raises(SwathError, match=r"correctly here \(openvino: is wrong") as refusal:
        machine.choose(precision="fp32")
    assert ("pip install onnxruntime" in refusal.value.fix) != onnxruntime
    with pytest.raises(SwathError, match="Mend it"):
        machine.choose(precision="fp32", backend="openvino")
    machine.outcomes = {}
    assert machine.choose(precision="fp32") == "openvino fp32"


def test_with_nothing_to_try_the_reason_is_given(machine, monkeypatch):
    monkeypatch.setattr(Backend, "unusable", lambda _: "gone")
    machine.installed = set()
    for changes, message in (
        ({}, r"\(none is installed\)"),
        ({"graphs": (replace(INT8, family="tensorrt"),)}, "for a GPU only, and there is no GPU"),
        ({"parity": {"unfit_backends": {"openvino": "crashes"}}}, "openvino, which crashes"),
    ):
        with pytest.raises(SwathError, match=message):
            machine.choose(replace(MODEL, **changes))


@pytest.mark.parametrize(
    ("gpu", "backend", "checked", "timed"),
    [
        ("none", "auto", ["openvino int8", "onnxruntime int8"], 1),
        (object(), "auto", ["openvino int8", "onnxruntime int8"], 0),
        (object(), "onnxruntime", ["onnxruntime int8"], 0),
        (object(), "tensorrt", [], 0),
    ],
)
def test_before_the_width_is_known_only_the_cpu_is_checked(
    machine, monkeypatch, gpu, backend, checked, timed
):
    monkeypatch.setattr(Backend, "unusable", lambda _: None)
    machine.gpu = gpu
    trusted.check_ahead(MODEL, plan_for_width(MODEL, 64, backend=backend).options)
    assert (list(machine.checked), len(machine.timed)) == (checked, timed)


def test_a_gpu_library_that_breaks_on_import_is_refused_ahead(machine, monkeypatch):
    monkeypatch.setattr(Backend, "unusable", lambda _: 1 / 0)
    with pytest.raises(SwathError, match="backend tensorrt: int8 failed"):
        trusted.check_ahead(MODEL, plan_for_width(MODEL, 64, backend="tensorrt").options)


@pytest.mark.parametrize(
    ("references", "blamed"),
    [
        ({"onnxruntime fp32": 1.01}, None),
        ({"onnxruntime fp32": 1.03}, "onnxruntime in fp32"),
        ({"onnxruntime fp32": 1.03, "onnxruntime int8": 1.5}, None),
        ({"onnxruntime fp32": 1.03, "openvino int8": 1}, "onnxruntime in fp32"),
        ({"onnxruntime fp16": 0.3, "onnxruntime fp32": 2}, "onnxruntime in fp32"),
        ({"openvino int8": 0.41}, None),
        ({"openvino int8": 0.39}, "openvino in int8"),
        ({f"{PORTABLE.name} fp32": 1.03, "onnxruntime fp32": 1}, "portable kernels in fp32"),
        ({f"{PORTABLE.name} int8": 0.3, "onnxruntime int8": 1}, None),
    ],
)
def test_without_a_sample_an_independent_reference_judges(monkeypatch, references, blamed):
    def expected(model, choice, crops):
        return {"box": np.full(9, references[name_of(choice)])}

    monkeypatch.setattr(Backend, "unusable", lambda _: None)
    monkeypatch.setattr(checker, "answer_of", lambda *_: {"box": np.ones(9)})
    monkeypatch.setattr(checker, "expected_answer", expected)
    plans = (replace(each, family=native.FAMILIES[0]) for each in GRAPHS)
    judge = checker.Checker(replace(MODEL, graphs=(*GRAPHS, *plans)))
    if blamed:
        with pytest.raises(SwathError, match=f"going by (the )?{blamed}"):
            judge.check(Choice("openvino", FP32), Child())
    else:
        assert judge.check(Choice("openvino", FP32), Child())


@pytest.mark.parametrize(("seconds", "best"), [(0.5, 9), (1.5, 7), (2.5, 5)])
def test_a_trial_keeps_each_backends_best_round_and_drops_one_that_fails(
    monkeypatch, seconds, best
):
    clock, faults, widths = SimpleNamespace(now=50), [], []
    monkeypatch.setattr(trial, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(trial, "WARM_SECONDS", 1)
    rounds = iter([5, 7, 9])

    def call(work, choice, timeout):
        if choice.graph == FP32:
            widths.append(work.keywords["shape"].samples)
            raise WRONG
        if work is trial._round:
            clock.now += seconds
            return next(rounds)

    good, bad = Choice("openvino", INT8), Choice("openvino", FP32)
    children = dict.fromkeys((good, bad), SimpleNamespace(call=call))
    model = replace(MODEL, tile=300)
    rates = trial.time_choices(model, None, None, children, lambda *each: faults.append(each))
    assert (rates, faults, widths) == ({good: best}, [(bad, WRONG)], [600])


def test_the_faster_form_flies_unless_it_is_unfit():
    rates = {"trunk": (200, 250), "box": (200, 150)}
    forms = Forms(*(dict.fromkeys((*rates, "mask"), k) for k in ("plain", "fused")), rates=rates)
    assert [forms.speed(each) for each in forms.plain] == [1.25, 0.75, None]
    assert [forms.faster(each) for each in forms.plain] == ["fused", "plain", "plain"]
    assert replace(forms, rates={}, plain_fault=WRONG).faster("box") == "fused"


@pytest.fixture
def both_forms(monkeypatch):
    """Returns a function that tries both forms, given what each one's check and timing do."""

    def try_them(plain=None, fused=None, timing=lambda *_: {"": (2, 3)}):
        def check(choice, child, shape):
            if error := {"int8.onnx": plain, "fused.onnx": fused}[choice.loader.args[0][""]]:
                raise error

        monkeypatch.setattr(plugin_trial, "Checker", lambda _: SimpleNamespace(check=check))
        monkeypatch.setattr(plugin_trial, "_time_forms", timing)
        monkeypatch.setattr(plugin_trial.tensorrt, "build_at", lambda job, *_: job.graph.file)
        graphs = INT8, replace(INT8, file="fused.onnx", family="tensorrt-plugins")
        model = replace(MODEL, graphs=graphs, checksums={"int8.onnx": "a", "fused.onnx": "b"})
        return plugin_trial.try_both_forms(model, Choice("tensorrt", INT8), FlightShape(64), Path())

    return try_them


def test_forms_are_timed_only_if_both_are_fit(both_forms):
    assert both_forms().faster("") == "fused.onnx"
    for forms, flies in (both_forms(plain=WRONG), "fused"), (both_forms(fused=WRONG), "int8"):
        assert not forms.rates and forms.faster("") == f"{flies}.onnx"


def test_it_is_an_error_if_neither_form_is_fit_or_their_timing_fails(both_forms):
    with pytest.raises(SwathError, match="int8 crashed"):
        both_forms(ChildError("crashed"), WRONG)
    with pytest.raises(SwathError, match="int8 failed"):
        both_forms(timing=lambda *_: 1 / 0)


def test_a_head_is_timed_on_boxes_of_every_size_all_over_the_window():
    boxes = plugin_trial._boxes_of_every_size(500, 640)
    sizes = boxes[:, 2:] - boxes[:, :2]
    assert 0 <= boxes.min() < 10 and 630 < boxes.max() <= 640 and boxes[:, :2].max() > 550
    assert 10 <= sizes.min() < 20 and sizes.max() > 500 and 50 < np.median(sizes) < 130

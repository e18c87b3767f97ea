"""A plan says what the run will do, and loads nothing to learn it."""

from contextlib import closing

import pytest

from swath.formats.model.folder import open_model
from swath.runtime import backends
from swath.runtime.backends import onnxruntime
from swath.runtime.planning.plan import first_installed, plan_for_width


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "tiles"},
        {"mode": "tiles", "overlap": 6, "threads": 1},
        {"mode": "continuous", "confidence": True},
        {"mode": "continuous", "strip": 5},
        {"mode": "continuous", "paced": True},
        {"mode": "continuous", "latency": 400},
    ],
    ids=str,
)
def test_the_segmenter_is_what_the_plan_foresaw(tiny_model, monkeypatch, options):
    loaded, load = [], onnxruntime.load
    monkeypatch.setattr(onnxruntime, "load", lambda job: loaded.append(job) or load(job))
    plan = plan_for_width(open_model(tiny_model), 50, backend="onnxruntime", **options)
    stepping, (job,) = plan.stepping, plan.jobs
    assert not loaded
    with closing(first_installed(plan).open()) as segmenter:
        assert (segmenter.strip, segmenter.lookahead) == (stepping.strip, stepping.lookahead)
        assert segmenter.mode == options["mode"]
    assert [each.input_shape for each in loaded] == [job.input_shape]


def test_once_a_backend_is_taken_the_plan_has_no_other(tiny_model):
    plan = plan_for_width(open_model(tiny_model), 50)
    assert plan.options.backend == backends.AUTO and len(plan.choices) > 1
    taken = plan.taking(plan.choices[-1])
    assert taken.choices == plan.choices[-1:] and taken.options.backend == taken.choice.backend

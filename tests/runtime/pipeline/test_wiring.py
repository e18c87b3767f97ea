"""What a failing stage costs a run, and the report's figures, with stages that do no work."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.runtime.pipeline import wiring
from swath.runtime.pipeline.policy import Policy
from swath.runtime.pipeline.results import Rows
from swath.runtime.pipeline.segmentation import no_figures
from swath.runtime.pipeline.stage import StuckError
from swath.runtime.pipeline.wiring import Pipeline, ResumeState
from swath.runtime.planning.camera import Camera

pytestmark = pytest.mark.timeout(20)


@pytest.fixture
def start(monkeypatch):
    """Starts a pipeline of stand-ins. Nothing happens in it by the clock."""
    for name in ("Reserve", "HealthLog", "LineScreen"):
        monkeypatch.setattr(wiring, name, MagicMock())
    monkeypatch.setattr(wiring, "TICK", 3600)
    monkeypatch.setattr(Pipeline, "_supervise", lambda _: None)

    def start(record=True, network=True, live=True, repeatable=False, kept=0, earlier=None):
        run = SimpleNamespace(
            events=[], folder=MagicMock(times=None, objects=None, earlier=earlier)
        )
        run.folder.classes.lines, run.folder.append_events = kept, run.events.extend
        run.folder.recording = "raw" if record else None
        run.folder.__exit__.return_value = False
        run.half = MagicMock(began=None, figures=no_figures)
        monkeypatch.setattr(wiring, "Segmentation", lambda *a: vars(run).update(w=a[3]) or run.half)
        monkeypatch.setattr(wiring, "Recorder", lambda *_: MagicMock(lines=0))
        model = MagicMock(segmenter=SimpleNamespace(strip=4, lookahead=9), zeros=np.zeros)
        camera = Camera("camera", 3, 2, np.dtype("u2"))
        policy = Policy(live=live, repeatable=repeatable)
        run.pipeline = Pipeline(camera, network and model, run.folder, policy, ResumeState())
        for stage in ("ingest", "inference", "writer", "recorder"):
            run.pipeline._wait(stage)
        return run

    return start


def fail(run, name, error=None):
    def body(_):
        raise error or SwathError(name, "broke", "Mend it.")

    run.pipeline.add_stage(name, body).ended.wait()


def finish(run):
    with pytest.raises(SwathError) as raised:
        run.pipeline.finish("complete")
    return raised.value


@pytest.mark.parametrize(
    ("options", "failing", "goes_on"),
    [
        ({}, ["inference"], "Recording goes on."),
        ({}, ["recorder"], "Segmentation goes on."),
        ({}, ["recorder sync", "recorder"], "Segmentation goes on."),
        ({}, ["recorder", "writer"], None),
        ({}, ["source"], None),
        ({"repeatable": True}, ["inference"], None),
        ({"record": False}, ["inference"], None),
        ({"network": None}, ["recorder"], None),
    ],
)
def test_whichever_half_of_a_flight_still_works_goes_on(start, options, failing, goes_on):
    run = start(**options)
    for name in failing:
        fail(run, name)
    assert run.pipeline.intake.closed is (goes_on is None)
    assert [run.pipeline.report(each).status for each in ("running", "stopped")] == [
        "running",
        "failed",
    ]
    assert finish(run).subject == failing[0]
    last = f"{failing[-1]}: broke. Mend it. {goes_on or ''}".strip()
    assert [each.message for each in run.events[-2:]] == [last, "failed"]


def test_a_stuck_stage_is_raised_first_and_each_other_error_is_logged_once(start, caplog):
    run = start(repeatable=True)
    for name in ("sync", "report"):
        fail(run, f"another {name}", SwathError("disk", "is full", "Mend it."))
    fail(run, "inference", StuckError("backend", "is stuck", "Mend it."))
    assert finish(run).subject == "backend" and not run.half.segmenter.close.called
    assert caplog.messages == ["backend: is stuck. Mend it."]


@pytest.mark.parametrize(
    ("options", "failing", "rows", "dropped"),
    [
        ({"record": False}, "inference", 3, 3),
        ({"record": False}, "writer", 0, 3),
        ({"live": False}, "inference", 3, 3),
        ({"live": False, "record": False}, "inference", 0, 0),
        ({"live": False, "repeatable": True}, "inference", 0, 0),
    ],
)
def test_the_map_is_filled_to_the_end_only_for_a_flight(start, options, failing, rows, dropped):
    run = start(**options)
    run.pipeline.intake.reserve()
    run.pipeline.intake.commit(0, 3)
    fail(run, failing)
    finish(run)
    assert (run.w.next_line, run.pipeline.report().lines_dropped) == (rows, dropped)


@pytest.mark.parametrize("status", ["running", "stopped"])
def test_a_resumed_runs_rate_counts_its_own_lines_and_a_death_is_logged(start, status):
    run = start(record=False, kept=40, earlier={"status": status})
    run.w.write(Rows(40, np.ones((10, 3), np.uint8), np.zeros(10)))
    run.half.began, run.w.last_write = 500, 504
    report = run.pipeline.finish("complete")
    assert (report.seconds, report.lines_per_second, report.resumed_at_line) == (4, 2.5, 40)
    assert list(report.busy_seconds) == ["source", "ingest", "inference", "writer"]
    kinds = ["fault"] * (status == "running") + ["start", "end"]
    assert [each.kind for each in run.events] == kinds

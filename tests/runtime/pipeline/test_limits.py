"""The limits that a run keeps to: silence, stuck stages, calibrated ranges and its own options."""

import math
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.runtime.pipeline import feeder, ingest_setup
from swath.runtime.pipeline.inference import Inference
from swath.runtime.pipeline.logbook import memory
from swath.runtime.pipeline.policy import FaultGroup
from swath.runtime.pipeline.stage import Stage, StuckError
from swath.runtime.planning.camera import Camera
from swath.runtime.sources import Received

pytestmark = pytest.mark.timeout(20)


class Feeding:
    """A source, and the pipeline that it feeds. Each read takes `seconds` and gives a count."""

    name, path, lines, now, next_line = "camera", None, None, 500.0, 0

    def __init__(self, monkeypatch, counts, seconds=0.25, live=True):
        monkeypatch.setattr(feeder, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.counts, self.seconds, self.live, self.commits = list(counts), seconds, live, []

    def read(self, *_):
        self.now += self.seconds
        return Received(self.next_line, self.counts.pop(0)) if self.counts else None

    def reserve(self):
        return None, np.zeros((9, 2))

    def commit(self, first, times, cause=None):
        self.commits.append((first, len(times)))
        self.next_line = first + len(times)

    def feed(self, stop=False):
        pipeline = SimpleNamespace(intake=self, outages=self, policy=SimpleNamespace(timeout=5))
        feeder.Feeder(self, pipeline, lambda: stop).feed(nullcontext())


def test_each_silence_is_warned_of_once_and_a_long_one_ends_the_run(monkeypatch, caplog):
    source = Feeding(monkeypatch, [0] * 8 + [2] + [0] * 20 + [3] + [0] * 30)
    with pytest.raises(SwathError, match="has stalled: no line for 5 s after 5 lines"):
        source.feed()
    assert len(source.counts) == 9
    assert caplog.messages == ["camera: no line for 2 s; still waiting"] * 2


def test_a_suspended_process_or_a_slow_file_is_no_stall(monkeypatch, caplog):
    Feeding(monkeypatch, [0] * 4 + [1], seconds=600).feed()
    file = Feeding(monkeypatch, [0] * 99)
    file.path = "cube.img"
    file.feed()
    assert not caplog.messages


@pytest.mark.parametrize(
    ("live", "counts", "taken"), [(True, [2, 3, 0, 4], 5), (True, [1] * 99, 4), (False, [2], 0)]
)
def test_a_stop_takes_a_live_sources_backlog_for_half_a_second(monkeypatch, live, counts, taken):
    source = Feeding(monkeypatch, counts, seconds=0.125, live=live)
    source.feed(stop=True)
    assert source.next_line == taken


@pytest.mark.parametrize(("live", "lines", "lost"), [(1, 7, [(7, 0)]), (1, 3, []), (0, 7, [])])
def test_lines_that_a_live_source_lost_at_its_end_are_counted(monkeypatch, live, lines, lost):
    source = Feeding(monkeypatch, [3], live=live)
    source.lines = lines
    source.feed()
    assert source.commits == [(0, 3), *lost]


def test_a_stage_is_stuck_only_after_the_limit_on_one_piece_of_work():
    released = []
    stage = Stage("writer", None, released.append, clock=iter([10, 12, 20, 25]).__next__)
    with stage:
        stage.watch(2, limit=3)
    stage.watch(9, limit=3)
    with stage:
        stage.watch(2, limit=3)
        stage.alive()
        stage.watch(2, limit=3)
        assert not released
        stage.watch(2, limit=3)
        stage.watch(2, limit=3)
    assert (released, stage.busy_seconds, type(stage.error)) == ([stage], 7, StuckError)


def test_a_segmenter_that_keeps_rows_at_the_end_is_refused():
    segmenter = SimpleNamespace(catch_up=lambda: None, finish=lambda: None)
    strips = SimpleNamespace(take=lambda wait=True: None)
    with pytest.raises(ValueError, match="ended a stretch 3 rows short"):
        Inference(segmenter, strips, SimpleNamespace(owed=3), 0).run(nullcontext())


def ingest_plan(calibrated=None, mean=None, profile=None, dtype="u2", **camera):
    normalisation = SimpleNamespace(mean=mean)
    model = SimpleNamespace(bands=3, calibrated_range=calibrated, normalisation=normalisation)
    camera = Camera("camera", 7, 3, np.dtype(dtype), **camera)
    return ingest_setup.plan_ingest(model, SimpleNamespace(clip=(0, 500)), camera, profile)


def test_drift_begins_a_tenth_outside_the_calibrated_range_of_a_good_band():
    plan = ingest_plan(([100, 5, 200], [300, 9, 900]), mean=(4, 5, 6), bad_bands=(1,))
    assert (plan.low.tolist(), plan.high.tolist()) == ([80, -math.inf, 170], [320, math.inf, 530])
    assert plan.fill.tolist() == [4, 5, 6]
    plan = ingest_plan()
    assert (plan.low.tolist(), plan.high.tolist()) == ([-math.inf] * 3, [math.inf] * 3)
    assert plan.fill.tolist() == [0, 0, 0]


def test_saturation_is_the_lowest_level_known_or_else_the_types_own():
    assert [ingest_plan(dtype=each).saturation for each in ("u2", "f4")] == [65535, None]
    assert ingest_plan(profile=SimpleNamespace(saturation=4000), saturation=4095).saturation == 4000


def test_the_segmenter_is_closed_if_its_ingest_cannot_start(monkeypatch):
    closed = []
    monkeypatch.setattr(ingest_setup, "open_ingest", lambda _: SimpleNamespace(name="native"))
    monkeypatch.setattr(ingest_setup, "prefer_gpu", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ingest_setup.start_ingest(None, SimpleNamespace(close=lambda: closed.append(True)))
    assert closed


@pytest.mark.parametrize(
    "given", [{"timeout": 0}, {"max_delay": -1}, {"reserve": -1}, {"reserve": math.inf}]
)
def test_times_must_be_above_zero_and_a_reserve_finite(given):
    with pytest.raises(SwathError, match=next(iter(given)).replace("_", ".")):
        FaultGroup(**given)


@pytest.mark.parametrize(("platform", "unit"), [("linux", 1024), ("darwin", 1024**2)])
def test_peak_memory_is_in_mebibytes_with_or_without_a_process_status(
    tmp_path, monkeypatch, platform, unit
):
    usage = SimpleNamespace(RUSAGE_SELF=0, getrusage=lambda _: SimpleNamespace(ru_maxrss=7 * unit))
    monkeypatch.setattr(memory, "resource", usage)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(memory, "Path", lambda _: tmp_path / "status")
    assert memory.peak_memory_mb() == 7
    (tmp_path / "status").write_text("VmRSS:\t 1024 kB\nVmHWM:\t 3584 kB\n")
    assert memory.peak_memory_mb() == 3.5

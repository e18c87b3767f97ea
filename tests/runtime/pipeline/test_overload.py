"""Live sources: lost lines, overload, recording, and stages that die or stall."""

import errno
import itertools
import threading
import time

import numpy as np
import pytest
from flight import (
    BANDS,
    RADIUS,
    SAMPLES,
    TIMEOUT,
    Camera,
    WindowSegmenter,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)

from swath.formats.cubes.growing_image import GrowingImage
from swath.formats.cubes.opening import open_cube
from swath.formats.errors import SwathError
from swath.formats.run.folder import read_report
from swath.runtime import Stream, run
from swath.runtime.pipeline import feeder, intake, strips
from swath.runtime.pipeline.assembler import Assembler
from swath.runtime.pipeline.stage import StuckError

LINE_BYTES = BANDS * SAMPLES * 2


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_model(tmp_path / "model")


@pytest.fixture
def cube(tmp_path):
    return make_cube(tmp_path / "cube.hdr", 400)[1]


@pytest.fixture
def gate():
    """What a test holds shut is let go when it ends, so no thread is left waiting."""
    event = threading.Event()
    yield event
    event.set()


def open_stream(model, **keywords):
    return Stream(model, samples=SAMPLES, bands=BANDS, flush_after=TIMEOUT, **keywords)


def before_push(monkeypatch, action):
    monkeypatch.setattr(WindowSegmenter, "before_push", staticmethod(action))


def before(monkeypatch, owner, name, action):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: (action(*a), original(*a))[1])


def recorded(folder, name="raw"):
    with open_cube(folder / f"{name}.hdr") as cube:
        return cube.read(0, cube.lines)


def rows_done(stream):
    report = stream.report()
    return report.lines_out + report.lines_dropped


def assert_aligned(rows, cube):
    """Away from the gaps every row is what an unbroken run gives. Returns which rows are gaps."""
    blank = ~rows.any(axis=1)
    near = np.convolve(blank, np.ones(2 * RADIUS + 1), "same") > 0
    assert len(rows) == len(cube) and rows[~blank].all() and not near.all()
    np.testing.assert_array_equal(rows[~near], expected_rows(cube)[~near])
    return blank


@pytest.mark.parametrize("seed", range(3))
def test_lines_pushed_in_any_chunks_give_the_same_rows(model, cube, tmp_path, seed):
    cuts, calls = np.sort(np.random.default_rng(seed).integers(400, size=90)), []
    keywords = {"output": tmp_path / "run", "on_rows": lambda *call: calls.append(call)}
    with open_stream(model, live=False, **keywords) as stream:
        for block in np.split(cube.copy(), cuts):
            stream.push(block[0] if len(block) == 1 else block)
            block[:] = 0  # as a camera reuses its buffer
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))
    np.testing.assert_array_equal(np.concatenate([rows for _, rows in calls]), expected_rows(cube))
    assert [first for first, _ in calls[1:]] == [first + len(rows) for first, rows in calls[:-1]]
    assert stream.close().lines_out == 400


def test_a_stream_refuses_what_it_cannot_take(model, cube):
    with pytest.raises(SwathError, match="nowhere to send"):
        open_stream(model, live=True)
    with open_stream(model, live=True, on_rows=lambda *_: None) as stream:
        stream.push(cube[:3])
        for lines, number, cause in [
            (cube[0].T, None, r"the shape \[37, 3\]"),
            (cube[0] / 2, None, "was given float64"),
            (cube[0], 2, "expected line 3"),
            (cube[0], 2**40, "expected line 3"),
        ]:
            with pytest.raises(SwathError, match=cause):
                stream.push(lines, number=number)
    with pytest.raises(SwathError, match="is closed"):
        stream.push(cube[0])
    assert stream.report().lines_out == 3


def test_lost_lines_keep_their_rows_in_the_map_and_the_recording(model, cube, tmp_path):
    lost = np.zeros(400, bool)
    lost[[0, 1, 50]] = lost[101:108] = lost[150:263] = lost[264:290] = lost[395:] = True
    camera, calls = Camera(), []
    camera.lines = 400
    for frame in [*((int(n), cube[n]) for n in np.flatnonzero(~lost)), None]:
        camera.frames.put(frame)
    keywords = {"record": True, "max_delay": TIMEOUT, "on_rows": lambda _, r: calls.append(r)}
    report = run(model, camera, tmp_path / "run", **keywords)
    rows = stored_rows(tmp_path / "run")
    np.testing.assert_array_equal(assert_aligned(rows, cube), lost)
    np.testing.assert_array_equal(np.concatenate(calls), rows)
    assert report.lines_dropped == report.lines_lost == lost.sum() == 400 - report.lines_out
    assert (report.lines_in, report.lines_recorded) == (400, report.lines_out)
    np.testing.assert_array_equal(recorded(tmp_path / "run"), cube * ~lost[:, None, None])
    arrival, stamps = recorded(tmp_path / "run", "times")[~lost, 0].T
    np.testing.assert_array_equal(stamps, np.flatnonzero(~lost) / 100)
    assert abs(arrival - time.time()).max() < TIMEOUT


def test_a_file_waits_for_slow_inference(model, cube, tmp_path, monkeypatch):
    before_push(monkeypatch, lambda pushes: time.sleep(0.3 * (pushes == 2)))
    report = run(model, tmp_path / "cube.hdr", tmp_path / "run", line_rate=1e5, max_delay=0.01)
    assert report.lines_dropped == 0
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))


@pytest.mark.parametrize("limit", ["memory", "delay", "ingest"])
def test_overload_skips_lines_and_then_recovers(model, cube, tmp_path, monkeypatch, gate, limit):
    if limit == "ingest":
        monkeypatch.setattr(intake, "RECORDING_BYTES", 128 * LINE_BYTES)
        before(monkeypatch, Assembler, "add", lambda _, batch: batch.first == 20 and gate.wait())
    else:
        before_push(monkeypatch, lambda pushes: pushes == 5 and gate.wait())
    if limit == "memory":
        monkeypatch.setattr(strips, "LIVE_BYTES", 32 * LINE_BYTES)
    options = {"record": True, "max_delay": 1 if limit == "delay" else TIMEOUT}
    with open_stream(model, live=True, output=tmp_path / "run", **options) as stream:
        for first in range(0, 300, 20):
            stream.push(cube[first : first + 20])  # returns although the pipeline stands still
            wait_until(lambda: stream.report().lines_recorded == stream.report().lines_in)
            wait_until(lambda: stream.report().lines_out >= 20 - RADIUS)
        time.sleep(1.1 * (limit == "delay"))
        gate.set()
        wait_until(lambda: stream.report().lines_out >= 24)
        for stop in range(308, 408, 8):
            # Each push is now answered before the next: the backlog has gone.
            stream.push(cube[stop - 8 : stop])
            wait_until(lambda n=stop: rows_done(stream) >= min(n, 400) - RADIUS)
    report, blank = stream.report(), assert_aligned(stored_rows(tmp_path / "run"), cube)
    assert report.lines_dropped == blank.sum() == 400 - report.lines_out > 150
    assert report.lines_lost == 0 and not blank[300:].any()
    assert np.count_nonzero(np.diff(blank)) == 2, "one long gap, not many short ones"
    np.testing.assert_array_equal(recorded(tmp_path / "run"), cube)


def fail_after(count):
    def action(pushes):
        if pushes == count:
            raise RuntimeError("the device fell off the bus")

    return action


@pytest.mark.parametrize("fault", ["dies", "sticks"])
def test_recording_outlives_inference(model, cube, tmp_path, monkeypatch, gate, caplog, fault):
    pushes = itertools.count()  # of every backend that is started, each of which fails at once

    def trouble(_):
        if next(pushes) >= 5:
            return gate.wait() if fault == "sticks" else 1 / 0

    before_push(monkeypatch, trouble)
    stream = open_stream(model, live=True, output=tmp_path / "run", record=True, timeout=2)
    stream.push(cube[:100])
    wait_until(lambda: "Recording goes on" in caplog.text)
    stream.push(cube[100:])
    with pytest.raises(SwathError, match=r"the inference stage: (failed with|has not answered)"):
        stream.close()
    np.testing.assert_array_equal(recorded(tmp_path / "run"), cube)
    report, rows = read_report(tmp_path / "run"), stored_rows(tmp_path / "run")
    assert (report["status"], report["lines_out"], report["lines_dropped"]) == ("failed", 15, 385)
    np.testing.assert_array_equal(rows, expected_rows(cube) * (np.arange(400) < 15)[:, None])


@pytest.mark.parametrize("stage", ["source", "ingest", "inference", "writer", "sync"])
@pytest.mark.parametrize("fault", ["dies", "sticks"])
def test_a_broken_stage_ends_the_run_and_is_named(
    model, cube, tmp_path, monkeypatch, gate, stage, fault
):
    def trouble(*_):
        return gate.wait() if fault == "sticks" else 1 / 0

    places = {
        "source": (Camera, "read"),
        "ingest": (Assembler, "add"),
        "inference": (WindowSegmenter, "push"),
        "writer": (GrowingImage, "write"),
        "sync": (GrowingImage, "commit"),
    }
    before(monkeypatch, *places[stage], trouble)
    camera = Camera(cube)  # which never ends
    monkeypatch.setattr(feeder.Feeder, "_wait", lambda *_: None)
    with pytest.raises(StuckError if fault == "sticks" else SwathError, match=f"the {stage} stage"):
        run(model, camera, tmp_path / "run", timeout=1)
    assert f"the {stage} stage" in read_report(tmp_path / "run")["error"]


def test_push_raises_what_killed_the_stream(model, cube, monkeypatch):
    before_push(monkeypatch, fail_after(1))
    stream = open_stream(model, live=False, on_rows=lambda *_: None)
    for step in (lambda: stream.push(cube)), stream.close:
        with pytest.raises(SwathError, match="fell off the bus"):
            step()


@pytest.mark.parametrize("fault", ["stall", "error"])
def test_a_failing_source_loses_nothing_received(model, cube, tmp_path, monkeypatch, caplog, fault):
    monkeypatch.setattr(feeder, "QUIET_SECONDS", 0.1)
    camera = Camera(cube[:31])
    if fault == "error":
        camera.frames.put(SwathError("camera", "was unplugged", "Plug it in."))
    with pytest.raises(SwathError, match="has stalled" if fault == "stall" else "was unplugged"):
        run(model, camera, tmp_path / "run", timeout=1)
    assert ("still waiting" in caplog.text) == (fault == "stall")
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube[:31]))


def test_a_stop_takes_what_has_already_arrived(model, cube, tmp_path):
    stop = threading.Event()
    stop.set()
    report = run(model, Camera(cube[:9]), tmp_path / "run", stop=stop)
    assert (report.status, report.lines_out) == ("stopped", 9)


def test_a_slow_disk_does_not_block_the_camera(model, cube, tmp_path, monkeypatch, gate):
    monkeypatch.setattr(intake, "RECORDING_BYTES", 64 * LINE_BYTES)
    before(monkeypatch, GrowingImage, "write", lambda i, *_: i.path.stem == "raw" and gate.wait())
    stream = open_stream(model, live=True, output=tmp_path / "run", record=True)
    for first in range(0, 400, 20):
        stream.push(cube[first : first + 20])
        wait_until(lambda n=first: stream.report().lines_out >= n + 20 - RADIUS)
    gate.set()
    with pytest.raises(SwathError, match="the disk was too slow for"):
        stream.close()
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))
    raw = recorded(tmp_path / "run")
    kept = raw.any(axis=(1, 2))
    assert kept.sum() == stream.report().lines_recorded >= 60
    np.testing.assert_array_equal(raw[kept], cube[kept])


def test_segmentation_outlives_the_recording(model, cube, tmp_path, monkeypatch, caplog):
    def full(image, first, _):
        if image.path.stem == "raw" and first >= 40:
            raise OSError(errno.ENOSPC, "No space left on device")

    before(monkeypatch, GrowingImage, "write", full)
    stream = open_stream(model, live=True, output=tmp_path / "run", record=True)
    stream.push(cube[:100])
    wait_until(lambda: "Segmentation goes on" in caplog.text)
    stream.push(cube[100:])
    with pytest.raises(SwathError, match="No space left"):
        stream.close()
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))
    np.testing.assert_array_equal(recorded(tmp_path / "run"), cube[:40])

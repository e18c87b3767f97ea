"""No other fault stops a recording, and a filling disk does not stop the results."""

import json
import os
import resource
import shutil
import socket
import subprocess
import threading
import time
import urllib.request
from collections import namedtuple
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from flight import (
    BANDS,
    SAMPLES,
    TIMEOUT,
    Camera,
    CrashingSegmenter,
    WindowSegmenter,
    command,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)
from full_disk import file_size_limit

from swath.formats.cubes.growing_image import committed_lines
from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.formats.run.folder import read_report
from swath.runtime import Stream, run
from swath.runtime.inference.isolated import IsolatedSegmenter
from swath.runtime.monitor import View, write_summary
from swath.runtime.pipeline.recording import recorder, reserve
from swath.runtime.planning.camera import Camera as CameraFacts
from swath.runtime.planning.options import InferenceGroup
from swath.runtime.planning.plan import plan_run
from swath.runtime.sources import Replay

Usage = namedtuple("Usage", "total used free")
LINE_BYTES = BANDS * SAMPLES * 2


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_model(tmp_path / "model")


@pytest.fixture
def cube(tmp_path):
    return make_cube(tmp_path / "cube.hdr", 300)[1]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


def recorded(folder):
    return np.fromfile(folder / "raw.img", np.uint16).reshape(-1, BANDS, SAMPLES)


def events_of(folder, *kinds):
    return [
        (each.kind, each.line, each.lines) for each in read_events(folder) if each.kind in kinds
    ]


@pytest.mark.parametrize("fault", ["port", "model", "no model", "profile", "bands", "backend"])
def test_a_fault_at_start_up_does_not_stop_the_recording(
    cli, model, cube, folder, tmp_path, monkeypatch, fault
):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words, cause = {
            "port": ([model.folder, "--view", "--listen", taken.getsockname()[1]], "listened on"),
            "model": ([model.folder], "is damaged"),
            "no model": ([tmp_path / "none"], "none"),
            "profile": ([model.folder, "--profile", tmp_path / "none.npz"], "none.npz"),
            "bands": ([make_model(tmp_path / "wide", 4).folder], "takes 4"),
            "backend": ([model.folder], "division by zero"),
        }[fault]
        if fault == "model":
            (model.folder / "model.onnx").write_bytes(b"cut")
        if fault == "backend":
            monkeypatch.setattr(WindowSegmenter, "__init__", lambda *_, **__: 1 / 0)
        with Replay(tmp_path / "cube.hdr", 5000, port=0, buffer=TIMEOUT) as camera:
            threading.Thread(target=camera.play, daemon=True).start()
            arguments = words[0], camera.address, *words[1:], "-o", folder, "--record"
            status, _, errors = cli("run", *arguments, "--max-delay", TIMEOUT)
    assert status == 1 and cause in errors.splitlines()[-1]
    np.testing.assert_array_equal(recorded(folder), cube)
    np.testing.assert_array_equal(stored_rows(folder), expected_rows(cube) * (fault == "port"))
    report = read_report(folder)
    assert (report["status"], report["fault"], report["lines_recorded"]) == ("failed", True, 300)
    assert events_of(folder, "fault") == [("fault", 0, 0)]
    assert committed_lines(folder / "times.img", 16) == 300
    assert cause in write_summary(folder).read_text().partition("<h2>Events")[2]


def test_a_stream_records_without_its_model(cube, folder, tmp_path):
    shape = {"samples": SAMPLES, "bands": BANDS, "live": False}
    stream = Stream(tmp_path / "none", **shape, output=folder, record=True)
    stream.push(cube)
    with pytest.raises(SwathError, match="none"):
        stream.close()
    np.testing.assert_array_equal(recorded(folder), cube)


def test_the_recording_outlives_a_backend_that_crashes(
    model, cube, folder, monkeypatch, real_children
):
    monkeypatch.setattr("swath.runtime.planning.plan.segmenter_for", CrashingSegmenter)
    stream = Stream(model, samples=SAMPLES, bands=BANDS, live=False, output=folder, record=True)
    stream.push(cube)
    with pytest.raises(SwathError, match=r"backend stand-in, which crashed \(Aborted"):
        stream.close()
    np.testing.assert_array_equal(recorded(folder), cube)
    np.testing.assert_array_equal(stored_rows(folder)[:95], expected_rows(cube)[:95])
    rows = stored_rows(folder)
    skipped = [n for _, at, count in events_of(folder, "skipped") for n in range(at, at + count)]
    assert np.flatnonzero(~rows.any(axis=1)).tolist() == skipped and skipped[0] == 95
    # A new backend takes up each time, as after an outage.
    assert len(rows) == 300 and rows[-1].any() and len(skipped) < 60
    assert len(events_of(folder, "fault")) == len(events_of(folder, "recovery")) == 2
    assert not read_report(folder)["fault"]


def test_a_backend_starts_while_the_disk_takes_nothing(cube, model, monkeypatch, real_children):
    monkeypatch.setattr("tempfile.tempdir", None)  # so that a folder for them is looked for now
    opener = plan_run(model, CameraFacts("camera", SAMPLES, BANDS, cube.dtype), InferenceGroup())
    with file_size_limit(0):
        segmenter = IsolatedSegmenter(opener.opener, SAMPLES, BANDS)
    with closing(segmenter), closing(opener.open()) as plain:
        strip = np.moveaxis(cube[: segmenter.strip], 1, 2).astype(segmenter.encoding.dtype)
        rows = np.concatenate([segmenter.push(strip, 0), segmenter.finish()])
        expected = np.concatenate([plain.push(strip, 0), plain.finish()])
    assert len(rows) == len(strip) and rows.any()
    np.testing.assert_array_equal(rows, expected)


def test_a_file_or_a_run_that_does_not_record_is_refused_at_once(model, cube, folder, tmp_path):
    for source, record in (tmp_path / "cube.hdr", True), (Camera(), False):
        with pytest.raises(SwathError, match=r"none\.npz"):
            run(model, source, folder, record=record, profile=tmp_path / "none.npz")
        assert not folder.exists()


@pytest.fixture
def disk(monkeypatch, folder):
    """Its size, of which only the recording takes any."""
    size = [0]

    def usage(_):
        used = (folder / "raw.img").stat().st_size if (folder / "raw.img").exists() else 0
        return Usage(size[0], used, size[0] - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    monkeypatch.setattr(recorder, "RETRY_SECONDS", 0)
    return size


def test_the_recording_stops_at_the_reserve_and_goes_on_later(model, cube, folder, disk):
    disk[0] = 160 * LINE_BYTES  # of which a quarter is kept
    keywords = {"output": folder, "record": True, "flush_after": TIMEOUT, "max_delay": TIMEOUT}
    stream = Stream(model, samples=SAMPLES, bands=BANDS, live=False, **keywords)
    stream.push(cube[:200])
    wait_until(lambda: stream.report().lines_out > 190 and stream.report().fault)
    wait_until(lambda: not stream._pipeline.intake.recorder.waiting)
    time.sleep(0.1)
    disk[0] *= 10
    stream.push(cube[200:])
    with pytest.raises(SwathError, match="kept for the results") as failure:
        stream.close()
    assert "--resume" not in str(failure.value) and not stream.report().fault
    expected = [("fault", 120, 0), ("unrecorded", 120, 80), ("recovery", 200, 0)]
    assert events_of(folder, "fault", "unrecorded", "recovery") == expected
    np.testing.assert_array_equal(stored_rows(folder), expected_rows(cube))
    assert np.fromfile(folder / "times.img")[::2].all() and stream.report().lines_recorded == 220
    cube[120:200] = 0
    np.testing.assert_array_equal(recorded(folder), cube)


def test_a_disk_without_holes_must_have_room_for_the_gap(folder, disk, monkeypatch):
    folder.mkdir()
    disk[0] = 3_000_000
    assert reserve.Reserve(folder, SAMPLES, None, 1).allows(1000, hole=5_000_000)
    monkeypatch.setattr(reserve, "_has_holes", lambda _: False)
    space = reserve.Reserve(folder, SAMPLES, None, 1)
    assert space.allows(1000, hole=1_000_000) and not space.allows(1000, hole=2_000_000)


def test_a_file_stops_at_the_reserve_and_resumes(model, cube, folder, tmp_path, disk):
    disk[0] = 160 * LINE_BYTES
    with pytest.raises(SwathError, match=r"stops at line 120.*--resume"):
        run(model, tmp_path / "cube.hdr", folder, record=True)
    disk[0] *= 10
    run(model, tmp_path / "cube.hdr", folder, record=True, resume=True)
    np.testing.assert_array_equal(recorded(folder), cube)


def test_metrics_show_a_dead_recorder_and_then_a_dead_run(model, cube, folder):
    def ask(path):
        with urllib.request.urlopen(view.url + path, timeout=TIMEOUT) as reply:
            return reply.read().decode()

    words = "-", "--frame", f"{SAMPLES}x{BANDS}", "-o", folder, "--record"
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (
        View(folder, "0") as view,
        subprocess.Popen(command("run", model.folder, *words), **pipes) as child,
    ):
        try:
            wait_until(lambda: "swath_fault 0" in ask("metrics"))
            resource.prlimit(child.pid, resource.RLIMIT_FSIZE, (200 * LINE_BYTES + 9,) * 2)
            child.stdin.write(cube.tobytes())
            child.stdin.flush()
            wait_until(lambda: "swath_fault 1" in ask("metrics"))
            health = json.loads(ask("health"))
            assert health["fault"] and health["status"] == "running"
            assert f"swath_lines_recorded_total {health['lines_recorded']}\n" in ask("metrics")
            assert 190 < health["lines_recorded"] <= 200
            assert json.loads(ask("update"))["about"]["status"] == "running"
        finally:
            child.kill()
        child.wait()
        assert 'status="died"} 1' in ask("metrics") and 'status="running"} 0' in ask("metrics")
        news = json.loads(ask("update"))
        assert news["about"]["status"] == json.loads(ask("health"))["status"] == "died"
        assert "died" in news["events"][-1]["message"]
    assert "the process died" in write_summary(folder).read_text()


def test_the_watchdog_is_fed_only_while_the_source_is_read(model, folder, monkeypatch):
    address, gate = f"swath-test-{os.getpid()}", threading.Event()
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{address}")
    camera, reads = Camera(), []

    def read(*arguments):
        reads.append(1)
        if len(reads) < 3:
            return Camera.read(camera, *arguments)
        gate.wait(2)
        return None

    camera.read = read
    with closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as systemd:
        systemd.bind(f"\0{address}")
        run(model, camera, folder)
        systemd.settimeout(TIMEOUT)
        heard = list(iter(lambda: systemd.recv(99), b"STOPPING=1"))
    assert heard[0] == b"READY=1" and 1 <= heard.count(b"WATCHDOG=1") == len(heard) - 1 <= 3
    unit = (Path(__file__).parents[3] / "examples/swath.service").read_text()
    assert "\nType=notify\n" in unit and "\nWatchdogSec=" in unit

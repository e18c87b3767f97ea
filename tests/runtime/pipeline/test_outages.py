"""Restarts, silence, gaps in time, clock steps and lines that are no measurement."""

import json
import time

import numpy as np
import pytest
from flight import (
    BANDS,
    RADIUS,
    SAMPLES,
    TIMEOUT,
    Camera,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)

from swath.formats.cubes.envi import write_cube
from swath.formats.cubes.growing_image import GrowingImage, committed_lines
from swath.formats.run.events import read_events
from swath.formats.run.folder import read_report
from swath.runtime import Stream, run
from swath.runtime.sources import Received, open_source


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_model(tmp_path / "model")


@pytest.fixture
def cube(tmp_path):
    return make_cube(tmp_path / "cube.hdr", 200)[1]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run"


def open_stream(model, folder, **keywords):
    usual = {"live": True, "record": True, "flush_after": TIMEOUT, "max_delay": TIMEOUT}
    return Stream(model, samples=SAMPLES, bands=BANDS, output=folder, **usual | keywords)


def spans(folder, kind):
    return [(each.line, each.lines) for each in read_events(folder) if each.kind == kind]


def apart(cube, *cuts):
    return np.concatenate([expected_rows(part) for part in np.split(cube, cuts)])


def assert_reruns(model, folder):
    again = folder.with_name("again")
    report = run(model, folder / "raw.hdr", again)
    np.testing.assert_array_equal(stored_rows(again), stored_rows(folder))
    assert spans(again, "outage") == spans(folder, "outage")
    return report


class Restarting(Camera):
    def read(self, out, times, timeout):
        received = super().read(out, times, timeout)
        if received and received.count and received.first in (61, 62, 128):
            self.announce("fault", "the link broke")
            self.announce("recovery", "it is back")
            return Received(received.first, 1, "the camera restarted")
        return received

    def counters(self):
        return {"resent_packets": 7}


def test_the_network_does_not_join_the_sides_of_a_restart(model, cube, folder):
    report = run(model, Restarting(cube, end=True), folder, record=True, max_delay=TIMEOUT)
    np.testing.assert_array_equal(stored_rows(folder), apart(cube, 61, 62, 128))
    assert (report.outages, report.fault, report.counters) == (3, False, {"resent_packets": 7})
    events = read_events(folder)
    assert [(each.kind, each.line) for each in events[:4] + events[-1:]] == [
        *[("start", 0), ("fault", 61), ("recovery", 61), ("outage", 61), ("end", 200)]
    ]
    assert all(abs(each.time - time.time()) < TIMEOUT for each in events)
    assert assert_reruns(model, folder).outages == 3


@pytest.mark.parametrize("rows", [62, 90, 102, 146, 170])
def test_a_rerun_resumes_across_outages_and_frozen_lines(model, cube, folder, rows):
    cube[70:83] = cube[70]
    run(model, Restarting(cube, end=True), folder, record=True, max_delay=TIMEOUT, strip=RADIUS)
    again = folder.with_name("again")
    run(model, folder / "raw.hdr", again, strip=RADIUS)
    fields = (again / "classes.hdr").read_text().split("\n", 2)[2]
    GrowingImage(again / "classes.img", SAMPLES, fields, rows).close()
    assert run(model, folder / "raw.hdr", again, resume=True, strip=RADIUS).resumed_at_line > 40
    np.testing.assert_array_equal(stored_rows(again), stored_rows(folder))


def test_a_region_of_a_recording_keeps_its_outages(model, cube, folder):
    with open_stream(model, folder, flush_after=0.3) as stream:
        stream.push(cube[:101])
        wait_until(lambda: committed_lines(folder / "classes.img", SAMPLES) == 101)
        stream.push(cube[101:])
    with open_source(folder / "raw.hdr", lines=(30, len(cube))) as source:
        run(model, source, again := folder.with_name("again"))
    np.testing.assert_array_equal(stored_rows(again), apart(cube[30:], 71))


def test_silence_puts_every_row_on_disk(model, cube, folder):
    with open_stream(model, folder, flush_after=0.3) as stream:
        stream.push(cube[:101])
        wait_until(lambda: committed_lines(folder / "classes.img", SAMPLES) == 101)
        np.testing.assert_array_equal(stored_rows(folder), expected_rows(cube[:101]))
        stream.push(cube[101:])
    np.testing.assert_array_equal(stored_rows(folder), apart(cube, 101))
    assert spans(folder, "outage") == [(101, 0)]
    assert_reruns(model, folder)


def test_a_source_that_waits_is_never_silent(model, cube, folder):
    with open_stream(model, folder, live=False, flush_after=0.1) as stream:
        stream.push(cube[:101])
        time.sleep(0.8)
        stream.push(cube[101:])
    np.testing.assert_array_equal(stored_rows(folder), expected_rows(cube))


@pytest.mark.parametrize("block", [1, 7, 200])
def test_a_gap_in_the_stamps_is_an_outage(model, cube, folder, block):
    stamps = 1000 + np.arange(200) / 100 + 0.3 * (np.arange(200) >= 30) + 3 * (np.arange(200) >= 90)
    with open_stream(model, folder) as stream:
        for first in range(0, 200, block):
            stream.push(cube[first : first + block], stamp=stamps[first : first + block])
    np.testing.assert_array_equal(stored_rows(folder), apart(cube, 90))
    assert [each.seconds for each in read_events(folder) if each.kind == "outage"] == [3.01]


def test_slow_blocks_and_a_few_lost_lines_are_no_outage(model, cube, folder):
    with open_stream(model, folder) as stream:
        for first in (0, 20, 40, 63, 83, 150):
            stream.push(cube[first : first + 20], number=first, stamp=1000 + first / 10)
        stream.push(cube[170:], outage="the mirror was moved")
    assert spans(folder, "lost") == [(60, 3), (103, 47)]
    assert spans(folder, "outage") == [(103, 47), (170, 0)]
    np.testing.assert_array_equal(stored_rows(folder)[150:], apart(cube[150:], 20))
    assert_reruns(model, folder)


@pytest.mark.parametrize("record", [True, False])
def test_clock_steps_correct_every_line_time(model, cube, folder, monkeypatch, record):
    true, error = time.time, [-3600.0]
    monkeypatch.setattr(time, "time", lambda: true() + error[0])
    with open_stream(model, folder, record=record) as stream:
        for steps, (first, wrong) in enumerate([(0, 900.0), (53, 0.0)], 1):
            stream.push(cube[first : first + 50], number=first)
            wait_until(lambda n=first: committed_lines(folder / "times.img", 16) == n + 50)
            error[0] = wrong
            wait_until(lambda n=steps: len(spans(folder, "clock")) == n)
        stream.push(cube[103:])
    arrival, events = np.fromfile(folder / "times.img")[::2], read_events(folder)
    assert not arrival[50:53].any() and abs(np.delete(arrival, [50, 51, 52]) - true()).max() < 100
    assert [round(each.seconds) for each in events if each.kind == "clock"] == [4500, -900]
    assert max(abs(each.time - true()) for each in events) < 100


def test_a_suspend_is_no_clock_step(model, cube, folder, monkeypatch):
    true, uptime, slept = time.time, time.clock_gettime, [0]
    monkeypatch.setattr(time, "time", lambda: true() + slept[0])
    monkeypatch.setattr(time, "clock_gettime", lambda clock: uptime(clock) + slept[0])
    with open_stream(model, folder) as stream:
        stream.push(cube[:50])
        wait_until(lambda: committed_lines(folder / "times.img", 16) == 50)
        slept[0] = 3600
        time.sleep(0.6)
    assert abs(np.fromfile(folder / "times.img")[::2] - true()).max() < 100
    assert not spans(folder, "clock")


@pytest.mark.parametrize("block", [1, 200])
def test_lines_that_are_no_measurement(model, cube, folder, block):
    cube[20:30], cube[50:60], cube[80:83], cube[110:120] = 0, 16383, 65535, cube[110]
    cube[55, 0, 0] = 0  # a dead pixel
    cube[150], cube[170, :, :20], cube[180, 0] = cube[149], 0, 4095  # these are measurements
    with open_stream(model, folder) as stream:
        for first in range(0, 200, block):
            stream.push(cube[first : first + block])
    flagged = [(e.line, e.lines, e.message) for e in read_events(folder) if e.kind == "flagged"]
    assert flagged == [
        *[(20, 10, "all zero"), (50, 10, "saturated"), (80, 3, "saturated"), (112, 8, "frozen")]
    ]
    blank = np.flatnonzero(~stored_rows(folder).any(axis=1))
    np.testing.assert_array_equal(blank, np.r_[20:30, 50:60, 80:83, 112:120])
    for report in stream.report(), assert_reruns(model, folder):
        assert (report.lines_flagged, report.pixels_saturated) == (31, 13 * SAMPLES)


def test_a_synthetic_file_is_flagged_but_keeps_its_classes(model, cube, folder, tmp_path):
    cube[100:150] = cube[100]
    assert run(model, write_cube(tmp_path / "flat.hdr", cube), folder).lines_flagged == 48
    np.testing.assert_array_equal(stored_rows(folder), expected_rows(cube))


def test_a_picture_may_be_black_but_its_lost_lines_stay_no_data(model, cube, folder):
    cube[20:30] = 0
    with open_stream(model, folder, dtype=np.uint8) as stream:
        stream.push(cube[:100].astype(np.uint8))
        stream.push(cube[103:].astype(np.uint8), number=103)
    assert np.flatnonzero(~stored_rows(folder).all(axis=1)).tolist() == [100, 101, 102]
    assert_reruns(model, folder)


def test_a_torn_or_foreign_line_of_the_log_is_left_out(model, cube, folder, tmp_path):
    run(model, tmp_path / "cube.hdr", folder)
    path = folder / "events.jsonl"
    start, end = path.read_bytes().splitlines()
    odd = [json.loads(start) | change for change in ({"time": "x"}, {"format_version": 2})]
    path.write_bytes(b"\r\n".join([start, b"[]", *(json.dumps(o).encode() for o in odd), end[:30]]))
    (folder / "run.json").write_text(json.dumps(read_report(folder) | {"status": "running"}))
    assert read_report(folder)["status"] == "died"
    kept = run(model, tmp_path / "cube.hdr", folder, resume=True).resumed_at_line
    assert 200 - 4 * RADIUS < kept < 200
    kinds = [(each.kind, each.line) for each in read_events(folder)]
    assert kinds == [("start", 0), ("fault", kept), ("start", kept), ("end", 200)]

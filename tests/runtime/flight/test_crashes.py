"""Signals, kills, power cuts and full disks, and resuming after each."""

import errno
import json
import os
import resource
import signal
import subprocess
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from flight import (
    BANDS,
    SAMPLES,
    TIMEOUT,
    Camera,
    command,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)

from swath.formats.cubes import growing_image
from swath.formats.cubes.envi import write_cube
from swath.formats.cubes.growing_image import GrowingImage, committed_lines
from swath.formats.errors import SwathError
from swath.formats.run import folder as run_folder
from swath.formats.run.folder import RunFolder, read_report
from swath.runtime import Interrupted, Stream, run

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LINES = 3000


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    return make_model(tmp_path / "model")


@pytest.fixture
def cube(tmp_path):
    return make_cube(tmp_path / "cube.hdr", LINES)[1]


@pytest.fixture
def start(model, tmp_path):
    """Starts `swath run` into the folder `run`, in a process that does not outlive the test."""
    children = []

    def spawn(source, *words, **keywords):
        words = command("run", model.folder, source, "-o", tmp_path / "run", "--json", *words)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        children.append(subprocess.Popen(words, **pipes, **keywords))
        return children[-1]

    yield spawn
    for child in children:
        with child:
            child.kill()


def gdal_rows(folder):
    with rasterio.open(folder / "classes.img") as image:
        return image.read(1)


def rows_written(folder):
    path = folder / "classes.img"
    return path.stat().st_size // SAMPLES if path.exists() else 0


def assert_resumes(model, tmp_path, cube, **keywords):
    report = run(model, tmp_path / "cube.hdr", tmp_path / "run", resume=True, **keywords)
    assert (report.status, report.lines_in, report.lines_out) == ("complete", LINES, LINES)
    run(model, tmp_path / "cube.hdr", tmp_path / "whole", **keywords)
    for name in ["classes.img", "classes.hdr"] + ["raw.img", "raw.hdr"] * len(keywords):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    np.testing.assert_array_equal(gdal_rows(tmp_path / "run"), expected_rows(cube))
    return report


@pytest.mark.parametrize("seed", range(2))
def test_kills_at_random_moments_then_resume(model, cube, tmp_path, start, seed):
    rng, folder, record = np.random.default_rng(seed), tmp_path / "run", ["--record"] * (seed == 0)
    for number in rng.permutation([signal.SIGKILL, signal.SIGTERM]):
        target = rows_written(folder) + rng.integers(130, 400)
        child = start(tmp_path / "cube.hdr", "--line-rate", 400, "--resume", *record)
        wait_until(lambda n=target: rows_written(folder) >= n)
        time.sleep(rng.uniform(0, 0.05))
        child.send_signal(number)
        assert child.wait(TIMEOUT) == (-9 if number == signal.SIGKILL else 143)
        rows, report = gdal_rows(folder), read_report(folder)
        if number == signal.SIGTERM:
            assert (report["status"], report["lines_out"]) == ("stopped", report["lines_in"])
            np.testing.assert_array_equal(rows, expected_rows(cube[: report["lines_in"]]))
        elif len(rows) > 1:
            np.testing.assert_array_equal(rows, expected_rows(cube)[: len(rows)])
    report = assert_resumes(model, tmp_path, cube, **{"record": True} if record else {})
    assert report.resumed_at_line > 0


def test_results_are_committed_within_a_second(model, cube, tmp_path, monkeypatch):
    # The pace of commits is ours to keep; how long a loaded disk takes over one is not.
    monkeypatch.setattr(growing_image, "_sync", lambda descriptor: None)
    lags = []
    with Stream(model, samples=SAMPLES, bands=BANDS, live=False, output=tmp_path / "run") as stream:
        for stop in (100, 200, 300):
            stream.push(cube[stop - 100 : stop])
            wait_until(lambda n=stop: stream.report().lines_out == n - 5)
            began = time.monotonic()
            wait_until(
                lambda n=stop: committed_lines(tmp_path / "run/classes.img", SAMPLES) == n - 5
            )
            lags.append(time.monotonic() - began)
            np.testing.assert_array_equal(
                gdal_rows(tmp_path / "run"), expected_rows(cube)[: stop - 5]
            )
    assert np.median(lags) < 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_signal_loses_no_line_of_a_live_source(cube, tmp_path, start, number):
    lines = int(np.random.default_rng(number).integers(50, 250)) | 1
    child = start("-", "--frame", f"{SAMPLES}x{BANDS}", "--record", "--max-delay", TIMEOUT)
    child.stdin.write(cube[:lines].tobytes())
    child.stdin.flush()
    raw = tmp_path / "run/raw.img"
    if number == signal.SIGKILL:
        wait_until(lambda: committed_lines(raw, cube[0].nbytes) == lines)
    else:
        wait_until((tmp_path / "run/classes.hdr").exists)
    child.send_signal(number)
    assert child.wait(TIMEOUT) == (-9 if number == signal.SIGKILL else 0)
    with rasterio.open(raw) as image:
        np.testing.assert_array_equal(image.read().swapaxes(0, 1), cube[:lines])
    if number != signal.SIGKILL:
        assert json.load(child.stdout)["lines_out"] == lines
        np.testing.assert_array_equal(gdal_rows(tmp_path / "run"), expected_rows(cube[:lines]))


def test_ctrl_c_reaches_a_python_caller_after_the_flush(model, cube, tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(Interrupted) as stop:
        press = lambda first, _: first == 0 and os.kill(os.getpid(), signal.SIGINT)  # noqa: E731
        run(model, Camera(cube[:50]), tmp_path / "run", on_rows=press)
    assert stop.value.report.lines_out == 50 and signal.getsignal(signal.SIGINT) == handler


def test_a_stuck_backend_does_not_hang_the_process(cube, tmp_path, start):
    child = start(tmp_path / "cube.hdr", "--timeout", 1, env=os.environ | {"STAND_IN_HANGS": "1"})
    assert child.wait(TIMEOUT) == 1
    assert b"the inference stage: has not answered for 1 s" in child.stderr.read()
    assert not gdal_rows(tmp_path / "run").any()


def test_after_a_power_cut_the_header_promises_only_synced_rows(model, cube, tmp_path, monkeypatch):
    """The worst cut keeps every write to the header, and of the data only what was synced."""
    data, synced, cuts = tmp_path / "run/classes.img", [b""], []

    def sync(descriptor):
        if data.exists() and os.path.samestat(os.fstat(descriptor), data.stat()):
            synced.append(data.read_bytes())

    def pwrite(descriptor, content, offset, write=os.pwrite):
        done = write(descriptor, content, offset)
        if os.path.samestat(os.fstat(descriptor), data.with_suffix(".hdr").stat()):
            cuts.append((data.with_suffix(".hdr").read_bytes(), synced[-1]))
        return done

    with monkeypatch.context() as patch:
        patch.setattr(growing_image, "_sync", sync)
        patch.setattr(os, "pwrite", pwrite)
        run(model, tmp_path / "cube.hdr", tmp_path / "run", line_rate=LINES)
    assert len(cuts) > 1
    for header, content in reversed(cuts):
        data.with_suffix(".hdr").write_bytes(header)
        data.write_bytes(content + b"\xff" * 999)
        rows = gdal_rows(tmp_path / "run")
        np.testing.assert_array_equal(rows, expected_rows(cube)[: len(rows)])
    assert_resumes(model, tmp_path, cube)


@pytest.mark.parametrize("seed", range(2))
def test_a_disk_that_fills_mid_row(model, cube, tmp_path, start, seed):
    room = int(np.random.default_rng(seed).integers(9000, 90000))
    child = start(tmp_path / "cube.hdr")
    resource.prlimit(child.pid, resource.RLIMIT_FSIZE, (room, room))
    assert child.wait(TIMEOUT) == 1
    message = child.stderr.read().decode()
    assert "classes.img: cannot be written" in message and "Traceback" not in message
    rows = gdal_rows(tmp_path / "run")
    assert room // SAMPLES - 4 <= len(rows) == read_report(tmp_path / "run")["lines_out"]
    np.testing.assert_array_equal(rows, expected_rows(cube)[: len(rows)])
    assert_resumes(model, tmp_path, cube)


def test_the_header_and_the_report_need_no_free_space(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with RunFolder(tmp_path / "run", {}, resume=False) as folder:
        folder.start(4, ["a"], 0)
        folder.classes.write(0, np.ones((12, 4), np.uint8))
        for module in run_folder, growing_image:
            monkeypatch.setattr(module, "replace_file", full)
        folder.classes.finish()
        for status in "failed for a long reason", "short":
            folder.write_report({"status": status})
            assert read_report(folder.path)["status"] == status
    assert gdal_rows(folder.path).shape == (12, 4)


def stop_at(monkeypatch, line):
    stop, write = threading.Event(), GrowingImage.write

    def watched(image, first, lines):
        write(image, first, lines)
        if first >= line:
            stop.set()

    monkeypatch.setattr(GrowingImage, "write", watched)
    return stop


def test_resume_within_a_stretch_of_no_data(model, cube, tmp_path):
    cube[100:140] = 0
    header = write_cube(tmp_path / "cube.hdr", cube[:200], ignore_value=0)
    run(model, header, tmp_path / "run")
    whole = stored_rows(tmp_path / "run")
    for rows in range(135, 165, 4):
        image = GrowingImage(tmp_path / "run/classes.img", SAMPLES, _fields(tmp_path / "run"), rows)
        image.close()
        assert 100 < run(model, header, tmp_path / "run", resume=True).resumed_at_line < rows
        np.testing.assert_array_equal(stored_rows(tmp_path / "run"), whole)


def _fields(folder):
    return (folder / "classes.hdr").read_text().split("\n", 2)[2]


def test_resume_refuses_other_inputs_and_a_folder_in_use(model, cube, tmp_path, monkeypatch):
    header, folder = tmp_path / "cube.hdr", tmp_path / "run"
    run(model, header, folder, line_rate=400, stop=stop_at(monkeypatch, 30))
    other, _ = make_cube(tmp_path / "other.hdr", LINES, seed=1)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for arguments, keywords, cause in [
        ((replace(model, architecture="other"), header, folder), {}, "another model"),
        ((model, other, folder), {}, "another source"),
        ((model, header, folder), {"strip": 8}, "made with strip 4"),
        ((model, Camera(), folder), {}, "cannot be resumed"),
        ((model, header, model.folder), {}, "is not a RUN folder"),
    ]:
        with pytest.raises(SwathError, match=cause):
            run(*arguments, resume=True, **keywords)
    with RunFolder(folder, {}, resume=True), pytest.raises(SwathError, match="another process"):
        run(model, header, folder, resume=True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    report = assert_resumes(model, tmp_path, cube)
    assert run(model, header, folder, resume=True).seconds == report.seconds
    (folder / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(SwathError, match="Upgrade Swath"):
        run(model, header, folder, resume=True)

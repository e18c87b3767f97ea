"""A run's finds are whole when it says so, and no side process or terminal can cost it lines."""

import json
import os
import pty
import signal
import subprocess
import termios
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from flight import (
    SAMPLES,
    TIMEOUT,
    Camera,
    command,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)

from swath.bench.faults.fake_machine import process_tree
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.formats.run.finds import FINDS, read_finds
from swath.formats.run.folder import REPORT, read_report
from swath.formats.run.health import read_health
from swath.runtime import run
from swath.runtime.downlink import Receiver
from swath.runtime.flight import side_processes
from swath.runtime.sources import Replay

LINES = 400


@pytest.fixture
def model(tmp_path, monkeypatch):
    use_stand_in(monkeypatch.setattr)
    monkeypatch.setattr("flight.window_sums", lambda lines: (lines[..., 0] > 100).astype(np.uint8))
    return make_model(tmp_path / "model", classes=("water", "oil"))


@pytest.fixture
def cube(tmp_path):
    """Ten slicks of 20 lines."""
    cube = np.random.default_rng(0).integers(10, 90, (LINES, 3, SAMPLES), np.uint16)
    cube[np.arange(LINES) % 40 >= 20, 0, 2:5] = 200
    write_cube(tmp_path / "cube.hdr", cube)
    return cube


def stopped_run(model, folder, **options):
    stop = threading.Event()

    def on_rows(first, rows):
        if first > 140:
            stop.set()

    source = folder.parent / "cube.hdr"
    report = run(model, source, folder, line_rate=500, on_rows=on_rows, stop=stop, **options)
    assert report.status == "stopped"


@pytest.mark.parametrize("again", [{}, {"find": "oil"}])
def test_a_resumed_run_has_the_finds_of_an_unbroken_one(model, cube, tmp_path, again):
    run(model, tmp_path / "cube.hdr", tmp_path / "whole", find="oil")
    stopped_run(model, tmp_path / "run", find="oil")
    assert 0 < len(read_finds(tmp_path / "run")) < 10
    for _ in range(2):  # the second time it is already complete
        report = run(model, tmp_path / "cube.hdr", tmp_path / "run", resume=True, **again)
        assert report.status == "complete" and len(read_finds(tmp_path / "run")) == 10
        assert (tmp_path / "run" / FINDS).read_bytes() == (tmp_path / "whole" / FINDS).read_bytes()
    with pytest.raises(SwathError, match="is complete, and was made without these finds"):
        run(model, tmp_path / "cube.hdr", tmp_path / "run", resume=True, find="water")


def test_a_run_that_did_not_keep_its_classes_says_where_its_finds_stop(model, cube, tmp_path):
    folder = tmp_path / "run"
    stopped_run(model, folder, find="oil")
    report = read_report(folder)
    del report["inputs"]["finds"]
    (folder / REPORT).write_text(json.dumps(report))
    run(model, tmp_path / "cube.hdr", folder, resume=True)
    (event,) = (each for each in read_events(folder) if each.kind == "finds")
    assert f"the finds stop at line {read_finds(folder)[-1].last_line}," in event.message


def test_a_run_is_not_complete_before_its_last_find_is_written(model, cube, tmp_path, monkeypatch):
    counts = []
    finish = side_processes.finish

    def watched(*arguments):
        result = finish(*arguments)
        counts.append((read_report(tmp_path / "run")["status"], len(read_finds(tmp_path / "run"))))
        return result

    monkeypatch.setattr(side_processes, "finish", watched)
    assert run(model, tmp_path / "cube.hdr", tmp_path / "run", find="oil").status == "complete"
    assert counts == [("running", 10)]


def test_finds_that_are_given_up_fail_the_run(model, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(side_processes, "finish", lambda *_: "the navigator kept dying")
    with pytest.raises(SwathError, match=r"lacks the finds of the last \d+ lines.*kept dying"):
        run(model, tmp_path / "cube.hdr", tmp_path / "run", find="oil")
    assert read_report(tmp_path / "run")["status"] == "failed"
    assert [event.kind for event in read_events(tmp_path / "run")][-2:] == ["finds", "end"]


def test_a_stop_while_a_file_waits_for_its_finds_leaves_it_to_resume(
    model, cube, tmp_path, monkeypatch
):
    stop = threading.Event()

    def interrupted(_, keep_waiting):
        assert keep_waiting()
        stop.set()
        return None if keep_waiting() else "the navigator was stopped"

    monkeypatch.setattr(side_processes, "finish", interrupted)
    report = run(model, tmp_path / "cube.hdr", tmp_path / "run", find="oil", stop=stop)
    assert (report.status, report.error) == ("stopped", None)


def side_process(module):
    commands = {pid: Path(f"/proc/{pid}/cmdline") for pid in process_tree(os.getpid())}
    return next(pid for pid, command in commands.items() if module in command.read_bytes())


@pytest.mark.parametrize(
    ("name", "module"),
    [("navigator", b"position.process"), ("downlink", b".sender"), ("view", b"monitor.server")],
)
def test_a_side_process_that_is_killed_is_a_fault_and_comes_back(
    model, cube, tmp_path, caplog, name, module
):
    caplog.set_level("INFO")
    folder, camera = tmp_path / "run", Camera(cube[:200])
    station = Receiver("udp://127.0.0.1:0", tmp_path / "ground")
    options = {"find": "oil", "view": True, "listen": "0", "downlink": station.address}
    with station, ThreadPoolExecutor() as pool:
        received = pool.submit(station.receive, TIMEOUT)
        flight = pool.submit(run, model, camera, folder, flush_after=TIMEOUT, **options)
        try:
            wait_until(lambda: len(read_finds(tmp_path / "ground")) == 4)
            os.kill(side_process(module), signal.SIGKILL)
            wait_until(lambda: any(event.kind == "recovery" for event in read_events(folder)))
            url = caplog.text.split("view at ")[1].split()[0]
            with urllib.request.urlopen(f"{url}health", timeout=TIMEOUT) as page:
                assert page.status == 200
        finally:
            for frame in [*list(enumerate(cube))[200:], None]:
                camera.frames.put(frame)
        with pytest.raises(SwathError, match=rf"the {name}: died \(Killed\)"):
            flight.result()
        ground = received.result()
    assert [find.first_line for find in read_finds(folder)] == list(range(20, LINES, 40))
    assert (ground.finds, ground.finds_missing, ground.ended, ground.ignored) == (10, 0, True, {})
    assert ground.lines_exact == LINES and stored_rows(folder).all()
    flags = [record.fault for record in read_health(folder)]
    assert any(flags) and not flags[-1] and read_report(folder)["status"] == "failed"


def test_a_terminal_that_takes_nothing_costs_no_line_and_no_find(tmp_path):
    make_model(tmp_path / "model")
    path, cube = make_cube(tmp_path / "cube.hdr", 3000)
    screen, terminal = pty.openpty()
    termios.tcflow(terminal, termios.TCOOFF)
    with Replay(path, 2000, port=0, buffer=TIMEOUT) as replay:
        threading.Thread(target=replay.play, daemon=True).start()
        words = "run", tmp_path / "model", replay.address, "-o", tmp_path / "run", "--record"
        words += f"--max-delay={TIMEOUT}", "--health", "--find=c1,c2", "--min-pixels=1"
        outputs = {"stdout": terminal, "stderr": terminal}
        status = subprocess.run(command(*words), **outputs, timeout=TIMEOUT, check=False).returncode
    os.close(screen)
    os.close(terminal)
    assert status == 0 and read_report(tmp_path / "run")["lines_recorded"] == len(cube)
    pixels = sum(find.pixels for find in read_finds(tmp_path / "run"))
    assert pixels == np.isin(stored_rows(tmp_path / "run"), (2, 3)).sum() > 0

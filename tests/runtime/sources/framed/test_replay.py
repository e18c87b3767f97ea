import contextlib
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cubes import random_lines, save_envi
from numpy.testing import assert_allclose, assert_array_equal
from source_reading import TIMEOUT, collect

from swath.formats.errors import SwathError
from swath.runtime.sources import Replay, open_source
from swath.runtime.sources.framed import replay

VALUES = random_lines()


@contextlib.contextmanager
def playing(cube, rate, **options):
    with Replay(cube, rate, port=0, **options) as camera, ThreadPoolExecutor(1) as pool:
        try:
            yield camera.address, pool.submit(camera.play)
        finally:
            camera.stop()


@pytest.mark.parametrize(("interleave", "order"), [("bil", "<"), ("bsq", ">")])
def test_a_cube_loops_by_the_clock_from_the_first_read(tmp_path, interleave, order):
    values = random_lines(3, 100, 3000)  # larger than a socket's first buffer
    header = save_envi(tmp_path, values, interleave, order, 11, "data ignore value = 3")
    with playing(header, 200, lines=20, buffer=60) as (to, report), open_source(to) as source:
        assert to.startswith("tcp://127.0.0.1:") and source.ignore_value == 3
        time.sleep(0.1)
        began = time.time()
        numbers, lines, times = collect(source)
        assert (report.result().lines_sent, report.result().lines_dropped) == (20, 0)
    assert numbers == list(range(20)) and times[0, 1] >= began and time.time() >= times[-1, 1]
    assert_array_equal(lines, values[np.arange(20) % 3])
    assert_allclose(np.diff(times[:, 1]), 1 / 200, atol=1e-5)


def test_a_slow_reader_loses_lines_and_both_ends_agree(tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "_LINGER_SECONDS", TIMEOUT)
    values = random_lines(2, 250, 2000)
    with (
        playing(save_envi(tmp_path, values), 1000, lines=300, buffer=0.05) as (address, report),
        open_source(address) as source,
    ):
        first = collect(source, 1)[0]
        time.sleep(0.5)
        numbers, lines, _ = collect(source)
        assert len(first + numbers) == report.result().lines_sent < source.lines == 300
    assert_array_equal(lines, values[np.array(numbers) % 2])


def test_the_flight_ends_though_the_reader_never_reads_again(tmp_path, monkeypatch):
    monkeypatch.setattr(replay, "_LINGER_SECONDS", 0.2)
    header = save_envi(tmp_path, random_lines(2, 250, 2000))
    with playing(header, 1000, lines=500) as (address, report), open_source(address) as source:
        collect(source, 1)
        assert report.result(TIMEOUT).lines_dropped > 0


def test_lines_pass_while_nobody_is_connected(tmp_path):
    header = save_envi(tmp_path, VALUES)
    with playing(header, 500, lines=10**6, buffer=0.05) as (to, _), open_source(to) as source:
        last = collect(source, 3)[0][-1]
        source.close()  # a break: the next read dials again
        time.sleep(0.5)
        numbers, lines, _ = collect(source, 3)
    assert numbers[0] > last + 100
    assert_array_equal(lines, VALUES[np.array(numbers) % 7])


def test_a_taken_port_is_a_clear_error(tmp_path):
    header = save_envi(tmp_path, VALUES)
    with Replay(header, 1, port=0) as first, pytest.raises(SwathError, match="in use"):
        Replay(header, 1, port=int(first.address.rpartition(":")[2]))


def test_the_command_ends_the_flight_cleanly_on_sigterm(tmp_path):
    command = [sys.executable, "-m", "swath.scripts.main", "replay", save_envi(tmp_path, VALUES)]
    command += ["--port", "0", "--seconds", "600", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            with open_source(process.stderr.readline().split()[-1].decode()) as source:
                count = len(collect(source, 10)[0])
                process.send_signal(signal.SIGTERM)
                count += len(collect(source)[0])
            report = json.loads(process.communicate(timeout=TIMEOUT)[0])
        finally:
            process.kill()
    assert (process.returncode, report["lines_sent"], report["lines"]) == (0, count, source.lines)

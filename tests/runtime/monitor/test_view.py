"""The view's server, with clients that are quick, slow and gone."""

import base64
import contextlib
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import time
from urllib.parse import urlsplit

import numpy as np
import pytest
from flight import TIMEOUT, command, expected_rows, make_cube, make_model, stored_rows, wait_until
from survey import make_run

from swath.runtime.monitor import View, server

ROWS = np.random.default_rng(0).integers(0, 5, (1500, 600), np.uint8)


def ask(url, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)) as link:
        link.request(method, path, headers=headers)
        reply = link.getresponse()
        return reply.status, reply.read()


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = make_run(tmp_path_factory.mktemp("view") / "run", ROWS)
    with View(folder, "0") as view:
        yield view.url, folder


def test_it_listens_on_loopback_and_only_reads(served):
    url, folder = served
    assert url.startswith("http://127.0.0.1:")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert [ask(url, "/update", method)[0] for method in ("POST", "PUT", "DELETE")] == [501] * 3
    assert [ask(url, path)[0] for path in ("/run.json", "/../run/run.json", "/server.py")] == [
        404
    ] * 3
    assert ask(url, "/update?row=many")[0] == 400
    assert [ask(url, "/", Host=host)[0] for host in ("localhost:9", "other.test")] == [200, 403]
    assert ask(url, "/health")[0] == 503 and b'{status="starting"} 1' in ask(url, "/metrics")[1]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_page_is_sent_only_the_rows_it_lacks(served):
    news = json.loads(ask(served[0], "/update")[1])
    assert (news["first"], news["end"]) == (1500 - news["scene"]["rows"], 1500)
    for row, first in ((1490, 1490), (1500, 1500), (9999, 1500)):
        more = json.loads(ask(served[0], f"/update?run={news['run']}&row={row}")[1])
        assert "scene" not in more and base64.b64decode(more["classes"]) == ROWS[first:].tobytes()


def test_work_is_paid_for_by_waiting(monkeypatch):
    class Clock:
        now, used = 100.0, 0.0
        monotonic, process_time = (lambda: Clock.now), (lambda: Clock.used)

        def sleep(seconds):
            Clock.now += seconds

    monkeypatch.setattr(server, "time", Clock)
    limiter = server.CpuLimiter()
    for _ in range(10_000):
        with limiter.turn():
            Clock.used, Clock.now = Clock.used + 0.002, Clock.now + 0.002
    assert Clock.used / (Clock.now - 100) == pytest.approx(server.CPU_SHARE, rel=0.01)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--view", "--listen", "taken"), "already in use"),
        (("--view", "--listen", "70000"), "HOST:PORT"),
        (("--listen", "0"), "only for --view"),
        (("--health", "--json"), "both need standard output"),
    ],
)
def test_bad_options_fail_before_the_run_starts(cli, served, tmp_path, words, cause):
    words = [urlsplit(served[0]).netloc if word == "taken" else word for word in words]
    model, header = make_model(tmp_path / "model").folder, make_cube(tmp_path / "c.hdr", 4)[0]
    status, _, err = cli("run", model, header, "-o", tmp_path / "run", *words)
    assert status == 1 and cause in err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("ending", ["view frozen", "run killed"])
def test_nothing_that_happens_to_the_view_holds_up_the_run(tmp_path, ending):
    model, cube = make_model(tmp_path / "model").folder, make_cube(tmp_path / "c.hdr", 3000)[1]
    source = "-", "--header", tmp_path / "c.hdr", "--lossless"
    words = "run", model, *source, "-o", tmp_path / "run", "--view", "--listen", 0
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL}
    with subprocess.Popen(command(*words), **pipes) as child, contextlib.ExitStack() as stack:
        stack.callback(child.kill)
        url = re.search(r"http://\S+", child.stderr.readline().decode())[0]
        child.stdin.write(cube[:1000].tobytes())
        child.stdin.flush()
        wait_until(
            lambda: b"swath_lines_in_total 1000" in ask(url, "/metrics")[1] or time.sleep(0.2)
        )
        if ending == "run killed":
            child.kill()
            assert b"Traceback" not in child.stderr.read()  # which ends when the view does
            return
        never_reads, half_a_request = (stack.enter_context(connect(url)) for _ in range(2))
        never_reads.sendall(b"GET /update HTTP/1.1\r\n\r\n" * 40)
        half_a_request.sendall(b"GET /upd")
        with connect(url) as vanishes:
            vanishes.sendall(b"GET /update HTTP/1.1\r\n\r\n")
        assert json.loads(ask(url, "/health")[1])["status"] == "running"
        with open(f"/proc/{child.pid}/task/{child.pid}/children") as children:
            (view,) = map(int, children.read().split())
        assert os.getpriority(os.PRIO_PROCESS, view) > os.getpriority(os.PRIO_PROCESS, child.pid)
        os.kill(view, signal.SIGSTOP)
        _, err = child.communicate(cube[1000:].tobytes(), TIMEOUT)
        assert child.returncode == 0 and b"Traceback" not in err
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected_rows(cube))
    assert not os.path.exists(f"/proc/{view}")

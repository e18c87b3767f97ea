"""When the simulated camera sends each line and what it drops, with a fake clock and sockets."""

import os
import struct
from contextlib import AbstractContextManager, ExitStack
from types import SimpleNamespace

import pytest
from cubes import save_envi
from framed_bytes import VALUES

from swath.formats.errors import SwathError
from swath.runtime.sources.framed import replay
from swath.runtime.sources.framed.replay import Replay, ReplayReport

pytestmark = pytest.mark.timeout(20)
EPOCH = 7 * 10**9


class Reader:
    """Connects at `at`, says `says`, and takes 25 bytes at a time except while it `stalls`."""

    def __init__(self, at=512, says=b"S", stalls=(0, 0), leaves=1e9):
        self.at, self.says, self.stalls, self.leaves = at, says, stalls, leaves
        self.data, self.when, self.closed = b"", [], False

    def send(self, data, flags=0):
        now = self.network.now
        if now >= self.leaves:
            raise BrokenPipeError
        if self.stalls[0] <= now < self.stalls[1]:
            raise BlockingIOError
        part = bytes(data[:25])
        self.data += part
        self.when += [now] * len(part)
        return len(part)

    def recv(self, count):
        return self.says

    def close(self):
        self.closed = True

    def fileno(self):
        return self

    def setblocking(self, *_):
        pass

    setsockopt = setblocking

    def records(self):
        """Return each record's kind, number, stamp and time of sending, and check its payload."""
        found, at = [], 32
        while at < len(self.data):
            kind, size, number, stamp = struct.unpack_from("<4sIQQ", self.data, at)
            assert self.data[at + 24 : at + 24 + size] == VALUES[number % 7].tobytes()[:size]
            found.append((kind, number, stamp, self.when[at]))
            at += 24 + size
        return found


class Network(AbstractContextManager):
    now, host = 512.0, "127.0.0.1"

    def __exit__(self, *_):
        pass

    def getsockname(self):
        return self.host, 7

    def accept(self):
        self.waiting[0].network = self
        return self.waiting.pop(0), None

    def select(self, readable, writable, _, timeout):
        assert timeout >= 0 and self.now < 600
        if readable[1:] and readable[1].says:
            return readable[1:], [], []
        if self.waiting and self.waiting[0].at <= self.now + timeout:
            self.now = max(self.now, self.waiting[0].at)
            return [self], [], []
        self.now += timeout
        return [], [], []


@pytest.fixture
def network(tmp_path, monkeypatch):
    network = Network()
    clock = SimpleNamespace(monotonic=lambda: network.now, time_ns=lambda: EPOCH)
    system = SimpleNamespace(sendfile=lambda to, file, at, size: to.send(os.pread(file, size, at)))
    monkeypatch.setattr(replay, "_listen", lambda *_: network)
    monkeypatch.setattr(replay, "_TICK_SECONDS", 0.0625)
    for name, fake in {"time": clock, "select": network, "os": system}.items():
        monkeypatch.setattr(replay, name, fake)

    def camera(*readers, lines=10, interleave="bil"):
        network.waiting = list(readers)
        header = save_envi(tmp_path, VALUES, interleave, offset=11)
        return stack.enter_context(Replay(header, 8, lines=lines, buffer=0.25))

    network.camera = camera
    with ExitStack() as stack:
        yield network


@pytest.mark.parametrize("interleave", ["bil", "bip"])
def test_each_line_goes_when_due_from_the_moment_that_a_reader_starts(network, interleave):
    idle, reader = Reader(says=b"?"), Reader(at=514)
    report = network.camera(idle, reader, interleave=interleave).play()
    assert report == ReplayReport(10, 10, 0, connections=2, seconds=1.125)
    lines = [(b"LINE", n, EPOCH + n * 125_000_000, 514 + n / 8) for n in range(10)]
    assert reader.records() == [*lines, (b"DONE", 10, EPOCH, 515.125)]
    assert idle.records() == [] and idle.closed and reader.closed


def test_a_reader_that_is_not_yet_ready_keeps_its_connection_until_another_comes(network):
    quiet = Reader(says=None)
    quiet.recv = lambda _: pytest.fail("the camera would block")
    report = network.camera(quiet, Reader(at=514)).play()
    assert (report.connections, report.lines_sent, quiet.records()) == (2, 10, [])


def test_a_stall_costs_the_lines_that_are_older_than_the_buffer(network):
    reader = Reader(stalls=(512.25, 514.25))
    report = network.camera(reader, lines=20).play()
    assert [number for _, number, *_ in reader.records()] == [0, 1, 2, 16, 17, 18, 19, 20]
    assert (report.lines_sent, report.lines_dropped) == (7, 13)


def test_a_newcomer_replaces_a_stalled_reader_and_is_not_asked_to_start(network):
    first, second = Reader(stalls=(512.25, 1e9)), Reader(at=512.3125)
    report = network.camera(first, second, lines=5).play()
    assert [number for _, number, *_ in second.records()] == [3, 4, 5]
    assert (first.data[6], second.data[6], first.closed, report.lines_dropped) == (1, 0, True, 1)


@pytest.mark.parametrize("reader", [{"stalls": (512.25, 1e9)}, {"leaves": 512.25}])
def test_a_reader_that_has_gone_is_waited_for_two_seconds_after_the_flight(network, reader):
    report = network.camera(Reader(**reader), lines=24).play()
    assert (report.lines, report.lines_sent) == (24, 2)
    assert network.now == pytest.approx(517, abs=0.15)


def test_a_reader_that_comes_back_late_hears_of_the_end(network):
    back = Reader(at=514)
    network.camera(Reader(leaves=512.25), back).play()
    assert back.records() == [(b"DONE", 10, EPOCH, 514)]


def test_a_camera_stopped_before_any_reader_ends_at_once(network):
    camera = network.camera()
    camera.stop()
    assert (camera.play(), network.now) == (ReplayReport(0, 0, 0, 0, 0), 512)


def test_a_stop_in_flight_leaves_time_for_the_reader_to_hear_of_it(network):
    reader = Reader(stalls=(512.25, 513))
    camera = network.camera(reader, lines=1000)
    send = reader.send
    reader.send = lambda *data: (network.now == 512.25 and camera.stop()) or send(*data)
    assert camera.play().lines == 3
    assert reader.records()[-1] == (b"DONE", 3, EPOCH, 513)


def test_a_cube_that_is_truncated_in_flight_is_refused(network, tmp_path):
    camera = network.camera(Reader())
    os.truncate(tmp_path / "cube.img", 100)
    with pytest.raises(SwathError, match="was truncated"):
        camera.play()


def test_an_ipv6_address_is_given_in_brackets(network):
    network.host = "::1"
    assert network.camera().address == "tcp://[::1]:7"


@pytest.mark.parametrize("port", [-1, 65536])
def test_a_port_out_of_range_is_refused(tmp_path, monkeypatch, port):
    monkeypatch.setattr(replay.framing, "resolve", None)
    with pytest.raises(SwathError, match="has no valid port"):
        Replay(save_envi(tmp_path, VALUES), 8, port=port)

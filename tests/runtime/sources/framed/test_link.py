"""Deadlines, retries and refusals of a TCP source, with a fake clock and sockets."""

import socket
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from framed_bytes import done, greeting, lines

from swath.formats.errors import SwathError
from swath.runtime.sources import records
from swath.runtime.sources.framed import framing, link, tcp
from swath.runtime.sources.framed.tcp import TcpSource

pytestmark = pytest.mark.timeout(20)
ADDRESS = "tcp://camera.invalid:7"


class Peer:
    """One connection, which gives `data` and is then closed or silent."""

    def __init__(self, data=b"", closes=False, answers=True, name="theirs"):
        self.data, self.closes, self.answers, self.name = data, closes, answers, name
        self.sent, self.options, self.closed = b"", {(socket.SOL_SOCKET, socket.SO_ERROR): 0}, False

    def connect(self, address):
        self.dialled = self.network.now

    def setblocking(self, blocking):
        pass

    def setsockopt(self, level, name, value):
        self.options[level, name] = value

    def getsockopt(self, *key):
        return self.options[key]

    def getsockname(self):
        return "ours"

    def getpeername(self):
        return self.name

    def send(self, data):
        self.sent += data

    def close(self):
        self.closed = True

    def recv_into(self, into, *_):
        part, self.data = self.data[: len(into)], self.data[len(into) :]
        into[: len(part)] = part
        if len(part) < len(into) and not self.closes:
            limit = self.options[socket.SOL_SOCKET, socket.SO_RCVTIMEO]
            seconds, microseconds = struct.unpack("ll", limit)
            self.network.now += seconds + microseconds / 1e6
            if not part:
                raise BlockingIOError
        return len(part)


class Network:
    now = 512.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def socket(self, *_):
        self.peer = self.peers.pop(0)
        self.peer.network = self
        return self.peer

    def register(self, *_):
        pass

    def poll(self, milliseconds):
        self.now += 0 if self.peer.answers else milliseconds / 1000
        return self.peer.answers

    def open(self, *peers, wait=5):
        self.peers = list(peers)
        self.source = TcpSource(ADDRESS, wait)
        return self.source

    def read(self, timeout=1.5):
        got = self.source.read(np.zeros((1, 5, 6), np.uint16), np.zeros((1, 2)), timeout)
        return got and (got.first, got.count)


@pytest.fixture
def network(monkeypatch):
    network = Network()
    for module in (link, tcp, records):
        monkeypatch.setattr(module, "time", network)
    sockets = SimpleNamespace(**vars(socket) | {"socket": network.socket})
    monkeypatch.setattr(link, "socket", sockets)
    monkeypatch.setattr(link, "select", SimpleNamespace(poll=lambda: network, POLLOUT=4))
    monkeypatch.setattr(framing, "resolve", lambda *_: [(0, None)])
    return network


def test_a_silent_sender_costs_a_read_its_timeout_and_no_more(network):
    network.open(Peer(greeting() + lines(0)))
    assert (network.read(), network.now) == ((0, 1), 512)
    assert (network.read(), network.now) == ((1, 0), 513.5)
    assert (network.read(0.25), network.now) == ((1, 0), 513.75)


def test_a_dial_that_nobody_answers_is_made_again_until_the_wait_is_over(network):
    peers = [Peer(answers=False) for _ in range(2)]
    with pytest.raises(SwathError, match="could not be opened in 5 s: no answer"):
        network.open(*peers)
    assert [peer.dialled for peer in peers] == [512, pytest.approx(515.05, abs=0.04)]
    assert network.now == pytest.approx(517) and peers[0].closed and peers[1].closed


def test_a_socket_that_connected_to_itself_is_no_sender(network):
    with pytest.raises(SwathError, match="nothing is listening"):
        network.open(Peer(greeting(), name="ours"), wait=0.01)


def test_a_short_banner_is_refused_without_waiting_for_a_whole_greeting(network):
    peer = Peer(b"220 hi\n")
    with pytest.raises(SwathError, match="does not speak"):
        network.open(peer)
    assert peer.closed and 512.1 < network.now < 513


def test_a_short_read_is_not_held_up_by_the_pause_before_a_retry(network):
    network.open(Peer(greeting(), closes=True), again := Peer(greeting() + lines(4)))
    assert (network.read(1 / 64), network.now) == ((0, 0), 512 + 1 / 64)
    assert network.read() == (0, 1) and 512.02 < again.dialled < 512.5


def test_a_sender_that_waits_is_started_by_the_first_read_and_its_first_losses_count(network):
    peer = Peer(framing.Greeting(6, 5, np.dtype("u2")).pack(waits=True) + lines(3, 4))
    network.open(peer)
    assert peer.sent == b""
    assert (network.read(), network.read(), peer.sent) == ((3, 1), (4, 1), b"S")


@pytest.mark.parametrize(("count", "total"), [(106, 101), (900_000, 1)])
def test_the_end_after_a_break_counts_only_lines_that_there_was_time_for(network, count, total):
    end = done(count)[:16] + struct.pack("<Q", 6 * 10**9)
    source = network.open(Peer(greeting() + lines(5), closes=True), Peer(greeting() + end))
    assert (network.read(), network.read(), source.lines) == ((0, 1), None, total)


def test_only_garbage_on_three_connections_in_a_row_is_given_up_on(network):
    def peers(*tails):
        return [Peer(greeting() + tail, closes=True) for tail in tails]

    bad = b"?" * 24
    network.open(*peers(bad, b"", bad, lines(0), bad, bad, lines(0), bad, bad, bad))
    assert (network.read(), network.read()) == ((0, 1), (1, 1))
    with pytest.raises(SwathError, match="keeps breaking the framing"):
        network.read()
    assert network.peers == []


@pytest.mark.parametrize("address", ["tcp://:7", "tcp://a", "tcp://a:7/b", "tcp://a:port"])
def test_an_address_needs_a_host_and_a_port_and_nothing_else(network, address):
    with pytest.raises(SwathError, match="is not a valid address"):
        TcpSource(address, 1)


def test_a_host_that_cannot_be_resolved_is_named(monkeypatch):
    def fail(*_, **__):
        raise OSError("no such host")

    monkeypatch.setattr(framing, "socket", SimpleNamespace(getaddrinfo=fail, SOCK_STREAM=1))
    with pytest.raises(SwathError, match="cannot be resolved: no such host"):
        framing.resolve("camera.invalid", 7, ADDRESS)

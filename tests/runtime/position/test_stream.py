"""From a port's bytes to the log, and from a class map to patches."""

import functools
import operator
import os
import select
import socket
import time

import numpy as np
import pytest
from pymavlink.dialects.v10 import common as mavlink
from scipy import ndimage

from swath.formats.navigation.opening import open_log
from swath.formats.run.track import TRACK
from swath.runtime.position import patches, track_log
from swath.runtime.position.port import AutopilotPort
from swath.runtime.position.protocols.decoder import Decoder
from swath.runtime.position.readings import NavigationReading


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def gga(second, lon="00100.0000"):
    return sentence(f"GNGGA,1200{second:02}.00,5230.0000,S,{lon},W,1,09,0.9,310.5,M,47.0,M,,")


def decoded(data, size):
    decoder = Decoder()
    return [r for at in range(0, len(data), size) for r in decoder.feed(data[at : at + size])]


@pytest.mark.parametrize("size", [1, 7, 999])
def test_nmea_is_read_however_it_is_cut(size):
    turn = sentence("PASHR,120001.00,90.5,T,2.0,-1.0,0,0,0,0,2,1")
    data = b"\xfd\x00junk" + gga(0).replace(b"310", b"910") + gga(0)[:-9] + gga(1) + turn
    assert decoded(data, size) == [
        NavigationReading(43201, {"lat": -52.5, "lon": -1, "alt": 310.5}),
        NavigationReading(43201, {"roll": 2, "pitch": -1, "yaw": 90.5}),
    ]


def test_a_plain_gps_flies_level_along_its_course():
    last = decoded(b"".join(gga(k, f"00100.0{k}00") for k in range(4)), 999)[-1]
    assert last.values == {"roll": 0, "pitch": 0, "yaw": pytest.approx(-90)}


def test_mavlink_follows_the_autopilot_and_not_the_gimbal():
    pilot, gimbal = mavlink.MAVLink(None, 1, 1), mavlink.MAVLink(None, 1, 154)
    no_fix, fix = (
        pilot.global_position_int_encode(5, k, k, 9000, 0, 0, 0, 0, 0) for k in (0, 10**7)
    )
    turn, other = (pilot.attitude_encode(7, roll, 0, 0, 0, 0, 0) for roll in (np.pi / 4, 1))
    data = b"noise" + no_fix.pack(pilot) + fix.pack(pilot) + other.pack(gimbal) + turn.pack(pilot)
    assert decoded(data, 5) == [
        NavigationReading(0.005, {"lat": 1, "lon": 1, "alt": 9}),
        NavigationReading(0.007, {"roll": pytest.approx(45), "pitch": 0, "yaw": 0}),
    ]


def test_a_serial_port_is_only_read(monkeypatch):
    master, slave = os.openpty()
    wait = select.select
    # Not before the port is open and raw, as a new terminal echoes.
    monkeypatch.setattr(select, "select", lambda *a: os.write(master, gga(0)) and wait(*a))
    chunks = AutopilotPort(f"{os.ttyname(slave)}:57600").chunks()
    assert next(chunks) == gga(0) and not wait([master], [], [], 0.05)[0]
    chunks.close()
    os.close(master)
    os.close(slave)


def test_a_connection_that_closes_is_made_again(monkeypatch):
    connect = socket.create_connection
    with socket.create_server(("127.0.0.1", 0)) as server:

        def answered(*arguments):
            client = connect(*arguments)
            with server.accept()[0] as peer:
                peer.sendall(b"hello")
            return client

        monkeypatch.setattr(socket, "create_connection", answered)
        chunks = AutopilotPort(f"tcp://127.0.0.1:{server.getsockname()[1]}").chunks()
        assert [next(chunks), next(chunks)] == [b"hello"] * 2
        chunks.close()


def test_the_log_sheds_delays_and_follows_both_clocks(tmp_path, monkeypatch):
    epoch = [1e9]
    monkeypatch.setattr("swath.runtime.clock.uptime", lambda: 50.0)
    monkeypatch.setattr(time, "time", lambda: epoch[0] + 50)
    log = track_log.TrackLog(tmp_path)
    for k in range(40):
        own = k / 10 + (700 if k < 20 else 0)  # the autopilot restarts
        for values in ({"lat": k + 1, "lon": 2, "alt": 3}, {"roll": k, "pitch": 0, "yaw": 0}):
            log.add(k / 10 + 0.08 * (k % 5 != 3), NavigationReading(own, values))
        if k % 10 == 9:
            log.write()
            epoch[0] += 3600 * (k == 9)
    for series in open_log(tmp_path / TRACK).series.values():
        np.testing.assert_allclose(series.times - epoch[0], np.arange(40) / 10, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_patches_are_the_connected_components(seed):
    random = np.random.default_rng(seed)
    rows = random.choice(np.arange(4, dtype=np.uint8), (60, 40), p=[0.2, 0.4, 0.3, 0.1])
    sure, stream = random.integers(1, 256, rows.shape, np.uint8), patches.Patches([1, 2])
    found = [
        p for at in range(0, 60, 7) for p in stream.add(at, rows[at : at + 7], sure[at : at + 7])
    ]
    got = [
        (p.value, sorted((y, x) for y, a, b in p.runs for x in range(a, b)), p.confidence)
        for p in found + stream.finish()
    ]
    expected = []
    for value in 1, 2:
        labels, count = ndimage.label(rows == value, np.ones((3, 3)))
        for mask in (labels == k + 1 for k in range(count)):
            expected.append((value, [*map(tuple, np.argwhere(mask).tolist())], sure[mask].sum()))
    assert sorted(got) == sorted(expected)


def test_a_patch_that_never_ends_is_reported_in_lengths():
    road = np.ones((2500, 2), np.uint8)
    assert [len(p.runs) for p in patches.Patches([1]).add(0, road, road)] == [1024, 1024]


def test_noise_gives_no_reading_and_no_error():
    noise = np.random.default_rng(0).choice(list(b"\xfd\xfe\x00\x01\x1c\x21$*,GA\n"), 30_000)
    assert decoded(bytes(noise.tolist()), 100) == []

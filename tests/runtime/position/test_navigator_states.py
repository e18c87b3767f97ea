"""What the navigator says of its port, how long it waits at the end, and the ports it refuses."""

import errno
import socket
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.formats.run.folder import RunFolder
from swath.formats.run.scene import Scene
from swath.formats.run.track import read_mount
from swath.runtime.position import port, process
from swath.runtime.position.addresses import Address
from swath.runtime.position.port import AutopilotPort
from swath.runtime.position.protocols.mavlink import Home
from swath.runtime.position.readings import NavigationReading

READINGS = {
    "position": NavigationReading(None, {"lat": 1, "lon": 2, "alt": 3}),
    "attitude": NavigationReading(None, {"roll": 1, "pitch": 2, "yaw": 3}),
}


class Rig:
    """A navigator whose port, decoder and clock are the test's."""

    def __init__(self, folder, monkeypatch, state=None, **mount):
        self.folder, self.now, self.on_sleep = folder, 100.0, lambda: None
        self.port = SimpleNamespace(trouble="")
        self.decoder = SimpleNamespace(
            trouble="",
            feed=lambda name: [READINGS[name]],
            nmea=SimpleNamespace(fixes=0, assumes_level=False),
            mavlink=SimpleNamespace(home=Home(), doubt="", chosen=None),
        )
        parts = {
            "uptime": lambda: self.now,
            "time": SimpleNamespace(time=lambda: 1e9, sleep=self.sleep),
            "threading": SimpleNamespace(Thread=self.thread),
            "AutopilotPort": lambda _: self.port,
            "Decoder": lambda system: self.decoder,
        }
        for name, part in parts.items():
            monkeypatch.setattr(process, name, part)
        self.work = process.NavigatorWork(str(folder), "/dev/gps", mount, [], 1, state=state)

    def thread(self, target, daemon):
        self.listen = target
        return SimpleNamespace(start=lambda: None)

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 200
        self.on_sleep()

    def hear(self, *names):
        self.port.chunks = lambda: names
        self.listen()

    def says(self, seconds, *names):
        before = len(read_events(self.folder))
        self.now += seconds
        self.hear(*names)
        self.work.step()
        return "".join(each.message for each in read_events(self.folder)[before:])


@pytest.fixture
def run(tmp_path):
    with RunFolder(tmp_path, {}, False) as folder:
        folder.start(8, "ab", 0)
        folder.write_scene(Scene("camera", 8, None, ("a", "b"), None, 1, ()))
        yield tmp_path


def test_each_change_in_what_is_heard_is_told_once(run, monkeypatch):
    rig = Rig(run, monkeypatch, fov=30)
    assert rig.says(1.9) == ""
    assert rig.says(0.2) == "no position or attitude from /dev/gps"
    assert rig.says(1) == ""
    rig.port.trouble = "No such file"
    assert rig.says(1, "position") == "no attitude from /dev/gps: No such file"
    rig.port.trouble, rig.decoder.trouble = "", "install it"
    assert rig.says(3, "attitude") == "no position from /dev/gps: install it"
    assert rig.says(1, "position") == "position and attitude are known"


@pytest.mark.parametrize(("ground", "told"), [(None, "need --ground-height"), (9, "fly level")])
def test_what_a_plain_gps_lacks_is_told(run, monkeypatch, ground, told):
    rig = Rig(run, monkeypatch, ground_height=ground)
    rig.decoder.nmea.fixes, rig.decoder.nmea.assumes_level = 3, True
    assert told in rig.says(1)


def fly_from(rig, *homes):
    """A fix every six seconds, 100 m on from the last and 100 m above the site at 215 m."""
    for count, home in enumerate(homes):
        fix = {"lat": 50 + count / 1e3, "lon": 8, "alt": 315}
        rig.decoder.mavlink.home.add(fix, 315 - home, 6 * count)
        rig.work.step()
    return read_mount(rig.folder).ground_height


@pytest.mark.parametrize(("given", "kept"), [(None, 215), (80, 80)])
def test_the_ground_is_at_the_take_off_height_unless_given(run, monkeypatch, given, kept):
    rig = Rig(run, monkeypatch, ground_height=given)
    assert fly_from(rig, 0, 185, 215, 215, 215, 260) == kept


@pytest.mark.parametrize("homes", [(), (260,)])
def test_a_new_process_keeps_the_take_off_height(run, monkeypatch, homes):
    first = Rig(run, monkeypatch)
    fly_from(first, 215, 215, 215, 215)
    second = Rig(run, monkeypatch, first.work.state)
    second.work.step()
    assert fly_from(second, *homes) == 215


def test_a_home_at_sea_level_is_doubted(run, monkeypatch):
    rig = Rig(run, monkeypatch)
    assert fly_from(rig, 0) is None
    assert fly_from(rig, 0, 0) == 0
    assert "exactly sea level" in read_events(run)[-1].message


@pytest.mark.parametrize(
    ("silence", "answer", "waited"), [(0, 0.3, 0.3), (0, 9, 1.2), (1.5, 9, 1.2), (2.5, 9, 0)]
)
def test_the_end_waits_briefly_for_an_autopilot_that_is_alive(
    run, monkeypatch, silence, answer, waited
):
    rig = Rig(run, monkeypatch)
    ended = rig.now = rig.now + silence
    rig.on_sleep = lambda: rig.now >= ended + answer and rig.hear("position", "attitude")
    rig.work.finish()
    assert rig.now - ended == pytest.approx(waited, abs=0.06)
    assert read_mount(run) and not read_events(run)


def test_a_port_that_cannot_be_one_is_refused(tmp_path):
    (tmp_path / "log").touch()
    for name, cause in (
        (f"{tmp_path}/gps:57601", "has no usual baud rate"),
        (f"{tmp_path}/log", "is not a serial port"),
        (f"{tmp_path}:9600", "is not a serial port"),
        ("COM3", "cannot take 'COM3'"),
        ("tcp://127.0.0.1:65536", "is not an address"),
    ):
        with pytest.raises(SwathError, match=cause):
            AutopilotPort(name)


def test_a_missing_device_is_tried_again_slowly_and_a_closed_one_at_once(tmp_path, monkeypatch):
    device, naps = tmp_path / "gps", []
    gps = AutopilotPort(str(device))

    def sleep(seconds):
        naps.append((seconds, gps.trouble))
        assert len(naps) < 3
        device.write_bytes(b"hello")

    monkeypatch.setattr(port, "time", SimpleNamespace(sleep=sleep))
    chunks = gps.chunks()
    assert [next(chunks), next(chunks)] == [b"hello"] * 2
    chunks.close()
    assert naps == [(0.5, "No such file or directory"), (0.05, "")]


def test_a_serial_port_that_cannot_be_set_up_says_why(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    def stop(_):
        raise InterruptedError

    gps = AutopilotPort(str(tmp_path / "gps"))
    (tmp_path / "gps").touch()
    monkeypatch.setattr(port.os, "isatty", fail)
    monkeypatch.setattr(port, "time", SimpleNamespace(sleep=stop))
    with pytest.raises(InterruptedError):
        next(gps.chunks())
    assert gps.trouble == "Input/output error"


def test_a_port_that_is_taken_and_a_host_that_is_unknown_are_refused(monkeypatch):
    with Address.parse("udp://127.0.0.1:0").listen() as taken:
        address = Address.parse(f"udp://127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(SwathError, match="cannot be listened on"):
            address.listen()

    def unknown(*_, **__):
        raise socket.gaierror("no such name")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(SwathError, match="is unknown: no such name"):
        address.udp()


def test_a_backlog_on_the_link_is_told_while_it_lasts_or_once_it_shows(run, monkeypatch):
    rig = Rig(run, monkeypatch, fov=30)
    monkeypatch.setattr(process, "slew", lambda: rig.now / 100)
    rig.decoder.feed = lambda own: [replace(each, own_time=own) for each in READINGS.values()]
    told = []
    for taken in np.arange(200) / 10:
        arrival = 100 + 1.01 * taken + np.interp(taken, [3, 5, 9, 10, 14, 16], [1, 0, 0, 2, 2, 0])
        told.append(rig.says(arrival - rig.now, taken - (arrival - 1.01 * taken - 100) / 100))
    first, second, third = filter(None, told)
    assert first.startswith("the link was 1.0 s behind until now")
    assert "come late" in second and third == "position and attitude are known"

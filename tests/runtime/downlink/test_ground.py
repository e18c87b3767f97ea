"""The RUN on the ground: what it keeps of each note, its size, and when the receiver leaves."""

import contextlib
import itertools
import json
import socket
import struct
import threading
import time
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest
from flight import stored_rows

from swath.formats.errors import SwathError
from swath.formats.run.events import Event, read_events
from swath.formats.run.finds import Find, read_finds
from swath.formats.run.folder import RunFolder, read_report
from swath.formats.run.health import Health, read_health
from swath.formats.run.scene import read_scene
from swath.formats.run.times import read_clocks
from swath.formats.run.track import TRACK, Mount, parse_rows, read_mount
from swath.runtime.downlink import Receiver, ground, receiver
from swath.runtime.downlink.datagram import (
    MAP,
    NOTES,
    BadDatagramError,
    DatagramHeader,
    deflate,
    seal,
)
from swath.runtime.downlink.notes import note, pack, parse_notes
from swath.runtime.downlink.pieces import MapPiece
from swath.runtime.downlink.tally import Reception
from swath.runtime.monitor import write_summary
from swath.runtime.position.addresses import Address

FIND = Find(1, "oak", 3.5, 4.0, 2, 5, 12, 0.75, 52.1, -1.5, 3.25)


@contextlib.contextmanager
def opened(path, max_bytes=10**9):
    with RunFolder(path, {}, True) as folder:
        tally = Reception()
        run = ground.GroundRun(folder, 32, 3, tally, max_bytes)
        yield run, tally
        run.commit({})


def tell(run, *notes, newest=True):
    run.add_notes(parse_notes(pack(notes, 9999)), newest)


def piece(first, lines, step=(1, 1), left=0, samples=32):
    return MapPiece(first, left, step, np.full((lines, samples), 2, np.uint8))


def pose(line, time):
    return ["pose", line, time, 52, 1, 200, 0, 0, 90]


def health(lines):
    return note("health", asdict(Health(0, "running", lines, *range(2, 9), 9.5, 0, 0, *[1] * 5)))


def test_a_line_counts_as_its_latest_piece_made_it_also_after_a_restart(tmp_path):
    with opened(tmp_path) as (run, tally):
        for each in piece(0, 10, (2, 1)), piece(7, 5), piece(10, 4, (3, 3)), piece(20, 1):
            run.add_piece(each)
        run.add_piece(piece(16, 1, left=5, samples=7))
        assert (tally.lines, tally.lines_exact, tally.lines_coarse) == (21, 5, 11)
    with opened(tmp_path) as (_, tally):
        assert (tally.lines, tally.lines_exact, tally.lines_coarse) == (21, 5, 11)
    assert read_scene(tmp_path).classes == ("class 1", "class 2", "class 3")
    assert np.flatnonzero(stored_rows(tmp_path)[16]).tolist() == list(range(5, 12))


def test_a_line_costs_its_classes_its_step_and_its_times(tmp_path):
    with opened(tmp_path, 100 * 50) as (run, _):
        run.add_piece(piece(97, 3))
        with pytest.raises(BadDatagramError, match="max-size"):
            run.add_piece(piece(98, 3))


def test_a_pose_reserves_room_for_its_line_and_its_row(tmp_path):
    with opened(tmp_path, 100 * 50 + 1024) as (run, _):
        with pytest.raises(BadDatagramError, match="max-size"):
            tell(run, pose(100, 9))
        tell(run, pose(99, 9))
        with pytest.raises(BadDatagramError, match="max-size"):
            tell(run, ["class", 1, "oak"])


def test_only_poses_that_move_forward_are_kept_also_after_a_restart(tmp_path):
    with opened(tmp_path) as (run, _):
        tell(run, pose(0, 100), pose(5, 105), pose(3, 106), pose(7, 104), pose(8, 108))
    with opened(tmp_path) as (run, _):
        tell(run, pose(8, 109), pose(10, 107), pose(9, 110))
    times = parse_rows((tmp_path / TRACK).read_bytes().splitlines())[:, 0]
    arrivals = read_clocks(tmp_path, range(12))[0]
    assert times.tolist() == arrivals[[0, 5, 8, 9]].tolist() == [100, 105, 108, 110]
    assert np.isfinite(arrivals).sum() == 4


def test_finds_and_events_are_kept_once_and_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(ground, "MAX_REMEMBERED", 3)
    events = [Event(50, 3, "outage", "gone", 2, 0.5), Event(60, 4, "clock", "stepped", 0, 9.0)]
    notes = [note("find", asdict(FIND)), *(note("event", asdict(each)) for each in events)]
    for _ in range(2):
        with opened(tmp_path) as (run, tally):
            tell(run, *notes, *notes)
            assert tally.finds == 1
    assert read_events(tmp_path) == [events[0], Event(60, 4, "clock", "stepped")]
    with opened(tmp_path) as (run, _):
        tell(run, *(note("find", asdict(FIND) | {"id": k}) for k in range(2, 6)))
        tell(run, *(["event", 70, k, "outage", "gone", 1, None] for k in range(9, 14)))
    assert len(read_finds(tmp_path)) == len(read_events(tmp_path)) == 3


def test_figures_that_were_overtaken_are_ignored_but_finds_are_not(tmp_path):
    mount = Mount(30, 215, True, (1, 2, 3), (4, 5, 6))
    figures = ["run", "native", "int8", "tiles", 75, 2, 3, 44, None]
    with opened(tmp_path) as (run, _):
        tell(run, figures, health(700), note("mount", asdict(mount)))
        stale = health(600), note("mount", asdict(Mount(9))), note("find", asdict(FIND))
        tell(run, *stale, newest=False)
    report = read_report(tmp_path)
    assert (report["lines_in"], report["lines_per_second"]) == (700, 75)
    assert report["latency_ms"] == {"p50": 8, "p99": 9.5, "max": 44}
    assert [each.lines_in for each in read_health(tmp_path)] == [700]
    assert (read_mount(tmp_path), read_finds(tmp_path)) == (mount, [FIND])


def datagram(number, first=0, flight=7, notes=None):
    body = struct.pack("!IHIIBB", first, 2, 0, 8, 1, 1) + deflate(bytes([3] * 16))
    header = DatagramHeader(NOTES if notes else MAP, flight, number, int(time.time()), 8, 3)
    return seal(header, pack(notes, 999) if notes else body, b"")


@pytest.fixture
def listen(tmp_path, monkeypatch):
    """Returns a function that gives a receiver one arrival, or None, every 1/16 of a second."""
    clock = SimpleNamespace(now=100.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(receiver, "time", clock)

    def listen(arrivals, timeout=None, **options):
        arrivals = itertools.chain(arrivals, [None] * 200)
        with Receiver("udp://127.0.0.1:0", tmp_path, **options) as station:

            def one():
                clock.now += 1 / 16
                return (arrival := next(arrivals)) and station._take(arrival)

            station._receive_one = one
            return station.receive(timeout), clock.now - 100

    return listen


def test_the_receiver_gives_up_after_the_timeout_since_the_last_good_datagram(listen):
    got, seconds = listen([datagram(0), *[None] * 14, datagram(1), b"noise", b"noise"], timeout=2)
    assert (got.status, got.datagrams) == ("stopped", 2) and seconds == pytest.approx(3, abs=0.1)


def test_the_receiver_lingers_after_the_end_for_what_was_overtaken(listen):
    got, seconds = listen([datagram(1, notes=[["end", "complete", 2, None]]), None, datagram(0)])
    assert (got.status, got.lines_exact) == ("complete", 2) and 0.6 < seconds < 0.8


def test_the_receiver_gives_way_to_another_flight_after_five_seconds(listen):
    got, seconds = listen([datagram(0), *(datagram(k, flight=8) for k in range(150))])
    assert got.status == "stopped" and seconds == pytest.approx(5.1, abs=0.1)


def test_a_full_run_ends_the_receiver_even_in_silence(listen):
    with pytest.raises(SwathError, match="greatest size"):
        listen([datagram(0), datagram(1, first=10**4)], max_size=0.2)


def test_a_flight_that_ends_is_no_error_though_a_datagram_was_too_large(listen):
    end = datagram(2, notes=[["end", "complete", 2, None]])
    assert listen([datagram(1, first=10**6), end], max_size=1)[0].status == "complete"


def test_a_receiver_that_got_no_flight_says_what_it_ignored(listen):
    with pytest.raises(SwathError, match="no flight: 2 datagrams were not from this version"):
        listen([b"noise", b"noise"], timeout=1)


def test_what_arrives_reaches_the_disk_within_a_moment_but_not_one_by_one(listen, tmp_path):
    saved, stamps = [], []

    def arrivals():
        for number in range(9):
            yield datagram(number, 2 * number)
            saved.append(read_report(tmp_path)["downlink"]["datagrams"])
        for _ in range(6):
            yield None
            stamps.append((tmp_path / "run.json").stat().st_mtime_ns)
        saved.append(len(stored_rows(tmp_path)))

    listen(arrivals(), timeout=1)
    assert saved == [0, 2, 2, 4, 4, 6, 6, 8, 8, 18] and len(set(stamps)) == 1


def test_an_overtaken_datagram_does_not_set_the_figures_back(listen, tmp_path):
    listen([datagram(k, notes=[health(100 * k)]) for k in (2, 4, 3)], timeout=1)
    assert json.loads((tmp_path / "run.json").read_text())["lines_in"] == 400


def test_a_flight_that_has_ended_needs_a_new_folder(listen):
    listen([datagram(0, notes=[["end", "complete", 2, None]])])
    with pytest.raises(SwathError) as refusal:
        listen([])
    assert (refusal.value.cause, refusal.value.fix) == ("already exists", "Name a new folder.")


def find_note(number, lat=52.1):
    return note("find", asdict(FIND) | {"id": number, "lat": lat, "lon": lat})


END = note("end", {"status": "complete", "lines": 2})


def test_the_ground_counts_the_finds_that_it_lacks_also_after_a_restart(tmp_path):
    with opened(tmp_path) as (run, tally):
        tell(run, find_note(9), find_note(2), find_note(9), find_note(3, None))
        assert (tally.finds, tally.finds_missing) == (3, 6)
    with opened(tmp_path) as (run, tally):
        assert tally.finds_missing == 6
        tell(run, find_note(1))
        assert tally.finds_missing == 5
    assert [bool(find.unplaced) for find in read_finds(tmp_path)] == [False, False, True, False]


@pytest.mark.parametrize(
    ("notes", "said"),
    [
        ([find_note(1), END], None),
        ([find_note(5), END], "4 of the flight&#x27;s finds did not arrive."),
        ([find_note(5)], "At least 4 of the flight&#x27;s finds have not arrived"),
        ([find_note(1)], "end has not arrived, so finds may be missing"),
    ],
)
def test_the_report_says_which_finds_the_ground_lacks(listen, tmp_path, notes, said):
    listen([datagram(0), datagram(1, notes=notes)], timeout=1)
    page = write_summary(tmp_path).read_text()
    assert said in page if said else "not arrive" not in page


def test_with_time_in_its_name_each_flight_gets_a_folder(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(receiver, "GIVE_WAY_SECONDS", 0.2)
    ending = [find_note(3), END]
    # The first flight dies, the second ends, a late copy of that end comes, and then a third.
    arrivals = [datagram(0), *(datagram(k, 2 * k, flight=8) for k in range(3))]
    arrivals += [0.3, datagram(3, flight=8, notes=ending), 0.8, datagram(4, flight=8, notes=ending)]
    arrivals += [datagram(0, flight=9, notes=[find_note(1), END])]
    listen = Address.listen

    def send(place):
        with socket.socket(type=socket.SOCK_DGRAM) as radio:
            for each in arrivals:
                time.sleep(each) if isinstance(each, float) else radio.sendto(each, place)

    def listening(address):
        link = listen(address)
        threading.Thread(target=send, args=[link.getsockname()]).start()
        return link

    monkeypatch.setattr(Address, "listen", listening)
    status, out, _ = cli(
        "receive", "udp://127.0.0.1:0", "-o", tmp_path / "{time}", "--timeout", 1.5
    )
    links = sorted((read_report(each)["downlink"] for each in tmp_path.iterdir()), key=flight_of)
    found = [(flight_of(k), k["status"], k["lines_exact"], k["finds_missing"]) for k in links]
    assert found == [(7, "stopped", 2, 0), (8, "complete", 6, 2), (9, "complete", 0, 0)]
    assert status == 0 and "2 of the flight's finds did not arrive" in out


def flight_of(link):
    return int(link["flight"], 16)

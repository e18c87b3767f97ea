"""The outbox's order and rounds, and the poses that it takes from a track."""

from collections import Counter

import numpy as np
import pytest

from swath.formats.run.finds import FINDS, Find
from swath.formats.run.folder import RunFolder
from swath.formats.run.health import HEALTH, Health
from swath.formats.run.scene import Scene
from swath.formats.run.tail import append
from swath.formats.run.track import Mount, append_rows, shift_times
from swath.runtime.downlink import outbox
from swath.runtime.downlink.outbox import Outbox

EPOCH = 1e9


@pytest.fixture
def folder(tmp_path):
    with RunFolder(tmp_path, {}, False) as folder:
        folder.start(8, "ab", 0)
        yield folder


def box_of(folder, rate=7000, classes=2):
    names = tuple(map(str, range(classes)))
    return Outbox(folder.path, Scene("camera", 8, None, names, None, 1, ()), rate)


def due(box, now, kind=None, last=False):
    box.gather(now, last)
    notes = box.peek(9999)
    box.drop(len(notes))
    return [each for each in notes if kind in (None, each[0])]


def find(folder, *ids):
    finds = (Find(k, "a", 3, 4, 2, 5, 12, None, None, None, None) for k in ids)
    append(folder.path / FINDS, b"".join(each.to_line() for each in finds))


def health(folder, time, lines):
    append(folder.path / HEALTH, Health(time, "running", lines, *[1] * 15).to_line())


def fly(folder, lines=200, epoch=EPOCH):
    """At 64 lines a second."""
    folder.start_times(0)
    folder.times.write(0, np.column_stack([epoch + np.arange(lines) / 64, np.zeros(lines)]))
    folder.times.commit()


def track(folder):
    """The yaw and the longitude pass through 180 degrees."""
    rows = []
    for t in np.arange(-1, 12) / 2:
        place = {"lat": 50 + t * 1e-4, "lon": 179.9998 + t * 2e-4, "alt": 300 + t}
        rows.append({"time": EPOCH + t, "roll": -3, "pitch": 2 * t, "yaw": 170 + 8 * t} | place)
    append_rows(folder.path, rows)


def test_news_is_sent_at_once_and_again_after_each_delay(folder, monkeypatch):
    monkeypatch.setattr(outbox, "ROUND_SECONDS", 99)
    box = box_of(folder)
    due(box, 10)
    find(folder, 1)
    times = [20, 20.39, 20.41, 21.19, 21.21, 30]
    assert [len(due(box, now, "find")) for now in times] == [1, 0, 1, 0, 1, 0]


def test_at_the_end_repeats_do_not_wait_but_follow_all_that_is_new(folder):
    box = box_of(folder, classes=1)
    find(folder, 1)
    kinds = [each[0] for each in due(box, 10, last=True)]
    assert kinds == ["scene", "class", "find", *["scene"] * 3, *["class"] * 3, *["find"] * 3]


@pytest.mark.parametrize(("rate", "finds", "facts"), [(500, 1, 3), (5500, 5, 15)])
def test_each_second_a_small_share_goes_round_again(folder, rate, finds, facts):
    box = box_of(folder, rate, classes=40)
    find(folder, *range(1, 31))
    due(box, 10, last=True)
    first, early, second = (due(box, now) for now in (11, 11.9, 12))
    assert not early and not any(each in first for each in second)
    counts = Counter(each[0] == "find" for each in first)
    assert counts == {True: finds, False: facts}


@pytest.mark.parametrize(("waiting", "backlog"), [(35, False), (36, True)])
def test_the_facts_and_the_newest_find_go_ahead_of_a_backlog(folder, waiting, backlog):
    box = box_of(folder, 5500)
    due(box, 10, last=True)
    find(folder, *range(1, waiting + 1))
    first = [each[:2] for each in due(box, 11)[:4]]
    ahead = [["scene", "camera"], ["class", 1], ["class", 2], ["find", waiting]]
    assert first == (ahead if backlog else [["find", k] for k in (1, 2, 3, 4)])


def test_an_overfull_queue_keeps_the_most_urgent(folder, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_KEPT", 5)
    box = box_of(folder)
    for number in range(10):
        box.put(["find", number])
    assert len(box.peek(99)) == 10
    box.put(["pose", 1])
    assert box.peek(99) == [["pose", 1], *(["find", number] for number in range(4))]


def test_only_the_latest_health_waits_and_it_is_sent_once(folder):
    box = box_of(folder)
    health(folder, 5, 100)
    box.gather(10)
    health(folder, 6, 200)
    assert [each[3] for each in due(box, 10.1, "health")] == [200]
    assert not due(box, 10.2, "health")
    health(folder, 7, 300)
    folder.write_report({"status": "failed", "error": "full", "latency_ms": {"max": 8.5}})
    figures, run, end = box.ending(290)
    assert (figures[3], run[7], end) == (300, 8.5, ["end", "failed", 290, "full"])


def test_a_changed_mount_takes_the_old_ones_place(folder):
    box = box_of(folder)
    Mount(30).write(folder.path)
    due(box, 10)
    assert not due(box, 10.1, "mount")
    Mount(30, 215).write(folder.path)
    notes = [each for now in (10.2, 10.7, 11.5, 13) for each in due(box, now)]
    assert {each[2] for each in notes if each[0] == "mount"} == {215}
    assert sum(each[0] == "scene" for each in notes) == 4  # two repeats and two rounds


@pytest.mark.parametrize(("rate", "apart"), [(7000, 7), (1000, 20)])
def test_poses_are_those_of_lines_as_often_as_the_budget_allows(folder, rate, apart):
    fly(folder)
    track(folder)
    Mount(30, time_offset=0.25).write(folder.path)
    box = box_of(folder, rate)
    early = due(box, 10, "pose")
    assert [each[1] for each in early] == list(range(0, 168, apart))
    poses = early + due(box, 11, "pose", last=True)
    assert [each[1] for each in poses] == [*range(0, 200, apart), 199]
    for _, line, time, lat, lon, *rest in poses:
        t = line / 64 + 0.25
        assert time == pytest.approx(EPOCH + t, abs=6e-4, rel=0)
        east = 179.9998 + t * 2e-4 - 360 * (t >= 1)
        assert (lat, lon) == pytest.approx((50 + t * 1e-4, east), abs=1e-7, rel=0)
        yaw = 170 + 8 * t - 360 * (t >= 1.25)
        assert rest == pytest.approx([300 + t, -3, 2 * t, yaw], abs=0.006)
    assert not due(box, 12, "pose", last=True)


@pytest.mark.parametrize("step", [3600, -3600])
def test_poses_keep_to_the_clock_of_the_first_when_it_is_stepped(folder, step):
    fly(folder, 100)
    track(folder)
    Mount(30).write(folder.path)
    box = box_of(folder)
    poses = due(box, 10, "pose")
    fly(folder, 200, EPOCH + step)
    shift_times(folder.path, step)
    poses += due(box, 11, "pose")
    assert [each[1] for each in poses] == list(range(0, 168, 7))
    assert [each[2] - EPOCH for each in poses] == pytest.approx(np.arange(0, 168, 7) / 64, abs=1e-3)


def test_each_side_of_a_pause_gets_a_pose_of_its_own(folder):
    folder.start_times(0)
    arrivals = EPOCH + np.arange(200) / 64 + 2 * (np.arange(200) >= 100)
    folder.times.write(0, np.column_stack([arrivals, np.zeros(200)]))
    folder.times.commit()
    track(folder)
    Mount(30).write(folder.path)
    poses = due(box_of(folder, 1000), 10, "pose", last=True)
    assert [each[1] for each in poses] == [0, 20, 40, 60, 80, 99, 100, 120, 140, 160, 180, 199]
    assert [each[2] for each in poses] == pytest.approx(arrivals[[p[1] for p in poses]], abs=1e-3)


def test_a_new_sender_goes_on_with_the_poses(folder):
    fly(folder, 100)
    track(folder)
    Mount(30).write(folder.path)
    first = box_of(folder)
    poses = due(first, 10, "pose")
    fly(folder, 200, EPOCH - 50)
    shift_times(folder.path, -50)
    scene = Scene("camera", 8, None, ("a",), None, 1, ())
    poses += due(Outbox(folder.path, scene, 7000, first.state), 11, "pose")
    assert [each[1] for each in poses] == list(range(0, 168, 7))
    assert [each[2] - EPOCH for each in poses] == pytest.approx(np.arange(0, 168, 7) / 64, abs=1e-3)


def test_the_end_repeats_the_newest_find(folder):
    box = box_of(folder)
    find(folder, 1, 2, 3)
    due(box, 10)
    folder.write_report({"status": "complete", "error": None})
    assert [each[:2] for each in box.ending(9)] == [["find", 3], ["end", "complete"]]


def test_a_new_sender_does_not_put_old_finds_before_new_ones(folder):
    first = box_of(folder)
    find(folder, *range(1, 6))
    first.gather(10)
    first.drop(3 + 3)  # the facts, and three finds
    second = Outbox(folder.path, Scene("camera", 8, None, ("a",), None, 1, ()), 7000, first.state)
    assert [each[1] for each in due(second, 11, "find")] == [4, 5, 1, 2, 3, 4, 5]


def test_a_fact_that_waits_behind_nothing_is_not_queued_twice(folder):
    box = box_of(folder, 5500)
    due(box, 10, last=True)
    find(folder, *range(1, 200))
    for now in 11, 12, 13:
        box.gather(now, False)
    assert len(due(box, 14, "scene")) == 1

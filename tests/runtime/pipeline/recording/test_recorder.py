"""The recorder and its reserve, on a disk whose free space the test sets."""

from contextlib import closing, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.cubes.growing_image import GrowingImage
from swath.formats.errors import SwathError
from swath.runtime.pipeline.intake import Batch
from swath.runtime.pipeline.logbook.event_log import EventLog
from swath.runtime.pipeline.recording import recorder, reserve
from swath.runtime.pipeline.recording.reserve import Reserve

LINE_BYTES = 100


@pytest.fixture
def disk(monkeypatch):
    usage = SimpleNamespace(total=10**12, free=10**9, now=500.0)
    monkeypatch.setattr(reserve, "shutil", SimpleNamespace(disk_usage=lambda _: usage))
    monkeypatch.setattr(recorder, "time", SimpleNamespace(monotonic=lambda: usage.now))
    return usage


def test_the_default_reserve_has_room_for_the_classes_preview_and_times(tmp_path, disk):
    def size(lines, samples=100):
        return Reserve(tmp_path, samples, lines, None).bytes

    a_line = (size(3000) - size(1000)) / 2000
    assert 100 + 300 + 16 <= a_line <= 500
    assert 1e5 < size(1000) - 1000 * a_line < 1e7
    assert 4000 < (size(3000, 4000) - size(1000, 4000)) / 2000 < 6000
    assert size(None) == size(10**9) > size(250 * 1800)
    disk.total = 4_000_000
    assert size(None) == 1_000_000


@pytest.mark.parametrize(("holes", "room"), [(True, 5000), (False, 4300)])
def test_a_write_may_reach_the_reserve_but_not_enter_it(tmp_path, disk, monkeypatch, holes, room):
    monkeypatch.setattr(reserve, "_has_holes", lambda _: holes)
    disk.free = 2_505_000
    kept = Reserve(tmp_path, 100, None, 2.5)
    assert kept.allows(room, hole=700) and not kept.allows(room + 1, hole=700)


@pytest.mark.parametrize(("blocks", "sparse"), [(0, True), (8, True), (128, False)])
def test_a_disk_that_stores_skipped_zeros_is_recognised(
    tmp_path, disk, monkeypatch, blocks, sparse
):
    system = SimpleNamespace(fstat=lambda _: SimpleNamespace(st_blocks=blocks))
    monkeypatch.setattr(reserve, "os", system)
    assert Reserve(tmp_path, 100, None, 3).allows(1, hole=disk.free) is sparse


def test_half_the_reserve_is_spent_only_on_a_disk_that_gives_its_size(tmp_path, disk):
    kept = Reserve(tmp_path, 100, None, 3)
    disk.free = 1_500_001
    assert not kept.is_half_spent()
    disk.free = 1_499_999
    assert kept.is_half_spent()
    disk.total = 0
    assert not kept.is_half_spent()


class Recording:
    """Line n holds the value n + 1. The first three are on the disk already."""

    def __init__(self, folder, live):
        self._path, self.events, self.faults = folder / "raw.img", [], []
        np.repeat(np.uint8([91, 92, 93]), LINE_BYTES).tofile(self._path)
        self.raw = GrowingImage(self._path, LINE_BYTES, "", keep=3)
        self.queue = SimpleNamespace(waiting=[], lines_missed=0)
        self.intake = SimpleNamespace(
            recorder=self.queue, take=lambda _: next(self._batches, None), release=id
        )
        self._log = EventLog(SimpleNamespace(append_events=self.events.extend), lambda: 0)
        on_fault = self.faults.append if live else None
        kept = Reserve(folder, 100, None, 2)
        self.recorder = recorder.Recorder(self.raw, kept, self.intake, self._log, on_fault)

    def send(self, first, stop):
        lines = np.arange(first + 1, stop + 1, dtype=np.uint8).repeat(LINE_BYTES)
        self._batches = iter([Batch(first, lines.reshape(-1, LINE_BYTES), None, None)])
        self.recorder.record(nullcontext())

    def end(self, line):
        self.intake.next_line = line
        with closing(self.raw):
            self.recorder.close(self._log.commit)
        stored = np.fromfile(self._path, np.uint8)[::LINE_BYTES].tolist()
        return stored, [(each.kind, each.line, each.lines) for each in self.events]


def test_kept_lines_stay_and_lost_ones_are_zeros_to_the_end(tmp_path, disk):
    run = Recording(tmp_path, live=True)
    for span in [(0, 2), (2, 5), (7, 9)]:
        run.send(*span)
    assert run.end(11) == ([91, 92, 93, 4, 5, 0, 0, 8, 9, 0, 0], [])
    assert run.recorder.lines == 7


def test_a_paused_recording_waits_a_while_and_for_some_room_to_spare(tmp_path, disk):
    run = Recording(tmp_path, live=True)
    for first, seconds, spare in [
        (3, 0, 200),
        (5, 0, 199),
        (7, 0.1, 10**6),
        (9, 5, 100_000),
        (11, 5, 300_000),
        (13, 0, 200),
    ]:
        disk.now, disk.free = disk.now + seconds, 2_000_000 + spare
        run.send(first, first + 2)
    stored, events = run.end(15)
    assert stored == [91, 92, 93, 4, 5, *[0] * 6, 12, 13, 14, 15]
    assert events == [("fault", 5, 0), ("unrecorded", 5, 6), ("recovery", 11, 0)]
    assert [each.cause for each in run.faults] == [
        "stops at line 5: the disk's last 2.0 MB are kept for the results"
    ]


def test_without_holes_the_lost_lines_need_room_too(tmp_path, disk, monkeypatch):
    monkeypatch.setattr(reserve, "_has_holes", lambda _: False)
    run = Recording(tmp_path, live=True)
    disk.free = 2_000_000 + 6 * LINE_BYTES
    run.send(7, 9)
    run.send(14, 16)
    stored, events = run.end(20)
    assert stored == [91, 92, 93, 0, 0, 0, 0, 8, 9]
    assert events == [("fault", 14, 0), ("unrecorded", 14, 6)]


def test_a_file_that_can_be_read_again_stops_at_the_reserve(tmp_path, disk):
    run = Recording(tmp_path, live=False)
    disk.free = 2_000_000
    with pytest.raises(SwathError, match=r"stops at line 3.*--resume"):
        run.send(2, 5)
    assert run.end(5) == ([91, 92, 93], [])


def test_a_slow_disk_is_one_fault_until_it_has_caught_up(tmp_path, disk):
    run = Recording(tmp_path, live=True)
    run.queue.waiting = ["more"]
    run.queue.on_missed(3, 2)
    run.send(5, 6)
    run.queue.on_missed(6, 3)
    run.queue.waiting, run.queue.lines_missed = [], 5
    with pytest.raises(SwathError, match="too slow for 5 lines"):
        run.send(9, 10)
    kinds = [("fault", 3, 0), ("unrecorded", 3, 2), ("unrecorded", 6, 3), ("recovery", 0, 0)]
    assert run.end(10)[1] == kinds

"""When a followed flight leaves a file, and how a resumed one finds its place, on a fake clock."""

from contextlib import ExitStack

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.formats.run.folder import TIMES
from swath.runtime.sources.following import headers, part, source, start, watcher
from swath.runtime.sources.following.ledger import read_ledger
from swath.runtime.sources.following.source import FollowedSource

pytestmark = pytest.mark.timeout(20)
HEADER = "ENVI\nsamples = 3\nbands = 2\ndata type = 1\ninterleave = bil\nlines = "


class Recorder:
    """Line n holds n + 1. The flight looks at the files only when a test calls `after`."""

    def __init__(self, folder, stack):
        self.folder, self.run, self._stack = folder / "raw", folder / "run", stack
        self.folder.mkdir()
        self.run.mkdir()
        self.now = 500.0

    def monotonic(self):
        return self.now

    def time(self):
        return self.now + 9000

    def sleep(self, seconds):
        pass

    def write(self, name, first, stop, spare=0, claims=0):
        content = np.arange(first + 1, stop + 1, dtype=np.uint8).repeat(6).tobytes()
        (self.folder / f"{name}.img").write_bytes(content + b"x" * spare)
        (self.folder / f"{name}.hdr").write_text(f"{HEADER}{claims}\n")

    def follow(self, name="", line=None):
        self.source = FollowedSource(str(self.folder / name), None, wait=30)
        self._stack.enter_context(self.source)
        self.notes, self.outages, self.times = [], {}, []
        self.source.listener = lambda kind, *note: self.notes.append(note)
        if line is not None:
            self.source.keep_ledger(self.run)
            self.source.seek(line)

    def after(self, seconds):
        """Return the numbers of the lines that can be read by then."""
        self.now += seconds
        self.source._watcher.refresh()
        out, times, numbers = np.zeros((2, 2, 3), np.uint8), np.zeros((2, 2)), []
        while (got := self.source.read(out, times, 0)) and got.count:
            numbers += range(got.first, got.first + got.count)
            assert (out[: got.count, 0, 0] - 1).tolist() == numbers[-got.count :]
            self.times += times[: got.count].tolist()
            self.outages |= {got.first: got.outage} if got.outage else {}
        return numbers


@pytest.fixture
def recorder(tmp_path, monkeypatch):
    with ExitStack() as stack:
        recorder = Recorder(tmp_path, stack)
        for module in (headers, part, source, start):
            monkeypatch.setattr(module, "time", recorder)
        monkeypatch.setattr(watcher.Watcher, "_watch", lambda _: None)
        yield recorder


@pytest.mark.parametrize(
    ("spare", "claims", "unfinished"), [(0, 0, False), (0, 3, False), (2, 0, True), (0, 4, True)]
)
def test_a_file_is_left_soon_after_the_next_begins_unless_it_looks_unfinished(
    recorder, spare, claims, unfinished
):
    recorder.write("r1", 0, 3, spare, claims)
    recorder.follow()
    assert recorder.after(10) == [0, 1, 2]
    recorder.write("r2", 3, 5)
    assert recorder.after(10) == recorder.after(0.1) == []
    assert [recorder.after(1), recorder.after(10)] == ([[], [3, 4]] if unfinished else [[3, 4], []])
    assert recorder.outages == ({3: "r1.img was cut short"} if unfinished else {})
    assert recorder.notes == [("reading r1.img", 0), ("reading r2.img", 3)]


def test_a_file_with_no_line_is_waited_for_and_then_passed_without_an_outage(recorder):
    recorder.write("r1", 0, 0, spare=2)
    recorder.write("r2", 0, 2)
    recorder.follow()
    assert (recorder.after(1), recorder.after(10), recorder.outages) == ([], [0, 1], {})


def test_the_flight_ends_once_nothing_has_changed_for_the_wait(recorder, caplog):
    recorder.write("r1", 0, 3)
    recorder.follow()
    recorder.write("r2", 3, 3)
    for seconds, lines in [(20, None), (29, None), (2, 3)]:
        recorder.after(seconds)
        assert recorder.source.lines == lines
    assert "written for 30 s" in recorder.notes[-1][0] and not caplog.messages


def test_lines_held_back_in_a_later_file_come_when_the_recorder_has_left_it(recorder):
    recorder.write("r1", 0, 3)
    recorder.write("r2", 3, 5)
    with (recorder.folder / "r2.img").open("ab") as file:
        file.write(bytes(6))
    recorder.write("r3", 6, 7)
    recorder.follow()
    recorder.now += 1
    out, times = np.full((9, 2, 3), 99, np.uint8), np.zeros((9, 2))
    reads = [recorder.source.read(out, times, 0) for _ in range(4)]
    assert [(each.first, each.count) for each in reads] == [(0, 3), (3, 1), (4, 2), (6, 1)]


@pytest.mark.parametrize(("name", "first", "late"), [("r2", 2, 1), ("r1", 0, 40)])
def test_a_file_that_grows_after_it_was_left_is_refused(recorder, name, first, late):
    for number in range(3):
        recorder.write(f"r{number + 1}", 2 * number, 2 * number + 2)
    recorder.follow()
    assert recorder.after(1) == list(range(6))
    recorder.write(name, first, first + 3)
    if late < 30:
        recorder.write("r4", 6, 8)
        recorder.after(0)
    with pytest.raises(SwathError, match=f"{name}.img: grew after the next file"):
        recorder.after(late)


def test_a_file_that_comes_out_of_order_or_goes_missing_is_refused(recorder):
    recorder.write("r2", 0, 2)
    recorder.write("r3", 2, 4)
    recorder.follow()
    (recorder.folder / "r3.img").unlink()
    with pytest.raises(SwathError, match=r"r3\.img: was removed or renamed"):
        recorder.after(0)
    recorder.write("r1", 0, 2)
    with pytest.raises(SwathError, match=r"r1\.img: appeared after r2\.img"):
        recorder.after(0)


def test_a_read_with_nothing_new_waits_out_its_timeout(recorder):
    recorder.write("r1", 0, 1)
    recorder.follow()
    recorder.after(0)
    recorder.source._watcher.changed.wait = lambda s: setattr(recorder, "now", recorder.now + s)
    got = recorder.source.read(np.zeros((1, 2, 3), np.uint8), np.zeros((1, 2)), 0.375)
    assert (got.first, got.count, recorder.now) == (1, 0, pytest.approx(500.375))


@pytest.fixture
def flown(recorder):
    """Three files, which begin at lines 0, 3 and 7, have been read to line 12."""
    for name, first, stop in [("r1", 0, 3), ("r2", 3, 7), ("r3", 7, 12)]:
        recorder.write(name, first, stop)
    recorder.follow(line=0)
    assert recorder.after(1) == list(range(12))
    return recorder


@pytest.mark.parametrize("line", [0, 2, 3, 6, 7, 11, 12])
def test_a_resumed_flight_goes_on_at_its_line_and_notes_each_file_once(flown, line):
    flown.write("r4", 12, 14)
    if line >= 3:
        (flown.folder / "r1.img").unlink()
    flown.follow(line=line)
    assert flown.after(1) == list(range(line, 14))
    places = [("r1.img", 0), ("r2.img", 3), ("r3.img", 7), ("r4.img", 12)]
    assert [(each.file, each.first_line) for each in read_ledger(flown.run)] == places
    assert flown.notes == [(f"reading {name}", first) for name, first in places if first >= line]


@pytest.mark.parametrize(("line", "rest"), [(4, [*range(4, 12)]), (9, [9, 10, 11]), (12, [])])
def test_without_a_run_a_line_is_found_by_the_files_sizes(flown, line, rest):
    flown.follow()
    flown.source.seek(line)
    assert flown.after(1) == rest
    with pytest.raises(SwathError, match="has 12 lines, and the run had reached 13"):
        flown.source.seek(13)


@pytest.mark.parametrize(
    ("name", "first", "stop", "cause"),
    [
        ("r2", 4, 8, "r2.img as it was, at line 3"),
        ("r2", 3, 8, "r3.img as it was, at line 7"),
        ("r3", 7, 7, "r3.img as it was, at line 7"),
    ],
)
def test_files_that_have_changed_cannot_resume_a_flight(flown, name, first, stop, cause):
    flown.write(name, first, stop)
    with pytest.raises(SwathError, match=f"no longer has {cause}"):
        flown.follow(line=4)


def test_one_file_needs_no_ledger_and_its_lines_keep_the_times_that_were_seen(recorder):
    recorder.write("r1", 0, 7)
    earlier = [[9101, 0], [9102, 0], [9103, 0], [0, 0], [9105, -1], [9106, 0]]
    np.array([*np.ravel(earlier), 9107], float).tofile(recorder.run / TIMES)
    recorder.follow("r1.img", line=2)
    assert recorder.after(0) == [2, 3, 4, 5, 6] and recorder.notes == []
    assert recorder.times == [[103, 0], [500, -1], [500, -1], [106, 0], [500, -1]]

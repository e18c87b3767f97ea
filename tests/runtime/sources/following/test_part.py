"""How many lines of a recorder's file count as written, and the times that they are given."""

import errno
import hashlib
import math
import os
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.cubes.envi.layout import layout_of
from swath.formats.errors import SwathError
from swath.runtime.sources.following import part as module
from swath.runtime.sources.following.part import Pace, Part

pytestmark = pytest.mark.timeout(20)
FIELDS = {"samples": "3", "bands": "2", "data type": "12", "interleave": "bil", "byte order": "0"}
LAYOUT = layout_of(FIELDS | {"header offset": "17"}, "test", growing=True)
LEAD, LINE, BLANK = b"h" * 17, bytes(range(1, 13)), bytes(12)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=500.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def part(tmp_path, clock):
    return Part(tmp_path / "raw.img", LAYOUT)


def look(part, content, pace=None):
    part.path.write_bytes(LEAD + content)
    os.utime(part.path, ns=(0, hash(content) % 10**9 * 10**9))
    part.look(pace)
    return part.lines


@pytest.mark.parametrize(
    ("content", "lines", "room", "spare"),
    [
        (b"", 0, 0, 0),
        (LINE * 3 + LINE[:5], 3, 3, 5),
        (BLANK * 9, 0, 9, 0),
        (LINE * 3 + BLANK * 6, 2, 9, 0),
        (LINE * 8 + BLANK, 7, 9, 0),
        (BLANK * 2 + b"x" + BLANK[1:], 3, 3, 0),
    ],
)
def test_a_line_is_whole_once_a_later_one_is_begun(part, content, lines, room, spare):
    assert (look(part, content), part.room, part.spare) == (lines, room, spare)
    assert part.begun == (500 if lines else math.inf)


def test_the_last_line_of_a_file_of_fixed_size_needs_its_last_value(part):
    assert look(part, LINE * 2 + BLANK * 3) == 1
    assert look(part, LINE * 4 + LINE[:10] + bytes(2)) == 4
    assert look(part, LINE * 4 + LINE[:11] + bytes(1)) == 5


def test_a_file_has_changed_if_it_was_touched_or_gained_lines(part, clock):
    changes = []
    for content in (LINE, LINE, LINE + b"x", LINE * 2 + BLANK * 3, LINE * 2 + BLANK * 3):
        clock.now += 10
        look(part, content)
        changes.append(part.changed)
    assert changes == [510, 510, 530, 540, 540]
    before, clock.now = part.path.stat(), 600
    part.path.write_bytes(LEAD + LINE * 4 + BLANK)
    os.utime(part.path, ns=(0, before.st_mtime_ns))
    part.look(None)
    assert (part.lines, part.changed, part.begun) == (3, 600, 510)


def test_only_a_whole_further_line_is_growth(part):
    assert not part.has_grown()
    look(part, LINE * 3)
    part.path.write_bytes(LEAD + LINE * 3 + LINE[:11])
    assert not part.has_grown()
    part.path.write_bytes(LEAD + LINE * 4)
    assert part.has_grown()


def test_a_file_may_be_renamed_while_held_but_not_shrink_or_be_replaced(part):
    look(part, LINE * 3)
    with pytest.raises(SwathError, match="shrank from 3 lines to 2"):
        look(part, LINE * 2)
    look(part, LINE * 3)
    with part.path.open("rb") as part.held:
        part.path.rename(part.path.with_name("other"))
        part.look(None)
        with pytest.raises(SwathError, match="was replaced"):
            look(part, LINE * 3)


def test_the_digest_is_that_of_the_first_line(part):
    look(part, LINE + LINE[::-1])
    assert part.digest() == hashlib.sha256(LINE).hexdigest()


@pytest.mark.parametrize(
    ("last", "hole_from", "error", "lines"),
    [
        (False, 6, errno.ENXIO, 9),
        (True, 6, errno.ENXIO, 4),
        (True, 3.1, errno.ENXIO, 4),
        (True, 8.9, errno.ENXIO, 4),
        (True, 9, errno.ENXIO, 9),
        (True, 6, errno.EINVAL, 9),
    ],
)
def test_only_the_last_files_unwritten_end_is_left_out(
    part, monkeypatch, last, hole_from, error, lines
):
    end = len(LEAD) + int(12 * hole_from)

    def seek(file, offset, whence):
        if offset >= end:
            raise OSError(error, "no more data")
        return offset if whence == os.SEEK_DATA else end

    assert look(part, LINE * 3 + b"x" + BLANK[1:] + BLANK * 5) == 3
    monkeypatch.setattr(module, "os", SimpleNamespace(**vars(os) | {"lseek": seek}))
    part.seal(last)
    assert part.lines == lines


def test_a_bursts_lines_are_spread_back_to_the_sighting_before(part, clock):
    pace = Pace()
    look(part, LINE * 2)
    for clock.now, lines in [(502, 6), (502.75, 9)]:
        look(part, LINE * lines, pace)
    times = np.full((9, 2), np.nan)
    for first, stop in [(0, 1), (1, 4), (4, 8), (8, 9)]:
        part.fill_times(first, times[first:stop])
    assert times[:, 0].tolist() == [500, 500, 500.5, 501, 501.5, 502, 502.25, 502.5, 502.75]
    assert times[:, 1].tolist() == [-1, -1, 0, 0, 0, 0, 0, 0, 0]


def test_a_pause_does_not_slow_the_pace(clock):
    pace = Pace()
    sightings = [(502, 8), (562, 4), (562.5, 1), (622.5, 3), (623.5, 8)]
    assert [pace.period(*each) for each in sightings] == [0.25, 0.25, 0.5, 0.5, 0.125]

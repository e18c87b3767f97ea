"""Which of a folder's files are a recorder's, with their headers and the ledger of them."""

from pathlib import Path
from types import SimpleNamespace

import pytest
from cubes import random_lines, save_envi

from swath.formats.errors import SwathError
from swath.runtime.sources.following import headers, start
from swath.runtime.sources.following.finding import PartFinder, is_pattern
from swath.runtime.sources.following.ledger import (
    LEDGER,
    LedgerEntry,
    append_to_ledger,
    read_ledger,
    write_ledger,
)

pytestmark = pytest.mark.timeout(20)
HEADER = "ENVI\nsamples = 3\nbands = 2\ndata type = 12\ninterleave = bil\nbyte order = 0\n"


def make(folder, *names):
    for name in names:
        text = HEADER if name.endswith(".hdr") else "words" if "log" in name else "\1\2" * 12
        (folder / name).write_text(text)


def found(finder):
    return [path.name for path in finder.new_files()]


@pytest.mark.parametrize(
    ("name", "files", "expected"),
    [
        ("", "r10.img r9.img r9.hdr notes.txt log bare", "bare r9.img r10.img"),
        ("", "log log.hdr", "log"),
        ("", "r1.odd r1.odd.hdr r2.odd r3.txt", "r1.odd r2.odd"),
        ("r*.odd", "r1.odd r2.odd r3.img", "r1.odd r2.odd"),
        ("r*", "r1.odd r2.img rlog", "r2.img"),
        ("r?.hdr", "r1.img r2 r33.img s1.img", "r1.img r2"),
        ("r1.hdr", "r1.img r1.hdr r12.img", "r1.img"),
        ("log", "log log2", "log"),
    ],
)
def test_data_files_are_told_from_their_neighbours(tmp_path, name, files, expected):
    make(tmp_path, *files.split())
    finder = PartFinder(str(tmp_path / name))
    assert found(finder) == expected.split()
    assert found(finder) == []


def test_a_file_that_is_not_yet_recognisable_is_looked_at_again(tmp_path):
    finder = PartFinder(str(tmp_path))
    make(tmp_path, "r1.odd")
    assert found(finder) == []
    make(tmp_path, "r1.odd.hdr")
    (tmp_path / "r2").touch()
    assert found(finder) == ["r1.odd"]
    make(tmp_path, "r2")
    assert found(finder) == ["r2"]


def test_two_data_files_of_one_stem_are_refused(tmp_path):
    make(tmp_path, "r1.bil", "r1.img")
    with pytest.raises(SwathError, match=r"could mean r1\.bil or r1\.img"):
        PartFinder(str(tmp_path)).new_files()


def test_brackets_in_a_name_that_exists_are_no_pattern(tmp_path):
    assert is_pattern(str(tmp_path / "day[1]" / "r.img"))
    (tmp_path / "day[1]").mkdir()
    assert not is_pattern(str(tmp_path / "day[1]" / "r.img"))


def test_only_a_header_between_two_files_and_of_neither_is_an_orphan(tmp_path):
    make(tmp_path, "r1.hdr", "r2.img", "r3.txt", "r4.img", "r5.hdr", "r6.img", "r7.hdr")
    finder = PartFinder(str(tmp_path))
    assert finder.orphan_between(tmp_path / "r2.img", tmp_path / "r4.img") is None
    assert finder.orphan_between(tmp_path / "r4.img", tmp_path / "r6.img") == tmp_path / "r5.hdr"


def test_the_next_of_a_series_differs_only_in_its_last_number(tmp_path):
    make(tmp_path, "d1_2.img", "d1_9.img", "d1_9b.img", "d1_10.img", "d1_11.img", "d2_12.img")
    finder = PartFinder(str(tmp_path))
    series = tmp_path / "d1_10.img", tmp_path / "d1_*.img"
    assert finder.later_namesake(tmp_path / "d1_9.img") == series
    assert finder.later_namesake(tmp_path / "d1_11.img") is None


@pytest.fixture
def clock(monkeypatch):
    def sleep(seconds):
        clock.now += seconds
        clock.meanwhile()

    clock = SimpleNamespace(now=500.0, monotonic=lambda: clock.now, sleep=sleep, meanwhile=int)
    monkeypatch.setattr(headers, "time", clock)
    monkeypatch.setattr(start, "time", clock)
    return clock


@pytest.mark.parametrize(("more", "settled"), [("lines = 7\n", True), ("x = 1\n", False)])
def test_a_header_is_settled_if_only_its_line_count_changes(tmp_path, clock, more, settled):
    make(tmp_path, "r.hdr")
    clock.meanwhile = lambda: (tmp_path / "r.hdr").write_text(HEADER + more)
    header = headers.read_settled(tmp_path / "r.hdr")
    assert (header and header.lines) == (7 if settled else None)


def test_a_header_that_differs_is_given_a_moment_to_be_finished(tmp_path, clock):
    make(tmp_path, "r1.hdr", "r2.img")
    flight = headers.read(tmp_path / "r1.hdr")
    (tmp_path / "r2.hdr").write_text(HEADER.replace("samples = 3", "samples = 4"))
    with pytest.raises(SwathError, match=r"differs from r1\.hdr in its samples\."):
        headers.own_header(tmp_path / "r2.img", flight)
    assert 500 < clock.now < 505
    clock.meanwhile = lambda: (tmp_path / "r2.hdr").write_text(HEADER + "wavelength = {500, 600}")
    assert headers.own_header(tmp_path / "r2.img", flight).path.name == "r2.hdr"


def test_bsq_of_one_band_can_be_followed_but_nothing_compressed(tmp_path):
    headers.check_followable(headers.read(save_envi(tmp_path, random_lines(bands=1), "bsq")))
    packed = headers.read(save_envi(tmp_path, random_lines(), extra="file compression = 1"))
    with pytest.raises(SwathError, match="compressed"):
        headers.check_followable(packed)


@pytest.mark.parametrize(
    ("header", "cause"), [(None, "has no ENVI header"), ("ENVI\nsamples = 3\n", "does not give")]
)
def test_the_wait_for_a_header_counts_from_the_last_growth(tmp_path, clock, header, cause):
    data = tmp_path / "r.img"
    clock.meanwhile = lambda: data.write_bytes(b"\1" * int(10 * min(clock.now - 500, 0.5)))
    if header:
        (tmp_path / "r.hdr").write_text(header)
    with pytest.raises(SwathError, match=cause):
        start.await_recorder(PartFinder(str(data)), str(data), None, 0.3)
    assert clock.now == pytest.approx(500.8, abs=0.07)


ENTRIES = [LedgerEntry("r1.img", 0, "ab"), LedgerEntry("r2.img", 40, "cd")]


@pytest.mark.parametrize(("cut", "kept"), [(0, 2), (1, 2), (2, 1), (20, 1)])
def test_a_ledger_loses_only_an_entry_that_a_crash_cut_short(tmp_path, cut, kept):
    assert read_ledger(tmp_path) == []
    write_ledger(tmp_path, ENTRIES[:1])
    append_to_ledger(tmp_path, ENTRIES[1])
    path = Path(tmp_path, LEDGER)
    path.write_bytes(path.read_bytes()[: -cut or None])
    assert read_ledger(tmp_path) == ENTRIES[:kept]


@pytest.mark.parametrize("content", ["{\n", "[]\n", '{"file": "r1.img"}\n'])
def test_a_damaged_ledger_is_refused(tmp_path, content):
    (tmp_path / LEDGER).write_text(content)
    with pytest.raises(SwathError, match="is damaged"):
        read_ledger(tmp_path)


@pytest.mark.parametrize(("name", "later"), [("r*.img", ["r2.img"]), ("r1.img", [])])
def test_a_pattern_takes_files_that_begin_later(tmp_path, name, later):
    make(tmp_path, "r1.img")
    finder = PartFinder(str(tmp_path / name))
    assert found(finder) == ["r1.img"]
    make(tmp_path, "r2.img")
    assert found(finder) == later

"""A recorder is played by hand: files roll over, pause, and get their headers late."""

import json
import threading
import time

import numpy as np
import pytest
from cubes import random_lines, save_envi, stored_bytes
from flight import (
    BANDS,
    SAMPLES,
    expected_rows,
    make_cube,
    make_model,
    stored_rows,
    use_stand_in,
    wait_until,
)
from numpy.testing import assert_array_equal
from source_reading import collect, outages, read_once

from swath.formats.errors import SwathError
from swath.formats.run.times import read_run_times
from swath.runtime import run
from swath.runtime.sources import open_source
from swath.runtime.sources.following import headers, source

VALUES = random_lines()


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    use_stand_in(monkeypatch.setattr)
    monkeypatch.setattr(source, "_CLOSING_SECONDS", 0.05)
    monkeypatch.setattr(source, "_UNFINISHED_SECONDS", 0.1)
    monkeypatch.setattr(headers, "_TIMEOUT_SECONDS", 0.05)


def describe(path, lines=0, samples=6, bands=5, extra=""):
    path.write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\ndata type = 12\n"
        f"interleave = bil\n{extra}"
    )
    return path


def record(folder, name, values, suffix="", header=True):
    with open(folder / f"{name}{suffix}", "ab") as file:
        file.write(values.tobytes())
    if header:
        describe(folder / f"{name}.hdr", len(values), values.shape[2], values.shape[1])


def follow(spec, wait=0.2, **options):
    return open_source(str(spec), follow=True, wait=wait, **options)


@pytest.mark.parametrize("interleave", ["bil", "bip"])
def test_a_growing_file_yields_whole_lines_only(tmp_path, interleave, caplog):
    header, content = save_envi(tmp_path, VALUES[:0], interleave), stored_bytes(VALUES, interleave)
    with follow(header, 60) as flight, open(tmp_path / "cube.img", "ab", 0) as recorder:
        assert read_once(flight)[0].count == 0 and flight.lines is None
        recorder.write(content[:150])
        assert_array_equal(collect(flight, 2)[1], VALUES[:2])
        assert read_once(flight)[0].count == 0
        recorder.write(content[150:] + b"cut")
        assert_array_equal(collect(flight, 5)[1], VALUES[2:])
        recorder.truncate(60)
        with pytest.raises(SwathError, match="shrank"):
            collect(flight)
        recorder.write(b"cut")
    with follow(header, 0.1) as flight:
        assert collect(flight)[0] == [0] and flight.lines == 1
    assert "3 bytes of an unfinished line" in caplog.text


def test_the_recorder_may_start_late_or_never(tmp_path):
    with pytest.raises(SwathError, match="did not appear"):
        follow(tmp_path / "cube.hdr", 0.05)
    threading.Timer(0.1, save_envi, (tmp_path, VALUES)).start()
    with follow(tmp_path / "cube.hdr", 30) as flight:
        assert_array_equal(collect(flight, 7)[1], VALUES)


def test_bsq_cannot_be_followed(tmp_path):
    with pytest.raises(SwathError, match="BSQ"):
        follow(save_envi(tmp_path, VALUES, "bsq"), 0.01)


@pytest.mark.parametrize(
    ("pattern", "suffix"),
    [
        ("raw_*.hdr", ""),
        ("raw_*.hdr", ".bil"),
        ("raw_*.hdr", ".frames"),
        ("raw_[0-9]*.bil", ".bil"),
        ("raw_*", ".raw"),
        ("", ""),
        ("../*/raw_*.hdr", ".img"),
    ],
)
def test_files_come_in_natural_order(tmp_path, pattern, suffix):
    (folder := tmp_path / "day [1]").mkdir()
    for number, lines in ((1056, VALUES[5:]), (0, VALUES[:2]), (96, VALUES[2:5]), (97, VALUES[:0])):
        record(folder, f"raw_{number}", lines, suffix)
    (folder / "raw_0.times").write_text("1.5\n" * 99)
    (folder / "raw_notes").write_text("sunny\n" * 99)
    with follow(folder / pattern) as flight:
        numbers, lines, times = collect(flight)
    assert numbers == list(range(7)) and (times[:, 1] == -1).all()
    assert_array_equal(lines, VALUES)


def test_one_file_stays_one_file_and_names_the_series(tmp_path, caplog):
    for name in ("raw_9", "raw_10", "raw_9.dark", "raw_90"):
        record(tmp_path, name, VALUES, ".bil")
    with follow(tmp_path / "raw_9.hdr") as flight:
        assert len(collect(flight)[0]) == 7
    assert "raw_10.bil was not read" in caplog.text and "raw_*.bil" in caplog.text
    with pytest.raises(SwathError, match="Add --follow"):
        open_source(str(tmp_path / "raw_*.hdr"))


@pytest.mark.parametrize("name", ["raw_*.hdr", "raw_0.hdr", "raw_0.bil"])
def test_a_header_may_be_stood_in_for(tmp_path, name):
    record(tmp_path, "raw_0", VALUES, ".bil", header=False)
    with pytest.raises(SwathError, match="Give --header"):
        follow(tmp_path / name, 0.05)
    with follow(tmp_path / name, header=describe(tmp_path / "like.hdr")) as flight:
        assert_array_equal(collect(flight)[1], VALUES)


def test_a_header_may_come_long_after_the_wait_while_data_grows(tmp_path):
    def recorder():
        for line in VALUES:
            record(tmp_path, "raw_0", line[None], header=False)
            time.sleep(0.2)
        describe(tmp_path / "raw_0.hdr", 7)
        record(tmp_path, "raw_1", VALUES, header=False)

    threading.Thread(target=recorder).start()
    with follow(tmp_path / "raw_*.hdr", 1) as flight:
        assert_array_equal(collect(flight, 14)[1], [*VALUES, *VALUES])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: describe(d / "raw_5.hdr", extra="byte order = 1"), "byte order"),
        (lambda d: record(d, "raw_6", VALUES[:, :4]), "its bands"),
        (lambda d: record(d, "raw_3", VALUES), "comes before it"),
        (lambda d: record(d, "raw_1", VALUES), "grew after"),
        (lambda d: record(d, "raw_5", VALUES, ".bil"), "could mean"),
        (lambda d: (d / "raw_1").rename(d / "raw_5"), "replaced"),
    ],
)
def test_files_that_are_not_one_flight_are_refused(tmp_path, change, cause):
    record(tmp_path, "raw_1", VALUES)
    record(tmp_path, "raw_5", VALUES, header=False)
    with follow(tmp_path / "raw_*.hdr", 0.5) as flight:
        collect(flight, 14)
        change(tmp_path)
        with pytest.raises(SwathError, match=cause):
            collect(flight)


def test_a_file_that_was_cut_short_is_an_outage(tmp_path):
    record(tmp_path, "raw_0", VALUES[:2])
    record(tmp_path, "raw_0", VALUES[:1, :2], header=False)
    record(tmp_path, "raw_1", VALUES[:1])
    with follow(tmp_path, 30) as flight:
        collect(flight, 2)
        received = read_once(flight, 10)[0]
    assert (received.first, received.count, received.outage) == (2, 1, "raw_0 was cut short")


def test_a_missing_file_is_an_outage_and_an_odd_suffix_needs_one_header(tmp_path):
    record(tmp_path, "raw_0", VALUES[:1], ".frames")
    describe(tmp_path / "raw_1.hdr", 9)
    record(tmp_path, "raw_2", VALUES[:1], ".frames", header=False)
    with follow(tmp_path / "raw_*.hdr") as flight:
        assert outages(flight) == [(0, None), (1, "raw_1.hdr has no data file")]


def test_a_file_whose_size_was_set_in_advance(tmp_path):
    describe(tmp_path / "a.hdr", 9000)
    with open(tmp_path / "a.bil", "wb", 0) as recorder:
        recorder.truncate(9000 * VALUES[0].nbytes)
        with follow(tmp_path / "a.hdr", 1) as flight:
            assert read_once(flight)[0].count == 0
            recorder.write(VALUES.tobytes()[:150])
            early = collect(flight, 2)[1]
            assert read_once(flight)[0].count == 0
            recorder.write(VALUES.tobytes()[150:])
            assert_array_equal([*early, *collect(flight)[1]], VALUES)


def test_blank_lines_that_were_written_are_kept(tmp_path):
    values = np.concatenate([VALUES, 0 * VALUES, VALUES[:1], 0 * VALUES])
    record(tmp_path, "a", values)
    with follow(tmp_path / "a.hdr") as flight:
        assert_array_equal(collect(flight)[1], values)


def test_times_are_those_of_writing_however_late_lines_are_read(tmp_path):
    record(tmp_path, "a", VALUES[:0])
    written = []
    with follow(tmp_path / "a.hdr", 30) as flight:
        for line in VALUES[:3]:
            written.append(time.monotonic())
            record(tmp_path, "a", line[None], header=False)
            wait_until(lambda: flight._part.lines == len(written))
            time.sleep(0.1)
        times = collect(flight, 3)[2]
    assert (times[:, 0] > written).all() and (times[:2, 0] < written[1:]).all()
    assert not times[:, 1].any()


def test_four_files_with_pauses_give_the_map_of_one(tmp_path, cli):
    model, (whole, cube) = make_model(tmp_path / "model"), make_cube(tmp_path / "whole.hdr", 120)
    run(model, whole, tmp_path / "one")
    (folder := tmp_path / "flight").mkdir()

    def recorder():
        wait_until((tmp_path / "four" / "classes.img").exists)
        for first, stop in ((0, 9), (9, 50), (50, 101), (101, 120)):
            for line in range(first, stop):
                record(folder, f"raw_{first}", cube[line : line + 1], header=False)
                time.sleep(1.2 if line in (49, 70) else 0.001)
            describe(folder / f"raw_{first}.hdr", stop - first, SAMPLES, BANDS)

    (folder / "raw_0.hdr").write_text(whole.read_text())
    (folder / "raw_0").touch()
    threading.Thread(target=recorder, daemon=True).start()
    words = folder / "raw_*.hdr", "--follow", "--timeout", 3, "-o", tmp_path / "four"
    assert cli("run", model.folder, *words)[0] == 0
    for name in ("classes.img", "classes.hdr"):
        assert (tmp_path / "four" / name).read_bytes() == (tmp_path / "one" / name).read_bytes()
    ledger = (tmp_path / "four" / "followed.jsonl").read_text().splitlines()
    assert [json.loads(entry)["first_line"] for entry in ledger] == [0, 9, 50, 101]
    steps = np.diff(read_run_times(tmp_path / "four", "arrival"))
    assert len(steps) == 119 and steps.min() > 0 and steps[[49, 70]].min() > 0.5


@pytest.fixture
def half_flown(tmp_path):
    """A run that has seen two files grow, and a way to resume it."""
    model, cube = make_model(tmp_path / "model"), make_cube(tmp_path / "whole.hdr", 150)[1]
    (folder := tmp_path / "flight").mkdir()

    def fly(meanwhile=lambda: None, spec=folder):
        with follow(spec, 0.3) as flight:
            meanwhile()
            return run(model, flight, tmp_path / "run", resume=True, record=True)

    record(folder, "raw_0", cube[:40])
    fly(lambda: record(folder, "raw_40", cube[40:90]))
    return folder, cube, fly


def test_a_resumed_run_redoes_no_file(half_flown, tmp_path):
    (folder, cube, fly), output = half_flown, tmp_path / "run"
    before = read_run_times(output, "arrival")
    (folder / "raw_0").unlink()
    record(folder, "raw_40", cube[90:100])
    record(folder, "raw_100", cube[100:])
    with open(output / "followed.jsonl", "a") as ledger:
        ledger.write('{"file": "raw_1')
    report = fly()
    assert (report.status, report.lines_in) == ("complete", 150) and report.resumed_at_line > 70
    assert_array_equal(stored_rows(output), expected_rows(cube))
    assert (output / "raw.img").read_bytes() == cube.tobytes()
    after = read_run_times(output, "arrival")
    assert np.isnan(after[:40]).all() and np.isnan(after[90:]).all()
    assert np.abs(after[40:90] - before[40:]).max() < 0.01
    assert fly().lines_in == 150


@pytest.mark.parametrize(
    "change",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(path.read_bytes()[::-1]),
        lambda path: path.write_bytes(path.read_bytes()[:999]),
    ],
)
def test_other_files_cannot_resume_a_run(half_flown, tmp_path, change):
    folder, _, fly = half_flown
    rows = (tmp_path / "run" / "classes.img").read_bytes()
    change(folder / "raw_40")
    with pytest.raises(SwathError, match=r"no longer has raw_40|the run had reached"):
        fly()
    assert (tmp_path / "run" / "classes.img").read_bytes() == rows


def test_a_run_without_its_ledger_cannot_be_resumed(half_flown, tmp_path):
    (tmp_path / "run" / "followed.jsonl").write_text("\n")
    with pytest.raises(SwathError, match="has lost its followed"):
        half_flown[2]()

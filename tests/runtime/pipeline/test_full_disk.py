"""A live run's results wait while the disk takes none, and go on when it frees."""

import errno
import time

import numpy as np
import pytest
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

from swath.formats.cubes import growing_image
from swath.formats.cubes.growing_image import committed_lines
from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.formats.run.folder import CLASSES, PREVIEW, read_report
from swath.formats.run.times import read_run_times
from swath.runtime import Stream
from swath.runtime.pipeline import store


@pytest.fixture
def full(monkeypatch):
    """While the list holds anything, an image takes half of each write and refuses the rest."""
    state, write_at = [], growing_image.write_at

    def refusing(file, content, offset):
        if state:
            write_at(file, content[: len(content) // 2], offset)
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(file, content, offset)

    monkeypatch.setattr(growing_image, "write_at", refusing)
    return state


@pytest.fixture
def cube(tmp_path):
    return make_cube(tmp_path / "cube.hdr", 300)[1]


@pytest.fixture
def stream(tmp_path, monkeypatch, cube):
    use_stand_in(monkeypatch.setattr)
    options = {"samples": SAMPLES, "bands": BANDS, "flush_after": 99, "max_delay": 99}
    stream = Stream(make_model(tmp_path / "model"), live=True, output=tmp_path / "run", **options)
    stream.push(cube[:100])
    wait_until(lambda: committed_lines(tmp_path / "run" / CLASSES, SAMPLES) == 95)
    return stream


def fill(stream, full, cube):
    full.append(True)
    stream.push(cube[100:200])
    wait_until(lambda: stream.report().fault and stream._pipeline._writer.next_line == 195)


def close(stream, folder):
    with pytest.raises(SwathError, match="cannot be written: No space left"):
        stream.close()
    return read_report(folder), stored_rows(folder)


def test_a_disk_that_frees_has_lost_no_row(stream, full, cube, tmp_path):
    fill(stream, full, cube)
    assert committed_lines(tmp_path / "run" / CLASSES, SAMPLES) == 95
    full.clear()
    wait_until(lambda: not stream.report().fault)
    stream.push(cube[200:])
    report, rows = close(stream, tmp_path / "run")
    np.testing.assert_array_equal(rows, expected_rows(cube))
    assert (report["status"], report["lines_out"], report["fault"]) == ("failed", 300, False)
    assert np.isfinite(read_run_times(tmp_path / "run", "arrival")).all()


def test_the_preview_comes_back_too(stream, full, cube, tmp_path):
    fill(stream, full, cube)
    full.clear()
    wait_until(lambda: not stream.report().fault and not stream._pipeline._preview._failed)
    stream.push(cube[200:])
    close(stream, tmp_path / "run")
    assert committed_lines(tmp_path / "run" / PREVIEW, 3 * SAMPLES) == 300


def test_rows_beyond_what_may_wait_are_no_data_and_in_the_log(
    stream, full, cube, tmp_path, monkeypatch
):
    monkeypatch.setattr(store, "MAX_WAITING_BYTES", 5000)
    fill(stream, full, cube)
    full.clear()
    stream.push(cube[200:])
    report, rows = close(stream, tmp_path / "run")
    lost = [e for e in read_events(tmp_path / "run") if e.kind == "skipped"]
    blank = np.isin(np.arange(300), [n for e in lost for n in range(e.line, e.line + e.lines)])
    assert blank[95:150].all() and not blank[-20:].any()
    np.testing.assert_array_equal(rows, expected_rows(cube) * ~blank[:, None])
    assert (report["lines_out"], report["lines_dropped"]) == (300 - blank.sum(), blank.sum())


def test_a_disk_that_never_frees_keeps_every_whole_row(stream, full, cube, tmp_path):
    fill(stream, full, cube)
    report, rows = close(stream, tmp_path / "run")
    np.testing.assert_array_equal(rows, expected_rows(cube)[:95])
    assert (report["lines_out"], report["lines_dropped"], report["fault"]) == (95, 105, True)


def test_a_step_of_the_clock_is_followed_once_though_the_disk_was_full(
    stream, full, cube, tmp_path, monkeypatch
):
    before = read_run_times(tmp_path / "run", "arrival")
    fill(stream, full, cube)
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 500)
    wait_until(lambda: stream._pipeline._logbook.times._piece is not None)
    full.clear()
    close(stream, tmp_path / "run")
    after = read_run_times(tmp_path / "run", "arrival")
    np.testing.assert_allclose(after[:100] - before, 500, atol=0.01)
    assert 0 < after[-1] - after[0] < 60
    assert [event.kind for event in read_events(tmp_path / "run")].count("clock") == 1

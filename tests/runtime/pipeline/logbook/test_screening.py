"""Which lines are flagged as no measurement, and what is counted and logged of them."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.runtime.pipeline.logbook import screening
from swath.runtime.pipeline.logbook.screening import LineScreen

BANDS, SAMPLES = 5, 40


def ground(lines, bands=BANDS):
    return np.random.default_rng(0).integers(1, 200, (lines, bands, SAMPLES), np.uint16)


def screened(*batches, live=True, gaps=(), kept=0, saturation=None, hidden=0):
    """Return the spans that were logged, the pixel counts, and the lines left with no data."""
    spans, blank, counts = [], [], np.zeros(3, int)
    plan = SimpleNamespace(
        samples=SAMPLES, raw_bands=batches[0][1].shape[1], dtype="u2", saturation=saturation
    )
    events = SimpleNamespace(add_span=lambda kind, *span: spans.append(span))
    screen = LineScreen(plan, events, live, gaps, kept)
    for first, lines in batches:
        valid = np.ones((len(lines), SAMPLES), bool)
        valid[:, :hidden] = False
        counts += screen(first, lines, valid)
        blank += (first + np.flatnonzero(~valid.any(axis=1))).tolist()
    screen.finish()
    assert screen.lines_flagged == sum(count for *_, count in spans)
    return spans, counts.tolist(), blank


@pytest.mark.parametrize("top", [255, 1023, 4095, 65535, 0xFF00, 0xFFC0, 0xFFF0])
def test_a_line_at_the_ceiling_of_some_bit_depth_is_saturated(top):
    lines = ground(4)
    lines[2] = top
    assert screened((10, lines), hidden=3) == ([("saturated", 12, 1)], [0, 37, 0], [12])


@pytest.mark.parametrize("level", [254, 257, 3000, 4097])
def test_an_even_line_below_saturation_is_a_measurement(level):
    lines = ground(4)
    lines[2] = level
    assert screened((10, lines), saturation=5000) == ([], [0, 0, 0], [])


@pytest.mark.parametrize(("dead", "spans"), [(3, [("saturated", 1, 1)]), (5, [])])
def test_a_saturated_line_may_have_two_percent_of_dead_pixels(dead, spans):
    lines = ground(3)
    lines[1] = 4095
    lines[1, 2, :dead] = 7
    assert screened((0, lines))[0] == spans


def test_pixels_at_a_known_saturation_are_left_for_ingest_to_count():
    lines = ground(3)
    lines[1] = 3000
    assert screened((0, lines), saturation=3000) == ([("saturated", 1, 1)], [0, 0, 0], [1])


def test_zero_lines_of_a_live_camera_become_no_data():
    lines = ground(9)
    lines[2:5] = lines[7] = 0
    spans = [("all zero", 22, 3), ("all zero", 27, 1)]
    assert screened((20, lines), hidden=3) == (spans, [4 * 37, 0, 0], [22, 23, 24, 27])


def test_a_live_picture_may_be_black():
    lines = ground(3, bands=2)
    lines[1] = 0
    assert screened((0, lines)) == ([("all zero", 1, 1)], [0, 0, 0], [])


def test_zero_lines_of_a_file_become_no_data_only_within_its_gaps():
    lines = np.zeros_like(ground(8))
    gaps = [range(25, 27), range(3, 9), range(21, 23)]
    result = screened((20, lines), live=False, gaps=gaps)
    assert result == ([("all zero", 20, 8)], [4 * SAMPLES, 0, 0], [21, 22, 25, 26])


def test_a_line_is_frozen_from_its_third_showing_even_across_batches():
    lines = ground(5)[[0, 1, 1, 2, 2, 2, 2, 3]]
    result = screened((10, lines[:4]), (14, lines[4:]))
    assert result == ([("frozen", 15, 2)], [0, 0, 0], [15, 16])


def test_equal_lines_either_side_of_a_loss_are_not_frozen():
    lines = ground(1)[[0, 0]]
    assert screened((10, lines), (13, lines))[0] == []


def test_lines_that_differ_in_any_one_value_are_not_frozen():
    for place in range(6):
        lines = ground(1)[[0, 0, 0]]
        lines[2, 0, place] += 1
        assert screened((0, lines))[0] == []


def test_a_border_that_is_already_no_data_is_not_flagged():
    assert screened((0, np.full_like(ground(5), 9999)), hidden=SAMPLES)[0] == []


def test_spans_end_where_the_verdict_changes_or_they_grow_long(monkeypatch):
    monkeypatch.setattr(screening, "SPAN_LINES", 3)
    lines = np.zeros_like(ground(9))
    lines[7:] = 4095
    spans = [("all zero", 10, 3), ("all zero", 13, 3), ("all zero", 16, 1), ("saturated", 17, 2)]
    assert screened((10, lines))[0] == spans


def test_a_resumed_run_blanks_earlier_lines_without_logging_them_again():
    spans, _, blank = screened((10, np.zeros_like(ground(5))), kept=13)
    assert (spans, blank) == ([("all zero", 13, 2)], [10, 11, 12, 13, 14])


def test_a_lasting_fault_is_warned_of_at_once_and_then_now_and_again(monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(screening, "time", clock)
    plan = SimpleNamespace(samples=SAMPLES, raw_bands=BANDS, dtype="u2", saturation=None)
    screen = LineScreen(plan, SimpleNamespace(add_span=lambda *_: None), True, (), 0)
    for line, seconds in enumerate([0, 1, 2, 60, 61]):
        now = 500 + seconds
        screen(line, np.zeros_like(ground(1)), np.ones((1, SAMPLES), bool))
    assert [text.split(",")[0] for text in caplog.messages] == [
        "line 0 is all zero",
        "line 3 is all zero",
    ]


def test_a_pair_of_equal_lines_is_not_frozen_though_some_bands_never_change():
    lines = ground(2)[[0, 1, 1]]
    lines[:, :3] = lines[0, :3]
    assert screened((0, lines))[0] == []

"""How long a loss a camera's counter may claim, and what is said of wraps and broken links."""

from types import SimpleNamespace

import pytest

from swath.formats.limits import MAX_GAP_LINES
from swath.runtime.sources.numbering import Numbering


def numbered(last=None, step=1, stamped=False, **options):
    """After 200 line periods of 10 ms, of which the last had the id `last` and came at 70 s."""
    heard = []
    numbering = Numbering(SimpleNamespace(announce=lambda *event: heard.append(event)), **options)
    for back in range(200, -1, -step) if last else ():
        numbering.line(last - back, 70 - back / 100, (30 - back / 100) * stamped)
    return numbering, heard


def longest_loss(numbering, *times):
    after = numbering.last_count + 1
    return max(lost for lost in range(2000) if numbering.gap(after + lost, *times) == lost)


@pytest.mark.parametrize("step", [1, 4])
def test_a_loss_may_be_twice_what_the_time_allows_and_a_little_more(step):
    numbering = numbered(500, step)[0]
    at_once = longest_loss(numbering, 70)
    assert 25 < at_once < 60
    assert longest_loss(numbering, 73) - at_once == pytest.approx(600, abs=1)


def test_the_cameras_stamps_count_if_both_lines_have_one():
    stamped, bare = numbered(500, stamped=True)[0], numbered(500)[0]
    assert longest_loss(stamped, 70, 33) == pytest.approx(longest_loss(bare, 73), abs=1)
    assert longest_loss(stamped, 73, 30.01) == longest_loss(bare, 73)
    assert longest_loss(bare, 70, 33) == longest_loss(bare, 70)


def test_lines_out_of_a_queue_use_up_the_time_of_a_stall():
    numbering = numbered(500)[0]
    before = longest_loss(numbering, 75)
    numbering.line(503, 75)
    numbering.line(510, 75)
    assert before - longest_loss(numbering, 75) == pytest.approx(40, abs=1)


def test_time_spent_in_an_outage_does_not_excuse_a_later_jump():
    numbering = numbered(500)[0]
    numbering.line(3, 75)
    assert longest_loss(numbering, 75) < 60


def test_until_the_rate_is_known_a_fast_camera_is_assumed():
    numbering = numbered()[0]
    numbering.line(7, 70)
    assert (numbering.gap(1008, 70), numbering.gap(100_008, 70)) == (1000, None)


def test_a_trusted_counter_may_skip_at_once_unless_the_link_broke():
    numbering = numbered(500)[0]
    assert numbering.gap(501 + MAX_GAP_LINES, 70, trusted=True) == MAX_GAP_LINES
    assert numbering.gap(502 + MAX_GAP_LINES, 70, trusted=True) is None
    numbering.interrupt("the cable is out")
    assert numbering.gap(5000, 70, trusted=True) is None


@pytest.mark.parametrize(
    ("last", "skips_zero", "lost"), [(65534, False, 3), (65534, True, 2), (2**32 - 2, True, 3)]
)
def test_a_wrap_is_noted_and_only_gige_visions_counter_skips_zero(last, skips_zero, lost):
    numbering, heard = numbered(last, skips_zero=skips_zero)
    assert numbering.line(2, 70.04) == 201 + lost
    assert heard == [("note", f"the counter wrapped from {last} to 2", 201 + lost)]
    assert numbering.counters == {"reconnections": 0, "counter_resets": 0, "counter_wraps": 1}


@pytest.mark.parametrize(
    ("count", "line", "outage"),
    [(504, 204, "the cable is out"), (500, 201, "the camera restarted: its counter went from 500")],
)
def test_a_break_is_one_fault_and_the_next_line_ends_it(count, line, outage):
    numbering, heard = numbered(500)
    numbering.interrupt("the cable is out")
    numbering.interrupt("it is still out")
    assert numbering.line(count, 70.04) == line
    assert numbering.take_outage().startswith(outage)
    assert heard == [("fault", "the cable is out", 201), ("recovery", "receiving again", line)]
    totals = {"reconnections": 1, "counter_resets": count == 500, "counter_wraps": 0}
    assert numbering.counters == totals

"""The three queues between a run's stages, driven from one thread."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.run.layers import CONFIDENCE
from swath.runtime.pipeline import intake as intake_module
from swath.runtime.pipeline import results, strips
from swath.runtime.pipeline.intake import Intake
from swath.runtime.pipeline.results import ResultRing
from swath.runtime.pipeline.stage import AbandonedError
from swath.runtime.pipeline.strips import Strip, StripQueue

pytestmark = pytest.mark.timeout(20)
U2 = np.dtype("u2")


@pytest.fixture
def small(monkeypatch):
    """Lines have 30 bytes: 5 to a live block and 8 to a file's; 40 are kept, or 60 to record."""
    sizes = {"BLOCK": 150, "FILE_BLOCK": 240, "LIVE": 1200, "RECORDING": 1800}
    for name, size in sizes.items():
        monkeypatch.setattr(intake_module, f"{name}_BYTES", size)


def allocated(shapes):
    return lambda shape, dtype: shapes.append(shape) or np.zeros(shape, dtype)


def send(intake, first, count):
    intake.reserve()[0][:count] = np.arange(first, first + count)[:, None, None]
    intake.commit(first, count)


def drain(intake, reader):
    batches = []
    while reader.waiting:
        batch = intake.take(reader)
        numbers = batch.lines[:, 0, 0].tolist()
        assert numbers == list(range(batch.first, batch.first + len(numbers)))
        batches.append((batch.first, len(numbers)))
        intake.release(batch)
    return batches


@pytest.mark.parametrize(
    ("shape", "strip", "live", "record", "blocks"),
    [
        ((3, 5), 10, True, False, (8, 5)),
        ((3, 5), 10, True, True, (12, 5)),
        ((3, 5), 11, True, False, (10, 4)),
        ((3, 5), 16, False, True, (4, 8)),
        ((3, 20), 16, True, False, (4, 4)),
        ((3, 40), 16, True, False, (5, 1)),
    ],
)
def test_the_intake_splits_its_budget_into_equal_parts_of_a_strip(
    small, shape, strip, live, record, blocks
):
    shapes = []
    Intake(shape, U2, strip, live, record, allocated(shapes))
    assert shapes == [(*blocks, *shape)]


def test_batches_end_at_blocks_losses_cuts_and_the_ends_of_strips(small):
    intake = Intake((3, 5), U2, 10, True, False, first_line=3)
    for first, count in [(3, 2), (5, 3), (8, 1), (11, 1)]:
        send(intake, first, count)
    assert len(intake.reserve()[0]) == 1
    send(intake, 12, 1)
    send(intake, 13, 2)
    intake.cut(15)
    for first, count in [(15, 3), (18, 4), (22, 1)]:
        send(intake, first, count)
    assert len(intake.reserve()[0]) == 2
    assert drain(intake, intake.ingest) == [(3, 5), (8, 1), (11, 2), (13, 2), (15, 3), (18, 5)]
    assert (intake.lines_lost, intake.next_line, list(intake.cuts)) == (2, 23, [15])


@pytest.mark.parametrize(("slow", "missed"), [("ingest", 60), ("recorder", 10)])
def test_slow_ingest_skips_to_the_present_but_a_slow_recorder_loses_the_least(small, slow, missed):
    intake = Intake((3, 5), U2, 10, True, True)
    behind, quick = (intake.ingest, intake.recorder)[:: 1 if slow == "ingest" else -1]
    heard = []
    behind.on_missed = lambda *span: heard.append(span)
    for first in range(0, 70, 5):
        send(intake, first, 5)
        assert drain(intake, quick) == [(first, 5)]
    assert (behind.lines_missed, quick.lines_missed) == (missed, 0)
    assert heard + drain(intake, behind) == [(first, 5) for first in range(0, 70, 5)]


def test_a_closed_intake_hands_on_what_it_has_and_takes_no_more(small):
    intake = Intake((3, 5), U2, 10, True, False)
    with pytest.raises(AbandonedError):
        intake.commit(0, 1)
    send(intake, 0, 2)
    intake.close()
    intake.cut(2)
    with pytest.raises(AbandonedError):
        intake.reserve()
    with pytest.raises(AbandonedError):
        intake.commit(2, 1)
    assert (drain(intake, intake.ingest), list(intake.cuts)) == ([(0, 2)], [])
    assert intake.take(intake.ingest) is None


def test_without_ingest_cuts_do_not_pile_up(small):
    intake = Intake((3, 5), U2, 10, True, True)
    intake.detach(intake.ingest)
    intake.cut(0, now=True)
    assert not intake.cuts and not intake.ingest.waiting


def test_live_strips_fill_their_budget_with_values_masks_and_times(monkeypatch):
    a_strip = np.zeros((4, 5, 3), U2).nbytes + np.zeros((4, 5), bool).nbytes + np.zeros(4).nbytes
    monkeypatch.setattr(strips, "LIVE_BYTES", 50 * a_strip)
    shapes = []
    StripQueue((4, 5, 3), U2, 2.0, allocated(shapes))
    assert shapes == [(50, 4, 5, 3), (50, 4, 5)]


@pytest.fixture
def queue(monkeypatch):
    made = SimpleNamespace(now=500.0, skipped=[])
    monkeypatch.setattr(strips, "time", SimpleNamespace(monotonic=lambda: made.now))
    monkeypatch.setattr(strips, "MAX_STRIPS", 4)
    made.strips = StripQueue((4, 5, 3), U2, 2.0, on_skipped=lambda *s: made.skipped.append(s))

    def put(*firsts):
        for first in firsts:
            strip = made.strips.reserve(first, 0)
            strip.count = 4
            made.strips.put(strip)

    made.put = put
    return made


@pytest.mark.parametrize(
    ("waited", "closed", "first", "skipped"),
    [(1.9, False, 0, []), (2.1, False, 8, [(0, 4), (4, 4)]), (2.1, True, 0, [])],
)
def test_late_strips_give_way_to_the_newest_until_the_source_ends(
    queue, waited, closed, first, skipped
):
    queue.put(0, 4)
    queue.strips.end_stretch(8)
    queue.put(8)
    queue.now += waited
    if closed:
        queue.strips.close()
    assert (queue.strips.take().first, queue.skipped) == (first, skipped)


def test_a_full_live_queue_is_emptied_in_one_step(queue):
    queue.put(0, 4, 8, 12)
    assert queue.skipped == []
    queue.put(16)
    assert queue.skipped == [(0, 4), (4, 4), (8, 4), (12, 4)]
    assert queue.strips.take().first == 16 and queue.strips.take(wait=False) is None


def test_an_abandoned_strip_queue_gives_neither_room_nor_strips(queue):
    queue.put(0)
    queue.strips.abandon()
    assert queue.strips.take() is None
    with pytest.raises(AbandonedError):
        queue.put(4)


@pytest.fixture
def ring(monkeypatch):
    """Makes a ring of 14 rows."""
    monkeypatch.setattr(results, "SPARE_ROWS", 3)
    return lambda **options: ResultRing(SimpleNamespace(lookahead=5, strip=3), 2, **options)


def strip_at(first, valid=((True, True),) * 3):
    return Strip(None, np.array(valid), first + np.arange(3.0), first, 3)


def test_rows_keep_their_lines_masks_and_times_round_and_round_the_ring(ring):
    random, ring = np.random.default_rng(0), ring()
    valid, classes = random.random((60, 2)) < 0.7, random.integers(0, 200, (60, 2), np.uint8)
    lines, objects, done = [], [], 0
    for first in range(0, 60, 3):
        ring.enter(strip_at(100 + first, valid[first : first + 3]))
        ready = 60 if first == 57 else max(first - 2, 0)
        ring.finish(classes[done:ready], [first])
        while len(lines) < ready:
            rows = ring.take()
            assert rows.first == 100 + len(lines)
            lines += zip(rows.arrival.tolist(), rows.classes.tolist(), strict=True)
            objects += rows.objects
            ring.release(rows)
        done = ready
    assert lines == list(enumerate(np.where(valid, classes + 1, 0).tolist(), 100))
    assert (objects, ring.owed) == (list(range(3, 60, 3)), 0)


def test_unsure_pixels_lose_their_class_but_keep_their_confidence(ring):
    ring = ring(min_confidence=100)
    ring.enter(strip_at(0, [[True, True], [True, False], [True, True]]))
    sure = np.uint16([[99, 100], [255, 200], [7, 101]])
    ring.finish(256 * sure + np.uint16([[3, 4], [5, 6], [7, 8]]))
    rows = ring.take()
    assert rows.classes.tolist() == [[0, 5], [6, 0], [0, 9]]
    assert rows.layers[CONFIDENCE].tolist() == [[99, 100], [255, 0], [7, 101]]


def test_a_segmenter_that_gives_too_many_rows_or_too_few_is_refused(ring):
    ring = ring()
    for first in (0, 3, 6, 9):
        ring.enter(strip_at(first))
    with pytest.raises(ValueError, match="more rows than it was given"):
        ring.finish(np.zeros((13, 2), np.uint8))
    with pytest.raises(ValueError, match="holds back more lines"):
        ring.enter(strip_at(12))


def test_a_full_ring_waits_for_the_writer_before_it_reuses_a_row(ring):
    ring, waits = ring(), []
    ring._changed.wait_for = lambda ready: waits.append(not ready())
    for first in range(0, 15, 3):
        ring.enter(strip_at(first))
        ring.finish(np.zeros((3, 2), np.uint8))
    assert waits == [False, False, False, False, True]


def test_an_abandoned_ring_neither_takes_nor_gives_rows(ring):
    ring = ring()
    ring.pass_to(7)
    ring.abandon()
    assert ring.take() is None
    with pytest.raises(AbandonedError):
        ring.enter(strip_at(7))

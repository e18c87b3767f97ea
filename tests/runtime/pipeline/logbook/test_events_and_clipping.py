"""The queue of events, its fault flag, and the warning of a scale that flattens the data."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.formats.model.encoding import Encoding
from swath.runtime.pipeline.logbook.clipping import ClipWatch
from swath.runtime.pipeline.logbook.event_log import EventLog
from swath.runtime.pipeline.logbook.keeper import Logbook


class Folder:
    times, full = None, False

    def __init__(self):
        self.written = []

    def append_events(self, events):
        if self.full:
            raise SwathError("events.jsonl", "cannot be written", "Free some space.")
        self.written += [(each.kind, each.message, each.line, each.lines) for each in events]


def test_the_fault_flag_stays_up_until_every_faulty_part_has_recovered():
    events = EventLog(None, lambda: 0)
    for kind, part, flag in [
        ("note", "disk", False),
        ("fault", None, False),
        ("fault", "disk", True),
        ("note", "disk", True),
        ("fault", "camera", True),
        ("recovery", "disk", True),
        ("recovery", "camera", False),
    ]:
        events.add(kind, "something", part=part)
        assert events.fault is flag
    events.commit()


def test_only_spans_that_touch_and_say_the_same_are_merged():
    folder = Folder()
    events = EventLog(folder, lambda: 0)
    for span in [("a", 10, 3), ("a", 13, 4), ("a", 18, 2), ("b", 20, 5)]:
        events.add_span("lost", *span)
    events.commit()
    assert folder.written == [("lost", "a", 10, 7), ("lost", "a", 18, 2), ("lost", "b", 20, 5)]


def test_events_that_the_disk_refused_are_written_later_with_the_fault_and_its_end():
    folder = Folder()
    logbook = Logbook(folder, lambda: 9)
    logbook.events.add("note", "first")
    logbook.events.add("note", "second", 4)
    folder.full = True
    logbook.commit()
    logbook.commit()
    assert logbook.events.fault
    folder.full = False
    logbook.commit()
    logbook.commit()
    assert not logbook.events.fault
    assert folder.written == [
        ("note", "first", 9, 0),
        ("note", "second", 4, 0),
        ("fault", "events.jsonl: cannot be written", 9, 0),
        ("recovery", "events and times are written again", 9, 0),
    ]


def clip_watch(top=2.0):
    encoding = Encoding(np.dtype("u1"), (0.0, top), np.full(3, 100.0), np.full(3, 10.0))
    watch = ClipWatch(encoding)

    def check(number, low=0, high=0, hidden=0):
        values = np.repeat([-1, 5, 0.7, -1], [low, high, 20 - low - high, hidden])
        line = encoding.apply(values[:, None].repeat(3, 1))
        watch.check(number, line, np.arange(len(values)) < 20)

    return SimpleNamespace(check=check, watch=watch)


@pytest.mark.parametrize(
    ("low", "high", "percent"), [(0, 0, 0), (4, 5, 0), (0, 15, 75), (13, 0, 65), (7, 5, 60)]
)
def test_clipping_of_over_half_the_valid_values_is_warned_of_once(caplog, low, high, percent):
    check = clip_watch().check
    check(7, low, high, hidden=30)
    check(700, low, high, hidden=30)
    warning = f"at line 7, {percent} % of the values are clipped at the ends of the model's range"
    assert [text.split(", 0 to 2;")[0] for text in caplog.messages] == [warning] * bool(percent)


def test_clipping_is_looked_for_now_and_again_and_only_in_lines_with_data(caplog):
    clip = clip_watch()
    clip.check(100)
    clip.check(101, high=20)
    clip.watch.check(500, np.zeros((20, 3), np.uint8), np.zeros(20, bool))
    clip.check(501, high=20)
    assert [text.split(",")[0] for text in caplog.messages] == ["at line 501"]


def test_a_model_without_an_upper_limit_is_never_said_to_clip(caplog):
    clip_watch(np.inf).check(7, low=20)
    assert not caplog.messages

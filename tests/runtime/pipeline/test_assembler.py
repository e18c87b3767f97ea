"""How batches of lines become strips across losses and cuts, and when drift is warned of."""

from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest

from swath.cpp_ext.ingest.plan import Counts
from swath.formats.model.encoding import Encoding
from swath.runtime.pipeline.assembler import Assembler
from swath.runtime.pipeline.intake import Batch
from swath.runtime.pipeline.logbook.event_log import EventLog
from swath.runtime.pipeline.strips import Strip

pytestmark = pytest.mark.timeout(20)


class Stages:
    """Ingest and the queue, for strips of 4 lines from line 3. A missing line is shown as 0."""

    counts = Counts(0, 0, 0)

    def __init__(self, *cuts):
        encoding = Encoding(np.dtype("f4"), (0, np.inf), np.ones(1), np.zeros(1))
        self.plan = SimpleNamespace(encoding=encoding, fill=np.zeros(1), samples=5)
        self.events = EventLog(None, lambda: 0)
        self.sent = []
        intake = SimpleNamespace(cuts=deque(cuts), next_line=3)
        screen = type("Screen", (), {"__call__": lambda *_: (0, 0, 0), "finish": lambda _: None})()
        segmenter = SimpleNamespace(strip=4, lookahead=9)
        self.assembler = Assembler(self, self, segmenter, intake, screen, self.events)

    def __call__(self, raw, encoded, valid):
        encoded[:], valid[:] = raw[:, None, None], True
        counts, self.counts = self.counts, Counts(0, 0, 0)
        return counts

    def reserve(self, first, origin):
        return Strip(np.zeros((4, 5, 1)), np.zeros((4, 5), bool), np.zeros(4), first)

    def put(self, strip):
        rows = slice(strip.count)
        lines = strip.lines[rows, 0, 0] * strip.valid[rows, 0]
        assert np.nan_to_num(strip.arrival[rows]).tolist() == lines.tolist()
        self.sent.append((strip.first, lines.tolist()))

    def end_stretch(self, line):
        self.sent.append(line)

    def add(self, first, stop):
        numbers = np.arange(first, stop)
        self.assembler.add(Batch(first, numbers, np.c_[numbers, -numbers], None))


@pytest.mark.parametrize(
    ("first", "rest"),
    [
        (10, [(7, [7, 0, 0, 10]), (11, [11])]),
        (17, [(7, [7, 0, 0, 0]), (11, [0, 0, 0, 0]), (15, [0, 0, 17, 18])]),
        (18, [(7, [7, 0, 0, 0]), (15, [0, 0, 0, 18]), (19, [19])]),
        (44, [(7, [7, 0, 0, 0]), (43, [0, 44, 45])]),
    ],
)
def test_a_short_loss_is_bridged_and_a_long_one_is_jumped_on_the_same_grid(first, rest):
    stages = Stages()
    stages.add(3, 8)
    stages.add(first, first + 2)
    stages.assembler.finish()
    assert stages.sent == [(3, [3, 4, 5, 6]), *rest]


def test_a_cut_within_a_batch_ends_the_strip_and_starts_a_new_grid():
    stages = Stages(9, 30)
    stages.add(3, 15)
    stages.assembler.finish()
    assert stages.sent == [(3, [3, 4, 5, 6]), (7, [7, 8]), 9, (9, [9, 10, 11, 12]), (13, [13, 14])]


def test_drift_is_warned_of_again_only_after_it_has_fallen_to_half_the_limit(caplog):
    stages = Stages()
    for window, percent in enumerate([8, 12, 30, 7, 20, 4, 15]):
        first = 3 + 300 * window
        stages.counts = Counts(no_data=500, saturated=77, drifted=10 * percent)
        stages.add(first, first + 10)
        stages.add(first + 10, first + 300)
    assert [text.split(" of pixels")[0] for text in caplog.messages] == [
        "line 303: up to line 603, 12 %",
        "line 1803: up to line 2103, 15 %",
    ]
    spans = [(event.kind, event.line, event.lines) for event in stages.events._waiting]
    assert spans == [("drift", 303, 300), ("drift", 1803, 300)]

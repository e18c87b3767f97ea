"""Where a flight is cut into stretches, and the outage that is logged for each cut."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.run.events import Event
from swath.runtime.pipeline.intake import Intake
from swath.runtime.pipeline.logbook.event_log import EventLog
from swath.runtime.pipeline.logbook.outages import Outages


class Flight:
    def __init__(self, first_line=0, **options):
        self.intake = Intake((2, 3), np.dtype("u2"), 1000, False, False, first_line=first_line)
        self._logged = []
        folder = SimpleNamespace(append_events=self._logged.extend)
        self._events = EventLog(folder, lambda: self.intake.next_line)
        self.outages = Outages(self.intake, self._events, bridge=5, **options)

    def send(self, first, count=1, *, at=50.0, stamp=0.0, period=0.01, cause=None):
        steps = period * np.arange(count)
        self.intake.reserve()
        times = np.column_stack([at + steps, stamp + steps if stamp else 0 * steps])
        self.outages.commit(first, times, cause)

    def logged(self, kind="outage"):
        self._events.commit()
        return [(e.message, e.line, e.lines, e.seconds) for e in self._logged if e.kind == kind]


def test_lost_lines_are_an_outage_only_beyond_the_bridge():
    flight = Flight()
    flight.send(0, 3)
    flight.send(8, at=51)
    flight.send(15, at=53.25)
    assert flight.logged("lost") == [("never arrived", 3, 5, None), ("never arrived", 9, 6, None)]
    assert flight.logged() == [("6 lines in a row were lost", 9, 6, 2.25)]
    assert (list(flight.intake.cuts), flight.outages.count) == ([9, 15], 1)


def test_a_sources_own_cause_comes_first_and_counts_once_for_a_block():
    flight = Flight()
    flight.send(0, 4, stamp=7)
    flight.send(14, 3, stamp=10.03, cause="it restarted")
    assert flight.logged() == [("it restarted", 4, 10, 3.0)]


@pytest.mark.parametrize(
    ("period", "lost", "extra", "is_outage"),
    [
        (0.01, 0, 0.45, False),
        (0.01, 0, 0.55, True),
        (0.2, 0, 1.9, False),
        (0.2, 0, 2.1, True),
        (0.2, 4, 1.9, False),
        (0.2, 4, 2.1, True),
        (0.01, 0, -5, False),
    ],
)
def test_stamps_must_jump_by_half_a_second_and_ten_lines(period, lost, extra, is_outage):
    flight = Flight()
    flight.send(0, 6, stamp=70, period=period)
    jump = (lost + 1) * period + extra
    flight.send(6 + lost, stamp=70 + 5 * period + jump)
    outage = (f"the camera's stamps jump by {jump:.2f} s", 6, lost, pytest.approx(jump))
    assert flight.logged() == [outage] * is_outage


def test_the_line_period_allows_for_lost_lines():
    flight = Flight()
    for line in range(0, 20, 4):
        flight.send(line, stamp=70 + line / 10)
    flight.send(17, stamp=73.1)
    assert flight.logged() == [("the camera's stamps jump by 1.50 s", 17, 0, 1.5)]


def test_a_line_without_a_stamp_makes_no_jump():
    flight = Flight()
    flight.send(0, 5, stamp=70)
    flight.send(5)
    flight.send(6, stamp=70.06)
    assert flight.logged() == []


def test_silence_ends_a_stretch_once_and_the_next_line_says_how_long_it_lasted():
    flight = Flight()
    flight.outages.watch(9, limit=2)
    flight.send(0, at=50)
    flight.outages.watch(1.5, limit=2)
    assert not flight.intake.cuts
    for _ in range(3):
        flight.outages.watch(0.75, limit=2)
    assert list(flight.intake.cuts) == [1]
    flight.send(1, 3, at=54.5)
    assert flight.logged("note") == [("no line for 2 s; finishing the rows so far", 1, 0, None)]
    assert flight.logged() == [("no line came for 4.5 s", 1, 0, 4.5)]


def test_a_resumed_run_cuts_at_known_outages_but_logs_only_the_new_ones():
    known = [Event(0, line, "outage", f"at {line}", 2, 1.5) for line in (4, 12, 20, 40)]
    flight = Flight(first_line=10, known=known, kept=20)
    flight.send(10, 15)
    assert list(flight.intake.cuts) == [12, 14, 20, 22]
    assert (flight.logged(), flight.outages.count) == ([("at 20", 20, 2, 1.5)], 1)

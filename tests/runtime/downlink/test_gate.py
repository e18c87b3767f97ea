"""Each datagram of the one flight is taken once, in whatever order they come."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swath.runtime.downlink.datagram import MAP, BadDatagramError, DatagramHeader
from swath.runtime.downlink.gate import WINDOW, ReplayFilter


def is_taken(gate, number, flight=7, age=0):
    header = DatagramHeader(MAP, flight, number, int(time.time()) - age, 50, 6)
    try:
        gate.check(header)
    except BadDatagramError:
        return False
    gate.admit(header)
    return True


@given(st.lists(st.integers(0, 8) | st.integers(WINDOW - 4, WINDOW + 8), max_size=40))
def test_a_datagram_is_taken_once_unless_it_is_a_window_behind(numbers):
    gate, taken = ReplayFilter(None), set()
    for number in numbers:
        expected = number not in taken and number > max(taken, default=0) - WINDOW
        assert is_taken(gate, number) == expected
        taken |= {number} if expected else set()


def test_a_restarted_receiver_takes_nothing_that_it_may_have_had():
    gate = ReplayFilter(60, (7, 50, 6), newest=5000)
    assert [is_taken(gate, n) for n in (10, 4999, 5000, 5002, 5001)] == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(("age", "taken"), [(0, True), (50, True), (70, False), (-70, False)])
def test_with_a_key_a_flight_begins_only_with_a_fresh_datagram(age, taken):
    assert is_taken(ReplayFilter(60), 0, age=age) == taken

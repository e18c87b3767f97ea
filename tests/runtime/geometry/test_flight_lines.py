"""The straight parts of a flight, and those on the ground."""

import numpy as np
import pytest

from swath.runtime.geometry.phases import Motion, is_on_ground, motion_of, straight_runs


def flight_lines(legs, speed, swath_width, noise=0):
    """Fly `legs` of (seconds, degrees a second), and return each flight line's start and end."""
    turns = np.concatenate([np.full(20 * seconds, rate / 20) for seconds, rate in legs])
    times = np.arange(len(turns)) / 20
    places = np.cumsum(speed / 20 * np.exp(1j * np.radians(np.cumsum(turns))))[::4]
    places += np.random.default_rng(0).normal(0, noise, (len(places), 2)) @ [1, 1j]
    moments = np.add.outer(times, [-0.025, 0, 0.025])
    degrees = np.interp(moments, times[::4], places) / 111_000
    poses = {"lat": degrees.real, "lon": degrees.imag, "alt": 100 + 0 * moments}
    runs = straight_runs(motion_of(poses, moments, 0), swath_width)
    return np.array([(run.start, run.stop) for run in runs]) / 20


@pytest.mark.parametrize(("seconds", "rate"), [(120, 1.5), (50, -1.8), (20, 1.8)])
def test_a_turn_of_any_slowness_ends_a_flight_line(seconds, rate):
    found = flight_lines([(60, 0), (seconds, rate), (60, 0)], 60, 540)
    assert found == pytest.approx(np.array([(0, 60), (60 + seconds, 120 + seconds)]), abs=4.5)


def test_a_slow_flight_with_a_noisy_gps_keeps_its_lines_whole():
    found = flight_lines([(60, 0), (10, 18), (60, 0)], 2, 20, noise=0.3)
    assert found == pytest.approx(np.array([(0, 60), (70, 130)]), abs=2)


@pytest.mark.parametrize(
    ("cruising", "low", "taxiing"), [(100, 2, True), (10, 2, False), (10, 0.5, True)]
)
def test_taxiing_is_motion_that_is_low_beside_the_flight_itself(cruising, low, taxiing):
    times = np.arange(100.0)
    motion = Motion(
        times, 5 * times + 0j, np.full(100, 5 + 0j), np.where(times < 10, low, cruising)
    )
    assert is_on_ground(motion, level=True).tolist() == [taxiing] * 10 + [False] * 90

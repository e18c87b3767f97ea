"""Each line's start, middle and end, from clocks that jitter, lose lines or deliver in bursts."""

import numpy as np
import pytest

from swath.runtime.geometry.line_period import line_period
from swath.runtime.geometry.line_times import LineTimes, estimate_line_times


def test_fractions_of_a_line_run_from_its_start_to_its_end():
    times = LineTimes(np.array([[9.0, 10, 13], [13, 16, 17]]), np.array([True]))
    found = times.at(np.array([-1, -0.25, 0, 0.25, 0.75, 1.25, 2]))
    np.testing.assert_allclose(found, [8, 9.5, 10, 11.5, 14.5, 16.5, 18])


def test_lines_meet_half_way_and_keep_their_own_length_beside_a_gap():
    times = np.array([10, 10.44, 10.8, 11.2, 13.2, 13.6, 14.0])
    found = estimate_line_times(times, arrivals=False)
    assert found.joined.tolist() == [True, True, True, False, True, True]
    starts, ends = (
        [9.78, 10.22, 10.62, 11, 13, 13.4, 13.8],
        [10.22, 10.62, 11, 11.4, 13.4, 13.8, 14.2],
    )
    np.testing.assert_allclose(found.moments, np.c_[starts, times, ends])


def test_unknown_times_are_filled_in_at_the_lines_pace():
    true = 50 + 0.3 * np.arange(14)
    times = np.where(np.isin(np.arange(14), (0, 1, 4, 5, 7, 9, 12, 13)), np.nan, true)
    found = estimate_line_times(times, arrivals=False)
    np.testing.assert_allclose(found.moments, true[:, None] + [-0.15, 0, 0.15])


@pytest.mark.parametrize("beats", [[1, 2, 2, 1, 3], [1, 1, 7.5, 2, 1, 9.4], [1, 2.1, 1, 1.9, 3]])
@pytest.mark.parametrize("period", [0.02, 3])
def test_lines_lost_all_along_do_not_lengthen_the_period(beats, period):
    steps = np.tile(beats, 8)
    found = estimate_line_times(100 + period * np.r_[0, steps.cumsum()], arrivals=False)
    before_gaps = found.moments[:-1][~found.joined]
    np.testing.assert_allclose(before_gaps[:, 2] - before_gaps[:, 1], period / 2)
    assert found.joined[steps == 1].all() and not found.joined[steps > 2.5].any()


@pytest.mark.parametrize(("odd", "joined"), [(1.45, True), (1.55, False)])
def test_on_a_steady_clock_a_gap_is_over_a_line_and_a_half(odd, joined):
    times = 0.04 * np.r_[np.arange(20), 19 + odd + np.arange(20)]
    assert estimate_line_times(times, arrivals=False).joined[19] == joined


def test_jitter_is_no_gap_but_an_outage_within_it_is():
    beats = np.arange(400) + 6 * (np.arange(400) > 250)
    times = 0.01 * (beats + np.random.default_rng(0).uniform(-0.4, 0.4, 400))
    found = estimate_line_times(times, arrivals=False)
    assert np.flatnonzero(~found.joined).tolist() == [250]
    assert found.moments[250, 2] - times[250] == pytest.approx(0.005, rel=0.04)


@pytest.mark.parametrize("period", [0.004, 3])
@pytest.mark.parametrize(("burst", "lines"), [(4, 60), (7, 700), (32, 320), (30, 3000)])
def test_lines_that_arrive_in_bursts_get_back_their_own_times(burst, lines, period):
    true = 1000 + period * np.arange(lines)
    arrivals = true[burst - 1 :: burst].repeat(burst)
    found = estimate_line_times(arrivals, arrivals=True)
    np.testing.assert_allclose(found.moments[:, 1], true, atol=period / 1000, rtol=0)
    assert found.joined.all()


def test_a_few_bursts_are_enough_for_rising_times():
    found = estimate_line_times(np.repeat([10.0, 12], 20), arrivals=True)
    assert (np.diff(found.moments[:, 1]) > 0).all()
    np.testing.assert_allclose(found.moments[[19, 39], 1], [10, 12])


def test_the_pace_is_taken_over_enough_lines_to_even_out_late_bursts():
    true = 0.01 * np.arange(4000)
    late = np.random.default_rng(0).uniform(0, 0.04, 500)
    assert line_period((true[7::8] + late).repeat(8)) == pytest.approx(0.01, rel=5e-4)


def test_times_are_not_made_up_far_beyond_the_last_or_across_a_pause():
    times = np.r_[np.arange(20), np.full(5, np.nan), 60 + np.arange(20), np.full(40, np.nan)]
    found = estimate_line_times(times, arrivals=False).moments[:, 1]
    assert np.flatnonzero(np.isnan(found)).tolist() == [*range(20, 25), *range(77, 85)]

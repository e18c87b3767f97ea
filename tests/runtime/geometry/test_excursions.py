"""Positions that jump, in a log of ten fixes a second at 20 m/s."""

import numpy as np
import pytest

from swath.formats.navigation.trajectory import Series
from swath.runtime.geometry.excursions import during, find_excursions

TIMES = np.arange(1200) / 10


def log_of(north=0, up=0, noise=0.05, times=TIMES):
    north = 20 * times + north + np.random.default_rng(0).normal(0, noise, len(times))
    values = {"lat": 43 + north / 111_100, "lon": 179.9 + 0 * times, "alt": 300 + up + 0 * times}
    return {key: Series(times, each) for key, each in values.items()}


def away(metres, start, stop):
    return metres * ((start <= TIMES) & (stop > TIMES))


def spans(log, growing=False):
    return [(each.start, each.end, each.returns) for each in find_excursions(log, growing)]


@pytest.mark.parametrize("metres", [9, -60, 5500])
@pytest.mark.parametrize("axis", ["north", "up"])
@pytest.mark.parametrize("stop", [50.05, 52, 110])
def test_a_stretch_that_is_reached_and_left_by_jumps_is_doubted_whole(metres, axis, stop):
    (found,) = find_excursions(log_of(**{axis: away(metres, 50, stop)}))
    assert (found.start, found.end) == pytest.approx((49.9, np.ceil(stop * 10) / 10))
    assert found.returns and found.metres == pytest.approx(abs(metres), rel=0.03)


def test_a_fix_that_comes_back_to_where_it_froze_is_doubted_until_it_has_caught_up():
    slow = -18.5 * TIMES + away(500, 50, 55)
    log = log_of(slow - 1.5 * (TIMES - 53) * away(1, 53, 55.05))
    for key in log:
        log[key].values[531:550] = log[key].values[530]
    (found,) = find_excursions(log)
    assert during([found], np.array([49.8, 55.0, 55.05, 55.3])).tolist() == [
        False,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(("until", "end"), [(53.8, np.inf), (120, 55)])
def test_an_excursion_that_begins_in_a_hole_is_seen_at_once(until, end):
    kept = (until > TIMES) & ((TIMES <= 50) | (TIMES >= 53.5))
    log = log_of(away(25, 52, 55)[kept], times=TIMES[kept])
    assert [each[:2] for each in spans(log, growing=True)] == [(50, end)]


@pytest.mark.parametrize(("at", "span"), [(20, (-np.inf, 20)), (60, (59.9, 60))])
def test_the_start_of_a_log_is_judged_on_any_clock(at, span):
    log = {
        key: Series(each.times + 1e9, each.values)
        for key, each in log_of(away(60, at, 999)).items()
    }
    (found,) = find_excursions(log)
    assert (found.start - 1e9, found.end - 1e9) == pytest.approx(span, abs=1e-4)


def test_a_turn_or_a_swerve_in_a_hole_is_no_jump():
    kept = (TIMES <= 50) | (TIMES >= 56)
    turning = np.clip(TIMES - 50, 0, 1)
    turned = -20 * turning**2 - 40 * np.maximum(TIMES - 51, 0)
    for north in turned, away(22, 53, 999):
        assert spans(log_of(north[kept], times=TIMES[kept])) == []


def test_an_excursion_may_wander_and_two_are_told_apart():
    north = away(300, 20, 24) + away(-700, 22, 24) + away(40, 60, 61)
    assert spans(log_of(north)) == [(19.9, 24, True), (59.9, 61, True)]


@pytest.mark.parametrize(
    ("at", "growing", "span"),
    [
        (60, False, (59.9, 60)),
        (60, True, (59.9, 60)),
        (100, False, (99.9, np.inf)),
        (92, True, (91.9, np.inf)),
        (89, True, (88.9, 89)),
        (20, False, (-np.inf, 20)),
        (20, True, (19.9, 20)),
        (0.5, True, (-np.inf, 0.5)),
    ],
)
def test_of_a_jump_that_stays_only_a_short_start_or_end_is_doubted(at, growing, span):
    assert spans(log_of(away(80, at, 999)), growing) == [(*span, False)]


def test_noise_sharp_turns_slow_fixes_and_holes_are_no_jumps():
    assert not spans(log_of(noise=2))
    assert not spans(log_of(-40 * (TIMES - 60).clip(0)))
    assert not spans(log_of(60 * np.sin(TIMES[::10] / 3), times=TIMES[::10]))
    holed = TIMES[(TIMES < 40) | (TIMES > 50)]
    assert not spans(log_of(-30 * (holed - 45).clip(0, 5), times=holed))
    assert not spans(log_of(times=TIMES[:3]))


def test_the_fixes_on_either_side_are_not_in_it():
    found = find_excursions(log_of(away(99, 50, 52) + away(99, 70, 71)))
    moments = np.array([49.9, 49.95, 51.99, 52, 60, 70.5, np.nan])
    assert during(found, moments).tolist() == [False, True, True, False, False, True, False]
    assert not during([], moments).any()


def test_a_stretch_between_two_jumps_is_doubted_though_the_track_does_not_come_back():
    (found,) = find_excursions(log_of(away(80, 50, 999) + away(60, 55, 999)))
    assert (found.start, found.end, found.returns) == (49.9, 55, False)
    assert found.metres == pytest.approx(140, rel=0.01)


def test_a_height_that_jumps_within_an_excursion_does_not_hide_its_end():
    log = log_of(away(50, 50, 54), up=away(25, 52, 999))
    assert spans(log) == [(49.9, 54, True), (51.9, 52, False)]


@pytest.mark.parametrize("growing", [False, True])
def test_a_fix_that_froze_in_a_climb_is_wrong_only_while_it_stood_still(growing):
    log = log_of(-20 * TIMES, up=8 * TIMES)
    for series in log.values():
        series.values[1101:1130] = series.values[1100]
    assert spans(log, growing) == [(110, 113, True)]


def test_a_stray_start_does_not_hide_the_next_excursion():
    north = away(1400, 0, 0.2) + away(90, 20, 25)
    assert spans(log_of(north)) == [(-np.inf, 0.2, False), (19.9, 25, True)]
    begun = log_of(north[:220], times=TIMES[:220])
    assert spans(begun, growing=True) == [(-np.inf, 0.2, False), (19.9, np.inf, False)]


def slid(metres, seconds, times):
    return np.interp(times, [50, 50 + seconds, 58, 58 + seconds], [0, metres, metres, 0])


def filtered(metres, seconds, times):
    there, back = (np.exp(-(times - at).clip(0) / seconds) for at in (50, 58))
    return metres * (back - there)


@pytest.mark.parametrize("rate", [1, 5, 10, 50])
@pytest.mark.parametrize("axis", ["north", "up"])
@pytest.mark.parametrize(
    ("shape", "metres", "seconds"),
    [(slid, 60, 0.3), (slid, -70, 1), (slid, 200, 2), (slid, 500, 3), (filtered, 200, 0.7)],
)
def test_a_jump_that_is_spread_over_many_fixes_is_seen(rate, axis, shape, metres, seconds):
    times = np.arange(120 * rate) / rate
    error = shape(metres, seconds, times)
    found = find_excursions(log_of(**{axis: error}, times=times))
    doubted = during(found, times)
    assert np.abs(error[~doubted]).max() < 1.5
    assert not doubted[(times < 49) | (times > 64)].any()
    assert found[0].returns


@pytest.mark.parametrize("now", [50.2, 50.8, 53, 58.5])
def test_a_slide_is_doubted_while_it_is_under_way(now):
    times = np.arange(25 * now) / 25
    log = log_of(slid(80, 1, times), times=times)
    doubted = during(find_excursions(log, growing=True), times)
    assert doubted[times >= 50].all() and not doubted[times < 49.4].any()


def test_a_hard_manoeuvre_or_a_dead_stop_is_no_slide():
    assert not spans(log_of(20 * np.sin(TIMES)))  # 2 g
    assert not spans(log_of(-20 * (TIMES - 50).clip(0, 3), noise=0), growing=True)


@pytest.mark.parametrize(("speed", "seen"), [(12, False), (20, True)])
def test_a_slide_is_one_from_fifteen_metres_a_second(speed, seen):
    assert bool(spans(log_of(slid(3 * speed, 3, TIMES)))) == seen

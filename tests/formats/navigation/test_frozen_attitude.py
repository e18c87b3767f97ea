"""An attitude that stands exactly still, in a log of 50 rows a second."""

import numpy as np
import pytest

from swath.formats.navigation.trajectory import Series, without_held

TIMES = np.arange(3000) / 50


def dropped(roll, pitch, yaw, place=TIMES):
    columns = {"lat": place, "lon": place, "alt": place, "roll": roll, "pitch": pitch, "yaw": yaw}
    kept = without_held({key: Series(TIMES, values) for key, values in columns.items()})
    return np.flatnonzero(~np.isin(TIMES, kept["yaw"].times)).tolist()


@pytest.mark.parametrize(("start", "stop"), [(1000, 1040), (1000, 1750), (200, 2900), (2500, 3000)])
def test_a_sensor_that_freezes_leaves_a_hole(start, stop):
    angles = np.sin(np.outer([1, 0.7, 0.3], TIMES))
    angles[:, start:stop] = angles[:, [start]]
    assert dropped(*angles) == list(range(start + 1, stop))


def test_a_roll_that_freezes_and_then_jumps_leaves_a_hole():
    roll = np.sin(TIMES)
    roll[1000:1200] = roll[1000]
    assert dropped(roll, 0 * TIMES, 0 * TIMES) == list(range(1001, 1200))


@pytest.mark.parametrize("turn", [(20, 30), (10, 55)])
@pytest.mark.parametrize("rolling", [1e-9, 1])
def test_a_simulator_that_flies_exactly_level_between_turns_keeps_every_row(turn, rolling):
    start, end = turn
    roll = np.interp(TIMES, [start, start + rolling, end - rolling, end], [0, 20, 20, 0])
    assert not dropped(roll, 0 * TIMES, np.interp(TIMES, turn, [0, 90]))


def test_an_attitude_that_stops_on_landing_is_kept():
    flown = TIMES.clip(max=50)
    angles = np.sin(np.outer([1, 0.7, 0.3], flown))
    assert not dropped(*angles, place=flown)

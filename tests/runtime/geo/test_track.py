"""The times, poses and height datums that a flight line is placed by."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cubes import save_envi

from swath.formats.errors import SwathError
from swath.formats.navigation.trajectory import ELLIPSOID, SEA_LEVEL, Series, Trajectory
from swath.runtime.geo.track.heights import height_shift
from swath.runtime.geo.track.line_times import line_times
from swath.runtime.geo.track.poses import line_poses
from swath.runtime.geometry.navigation import Navigation

NO_DEM = "no DEM"


def shift(logged, geoid, ground, offset):
    terrain = None if ground == NO_DEM else SimpleNamespace(datum=ground, path="dem.tif")
    return height_shift(Trajectory("log", {}, logged, geoid), terrain, offset)


@pytest.mark.parametrize(
    ("case", "metres", "words"),
    [
        ((None, None, NO_DEM, None), 0, "a datum it does not name; the ground's are taken as the"),
        ((None, None, SEA_LEVEL, None), 0, "the ground's, above sea level, are taken as the same"),
        ((ELLIPSOID, None, NO_DEM, None), 0, "the log's are above the ellipsoid"),
        ((ELLIPSOID, None, SEA_LEVEL, -33.5), 33.5, "on that datum once -33.5 m is added"),
        ((ELLIPSOID, None, None, 0), 0, "are taken as the same"),
        ((SEA_LEVEL, 47, ELLIPSOID, None), 47, "the log's are above the ellipsoid"),
        ((SEA_LEVEL, 47, SEA_LEVEL, None), 0, "the log's are above sea level"),
        ((SEA_LEVEL, 47, None, None), 0, "the log's are above sea level"),
        ((SEA_LEVEL, 47, SEA_LEVEL, 45), 2, "once +45 m is added"),
    ],
)
def test_altitudes_are_brought_onto_the_grounds_datum(caplog, case, metres, words):
    found, statement = shift(*case)
    assert found == metres and words in statement and not caplog.text


def test_datums_that_differ_are_refused_and_an_unnamed_one_is_doubted(caplog):
    with pytest.raises(SwathError, match="above the ellipsoid, and the log above sea level"):
        shift(SEA_LEVEL, None, ELLIPSOID, None)
    assert shift(ELLIPSOID, None, None, None)[0] == 0 and "names no height datum" in caplog.text


def poses(course=70.0, yaw=70.0, roll=3.0, rows=0.5, period=0.2, first=10.0, at=(40, -75), **more):
    """Fifty lines against a log of 100 rows from 0 s, flown at about 11 m/s."""
    times = np.arange(100) * rows
    north, east = np.cos(np.radians(course)), np.sin(np.radians(course)) / np.cos(np.radians(at[0]))
    values = {"lat": at[0] + north * times * 1e-4, "lon": at[1] + east * times * 1e-4}
    values |= {"alt": 300 + 2 * times, "roll": roll * np.sin(times), "pitch": 0, "yaw": yaw}
    series = {key: Series(times, value + 0 * times) for key, value in values.items()}
    moments = first + period * (np.arange(50)[:, None] + [-0.5, 0, 0.5])
    return line_poses(Navigation(**more), Path("nav.csv"), Trajectory("log", series), moments)


def test_the_log_is_carried_a_little_over_half_a_line_past_its_first_row():
    assert poses(first=-0.02)["alt"][0] == pytest.approx([299.76, 299.96, 300.16])
    assert np.isnan(poses(first=-0.025)["alt"][0]).tolist() == [True, False, False]
    assert poses(first=49.52, period=0.2)["alt"][0, 2] == pytest.approx(399.24)


def test_a_negated_role_changes_sign(caplog):
    assert (poses(yaw=-70, negate=["yaw"])["yaw"] == 70).all() and not caplog.text


def test_a_log_of_another_time_is_refused_with_both_spans():
    with pytest.raises(SwathError, match=r"0\.000 to 49\.500 s, the lines from 80\.000 to 89\.800"):
        poses(first=80)


def test_a_log_is_too_slow_at_five_seconds_and_a_hundred_lines_a_row():
    poses(rows=4.9, period=0.01)
    poses(rows=6, period=0.07)
    with pytest.raises(SwathError, match="has rows 6 s apart"):
        poses(rows=6, period=0.05)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({}, None),
        ({"yaw": 110}, None),
        ({"yaw": 120}, "about 50 degrees off the track; it should be degrees clockwise"),
        ({"yaw": -70}, "about 140 degrees off the track; it fits anticlockwise: add --negate"),
        ({"yaw": -50}, "it fits anticlockwise: add --negate"),
        ({"yaw": -40}, "it should be degrees clockwise"),
        ({"yaw": 20}, "anticlockwise from east"),
        ({"yaw": 250}, "flew backwards"),
        ({"course": 10, "yaw": -10}, "about 20 degrees off the track; it fits anticlockwise"),
        ({"course": 5, "yaw": -5}, None),
        ({"course": 13, "yaw": -7}, None),
        ({"yaw": 1.22, "roll": 0.4}, "about 69 degrees off the track, and the angles fit radians"),
        ({"course": 0, "yaw": 0.1, "roll": 0.1}, "the angles fit radians"),
        ({"course": 0, "yaw": 0.1, "roll": 0.4}, None),
        ({"course": 0, "yaw": 0.1, "roll": 0}, None),
        ({"course": 0, "yaw": 1, "roll": 0.1}, None),
        ({"at": (1.5, -3.1)}, "Gulf of Guinea"),
        ({"at": (1.6, -3.1)}, None),
        ({"at": (1.5, -3.2)}, None),
    ],
)
def test_angles_that_do_not_fit_the_course_are_explained(caplog, settings, warning):
    poses(**settings)
    assert warning in caplog.text if warning else not caplog.text


STEADY = 100 + 0.25 * np.arange(8)


def live_run(folder, arrivals=STEADY):
    folder.mkdir()
    rows = np.c_[arrivals, np.add(arrivals, 50)][:, None]
    save_envi(folder, rows, data="times.img").rename(folder / "times.hdr")
    return folder


def middles(source, lines=range(2, 8), **settings):
    logged = source.parent / "nav.csv"
    logged.write_text("time,lat,lon,alt,roll,pitch,yaw\n")
    return line_times(Navigation(**settings), source, None, logged, 8, lines).moments[:, 1]


def listed(folder, times):
    np.savetxt(folder / "lines.txt", times)
    return folder / "lines.txt"


def test_times_come_from_a_rate_a_list_or_a_run_and_take_the_offset(tmp_path):
    run, cube = live_run(tmp_path / "run"), tmp_path / "cube.img"
    for source, settings in [
        (cube, {"start_time": 100, "line_rate": 4}),
        (cube, {"times": listed(tmp_path, STEADY)}),
        (cube, {"times": run}),
        (cube, {"times": run / "times.hdr"}),
        (run, {}),
    ]:
        np.testing.assert_allclose(middles(source, time_offset=7, **settings), STEADY[2:] + 7)


def test_only_arrivals_are_corrected_for_lateness(tmp_path):
    late = STEADY + 0.05 * (np.arange(8) == 4)
    run = live_run(tmp_path / "run", late)
    np.testing.assert_allclose(middles(run), STEADY[2:])
    np.testing.assert_allclose(middles(run, clock="camera"), late[2:] + 50)
    np.testing.assert_allclose(middles(run, times=listed(tmp_path, late)), late[2:])


def test_a_runs_own_times_may_end_early_but_another_runs_may_only_go_on_longer(tmp_path):
    short, long = live_run(tmp_path / "a", STEADY[:6]), live_run(tmp_path / "b", [*STEADY, 102])
    np.testing.assert_allclose(middles(short), STEADY[2:])
    np.testing.assert_allclose(middles(short, times=long), STEADY[2:])
    with pytest.raises(SwathError, match=r"has 6 times, and .* has 8 lines"):
        middles(long, times=short)
    with pytest.raises(SwathError, match="has 9 times"):
        middles(long, times=listed(tmp_path, [*STEADY, 102]))


@pytest.mark.parametrize(
    ("arrivals", "cause"),
    [
        ([10, 11, 12, 13, 14, 12.5, 16, 17], "time runs backwards at line 5"),
        ([10, 11, 12, 12, 12, 12, 12, 12], "holds no rising arrival times"),
        ([10, 11, 0, 0, 0, 0, 0, 0], "holds no rising arrival times"),
    ],
)
def test_times_that_do_not_rise_are_refused(tmp_path, arrivals, cause):
    with pytest.raises(SwathError, match=cause):
        middles(live_run(tmp_path / "run", np.array(arrivals, float)))


def test_a_step_back_of_less_than_a_line_is_only_jitter(tmp_path):
    times = np.array([10, 11, 12, 13, 14, 13.5, 16, 17])
    found = middles(live_run(tmp_path / "run", times), clock="camera")
    np.testing.assert_allclose(found, times[2:] + 50)


def test_a_folder_without_times_is_refused(tmp_path):
    with pytest.raises(SwathError, match="has no line times, and none were found"):
        middles(live_run(tmp_path / "run"), times=tmp_path)

"""Readings on the lines' clock, and the poses that are read back from the log."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.run.folder import RunFolder
from swath.formats.run.track import TRACK, append_rows, parse_rows, shift_times
from swath.runtime.position import poses, track_log
from swath.runtime.position.poses import Poses
from swath.runtime.position.readings import NavigationReading

EPOCH = 1e9
PLACE, ANGLES = {"lat": 1, "lon": 2, "alt": 3}, {"roll": 4, "pitch": 5, "yaw": 6}


@pytest.fixture
def clock(monkeypatch):
    """Each reading of the uptime takes `lag` seconds."""
    clock = SimpleNamespace(up=50.0, epoch=EPOCH, lag=0)

    def uptime():
        clock.up += clock.lag
        return clock.up

    monkeypatch.setattr(track_log, "uptime", uptime)
    monkeypatch.setattr(track_log, "time", SimpleNamespace(time=lambda: clock.epoch + clock.up))
    return clock


def logged(folder):
    return (parse_rows((folder / TRACK).read_bytes().splitlines())[:, 0] - EPOCH).round(4).tolist()


def write(log, *readings, values=PLACE):
    for arrival, own in readings:
        log.add(arrival, NavigationReading(own, values))
    log.write()


def test_the_quickest_message_of_the_last_ten_seconds_sets_the_clock(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    for reading in (20.3, 3), (21.1, 4), (22.5, 5), (30.4, 13), (31.6, 14), (41.7, 24):
        write(log, reading)
    assert logged(tmp_path) == [20.3, 21.1, 22.1, 30.1, 31.4, 41.7]


def test_readings_from_before_a_restart_keep_the_old_clock(tmp_path, clock):
    write(track_log.TrackLog(tmp_path), (20.3, 700), (21.1, 701), (22.4, 1), (23.2, 2))
    assert logged(tmp_path) == [20.1, 21.1, 22.2, 23.2]


def test_each_series_only_moves_forward(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    write(log, *((arrival, None) for arrival in (20, 20, 20.001, 19, 20.003)))
    write(log, (20, None), (20, None), values=ANGLES)
    assert logged(tmp_path) == [20, 20.003, 20]


@pytest.mark.parametrize(
    ("step", "lag", "shift"), [(-7, 0, -7), (0.03, 0, 0.03), (0.01, 0, 0), (7, 0.01, 0)]
)
def test_the_log_follows_a_step_that_was_cleanly_measured(tmp_path, clock, step, lag, shift):
    log = track_log.TrackLog(tmp_path)
    write(log, (20, None))
    clock.epoch, clock.lag = EPOCH + step, lag
    write(log, (21, None))
    assert logged(tmp_path) == [20 + shift, 21 + shift]


def test_the_log_is_known_as_far_as_both_position_and_attitude(tmp_path):
    known = Poses(tmp_path)
    for rows, until in ([(9, PLACE)], 0), ([(7, ANGLES)], 7), ([(12, ANGLES)], 9):
        append_rows(tmp_path, [{"time": time} | values for time, values in rows])
        known.update()
        assert known.known_until == until
    shift_times(tmp_path, -4)
    known.update()
    assert known.known_until == 5


def test_poses_come_from_the_latest_rows_either_side(tmp_path, monkeypatch):
    monkeypatch.setattr(poses, "MAX_ROWS", 5)
    known = Poses(tmp_path)
    for times in range(100, 108), range(108, 110):
        append_rows(tmp_path, [PLACE | ANGLES | {"time": t, "alt": 2 * t} for t in times])
        known.update()
    heights = [known.at(np.array([t]))["alt"][0] for t in (104.5, 105.25, 108.5, 109.5)]
    np.testing.assert_equal(heights, [np.nan, 210.5, 217, np.nan])


def timed(path, arrivals):
    with RunFolder(path, {}, False) as folder:
        folder.start_times(0)
        folder.times.write(0, np.column_stack([arrivals, np.zeros(len(arrivals))]))
        folder.times.commit()
    return Poses(path)


def test_a_lines_time_is_learnt_from_the_bursts_around_it(tmp_path):
    known = timed(tmp_path, 500 + (np.arange(3000) // 8 * 8 + 7) / 100)
    for line in 0, 2.5, 1601, 2999.5:
        assert known.times(np.array([line], float)) == pytest.approx(500 + line / 100, abs=1e-4)
    assert (known.lines(last=False), known.lines(last=True)) == (3000 - 32, 3000)


def test_a_line_that_is_not_yet_timed_carries_on_the_pace(tmp_path):
    known = timed(tmp_path, 500 + np.arange(10) / 4)
    assert known.times(np.array([14.5])) == pytest.approx(503.625)


@pytest.mark.parametrize("arrivals", [[0, 0, 0], [500, 0, 0], [500, 500, 500], [502, 503, 501]])
def test_lines_have_no_time_until_two_have_come_one_after_the_other(tmp_path, arrivals):
    assert np.isnan(timed(tmp_path, np.array(arrivals, float)).times(np.array([1.0]))).all()

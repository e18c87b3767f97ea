"""Readings on the lines' clock, and the poses that are read back from the log."""

from types import SimpleNamespace

import numpy as np
import pytest
from full_disk import file_size_limit

from swath.formats.errors import SwathError
from swath.formats.run.events import EVENTS, Event
from swath.formats.run.folder import RunFolder
from swath.formats.run.tail import append
from swath.formats.run.track import TRACK, append_rows, parse_rows, shift_times
from swath.runtime import clock as clocks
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

    monkeypatch.setattr(clocks, "uptime", uptime)
    monkeypatch.setattr(poses, "uptime", uptime)
    monkeypatch.setattr(track_log, "uptime", lambda: clock.up)
    monkeypatch.setattr(clocks, "time", SimpleNamespace(time=lambda: clock.epoch + clock.up))
    return clock


def logged(folder):
    return (parse_rows((folder / TRACK).read_bytes().splitlines())[:, 0] - EPOCH).round(4).tolist()


def write(log, *readings, values=PLACE):
    for arrival, own in readings:
        log.add(arrival, NavigationReading(own, values))
    log.write()


def fly(log, lateness, seconds=30, rate=1):
    """Send ten readings a second, and return the times at which the log says the link is behind."""
    behind = []
    for taken in np.arange(10 * seconds) / 10:
        write(log, (20 + taken + lateness(taken), 700 + rate * taken))
        behind += [taken] if log.is_behind else []
    return behind


def test_the_quickest_message_sets_the_clock(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    assert not fly(log, lambda taken: 0.09 * (round(10 * taken) % 7 > 0))
    assert logged(tmp_path) == pytest.approx(20 + np.arange(300) / 10, abs=2e-4)
    assert not log.corrected


@pytest.mark.parametrize("rate", [1 - 1e-4, 1 + 1e-4])
def test_the_clock_follows_a_crystal_that_drifts(tmp_path, clock, rate):
    log = track_log.TrackLog(tmp_path)
    clock.up = 999
    write(log, (20, 700))
    for taken in range(1, 900):
        write(log, (20 + taken, 700 + rate * taken))
    assert logged(tmp_path) == pytest.approx(np.arange(20, 920), abs=0.002)
    assert not log.corrected


def test_a_backlog_that_lasts_is_not_taken_for_the_clock(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    behind = fly(log, lambda taken: np.interp(taken, [2, 5, 20, 23], [0, 1.5, 1.5, 0]))
    assert logged(tmp_path) == pytest.approx(20 + np.arange(300) / 10, abs=0.005)
    assert (behind[0], behind[-1]) == pytest.approx((4, 22.5), abs=0.15)


def test_a_backlog_from_the_start_is_corrected_when_it_clears(tmp_path, clock):
    append_rows(tmp_path, [PLACE | {"time": EPOCH + 20.25}])  # by an earlier process
    log = track_log.TrackLog(tmp_path)
    fly(log, lambda taken: np.interp(taken, [5, 8, 15, 17], [2, 1, 1, 0]))
    assert logged(tmp_path) == pytest.approx([20.25, *(20 + np.arange(3, 300) / 10)], abs=0.01)
    assert log.corrected == pytest.approx(1, abs=0.01)


def test_a_clock_that_stays_far_behind_has_been_set(tmp_path, clock):
    clock.up = 999
    log = track_log.TrackLog(tmp_path)
    fly(log, lambda taken: 60 * (taken >= 5))
    assert logged(tmp_path)[-100:] == pytest.approx(100 + np.arange(100) / 10)


def test_a_time_service_that_steers_the_uptime_is_measured(monkeypatch):
    now = {clocks.time.CLOCK_BOOTTIME: 51.5, clocks.time.CLOCK_MONOTONIC_RAW: 50}
    monkeypatch.setattr(clocks.time, "clock_gettime", now.get)
    assert clocks.slew() == 1.5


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
    assert known.lines() == 3000 - 32
    known.update(last=True)
    assert known.lines() == 3000


@pytest.mark.parametrize(
    ("after", "last", "doubted"), [(200, False, True), (200, True, False), (260, False, False)]
)
def test_lines_after_a_gap_wait_to_see_whether_it_closes(tmp_path, after, last, doubted):
    lines = np.arange(500 + after)
    known = timed(tmp_path, 500 + lines / 100 + 0.03 * (lines >= 500))
    known.update(last)
    assert np.isnan(known.times(np.array([499.0, 500, 600]))).tolist() == [False, doubted, doubted]


def test_a_line_that_is_not_yet_timed_carries_on_the_pace(tmp_path):
    known = timed(tmp_path, 500 + np.arange(10) / 4)
    assert known.times(np.array([14.5])) == pytest.approx(503.625)


@pytest.mark.parametrize("arrivals", [[0, 0, 0], [500, 0, 0], [500, 500, 500], [502, 503, 501]])
def test_lines_have_no_time_until_two_have_come_one_after_the_other(tmp_path, arrivals):
    assert np.isnan(timed(tmp_path, np.array(arrivals, float)).times(np.array([1.0]))).all()


@pytest.mark.parametrize("stall", [3, 8, 40])
def test_a_backlog_on_the_link_keeps_its_own_times(tmp_path, clock, stall):
    log = track_log.TrackLog(tmp_path)
    for second in range(5 + stall + 3):
        write(
            log, (max(20 + second, (25 + stall + second / 100) * (5 <= second < 5 + stall)), second)
        )
    assert logged(tmp_path) == list(range(20, 28 + stall))


def test_a_senders_clock_that_leaps_ahead_leaves_the_earlier_readings_alone(tmp_path, clock):
    write(track_log.TrackLog(tmp_path), (20, 1), (21, 2), (22, 5), (23, 6))
    assert logged(tmp_path) == [20, 21, 22, 23]


def test_readings_without_a_time_are_dropped_from_a_backlog(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    for arrival, own in (20, 1), (20.1, None), (24, None), (24, 2), (24.01, None), (24.1, 5.1):
        write(log, (arrival, own), values=PLACE if own else ANGLES)
    write(log, (24.2, None), values=ANGLES)
    assert logged(tmp_path) == [20, 20.1, 21, 24.1, 24.2]


def test_rows_that_the_disk_refuses_are_written_whole_later(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    write(log, (20, None))
    before = (tmp_path / TRACK).read_bytes()
    with file_size_limit(len(before) + 70), pytest.raises(SwathError, match="cannot be written"):
        write(log, (21, None), (22, None))
    assert (tmp_path / TRACK).read_bytes() == before
    write(log, (23, None))
    assert logged(tmp_path) == [20, 21, 22, 23]


def test_a_new_process_follows_a_step_that_came_while_there_was_none(tmp_path, clock):
    first = track_log.TrackLog(tmp_path)
    write(first, (20, None))
    clock.epoch += 7
    write(track_log.TrackLog(tmp_path, first.clock.epoch), (21, None))
    assert logged(tmp_path) == [27, 28]


@pytest.mark.parametrize("followed", [("track", "times"), ("times", "track"), ()])
def test_after_a_step_nothing_is_placed_until_both_files_have_followed(tmp_path, clock, followed):
    append_rows(tmp_path, [PLACE | {"time": 1}])
    known = Poses(tmp_path)
    known.update()
    assert known.is_settled()
    clock.epoch += 2
    for name in followed:
        assert not known.is_settled()
        if name == "track":
            shift_times(tmp_path, 2)
        else:
            append(tmp_path / EVENTS, Event(1, 0, "clock", "stepped", seconds=2).to_line())
        known.update()
    assert known.is_settled() == bool(followed)
    clock.up += 10.1
    assert known.is_settled()


@pytest.mark.parametrize(("speed", "until"), [(10, 4), (1, 11)])
def test_a_fix_that_freezes_at_speed_is_not_a_position(tmp_path, speed, until):
    lats = [50 + min(t, 4) * speed / 111_000 for t in range(12)]
    append_rows(tmp_path, [PLACE | ANGLES | {"time": t, "lat": lats[t]} for t in range(12)])
    known = Poses(tmp_path)
    known.update()
    assert known.known_until == until


def test_the_first_readings_wait_for_the_next_to_show_how_late_they_were(tmp_path, clock):
    log = track_log.TrackLog(tmp_path)
    write(log, (49.9, 3))
    write(log, (49.95, 4))
    assert not (tmp_path / TRACK).exists()
    clock.up = 50.3
    write(log)
    assert logged(tmp_path) == [48.95, 49.95]


def test_a_stray_first_fix_places_nothing(tmp_path):
    known = Poses(tmp_path)
    for count, time in enumerate([0, 1.5, 1.6, 1.7, 1.8, 1.9]):
        append_rows(tmp_path, [PLACE | ANGLES | {"time": time, "lat": 1 + (time / 1e5 or 0.01)}])
        known.update()
        found = np.isfinite(known.at(np.array([1, 1.55]))["lat"])
        assert found.tolist() == [False, count >= 4]

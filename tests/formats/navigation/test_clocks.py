"""Logs and line times meet across midnight and the week's turn, and Specim's clocks agree."""

import numpy as np
import pytest
from logs import sentence

from swath.formats.errors import SwathError
from swath.formats.navigation.clocks import DAY, WEEK
from swath.formats.navigation.log import read_line_times
from swath.formats.navigation.opening import open_log
from swath.formats.navigation.vendors.specim import specim_line_times

MIDNIGHT = 1_717_286_400  # a Sunday's start in UTC, 18 s after the GPS week's
ROWS = np.arange(0, 20, 0.5)  # the altitude is 100 m more than these seconds
LINES = np.arange(5, 15, 0.25)


def clock(seconds, mark=""):
    minutes, rest = divmod(seconds % DAY, 60)
    return f"{int(minutes // 60):02}{mark}{int(minutes % 60):02}{mark}{rest:05.2f}"


def fix(seconds, alt=100.0):
    return sentence(f"GPGGA,{clock(seconds)},3330.0,S,15115.0,E,1,9,1.0,{alt},M,22.1,M,,")


def table(path, times, heading="time", order=1):
    rows = [f"{time},50,7,{100 + t},0,0,0" for time, t in zip(times, ROWS, strict=True)]
    path.write_text("\n".join([f"{heading},lat,lon,alt,roll,pitch,yaw", *rows[::order], ""]))


def sbet(path, times):
    records = np.full((len(times), 17), 0.5)
    records[:, 0], records[:, 3] = times % WEEK, 100 + ROWS
    records.tofile(path)


def nmea(path, times, dated=True):
    text = ""
    for time, t in zip(times, ROWS, strict=True):
        date = sentence(f"GPZDA,{clock(time)},0{1 + (time >= 0)},06,2024,,")
        text += fix(time, 100 + t) + sentence("GPHDT,1,T") + date * dated
    path.write_text(text)


LOGS = {
    "sbet": (WEEK, sbet),
    "week": (WEEK, lambda path, times: table(path, times % WEEK, "GPS seconds of week")),
    "week, newest first": (WEEK, lambda path, times: table(path, times % WEEK, "TOW", -1)),
    "day": (DAY, lambda path, times: table(path, times % DAY, "UTC (s of day)")),
    "clock": (DAY, lambda path, times: table(path, [clock(time, ":") for time in times])),
    "nmea": (DAY, nmea),
    "nmea without dates": (DAY, lambda path, times: nmea(path, times, False)),
}
TURNS = [-3, 2, 10, 17, 23]  # seconds into the log


def altitudes(path, times):
    log = open_log(path)
    return np.interp(log.on_clock(times), log.series["alt"].times, log.series["alt"].values, 0, 0)


def listed(folder, times):
    np.savetxt(folder / "lines.txt", times)
    return read_line_times(folder / "lines.txt")


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize("name", LOGS)
def test_lines_meet_the_log_wherever_the_turn_falls(tmp_path, name, turn):
    period, write = LOGS[name]
    write(tmp_path / "log", ROWS - turn)
    dates = MIDNIGHT - 18 * (period == WEEK) + LINES - turn
    steady = (LINES[0] - turn) % period + LINES - LINES[0]
    for times in (listed(tmp_path, (LINES - turn) % period), steady, dates):
        np.testing.assert_allclose(altitudes(tmp_path / "log", times), 100 + LINES)
        np.testing.assert_allclose(altitudes(tmp_path / "log", times[-4:]), 100 + LINES[-4:])


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize("period", [DAY, WEEK])
def test_a_table_need_not_name_its_clock(tmp_path, period, turn):
    table(tmp_path / "log", (ROWS - turn) % period)
    times = listed(tmp_path, (LINES - turn) % period)
    np.testing.assert_allclose(altitudes(tmp_path / "log", times), 100 + LINES)


def test_seconds_of_the_day_are_not_taken_for_mondays_seconds_of_the_week(tmp_path):
    table(tmp_path / "log", DAY + 40_000 + ROWS)
    assert not altitudes(tmp_path / "log", 40_000 + LINES).any()


def test_a_clock_that_starts_again_at_another_time_is_refused(tmp_path):
    with pytest.raises(SwathError, match="backwards at line 3"):
        listed(tmp_path, [70_000, 70_001, 0, 1])


def nav(folder, rate, seconds=200):
    """Line 0 is at 12:00:00.5, and each pulse names the nearest frame."""
    text = fix(43_200) + sentence("SPTSMP2,500")
    for second in range(1, seconds):
        frame = round((second - 0.5) * rate) + 1
        text += fix(43_200 + second) + sentence(f"SPTSMP,0,{frame % 10_000},0")
    (folder / "a.nav").write_text(text)
    return folder / "a.nav"


@pytest.mark.parametrize(("rate", "fps"), [(50, 50), (50, 49.8), (49.6, 50)])
def test_specims_pulses_overrule_the_headers_fps(tmp_path, caplog, rate, fps):
    times = specim_line_times(nav(tmp_path, rate), 10_000, fps)
    np.testing.assert_allclose(times, 43_200.5 + np.arange(10_000) / rate, rtol=0, atol=0.011)
    assert "header's fps" in caplog.text if fps != rate else not caplog.text


@pytest.mark.parametrize(
    ("rates", "doubted"),
    [
        ({"fps_set": 50, "fps_qpf": 50.15}, False),
        ({"fps_set": 50.2}, True),
        ({"fps_qpf": 25}, True),
    ],
)
def test_without_pulses_the_header_is_held_against_itself(tmp_path, caplog, rates, doubted):
    assert specim_line_times(nav(tmp_path, 50, 1), 5001, 50, rates)[-1] == 43_300.5
    assert ("correct fps" in caplog.text) == doubted

"""Positions and clocks from before the first fix do not count, in any format."""

import numpy as np
import pytest
from logs import BOOT, GPS, ardupilot_text, headwall, nmea_text, px4_tables, sentence
from survey import START, Survey

from swath.formats.errors import SwathError
from swath.formats.navigation.beside import read_times
from swath.formats.navigation.opening import open_log

SURVEY = Survey(lines=50)
VOID = "GPGGA,{},,,,,0,00,,,M,,M,,"


def assert_same(found, wanted):
    for key, series in wanted.series.items():
        np.testing.assert_allclose(found.series[key].times, series.times, rtol=0, atol=1e-4)
        np.testing.assert_allclose(found.series[key].values, series.values, rtol=0, atol=1e-7)


def nmea(folder, text):
    (folder / "gps.nmea").write_text(text)
    return open_log(folder / "gps.nmea")


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "early",
    [
        [VOID.format("235942.00"), "PRDID,1,2,3", VOID.format("235943.00")],
        [VOID.format("221317.00"), "GPZDA,221317.00,06,01,1980,,"],
        ["GPZDA,221317.00,01,01,2015,,", VOID.format("221317.00")],
        ["GPRMC,235942.00,V,,,,,,,050180,,,N", "PASHR,235942.00,1,T,2,3,0,0,0,0,0,0"],
        ["GPGGA,235942.00,1000.0,N,01000.0,E,6,00,,5.0,M,,M,,"],
    ],
)
def test_nmea(tmp_path, early, timed):
    text = nmea_text(SURVEY, timed=timed)
    assert_same(nmea(tmp_path, "".join(map(sentence, early)) + text), nmea(tmp_path, text))


def test_a_receiver_that_starts_again_does_not_move_the_clock_ahead(tmp_path):
    lines = nmea_text(SURVEY, timed=False).splitlines(keepends=True)
    wanted = nmea(tmp_path, "".join(lines))
    lines.insert(len(lines) // 2, sentence(VOID.format("235942.00")))
    assert_same(nmea(tmp_path, "".join(lines)), wanted)


def test_ardupilot_is_dated_by_its_gps_week(tmp_path):
    ardupilot_text(SURVEY, tmp_path)
    assert open_log(tmp_path / "00000042.log").zero == pytest.approx(START - BOOT, abs=1e-3)


@pytest.mark.parametrize("course", ["", "GPVTG,30.0,T,,M,97,N,180,K,D"])
def test_nmea_without_a_heading_follows_its_track(tmp_path, caplog, course):
    fixes = [line for line in nmea_text(SURVEY).splitlines(keepends=True) if "GGA" in line]
    yaw = nmea(tmp_path, "".join(fix + (course and sentence(course)) for fix in fixes)).series[
        "yaw"
    ]
    np.testing.assert_allclose(yaw.values, 30, atol=0.3)
    assert np.ptp(yaw.times) > 2.8 and "point along its track" in caplog.text


def with_early_rows(path, rows, column=""):
    heading, *body = path.read_text().splitlines()
    name, value = (f",{part}" for part in column.split("=")) if column else ("", "")
    path.write_text("\n".join([heading + name, *rows, *(row + value for row in body), ""]))


def test_px4(tmp_path):
    px4_tables(SURVEY, tmp_path)
    path = tmp_path / "log_vehicle_attitude_0.csv"
    wanted = open_log(path)
    stamps = range(10**6, 10**8, 10**6)
    receiver = [f"{stamp},{1_400_000_000 * 10**6 + stamp},0" for stamp in stamps]
    with_early_rows(tmp_path / "log_vehicle_gps_position_0.csv", receiver, "fix_type=3")
    places = [f"{stamp},10,10,5,1" for stamp in stamps]
    places.append(f"{round((BOOT - 1) * 1e6)},10,10,5,0")
    with_early_rows(tmp_path / "log_vehicle_global_position_0.csv", places, "lat_lon_valid=1")
    assert_same(open_log(path), wanted)


def test_ardupilot_with_a_dead_first_receiver(tmp_path):
    ardupilot_text(SURVEY, tmp_path)
    path = tmp_path / "00000042.log"
    wanted = open_log(path)
    lines = path.read_text().splitlines()
    lines = [line.replace(", 0, 3, ", ", 1, 3, ") if "GPS" in line else line for line in lines]
    early = [
        f"GPS, 1000000, 0, 1, 5000, {GPS // 604_800 - 9:.0f}, 0, 0, 0",
        "POS, 2000000, 9, 9, 5",
    ]
    path.write_text("\n".join([*lines[:5], *early, *lines[5:]]))
    assert_same(open_log(path), wanted)
    path.write_text(path.read_text().replace(", 1, 3, ", ", 1, 1, "))
    with pytest.raises(SwathError, match="before its GPS had a fix"):
        open_log(path)


@pytest.mark.parametrize(("place", "year"), [(0, 2015), (10, 1980)])
def test_headwall(tmp_path, place, year):
    headwall(SURVEY, tmp_path)
    path = tmp_path / "imu_gps.txt"
    wanted = open_log(path)
    dates = (f"{year}/01/06 00:{t // 60:02}:{t % 60:02}" for t in range(900))
    early = [
        f"0\t0\t0\t{place}\t{place}\t0\t{(85_000 + t) * 10**6}\t{date}\t0\t0"
        for t, date in enumerate(dates)
    ]
    with_early_rows(path, early)
    assert_same(open_log(path), wanted)
    assert read_times(tmp_path / "frameIndex_2000.txt", path)[0] == pytest.approx(START, abs=1e-4)


def test_a_table(tmp_path):
    path = SURVEY.write_log(tmp_path / "nav.csv")
    wanted = open_log(path)
    with_early_rows(path, [f"{START + 9000 + t},0,0,0,1,2,3" for t in range(3)])
    assert_same(open_log(path), wanted)

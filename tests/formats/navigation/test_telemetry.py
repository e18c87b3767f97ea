"""A telemetry log's time, position and attitude come from one component, after its first fix."""

import struct
from pathlib import Path

import numpy as np
import pytest
from pymavlink.dialects.v20 import common

from swath.formats.errors import SwathError
from swath.formats.navigation.opening import open_log

BOOT = 1_700_000_000.0
SECONDS = np.arange(40, 60, 0.25)  # since the boot
ALL = ("position", "attitude", "clock", "receiver")


def component(system=1, number=1, sends=ALL, lat=50.0, speed=1e-4, uptime=0.0, **faults):
    """Records of (seconds since BOOT, packet). The roll is the system's and component's number."""
    link, records = common.MAVLink(None, system, number), []
    for t in SECONDS:
        fixed = t >= faults.get("fix_at", 0)
        ms = round((t + uptime) * 1e3)
        utc = round((BOOT + t - 500 * (not fixed)) * 1e6)
        north = round((lat + speed * t if fixed else 10) * 1e7)
        stamp = utc if faults.get("receiver_utc", True) else ms * 1000
        messages = {
            "receiver": link.gps_raw_int_encode(stamp, 3 if fixed else 1, *[0] * 8),
            "position": link.global_position_int_encode(ms, north, 70_000_000, 99_000, *[0] * 5),
            "attitude": link.attitude_encode(ms, np.radians(system + number / 1000), *[0] * 5),
            "clock": link.system_time_encode(utc + round(faults.get("fast", 0) * 1e6), ms),
        }
        records += [(t, message.pack(link)) for kind, message in messages.items() if kind in sends]
    return records


def saved(folder, *components):
    records = sorted((each for records in components for each in records), key=lambda r: r[0])
    # The ground station's own clock is 7 s fast.
    packets = (struct.pack(">Q", round((BOOT + 7 + t) * 1e6)) + packet for t, packet in records)
    (folder / "a.tlog").write_bytes(b"".join(packets))
    return folder / "a.tlog"


def assert_right(path, boot=BOOT, first=40):
    log = open_log(Path(path))
    lat = log.series["lat"]
    assert log.zero == pytest.approx(boot, abs=1e-3) and lat.times[0] - log.zero == first
    np.testing.assert_allclose(lat.values, 50 + 1e-4 * (lat.times - log.zero), rtol=0, atol=1e-7)
    np.testing.assert_allclose(log.series["roll"].values, 1.001, atol=1e-5)
    return log


OTHERS = {
    "ground station": {"system": 255, "number": 190, "sends": ["clock"]},
    "a station with a position": {"system": 255, "number": 190, "sends": ["position", "clock"]},
    "gimbal": {"number": 154, "sends": ["attitude", "clock"]},
    "companion computer": {"number": 191},
    "parked aircraft": {"system": 2, "speed": 0},
    "relayed aircraft": {"system": 2, "sends": ["position"]},
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("sends", [ALL, ("position", "attitude", "receiver")])
def test_another_sender_that_speaks_first_does_not_count(tmp_path, caplog, other, sends):
    assert_right(
        saved(tmp_path, component(lat=51, uptime=-40, **OTHERS[other]), component(sends=sends))
    )
    assert "WARNING" not in caplog.text


def test_two_flights_are_chosen_between_by_number(tmp_path, caplog):
    second = component(system=2, lat=51, uptime=99)
    path = saved(tmp_path, second, component())
    with pytest.raises(SwathError, match=r"flights of aircraft 2, 1.*a\.tlog:1"):
        open_log(path)
    with pytest.raises(SwathError, match="no aircraft '3', only 2, 1"):
        open_log(Path(f"{path}:3"))
    assert_right(f"{path}:1")
    assert open_log(Path(f"{path}:2")).zero == pytest.approx(BOOT - 99, abs=1e-3)
    assert not caplog.text
    assert_right(saved(tmp_path, component(), second))
    assert "and 1 is taken" in caplog.text


def test_a_gimbals_attitude_does_not_stand_in(tmp_path):
    path = saved(tmp_path, component(sends=["position"]), component(**OTHERS["gimbal"]))
    with pytest.raises(SwathError, match="from the sender of its positions"):
        open_log(path)


def test_the_stations_clock_is_the_last_resort(tmp_path, caplog):
    sends = ("position", "attitude", "receiver")
    assert_right(saved(tmp_path, component(sends=sends, receiver_utc=False)), BOOT + 7)
    assert "dated by the ground station's clock" in caplog.text


@pytest.mark.parametrize("sends", [ALL, ("position", "attitude", "receiver")])
def test_what_came_before_the_fix_does_not_count(tmp_path, sends):
    assert_right(saved(tmp_path, component(sends=sends, fix_at=55)), first=55)
    with pytest.raises(SwathError, match="before its GPS had a fix"):
        open_log(saved(tmp_path, component(sends=sends, fix_at=99)))


def test_the_receivers_clock_is_kept_for_comparison(tmp_path):
    log = assert_right(saved(tmp_path, component(fast=3)), BOOT + 3)
    assert list(log.ahead_of.values()) == [pytest.approx(3, abs=1e-3)]


def earlier(records, seconds):
    return [(t - seconds, packet) for t, packet in records]


@pytest.mark.parametrize("uptime", [-35, 0, 500])
@pytest.mark.parametrize("sends", [ALL, ("position", "attitude", "receiver")])
def test_each_boot_is_dated_by_its_own_clock(tmp_path, caplog, monkeypatch, uptime, sends):
    flight = component(sends=sends)
    monkeypatch.setitem(globals(), "SECONDS", SECONDS - 100)
    before = component(sends=sends, uptime=100 + uptime, speed=0, lat=49.9, fix_at=-99)
    log = open_log(saved(tmp_path, before, flight))
    times = log.series["lat"].times - BOOT
    np.testing.assert_allclose(times[times > 0], SECONDS + 100, rtol=0, atol=1e-3)
    assert times[0] == pytest.approx(-60, abs=1e-3) and log.zero == pytest.approx(BOOT, abs=1e-3)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("lack", [{"fix_at": 99}, {"sends": ("position", "attitude")}])
@pytest.mark.parametrize("seconds", [-100, 100])
def test_a_boot_without_gps_time_is_left_out(tmp_path, caplog, lack, seconds):
    log = assert_right(saved(tmp_path, earlier(component(lat=51, **lack), seconds), component()))
    assert len(log.series["lat"].times) == len(SECONDS) and "WARNING" not in caplog.text


def test_a_parked_aircraft_whose_fix_wanders_has_not_flown(tmp_path, caplog):
    assert_right(saved(tmp_path, component(system=2, speed=5e-7), component()))
    assert "WARNING" not in caplog.text

"""The numbers that MAVLink and NMEA give, and what stands in for an attitude."""

import functools
import math
import operator
import re
from types import SimpleNamespace

import pytest
from pymavlink.dialects.v20 import common as mavlink
from pyproj import Geod

from swath.formats.errors import SwathError
from swath.runtime.position import simulator
from swath.runtime.position.addresses import Address
from swath.runtime.position.protocols.decoder import Decoder

EARTH = Geod(ellps="WGS84")
PILOT = mavlink.MAVLink(None, 1, 1)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def gga(lon, lat):
    def minutes(degrees, digits):
        return f"{int(abs(degrees)):0{digits}}{abs(degrees) % 1 * 60:010.7f}"

    place = f"{minutes(lat, 2)},{'NS'[lat < 0]},{minutes(lon, 3)},{'EW'[lon < 0]}"
    return sentence(f"GNGGA,120000.00,{place},1,09,0.9,310.5,M,47.0,M,,")


def course(bearing, metres, start=(11.3, 52.5)):
    return [gga(*EARTH.fwd(*start, bearing, each)[:2]) for each in metres]


def position(lat, lon, alt=335_500, above=120_250, boot=1500):
    return PILOT.global_position_int_encode(boot, lat, lon, alt, above, 0, 0, 0, 0).pack(PILOT)


def yaws(decoder, chunks):
    found = ([r.values["yaw"] for r in decoder.feed(c) if "yaw" in r.values] for c in chunks)
    return [round(each[-1]) if each else None for each in found]


@pytest.mark.parametrize(
    ("bearing", "start"), [(30, (11.3, 52.5)), (-110, (-70.2, -33.4)), (65, (179.9998, 10.1))]
)
def test_from_its_third_fix_a_plain_gps_heads_along_its_course(bearing, start):
    decoder = Decoder()
    fixes = course(bearing, range(0, 100, 20), start)
    assert yaws(decoder, fixes) == [None, None, bearing, bearing, bearing]
    assert decoder.nmea.assumes_level and decoder.nmea.fixes == 5


def test_a_course_needs_a_metre_of_movement():
    fixes = course(40, [0, 0.3, 0.6, 0.9, 1.2])
    assert yaws(Decoder(), fixes) == [None] * 4 + [40]


def test_a_compass_heading_beats_the_course():
    decoder = Decoder()
    decoder.feed(sentence("GPHDT,77.0,T"))
    assert yaws(decoder, course(30, [0, 20, 40, 60]))[2:] == [77, 77]


def test_a_real_attitude_ends_the_level_flight():
    decoder, fixes = Decoder(), course(30, range(0, 100, 20))
    decoder.feed(b"".join(fixes[:3]))
    turn = sentence("PASHR,120001.00,90.0,T,2.0,-1.0,0,0,0,0,2,1")
    assert yaws(decoder, [turn, *fixes[3:]]) == [90, None, None]
    assert not decoder.nmea.assumes_level


def test_half_an_attitude_is_no_reading():
    decoder = Decoder()
    assert not decoder.feed(sentence("PASHR,120001.00,,T,2.0,-1.0,0,0,0,0,2,1"))
    assert not decoder.feed(sentence("GPHDT,77.0,T"))


def test_a_sentence_needs_its_checksum_but_no_line_end():
    fix = gga(11.3, 52.5)
    assert len(Decoder().feed(fix.rstrip())) == 1
    assert not Decoder().feed(fix.partition(b"*")[0] + b"\r\n")


def test_a_sentence_that_is_cut_survives_a_long_run_of_noise_before_it():
    decoder, fix = Decoder(), gga(11.3, 52.5)
    assert not decoder.feed(b"x" * 2000 + fix[:30])
    assert len(decoder.feed(fix[30:])) == 1


def test_mavlink_gives_degrees_metres_seconds_and_the_height_of_take_off():
    decoder = Decoder()
    assert not decoder.feed(position(0, 0)) and decoder.mavlink.home.height is None
    (reading,) = decoder.feed(position(0, -705_000_000))
    assert (reading.own_time, reading.values) == (1.5, {"lat": 0, "lon": -70.5, "alt": 335.5})
    assert decoder.mavlink.home.height == 215.25
    assert decoder.feed(position(5, 5, boot=0))[0].own_time is None
    assert not decoder.feed(position(950_000_000, 5))


def test_a_quaternion_is_used_until_euler_angles_come():
    half = math.radians(70) / 2
    turn = PILOT.attitude_quaternion_encode(7, math.cos(half), 0, 0, math.sin(half), 0, 0, 0)
    euler = PILOT.attitude_encode(8, 0, 0, math.radians(-20), 0, 0, 0)
    other = PILOT.heartbeat_encode(1, 1, 0, 0, 0)
    chunks = [position(5, 5), *(each.pack(PILOT) for each in (other, turn, euler, turn))]
    assert yaws(Decoder(), chunks) == [None, None, 70, -20, None]


def test_without_pymavlink_nmea_is_still_read(monkeypatch):
    def missing(*_):
        raise SwathError("--navigation", "needs pymavlink", "Install it.")

    monkeypatch.setattr("swath.runtime.position.protocols.mavlink.require", missing)
    decoder = Decoder()
    assert decoder.trouble == "if it is MAVLink, needs pymavlink. Install it."
    assert decoder.feed(gga(11.3, 52.5)) and not decoder.trouble


def test_the_simulated_aircraft_flies_a_circle_to_the_right(monkeypatch):
    sent, seconds = [], [0, 4, 30]

    class Radio:
        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

        def sendto(self, data, _):
            sent.append(data)

    def wait(timeout):
        assert timeout == 0.05
        return not seconds

    threads = SimpleNamespace(
        Event=lambda: SimpleNamespace(wait=wait, set=lambda: None),
        Thread=lambda target, **_: SimpleNamespace(start=target, join=lambda: None),
    )
    monkeypatch.setattr(simulator, "threading", threads)
    monkeypatch.setattr(simulator, "time", SimpleNamespace(monotonic=lambda: 50 + seconds.pop(0)))
    monkeypatch.setattr(Address, "udp", lambda _: (Radio(), None))
    with simulator.simulated_autopilot("udp://127.0.0.1:9", 100):
        pass
    decoder = Decoder()
    centre = EARTH.fwd(*simulator.START[::-1], 90, 400)[:2]
    for data, time, yaw in zip(sent, (4, 30), (28.648, -145.141), strict=True):  # 200, 1500 m
        place, attitude = decoder.feed(data)
        bearing, _, radius = EARTH.inv(*centre, place.values["lon"], place.values["lat"])
        assert (radius, (bearing + 90 - yaw + 9) % 360) == pytest.approx((400, 9), abs=0.1)
        assert (place.own_time, place.values["alt"]) == (time, 335)
        assert attitude.values["yaw"] == pytest.approx(yaw, abs=0.001)
    assert decoder.mavlink.home.height == 215


def test_times_of_day_go_on_past_midnight():
    decoder = Decoder()
    turns = (sentence(f"PASHR,{at},90.0,T,2.0,-1.0,0,0,0,0,2,1") for at in ("235959.5", "000000.5"))
    assert [decoder.feed(turn)[0].own_time for turn in turns] == [86399.5, 86400.5]


def said_by(ids, *kinds, lat=5):
    link = mavlink.MAVLink(None, *ids)
    messages = {
        "position": link.global_position_int_encode(9, lat * 10**7, 5, 300_000, 80_000, 0, 0, 0, 0),
        "attitude": link.attitude_encode(9, 0, 0, math.radians(lat), 0, 0, 0),
        "heartbeat": link.heartbeat_encode(2, 12, 0, 0, 4),
    }
    return b"".join(messages[kind].pack(link) for kind in kinds)


def places(decoder, chunks):
    """The latitudes and the yaws that are read, which `said_by` makes equal."""
    readings = (reading.values for chunk in chunks for reading in decoder.feed(chunk))
    return [round(values.get("lat", values.get("yaw"))) for values in readings]


def test_a_ground_station_or_a_gimbal_that_speaks_first_is_not_followed():
    others = said_by((255, 190), "position", lat=9) + said_by((1, 154), "attitude", lat=9)
    own = said_by((1, 1), "attitude", "position")
    assert places(Decoder(), [others, own, others, own]) == [9, 5, 5, 5, 5]
    assert places(Decoder(), [own, others, own]) == [5, 5, 5]


def test_of_two_aircraft_the_one_that_says_more_is_followed_and_that_is_told():
    other = said_by((2, 1), "position", "attitude", lat=9)
    own = said_by((1, 1), "attitude", "position")
    decoder = Decoder()
    found = places(decoder, ([other] + [own] * 5) * 30)
    assert found.count(9) == 2 and found[2:] == [5] * (len(found) - 2) and len(found) > 270
    assert "system 1 is followed; --navigation-system" in decoder.mavlink.doubt
    assert decoder.mavlink.chosen == (1, 1)
    assert set(places(decoder, [other] * 400 + [own])) == {5}


def test_a_system_that_is_named_or_was_chosen_before_is_followed():
    chunks = [said_by((k, 1), "position", "attitude", lat=k) for k in (1, 1, 1, 1, 2)]
    named, absent, restarted = Decoder(2), Decoder(7), Decoder()
    restarted.mavlink.keep_to(2, 1)
    assert places(named, chunks) == places(restarted, chunks) == [2, 2]
    assert not named.mavlink.doubt and not named.trouble
    assert not places(absent, chunks) and absent.trouble == "system 7 is not heard, but 1 is"


@pytest.mark.parametrize(
    ("kinds", "lat", "hint"),
    [
        ((), 5, "^$"),
        (("heartbeat",), 5, "is heard, but does not send it. Set its stream rates"),
        (("heartbeat", "position"), 5, "does not send it. Set its stream rates"),
        (("attitude",), 5, "has no GPS fix, or does not send its position. Set its stream rates"),
        (("position", "attitude"), 5, "^$"),
    ],
)
def test_a_link_that_lacks_messages_gets_a_hint(kinds, lat, hint):
    decoder = Decoder()
    decoder.feed(said_by((255, 190), "heartbeat") + said_by((1, 1), *kinds, lat=lat))
    assert re.search(hint, decoder.trouble)


def test_positions_without_a_fix_are_named_as_such():
    decoder = Decoder()
    decoder.feed(position(0, 0))
    assert decoder.trouble == "the autopilot has no GPS fix"


def test_a_parked_aircraft_is_not_far_above_its_home():
    decoder = Decoder()
    decoder.feed(position(5, 5, above=30_000) + said_by((1, 1), "heartbeat"))
    decoder.feed(position(5, 5, above=30_000))
    assert decoder.mavlink.home.height is None
    decoder.feed(position(5, 5, above=300))
    assert decoder.mavlink.home.height == 335.2

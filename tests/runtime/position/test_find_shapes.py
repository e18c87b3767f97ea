"""The centre, size and place of a find, and how long it waits for its position."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from full_disk import file_size_limit
from pyproj import Geod

from swath.formats.annotations.instances import Instance
from swath.formats.errors import SwathError
from swath.formats.run.events import FLUSHING, Event
from swath.formats.run.finds import FINDS
from swath.formats.run.folder import RunFolder
from swath.formats.run.layers import CONFIDENCE
from swath.formats.run.scene import Scene
from swath.formats.run.track import Mount, append_rows
from swath.runtime.position import finder, patches, read_finds
from swath.runtime.position.finder import Finder, class_values

EARTH, START, BEARING = Geod(ellps="WGS84"), (11.3, 52.5), 35
SCENE = Scene("camera", 100, None, ("grass", "boat", "buoy"), None, 1, ())
FOV = 2 * math.degrees(math.atan(0.5))  # a metre a sample from 100 m
MOUNT = Mount(FOV, 20)


@pytest.fixture
def run(tmp_path):
    """Ten lines a second, from the second 1000."""
    with RunFolder(tmp_path, {}, False) as folder:
        folder.start(100, SCENE.classes, 0)
        folder.start_layer(CONFIDENCE, 100, 0, None)
        folder.start_times(0)
        folder.times.write(0, np.column_stack([1000 + np.arange(300) / 10, np.zeros(300)]))
        folder.times.commit()
        yield folder


def paint(run, *blocks, sure=204):
    rows = np.ones((300, 100), np.uint8)
    for block in blocks:
        rows[block] = 2
    run.classes.write(0, rows)
    run.layers[CONFIDENCE].write(0, np.full_like(rows, sure))
    run.commit()


def fly(run, lines, offset=0):
    """Two metres a line. The log's clock is `offset` seconds ahead of the lines'."""
    for line in lines:
        lon, lat, _ = EARTH.fwd(*START, BEARING, 2 * line)
        pose = {"lat": lat, "lon": lon, "alt": 120, "roll": 0, "pitch": 0, "yaw": BEARING}
        append_rows(run.path, [{"time": 1000 + line / 10 + offset} | pose])


def test_a_run_whose_model_did_not_load_has_no_finds_and_no_second_error(run):
    paint(run, np.s_[10:20, 10:20])
    search = Finder(run.path, replace(SCENE, classes=()), ["boat"], None)
    assert not search.step(None, last=True)
    assert read_finds(run.path) == []


def test_a_name_is_matched_in_any_case_unless_case_tells_classes_apart():
    classes = ["Oak", "ash", "oak"]
    assert class_values(classes, ["oak", "ASH", "OAK"]) == [3, 2, 1, 3]
    with pytest.raises(SwathError, match="'elm' is no class"):
        class_values(classes, ["elm"])


@pytest.mark.parametrize(("sure", "confidence"), [(204, 0.8), (0, None)])
def test_a_patch_has_the_centre_and_size_of_its_pixels(run, sure, confidence):
    blocks = np.s_[250:260, 30:34], np.s_[260:262, 30:50], np.s_[7:9, 3:7], np.s_[297:, 60:63]
    paint(run, *blocks, sure=sure)
    search = Finder(run.path, SCENE, ["boat"], 9)
    search.step(None)
    (find,) = read_finds(run.path)
    assert (find.name, find.line, find.sample, find.pixels) == ("boat", 257.5, 35.5, 80)
    assert (find.first_line, find.last_line, find.confidence) == (250, 261, confidence)
    search.step(None, last=True)
    assert [(each.id, each.pixels) for each in read_finds(run.path)] == [(1, 80), (2, 9)]


def test_the_least_size_of_a_patch_can_be_raised(run):
    paint(run, np.s_[7:11, 3:8], np.s_[20:23, 3:10])
    Finder(run.path, SCENE, ["boat"], 21).step(None)
    assert [each.pixels for each in read_finds(run.path)] == [21]


def test_a_patch_is_placed_beside_a_slanting_track(run):
    paint(run, np.s_[20:26, 70:80], np.s_[26:28, 70:100])
    fly(run, range(0, 60, 5), offset=4)
    Finder(run.path, SCENE, ["boat"], 9).step(Mount(FOV, 20, time_offset=4))
    (find,) = read_finds(run.path)
    lon, lat, _ = EARTH.fwd(*EARTH.fwd(*START, BEARING, 2 * 24.5)[:2], BEARING + 90, 30)
    assert EARTH.inv(find.lon, find.lat, lon, lat)[2] < 0.03
    assert find.area_m2 == pytest.approx(240, rel=0.002)


@pytest.mark.parametrize(
    ("mount", "until", "placed"),
    [
        (Mount(FOV, 20), 39, True),
        (Mount(FOV, 20), 37, False),
        (Mount(None, 20), 50, False),
        (Mount(FOV, None), 50, False),
    ],
)
def test_a_place_needs_the_optics_the_ground_and_nine_tenths_of_the_track(
    run, mount, until, placed
):
    paint(run, np.s_[20:40, 70:80])
    fly(run, range(15, until + 1))
    Finder(run.path, SCENE, ["boat"], 9).step(mount, last=True)
    (find,) = read_finds(run.path)
    assert find.area_m2 == (pytest.approx(400, rel=0.002) if placed else None)


@pytest.mark.parametrize("comes", [True, False])
def test_a_find_waits_a_moment_for_the_position_after_its_last_line(run, monkeypatch, comes):
    clock = SimpleNamespace(monotonic=lambda: 70)
    monkeypatch.setattr(finder, "time", clock)
    paint(run, np.s_[20:24, 70:80])
    fly(run, range(15, 24), offset=0.3)
    search, mount = Finder(run.path, SCENE, ["boat"], 9), Mount(FOV, 20, time_offset=0.3)
    search.step(mount)
    clock.monotonic = lambda: 71.1
    search.step(mount)
    assert not read_finds(run.path)
    if comes:
        fly(run, [24], offset=0.3)
    else:
        clock.monotonic = lambda: 71.3
    search.step(mount)
    assert [each.lat is not None for each in read_finds(run.path)] == [comes]


@pytest.mark.parametrize(("names", "found"), [([], ["boat", "buoy"]), (["buoy"], ["buoy"])])
def test_objects_are_found_if_they_are_sure_and_have_pixels(run, names, found):
    run.start_objects(100, {1: "boat", 2: "buoy"}, 1, 0)
    mask = np.array([[1, 1, 1, 1], [0, 0, 0, 1]], bool)
    objects = (1, 0.5, mask), (1, 0.49, mask), (2, 0.9, mask & False), (2, 0.9, mask)
    run.objects.append(0, [Instance(k, s, (70, 8, 74, 10), m, 8, 70) for k, s, m in objects])
    paint(run)
    Finder(run.path, SCENE, names, 1).step(None)
    finds = read_finds(run.path)
    assert [each.name for each in finds] == found
    assert {(each.line, each.sample, each.pixels) for each in finds} == {(8.2, 71.8, 5)}


def test_a_long_patch_is_cut_by_its_own_length_wherever_it_began(monkeypatch):
    monkeypatch.setattr(patches, "MAX_LINES", 10)
    road = np.ones((25, 2), np.uint8)
    found = patches.Patches([1]).add(700, road, road)
    assert [(each.first_line, len(each.runs)) for each in found] == [(700, 10), (710, 10)]


def tell(run, kind, line, message="", lines=0):
    run.append_events([Event(1000, line, kind, message, lines)])


def spans(run):
    return [(each.first_line, each.last_line) for each in read_finds(run.path)]


def test_no_find_spans_an_outage(run):
    paint(run, np.s_[20:60, 70:80])
    tell(run, "outage", 35)
    Finder(run.path, SCENE, ["boat"], 9).step(None)
    assert spans(run) == [(20, 34), (35, 59)]


def test_a_find_at_the_end_of_a_flight_line_is_reported_at_the_flush(run):
    paint(run, np.s_[290:, 70:80])
    search = Finder(run.path, SCENE, ["boat"], 9)
    search.step(None)
    assert spans(run) == []
    tell(run, "note", 300, f"no line for 2 s; {FLUSHING}")
    search.step(None)
    assert spans(run) == [(290, 299)]


def test_a_new_search_goes_on_where_the_last_one_stopped(run):
    paint(run, *(np.s_[top : top + 4, 5:9] for top in range(10, 300, 20)))
    Finder(run.path, SCENE, ["boat"], 9).step(None, last=True)
    whole = (run.path / FINDS).read_bytes()
    (run.path / FINDS).write_bytes(whole[: whole.index(b'"id": 7') + 20])
    Finder(run.path, SCENE, ["boat"], 9).step(None, last=True)
    assert b"".join(each.to_line() for each in read_finds(run.path)) == whole


def test_finds_that_the_disk_refuses_are_written_later_and_once(run):
    paint(run, np.s_[10:14, 5:9], np.s_[30:34, 5:9])
    search = Finder(run.path, SCENE, ["boat"], 9)
    with file_size_limit(300), pytest.raises(SwathError, match="cannot be written"):
        search.step(None)
    assert not search.step(None, last=True)
    assert [each.id for each in read_finds(run.path)] == [1, 2]
    assert (run.path / FINDS).read_bytes().count(b"\n") == 2


def test_the_search_keeps_few_finds_waiting_and_says_when_it_is_done(run, monkeypatch):
    monkeypatch.setattr(finder, "MAX_WAITING", 4)
    monkeypatch.setattr(finder, "_PIECE_PIXELS", 1000)
    paint(run, *(np.s_[top : top + 4, 5:9] for top in range(0, 300, 10)))
    search = Finder(run.path, SCENE, ["boat"], 9)
    counts = [0]
    while search.step(None, last=True):
        counts.append(len(read_finds(run.path)))
    assert len(read_finds(run.path)) == 30 and np.diff(counts).max() <= 5


def rewrite_times(run, arrivals, stamps=0):
    run.times.put(0, np.column_stack([arrivals, 0 * arrivals + stamps]))


def reason(run, mount=MOUNT):
    paint(run, np.s_[200:206, 70:80])
    Finder(run.path, SCENE, ["boat"], 9).step(mount, last=True)
    (find,) = read_finds(run.path)
    assert (find.lat is None) == (find.area_m2 is None) == (find.unplaced is not None)
    assert ("no coordinates, as" in str(find)) == (mount is not None and find.lat is None)
    return find.unplaced


@pytest.mark.parametrize(
    ("mount", "why"),
    [
        (None, "the run has no --navigation"),
        (Mount(None, 20), "field of view"),
        (Mount(FOV, None), "height of the ground"),
        (Mount(FOV, 20, time_offset=90), "no position or attitude"),
        (Mount(FOV, 20, boresight=(100, 0, 0)), "not looking at the ground"),
    ],
)
def test_a_find_without_coordinates_says_why(run, mount, why):
    fly(run, range(300))
    assert why in reason(run, mount)


@pytest.mark.parametrize("stamped", [True, False])
def test_a_find_in_a_backlog_is_placed_by_the_cameras_stamps_or_not_at_all(run, stamped):
    taken = np.arange(300) / 10
    rewrite_times(run, 1000 + np.where(taken > 15, 40 + taken / 1e3, taken), (5 + taken) * stamped)
    fly(run, range(300))
    assert reason(run) == (None if stamped else "the time of its lines is not known")
    if stamped:
        (find,) = read_finds(run.path)
        assert EARTH.inv(*START, find.lon, find.lat)[2] == pytest.approx(np.hypot(405, 25), abs=0.1)


def test_a_find_across_a_pause_that_was_not_logged_has_no_place(run):
    rewrite_times(run, 1000 + np.arange(300) / 10 + 3 * (np.arange(300) > 202))
    fly(run, range(400))
    assert reason(run) == "its lines are not one stretch of ground"


@pytest.mark.parametrize(("back", "why"), [(190, False), (230, True), (999, True)])
def test_a_find_during_an_excursion_has_no_place(run, back, why):
    for line in range(300):
        away = 900 * (170 <= line < back)
        fly(run, [line + away], offset=-away / 10)
    assert reason(run) == ("the position had jumped away" if why else None)


@pytest.mark.parametrize(("height", "why"), [(0.3, "the aircraft was on the ground"), (40, None)])
def test_a_find_on_the_ground_has_no_place_and_one_in_a_hover_has(run, height, why):
    pose = {"lat": 52, "lon": 11, "alt": 20 + height, "roll": 0, "pitch": 0, "yaw": 0}
    append_rows(run.path, [{"time": 1000 + line / 10} | pose for line in range(300)])
    assert reason(run) == why


def test_a_find_whose_time_is_not_yet_known_waits_longer(run, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 70)
    monkeypatch.setattr(finder, "time", clock)
    rewrite_times(run, 1000 + np.where(np.arange(300) > 150, 40, np.arange(300) / 10))
    paint(run, np.s_[200:206, 70:80])
    fly(run, range(300))
    search = Finder(run.path, SCENE, ["boat"], 9)
    for now, count in (70, 0), (74.9, 0), (75.1, 1):
        clock.monotonic = lambda now=now: now
        search.step(MOUNT)
        assert len(read_finds(run.path)) == count


@pytest.mark.parametrize(("lag", "placed"), [(4, True), (6, False)])
def test_a_find_waits_longer_for_a_track_that_is_behind_but_grows(run, monkeypatch, lag, placed):
    clock = SimpleNamespace()
    monkeypatch.setattr(finder, "time", clock)
    paint(run, np.s_[96:100, 70:80])
    fly(run, range(101 - 10 * lag))
    search = Finder(run.path, SCENE, ["boat"], 9)
    for tenths in range(0, 10 * lag + 1, 5):
        clock.monotonic = lambda tenths=tenths: 70 + tenths / 10
        fly(run, range(101 - 10 * lag + tenths, 106 - 10 * lag + tenths))
        search.step(MOUNT)
    assert [each.lat is not None for each in read_finds(run.path)] == [placed]

"""Boresight, lever arm and time offset in the air and on the ground, against a traced ray."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from pyproj import Transformer
from survey import START, Survey, read_back

from swath.formats.annotations.instances import Instance
from swath.formats.run.folder import RunFolder
from swath.formats.run.scene import Scene
from swath.formats.run.track import Mount, append_rows
from swath.runtime.downlink.notes import FIELDS
from swath.runtime.downlink.outbox import Outbox
from swath.runtime.geo import Navigation, georeference
from swath.runtime.geo.track import recorded
from swath.runtime.geometry.navigation import mount_of
from swath.runtime.position import read_finds
from swath.runtime.position.finder import Finder
from swath.runtime.position.poses import Poses

SURVEY = Survey()
ARM, OFFSET = (6.0, -9.0, 12.0), 0.5  # large enough that each moves the map by many pixels
MOUNT = Mount(SURVEY.fov, SURVEY.ground, False, SURVEY.boresight, ARM, OFFSET)
SCENE = Scene("camera", SURVEY.samples, None, ("grass", "boat"), None, 1, ())
LINE, SAMPLE = 121, 131


def truth():
    rays = SURVEY.rays(LINE, SAMPLE, arm=ARM)
    return SURVEY.cast(rays, lambda *_: SURVEY.ground)[:2, 0]


@pytest.fixture(params=[1, 5], ids=["line by line", "in bursts"])
def flown(tmp_path, request):
    """A RUN with one boat, whose computer's clock was `OFFSET` behind the autopilot's."""
    burst, path = request.param, tmp_path / "run"
    rows = np.ones((SURVEY.lines, SURVEY.samples), np.uint8)
    rows[LINE - 3 : LINE + 4, SAMPLE - 3 : SAMPLE + 4] = 2
    with RunFolder(path, {}, False) as folder:
        folder.start(SURVEY.samples, SCENE.classes, 0)
        folder.write_scene(SCENE)
        folder.start_objects(SURVEY.samples, {1: "boat"}, 1, 0)
        box = SAMPLE - 3, LINE - 3, SAMPLE + 4, LINE + 4
        folder.objects.append(0, [Instance(1, 0.9, box, np.ones((7, 7), bool), box[1], box[0])])
        folder.start_times(0)
        last_of_burst = np.arange(SURVEY.lines) // burst * burst + burst - 1
        arrivals = START - OFFSET + last_of_burst / SURVEY.rate
        folder.times.write(0, np.column_stack([arrivals, 0 * arrivals]))
        folder.times.commit()
        folder.classes.write(0, rows)
        folder.classes.finish()
    names = "time", "lat", "lon", "alt", "roll", "pitch", "yaw"
    append_rows(path, [dict(zip(names, row, strict=True)) for row in SURVEY.log_rows(50)])
    return path


def test_a_find_lies_where_its_ray_meets_the_ground(flown):
    Finder(flown, SCENE, [], 9).step(MOUNT)
    (find,) = read_finds(flown)
    place = Transformer.from_crs(4326, SURVEY.epsg, always_xy=True).transform(find.lon, find.lat)
    assert np.hypot(*(place - truth())) < 0.3


def test_a_find_waits_until_the_log_has_reached_its_corrected_time(flown):
    logged_after = SURVEY.log_rows(50)[-1, 0] - (START - OFFSET + (LINE + 3.5) / SURVEY.rate)
    Finder(flown, SCENE, [], 9).step(replace(MOUNT, time_offset=logged_after + 0.1))
    assert not [*read_finds(flown)]


@pytest.mark.parametrize("timing", [{}, {"start_time": START - OFFSET, "line_rate": SURVEY.rate}])
def test_the_map_has_it_in_the_same_place(flown, tmp_path, timing):
    navigation = Navigation(SURVEY.write_log(tmp_path / "nav.csv"), **asdict(MOUNT), **timing)
    (classes,), centres, _ = read_back(georeference(flown, navigation=navigation).geotiff)
    assert np.hypot(*(centres[:, classes == 2].mean(axis=1) - truth())) < 0.5


def test_a_line_that_came_in_a_burst_has_the_time_when_it_was_taken(flown):
    lines = np.arange(SURVEY.lines - 8.0)
    expected = START - OFFSET + lines / SURVEY.rate
    np.testing.assert_allclose(Poses(flown).times(lines), expected, rtol=0, atol=1e-4)


def test_the_downlink_sends_each_lines_pose_at_its_corrected_time(flown, monkeypatch):
    monkeypatch.setattr("swath.runtime.downlink.outbox.read_mount", lambda _: MOUNT)
    outbox = Outbox(flown, SCENE, 1e5)
    outbox.gather(0, SURVEY.lines)
    notes = [values for kind, *values in outbox.peek(999) if kind == "pose"]
    poses = [dict(zip(FIELDS["pose"], values, strict=True)) for values in notes]
    seconds = np.array([each["line"] for each in poses]) / SURVEY.rate
    assert len(poses) > 30
    np.testing.assert_allclose([each["time"] - START for each in poses], seconds, atol=2e-3)
    np.testing.assert_allclose([each["lat"] for each in poses], SURVEY.pose(seconds)[0], 0, 1e-6)


@pytest.mark.parametrize(
    ("words", "undone"),
    [
        ([], {}),
        (["--boresight=0,0,0"], {"boresight": (0, 0, 0)}),
        (["--lever-arm=0,0,0"], {"lever_arm": (0, 0, 0)}),
        (["--time-offset=0"], {"time_offset": 0}),
        (["--no-flip"], {"flip": False}),
    ],
)
def test_a_zero_undoes_what_was_given_in_flight(cli, flown, monkeypatch, words, undone):
    kept, used = replace(MOUNT, flip=True), []
    monkeypatch.setattr(recorded, "read_mount", lambda _: kept)

    def spy(navigation, run):
        used.append(recorded.with_recorded(pickle.loads(pickle.dumps(navigation)), run))
        return used[-1]

    monkeypatch.setattr("swath.runtime.geo.maps.with_recorded", spy)
    assert cli("georef", flown, *words)[0] == 0
    assert mount_of(used[0]) == replace(kept, **undone)
    assert cli("mosaic", flown, "-o", flown.with_name("site.tif"), *words)[0] == 0
    assert used[1:] == (used[:1] if words else [])


@pytest.mark.parametrize(("min_pixels", "finds"), [(None, 1), (49, 1), (50, 0)])
def test_an_object_smaller_than_was_asked_for_is_no_find(flown, min_pixels, finds):
    Finder(flown, SCENE, [], min_pixels).step(None)
    assert len([*read_finds(flown)]) == finds

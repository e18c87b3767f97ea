"""A level flight due north, on a map whose origin lies below its first line."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import rasterio
from cubes import gdal_write
from pyproj import CRS, Transformer

from swath.formats.errors import SwathError
from swath.runtime.geo.placing import ray_cast
from swath.runtime.geo.placing.left_out import LoggedFlight
from swath.runtime.geo.placing.ray_cast import RayCastMesh
from swath.runtime.geo.placing.terrain import Terrain
from swath.runtime.geometry.rays import Optics

LOCAL = "+proj=tmerc +lat_0=40 +lon_0=-75 +k=1 +ellps=WGS84"
METRES, FEET = CRS(LOCAL), CRS(f"{LOCAL} +units=ft")
TO_DEGREES = Transformer.from_crs(METRES, 4326, always_xy=True).transform
TANGENTS = (np.arange(8) - 3.5) * 0.02  # 200 m up, samples are 4 m apart
ALL = slice(0, 99), np.arange(10)
WHEN = np.arange(12)[:, None] + [-0.5, 0, 0.5]


def flight(step=3.0, east=0.0, north=0.0, arm=(0.0, 0.0, 0.0), gaps=(), **poses):
    lon, lat = TO_DEGREES(east + 0 * WHEN, north + step * WHEN)
    poses = {"lon": lon, "lat": lat, "alt": 230.0, "roll": 0.0, "pitch": 0.0, "yaw": 0.0} | poses
    poses = {key: value + 0 * WHEN for key, value in poses.items()}
    camera = Optics(np.array([0 * TANGENTS, TANGENTS]), lever_arm=arm)
    joined = ~np.isin(np.arange(11), gaps)
    return LoggedFlight(Path("nav.csv"), range(100, 112), WHEN / 10, poses, joined, camera)


def level(logged, ground=30.0, size=None, crs=METRES):
    return RayCastMesh(logged, None, ground, size, crs)


def bounds(mesh):
    size, _, west, _, _, north = mesh.grid.transform
    return west, north - size * mesh.grid.height, west + size * mesh.grid.width, north


def at_line(line, value, usual=0.0, when=slice(None)):
    values = np.full(WHEN.shape, usual)
    values[line, when] = value
    return values


@pytest.fixture
def dem(tmp_path):
    def make(surface):
        x, y = np.meshgrid(np.arange(-59, 60, 2), np.arange(79, -40, -2))
        layout = {"crs": METRES.to_wkt(), "transform": rasterio.Affine(2, 0, -60, 0, -2, 80)}
        path = gdal_write(tmp_path / "dem.tif", np.float32(surface(x, y))[:, None], **layout)
        return files.enter_context(contextlib.closing(Terrain(path)))

    with contextlib.ExitStack() as files:
        yield make


def test_pixels_their_rim_and_the_track_lie_where_similar_triangles_put_them(caplog):
    mesh = level(flight(east=5, north=7))
    points = mesh.points(*ALL)
    x, y = np.meshgrid(5 + np.r_[-16, -14:15:4, 16], 7 + np.r_[-1.5, 0:34:3, 34.5])
    np.testing.assert_allclose([points.x, points.y, points.z], [x, y, 0 * x + 30], atol=1e-3)
    assert mesh.grid.transform[0] == 4 and bounds(mesh) == (-12, 4, 24, 44)
    np.testing.assert_allclose(mesh.track, [(5, north, 200) for north in y[:, 0]], atol=1e-3)
    assert mesh.placed == 12 and not caplog.text


def test_high_ground_is_drawn_smaller_on_the_ellipsoid(dem):
    logged = flight(alt=6578.0)  # the ground is a thousandth of the Earth's radius up
    assert level(logged, 6378.0).points(*ALL).x[3, -1] == pytest.approx(15.984, abs=1e-3)
    slope = RayCastMesh(logged, dem(lambda x, y: 6378 + 2 * x), None, None, METRES).points(*ALL)
    np.testing.assert_allclose(slope.z, 6378 + 2 * slope.x, atol=4e-3)


def test_the_lever_arm_turns_with_the_aircraft():
    points = level(flight(arm=(2.0, 0.7, 50.0), yaw=90.0)).points(*ALL)
    np.testing.assert_allclose(points.x[1], 2, atol=1e-3)
    np.testing.assert_allclose(points.y[1, 1:-1], -0.7 - 150 * TANGENTS, atol=1e-3)


@pytest.mark.parametrize(("given", "size"), [(None, 13.1), (1.524, 5), (1.0, 3.2808399)])
def test_pixel_sizes_are_metres_on_a_map_in_feet(given, size):
    assert level(flight(), size=given, crs=FEET).grid.transform[0] == pytest.approx(size)


def test_a_pixel_size_is_refused_once_a_line_would_take_millions_of_cells():
    # A line covers about 32 m by 3 m. The gap of 60 m after the sixth belongs to none.
    logged = flight(north=at_line(slice(6, None), 60), gaps=[5])
    assert level(logged, size=0.0055).grid.width > 5800
    with pytest.raises(SwathError, match="Raise --pixel-size"):
        level(logged, size=0.0046)


def test_a_survey_in_parts_gives_the_same_map(monkeypatch):
    whole = level(flight(east=WHEN * 2))
    monkeypatch.setattr(ray_cast, "_SURVEY_ROWS", 5)
    parts = level(flight(east=WHEN * 2))
    assert parts.grid == whole.grid and np.array_equal(parts.track, whole.track)


@pytest.mark.parametrize(
    "fault",
    [
        {"roll": at_line(4, 78)},
        {"pitch": at_line(4, 170, when=2)},
        {"yaw": at_line(4, np.nan, when=1)},
        {"alt": at_line(4, 29, 230.0)},
        {"alt": at_line(4, 450, 230.0, when=2)},
        {"north": at_line(4, 210, when=2)},
        {"east": at_line(4, -210, when=0)},
        {"pitch": at_line(4, 47, when=2)},
    ],
)
def test_a_line_that_jumps_or_misses_the_ground_is_left_out_and_named(caplog, fault):
    mesh = level(flight(**fault))
    assert mesh.placed == 11 and 4 not in mesh.row_line
    assert "1 lines, the first of them line 104, are left out" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [
        {"north": at_line(4, 190, when=2)},
        {"east": at_line(4, 190, when=2)},
        {"pitch": at_line(4, 43, when=2)},
        {"step": 10.0, "north": at_line(4, 450, when=2)},
    ],
)
def test_a_step_of_under_fifty_pixels_or_usual_steps_is_no_jump(settings):
    assert level(flight(**settings)).placed == 12


def test_gaps_in_the_times_are_counted_and_the_first_is_named(caplog):
    level(flight(gaps=[3, 8]))
    assert "have 2 gaps, the first after line 103" in caplog.text and "left out" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"alt": 25.0}, "is at most 25 m high, which is not above the ground at 30 m"),
        ({"roll": 120.0}, "more than 80 degrees off nadir throughout"),
        ({"alt": np.array([29, 31, 33.0])}, "has no line at which the camera looks down"),
        ({"yaw": np.array([0, 0, np.nan])}, "covers no line whole"),
    ],
)
def test_a_flight_that_never_sees_the_ground_is_refused(settings, cause):
    with pytest.raises(SwathError, match=cause):
        level(flight(**settings))


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_flight_on_the_far_side_of_the_maps_globe_is_refused():
    with pytest.raises(SwathError, match="lies outside the coordinate system"):
        level(flight(), crs=CRS("+proj=ortho +lat_0=-40 +lon_0=105 +ellps=WGS84"))


def test_a_dem_without_heights_needs_a_ground_height(dem):
    terrain = dem(lambda x, y: x * np.nan)
    with pytest.raises(SwathError, match=r"dem\.tif: holds no heights"):
        RayCastMesh(flight(), terrain, None, None, METRES)
    assert (RayCastMesh(flight(), terrain, 30.0, None, METRES).points(*ALL).z == 30).all()


def test_a_dem_of_other_ground_is_refused(dem):
    with pytest.raises(SwathError, match=r"has no heights below the flight in nav\.csv"):
        RayCastMesh(flight(east=500), dem(lambda x, y: 30 + 0 * x), None, None, METRES)


@pytest.mark.parametrize(("crs", "unit"), [(METRES, 1), (FEET, 0.3048)])
def test_the_map_has_room_for_what_relief_may_push_between_the_samples_tried(dem, crs, unit):
    steps = dem(lambda x, y: np.where(x > 0, 30, 80))
    mesh = RayCastMesh(flight(), steps, None, 0.1, crs)
    # The swath runs from -12 to 16 m. A sample is 3 m there, and 50 m of relief are 4 m more.
    wanted = np.array([-12, -1.5, 16, 34.5]) + np.array([-7, -7, 7, 7])
    np.testing.assert_allclose(np.multiply(bounds(mesh), unit), wanted, atol=0.11)
    np.testing.assert_allclose(mesh.track[:, 2], 175, atol=0.01)


@pytest.mark.parametrize(("step", "yaw", "reach"), [(3, 0.0, 5), (7.5, 35.0, 8.5)])
def test_on_a_dem_a_pixel_shows_no_further_than_its_diagonal(dem, step, yaw, reach):
    logged = flight(step, north=-20, yaw=yaw)
    mesh = RayCastMesh(logged, dem(lambda x, y: 30 + 0 * x), None, None, METRES)
    np.testing.assert_allclose(mesh.points(*ALL).reach[1:-1], reach, atol=0.01)


def test_a_pixel_reaches_further_while_the_aircraft_pitches(dem):
    logged = flight(1, pitch=np.degrees(np.arctan(0.01 * WHEN)))  # 2 m a line on top of 1 m
    mesh = RayCastMesh(logged, dem(lambda x, y: 30 + 0 * x), None, None, METRES)
    np.testing.assert_allclose(mesh.points(*ALL).reach[1:-1], 5, atol=0.03)


def test_a_rolled_camera_meets_a_slope_on_its_surface(dem):
    terrain = dem(lambda x, y: 30 + 0.5 * x)
    points = RayCastMesh(flight(east=30, roll=12.0), terrain, None, None, METRES).points(*ALL)
    np.testing.assert_allclose(points.z, 30 + 0.5 * points.x, atol=2e-3)
    assert points.x.max() < 5  # the right wing is down, so it looks to port

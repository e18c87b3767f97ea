"""Poses between a log's rows, a camera's rays, and where they meet level ground."""

import numpy as np
import pytest
from pyproj import Geod
from scipy.spatial.transform import Rotation

from swath.formats.navigation.trajectory import Series
from swath.formats.run.track import Mount
from swath.runtime.geometry.level import locate, metres_per_degree
from swath.runtime.geometry.poses import poses_at
from swath.runtime.geometry.rays import optics_for, points_down, rotations

EARTH = Geod(ellps="WGS84")


def between(times, values, moments, role="alt", slack=0):
    series = {role: Series(np.array(times, float), np.array(values, float))}
    return poses_at(series, np.array(moments, float), slack)[role]


@pytest.mark.parametrize("moments", [[0.1, 3.3], [4.2], [5.1, 5.2, 7.6], [9.0]])
def test_values_between_rows_are_linear(moments):
    times = np.r_[0, np.random.default_rng(0).uniform(0.2, 0.8, 20).cumsum()]
    found = between(times, np.sin(times), moments)
    np.testing.assert_allclose(found, np.interp(moments, times, np.sin(times)))


def test_angles_go_the_short_way_round_and_heights_do_not():
    assert between([0, 1], [350, 30], [0.5], "yaw") % 360 == 10
    assert between([0, 1], [350, 30], [0.5]) == 190


def test_the_ends_are_carried_on_for_the_slack_alone():
    found = between([10, 11, 12], [5, 7, 4], [9.6, 9.75, 12.25, 12.4], slack=0.3)
    np.testing.assert_allclose(found, [np.nan, 4.5, 3.25, np.nan])
    assert np.isnan(between([10], [5], [10, 0])).all()


@pytest.mark.parametrize(
    ("step", "hole", "bridged"),
    [(0.1, 1.9, True), (0.1, 2.1, False), (3, 14, True), (3, 16, False)],
)
def test_a_hole_is_over_both_two_seconds_and_five_rows(step, hole, bridged):
    times = np.r_[np.arange(-5, 1) * step, hole + np.arange(5) * step]
    assert np.isfinite(between(times, times, [hole / 2])) == bridged


def test_rotations_are_yaw_then_pitch_then_roll():
    wanted = Rotation.from_euler("ZYX", [130, -20, 35], degrees=True).as_matrix()
    np.testing.assert_allclose(rotations(35, -20, 130), wanted, atol=1e-12)


@pytest.mark.parametrize(("flip", "side"), [(False, 1), (True, -1)])
def test_the_field_of_view_spans_the_outer_edges_of_the_samples(flip, side):
    rays = optics_for(Mount(90, flip=flip), 5).rays(np.array([-0.5, 0, 2, 3.25, 4.5]))
    right = side * np.array([-1, -0.8, 0, 0.5, 1])
    np.testing.assert_allclose(rays, [[0] * 5, right, [1] * 5], atol=1e-12)


def test_view_angles_are_followed_from_each_sample_to_the_next():
    angles = np.degrees(np.arctan([[-0.3, 0.1, 0.2], [0.05, 0.01, 0.07]]))
    rays = optics_for(Mount(), 3, angles).rays(np.array([0.5, 1.5, 2.5]))
    np.testing.assert_allclose(rays, [[0.03, 0.04, 0.1], [-0.1, 0.15, 0.25], [1, 1, 1]])


def test_rays_of_any_length_point_down_to_eighty_degrees():
    angles = np.radians([0, 79, 81, -79, 170])
    rays = 7 * np.array([0.6 * np.sin(angles), 0.8 * np.sin(angles), np.cos(angles)])
    assert points_down(rays).tolist() == [True, True, False, True, False]


@pytest.mark.parametrize("lat", [-67, 12, 48])
def test_a_degree_is_as_long_as_on_the_ellipsoid_and_longer_above_it(lat):
    north = EARTH.inv(0, lat - 5e-4, 0, lat + 5e-4)[2] * 1000
    east = EARTH.inv(0, lat, 1e-3, lat)[2] * 1000
    np.testing.assert_allclose(metres_per_degree(lat), (north, east), rtol=1e-8)
    higher = np.array([1, np.cos(np.radians(lat))]) * 2 * np.pi * 3000 / 360
    np.testing.assert_allclose(metres_per_degree(lat, 3000), higher + np.r_[north, east], rtol=1e-8)


@pytest.mark.parametrize("lon", [-75, 179.9999])
def test_a_sample_is_located_from_the_camera_at_the_end_of_its_lever_arm(lon):
    camera = optics_for(Mount(90, lever_arm=(3, 2, 10)), 5)
    pose = {"lat": 48, "lon": lon, "alt": 130, "roll": 0, "pitch": 0, "yaw": 30}
    (lat,), (seen,) = locate(camera, pose, 3, 25)
    # 95 m down, a tangent of 0.4 is 38 m to the right of the camera.
    wanted = EARTH.fwd(lon, 48, 30 + np.degrees(np.arctan2(40, 3)), np.hypot(40, 3))
    np.testing.assert_allclose((seen, lat), wanted[:2], atol=2e-8, rtol=0)
    assert np.isnan(locate(camera, pose, 3, 125)).all()


@pytest.mark.parametrize(
    ("role", "sway", "hole", "bridged"),
    [
        ("roll", 3, 1.5, False),
        ("roll", 3, 0.2, True),
        ("roll", 0.1, 1.5, True),
        ("alt", 3, 0.8, True),
        ("lat", 2e-5, 1.5, False),
    ],
)
@pytest.mark.parametrize("start", [4, 4.6, 5.2])
def test_a_dropout_is_bridged_only_if_the_aircraft_was_steady(role, sway, hole, bridged, start):
    times = np.arange(0, 12, 0.02)
    times = times[(times < start) | (times > start + hole)]
    found = between(times, sway * np.sin(1.3 * times), [start + hole / 2, 1, np.nan], role)
    assert np.isfinite(found).tolist() == [bridged, True, False]

"""Distances from a flight line's track, and the track that a footprint implies."""

import numpy as np
import pytest
import shapely

from swath.runtime.geo.mosaics.nadir import Nadir, middle_line

BENT = np.array([(10.0, 20, 100), (70, 45, 160), (40, 110, 300), (-30, 90, 120)])


@pytest.mark.parametrize("by_angle", [False, True])
@pytest.mark.parametrize("spread", [0.5, 9, 60])
def test_distances_from_a_bent_track_are_shapelys(spread, by_angle):
    random, line = np.random.default_rng(0), shapely.LineString(BENT)
    nadir = Nadir(BENT, 0.1, by_angle)
    for middle in random.uniform(-20, 110, (25, 2)):
        points = shapely.points(middle + random.uniform(-spread, spread, (20, 2)))
        below = shapely.line_interpolate_point(line, shapely.line_locate_point(line, points))
        wanted = shapely.distance(line, points) / (shapely.get_z(below) if by_angle else 1)
        np.testing.assert_allclose(nadir.off_nadir(shapely.get_coordinates(points)), wanted)


def test_a_leg_far_from_the_middle_of_the_places_still_counts_for_the_nearest_of_them():
    track = np.array([(-1.0, -99, 1), (-1, 99, 1), (19, 99, 1), (19, -99, 1)])
    found = Nadir(track, 0.1, False).off_nadir(np.array([(-10.0, 3), (10, 3)]))
    np.testing.assert_allclose(found, [9, 9])


def test_a_track_of_one_point_is_that_point():
    nadir = Nadir(np.array([(3.0, 7, 50)]), 0.1, True)
    assert nadir.off_nadir(np.array([(6.0, 11)])) == pytest.approx([0.1])


@pytest.mark.parametrize("shape", [(1, 1), (8, 13), (10, 4)])
def test_a_tile_holds_the_distance_of_each_cells_centre(shape):
    track = np.array([(-300.0, -400, 1), (300, 400, 1)])
    row, column = np.indices(shape)
    x, y = 91.25 + 2.5 * column, 28.75 - 2.5 * row
    found = Nadir(track, 0.1, False).off_nadir_tile(90, 30, 2.5, shape)
    np.testing.assert_allclose(found, 0.8 * x - 0.6 * y)


def footprint(length, turn, bend=lambda along: 0):
    along, across = np.mgrid[: length + 1, -10:11].reshape(2, -1)
    return laid(along, across + bend(along), turn)


def laid(along, across, turn):
    spots = (along + 1j * across) * np.exp(1j * turn) + (700 - 250j)
    return np.c_[spots.real, spots.imag]


@pytest.mark.parametrize("turn", [0.5, 2.0])
@pytest.mark.parametrize("length", [40, 80, 300, 900])
def test_the_middle_line_of_a_straight_strip_runs_on_past_both_ends(length, turn):
    line = shapely.LineString(middle_line(footprint(length, turn)))
    axis = laid(np.linspace(-0.4, 1.4, 19) * length, 0, turn)
    assert shapely.distance(line, shapely.points(axis)).max() < 0.1
    assert 2 * length - 0.1 < line.length < 3 * length


@pytest.mark.parametrize("turn", [0.5, 2.0, 3.7])
def test_the_middle_line_follows_a_strip_that_bends(turn):
    def bend(along):
        return 12 * np.sin(along / 800 * np.pi)

    line = shapely.LineString(middle_line(footprint(800, turn, bend)))
    along = np.arange(80, 720, 20)
    assert shapely.distance(line, shapely.points(laid(along, bend(along), turn))).max() < 0.3


@pytest.mark.parametrize("length", [150, 300])
def test_ends_that_are_cut_at_a_slant_do_not_bend_the_middle_line(length):
    along, across = np.mgrid[:length:0.25, -10:11].reshape(2, -1)
    line = shapely.LineString(middle_line(laid(along + across, across, 0.5)))
    axis = laid(np.linspace(0, length, 30), 0, 0.5)
    assert shapely.distance(line, shapely.points(axis)).max() < 0.1

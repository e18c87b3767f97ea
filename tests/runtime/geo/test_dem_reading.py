"""A DEM's units, datum, positions and patches."""

import contextlib

import numpy as np
import pytest
import rasterio
from cubes import gdal_open
from pyproj import Transformer

from swath.formats.errors import SwathError
from swath.formats.navigation.trajectory import ELLIPSOID, SEA_LEVEL
from swath.runtime.geo.placing import terrain as module
from swath.runtime.geo.placing.terrain import Terrain

GRID = (2, 0.5, 500_000, 0.25, -3, 4_000_000)
ROW, COLUMN = np.mgrid[:60, :700]
LEVEL = np.full((6, 8), 100)
TO_DEGREES = Transformer.from_crs(32618, 4326, always_xy=True).transform


@pytest.fixture
def dem(tmp_path):
    def make(heights=LEVEL, crs="EPSG:32618", grid=GRID, given=None, **facts):
        heights = np.float32(heights).reshape(-1, *np.shape(heights)[-2:])
        path, layout = tmp_path / "dem.tif", {"crs": crs, "transform": rasterio.Affine(*grid)}
        with gdal_open(path, "w", "GTiff", *heights.shape[::-1], dtype="float32", **layout) as file:
            file.write(heights)
            for name, value in facts.items():
                setattr(file, name, value)
        return files.enter_context(contextlib.closing(Terrain(path, given)))

    with contextlib.ExitStack() as files:
        yield make


def centres(columns, rows):
    return TO_DEGREES(*map(np.array, rasterio.transform.xy(rasterio.Affine(*GRID), rows, columns)))


def anywhere(terrain):
    return terrain.usual_height(np.array([-75.3]), np.array([36.5]))


def test_cell_centres_are_whole_positions_on_a_sheared_grid(dem):
    np.testing.assert_allclose(
        dem().position(*centres([3, 7], [5, 2])), [[3, 7], [5, 2]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("west", "lon"), [(178, -179.25), (-182, 180.75), (283, -74.25), (9, 11.75)]
)
def test_longitudes_are_wrapped_onto_the_dem(dem, west, lon):
    terrain = dem(crs="EPSG:4326", grid=(0.5, 0, west, 0, -0.5, 42))
    np.testing.assert_allclose(terrain.position(np.array([lon]), np.array([40.75])), [[5], [2]])


@pytest.mark.parametrize(
    ("settings", "metres"),
    [
        ({"units": ["Metres"]}, 100),
        ({"units": ["feet"]}, 30.48),
        ({"units": ["ftUS"]}, 30.480061),
        ({"units": ["unknown"]}, 100),
        ({"units": ["feet"], "given": "m"}, 100),
        ({"crs": "EPSG:32618+8228"}, 30.48),
        ({"units": ["ft"], "scales": [3], "offsets": [50]}, 106.68),
    ],
)
def test_heights_come_in_metres(dem, caplog, settings, metres):
    assert anywhere(dem(**settings)) == pytest.approx(metres, rel=3e-7)
    assert "--dem-unit" not in caplog.text


def test_a_dem_laid_out_in_feet_that_names_no_unit_of_height_is_doubted(dem, caplog):
    dem(crs="EPSG:4326", grid=(0.5, 0, 9, 0, -0.5, 42))
    assert "--dem-unit" not in caplog.text
    assert anywhere(dem(crs="EPSG:2263")) == 100
    assert "is laid out in US survey foot, but its heights are taken as metres" in caplog.text


@pytest.mark.parametrize(
    ("crs", "datum"),
    [("EPSG:32618", None), ("EPSG:32618+5773", SEA_LEVEL), ("EPSG:4979", ELLIPSOID)],
)
def test_the_datum_comes_from_the_coordinate_system(dem, crs, datum):
    assert dem(crs=crs).datum == datum


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"crs": None}, "has no coordinate system"),
        ({"crs": "EPSG:4978"}, "has no coordinate system"),
        ({"grid": (1, 0, 0, 0, 1, 0)}, "has no coordinate system"),
        ({"heights": [LEVEL] * 3}, "has 3 bands, where a DEM has one"),
        ({"units": ["fathom"]}, "has heights in 'fathom'"),
    ],
)
def test_a_raster_that_is_no_dem_is_refused(dem, settings, cause):
    with pytest.raises(SwathError, match=cause):
        dem(**settings)


def test_a_missing_dem_is_refused(tmp_path):
    with pytest.raises(SwathError, match=r"does not exist\. Name a DEM"):
        Terrain(tmp_path / "none.tif")


@pytest.mark.parametrize(
    ("stored", "read"), [(-430, -430), (8848, 8848), (-9999, None), (32767, None)]
)
def test_heights_that_no_land_has_are_holes(dem, stored, read):
    np.testing.assert_equal(anywhere(dem(np.full((6, 8), stored))), read or np.nan)


def test_the_usual_height_is_the_median_below_the_places(dem):
    terrain = dem(COLUMN + 10 * ROW)
    assert terrain.usual_height(*centres([3, 40, 600, 900, -5], [5, 2, 50, 3, 3])) == 60


@pytest.mark.parametrize("guess", [-500, 100, 390])
def test_a_long_track_meets_a_slope_whatever_the_first_guess(dem, guess, monkeypatch):
    monkeypatch.setattr(module, "MAX_PATCH_CELLS", 250_000)  # too few for the track in one patch
    terrain = dem(100 + 0.2 * COLUMN - 0.5 * ROW)
    origins = np.c_[np.linspace(30, 670, 21), np.linspace(28, 33, 21), np.full(21, 400)]
    slopes = np.float32(np.random.default_rng(0).uniform(-0.07, 0.07, (2, 21, 5)))
    above = 300 - origins[:, :2] @ (0.2, -0.5)
    wanted = above[:, None] / (1 + 0.2 * slopes[0] - 0.5 * slopes[1])
    np.testing.assert_allclose(terrain.descents(origins, slopes, guess), wanted, atol=2e-3)
    for one in (20, 19, 3, 4, 0):  # leaving the held patch on either side
        found = terrain.descents(origins[[one]], slopes[:, [one]], guess)
        np.testing.assert_allclose(found, wanted[[one]], atol=2e-3)


def test_ground_that_falls_away_is_followed_to_where_the_ray_meets_it(dem):
    terrain = dem(500 - 0.5 * COLUMN)
    found = terrain.descents(np.array([[20.0, 30, 520]]), np.float32([[[1.6]], [[0]]]), 490)
    assert found[0, 0] == pytest.approx(30 / (1 - 0.8), abs=0.01)


def test_rays_beside_the_dem_meet_nothing_and_spoil_no_later_ones(dem):
    terrain, down = dem(), np.zeros((2, 1, 1), np.float32)
    for place in (-40, 3), (40, 3), (3, -40), (3, 40):
        assert np.isnan(terrain.descents(np.array([[*place, 130.0]]), down, 100))
    for place in (-0.4, -0.4), (7.4, 5.4):
        assert terrain.descents(np.array([[*place, 130.0]]), down, 100)[0, 0] == pytest.approx(30)


@pytest.mark.parametrize("way", [(1, 0), (0, 1)])
def test_a_patch_is_read_again_once_the_flight_has_passed_its_far_side(dem, way):
    terrain, down = dem(100 + COLUMN + 2 * ROW), np.zeros((2, 1, 1), np.float32)
    for column, row in 10 + np.outer(range(0, 30, 3), way):
        found = terrain.descents(np.array([[column, row, 400.0]]), down, 0)
        assert found[0, 0] == pytest.approx(300 - column - 2 * row)


def test_a_dem_too_fine_for_one_line_is_refused(dem):
    slopes = np.float32([[[-9, 9]], [[-9, 9]]])
    with pytest.raises(SwathError, match="over 32 million cells around a single scan line"):
        dem().descents(np.array([[3.0, 3, 400]]), slopes, 100)

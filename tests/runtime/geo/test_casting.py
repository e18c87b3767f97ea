"""Rays on small grids of heights, where the meeting can be worked out by hand."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import maximum_filter

from swath.runtime.geo.placing.casting import TerrainPatch, _ceiling

ROW, COLUMN = np.mgrid[:40, :50].astype(np.float32)


def cast(heights, origin, *slopes):
    """The descent of each (columns, rows) a metre from one camera."""
    slopes = np.array(slopes, np.float32).T[:, None]
    return TerrainPatch(np.float32(heights)).descents(np.array([origin], float), slopes)[0]


def with_edge(heights):
    heights = heights.copy()
    heights[:3] = heights[-3:] = heights[:, :3] = heights[:, -3:] = np.nan
    return heights


@pytest.mark.parametrize("edged", [False, True])
@pytest.mark.parametrize("base", [-70, 300])
def test_rays_meet_a_tilted_plane_where_algebra_says(base, edged):
    plane = base + 0.3 * COLUMN - 0.2 * ROW
    slopes = np.random.default_rng(1).uniform(-0.3, 0.3, (60, 2))
    found = cast(with_edge(plane) if edged else plane, (25.3, 19.6, base + 40), *slopes)
    above = 40 - 0.3 * 25.3 + 0.2 * 19.6
    np.testing.assert_allclose(found, above / (1 + slopes @ (0.3, -0.2)), atol=1e-3)


@pytest.mark.parametrize("relief", [0.7, 2.5, 12])
def test_twisted_cells_are_met_to_the_millimetre_and_never_passed_through(relief):
    random = np.random.default_rng(2)
    heights = np.float32(50 + random.uniform(0, relief, (90, 100)))
    slopes = random.uniform(-1.2, 1.2, (300, 2))
    origin = np.array([50.3, 44.6, 53 + relief])
    depth = cast(heights, origin, *slopes)[:, None] * np.linspace(0, 1, 200)
    column, row = origin[:2, None, None] + slopes.T[..., None] * depth
    ground = RegularGridInterpolator((range(90), range(100)), heights)((row, column))
    clear = origin[2] - depth - ground
    assert np.quantile(np.abs(clear[:, -1]), 0.95) < 1e-3 and clear.min() > -0.02


@pytest.mark.parametrize("way", [(1, 0), (-1, 0), (0, 1), (0, -1)])
@pytest.mark.parametrize("pace", [0.3, 1.7, 6])
def test_a_wall_one_cell_thick_stops_a_ray_from_any_distance(way, pace):
    along = np.tensordot(way, np.mgrid[-150:151, -150:151][::-1], 1)
    starts = np.arange(1.3, 12 * pace, pace / 3)
    origins = np.c_[150 - np.outer(starts, way), np.full(len(starts), 40.0)]
    slopes = np.float32(np.multiply(way, pace))[:, None, None].repeat(len(starts), 1)
    found = TerrainPatch(np.float32(20 + 25 * (along == 0))).descents(origins, slopes)[:, 0]
    # Its face rises from 20 m to 45 m over the last cell.
    np.testing.assert_allclose(found, (25 * starts - 5) / (25 * pace + 1), atol=2e-3)


def test_the_ground_reaches_half_a_cell_into_a_hole_on_its_own_slope():
    plane = with_edge(100 + 0.5 * COLUMN + 0.25 * ROW)
    plane[15:25, 20:30] = np.nan
    inside = [(19.4, 20), (29.6, 20), (25, 14.4), (25, 24.6), (2.6, 2.6), (46.4, 36.4)]
    beyond = [(19.6, 20), (29.4, 20), (25, 14.6), (25, 24.4), (25, 20), (2.4, 9)]
    spots = np.array(inside + beyond)
    depth = 50 - spots @ (0.5, 0.25)
    found = cast(plane, (24, 18, 150), *((spots - (24, 18)) / depth[:, None]))
    np.testing.assert_allclose(found, np.r_[depth[:6], [np.nan] * 6], atol=1e-3)


def test_a_lone_cell_is_level_out_to_its_edges():
    heights = np.full((9, 9), np.nan)
    heights[4, 5] = 30
    assert cast(heights, (5.3, 3.8, 42), (0, 0)) == pytest.approx([12])


def test_a_ray_flies_over_a_hole_but_one_that_sinks_into_it_is_lost():
    heights = with_edge(np.where(COLUMN < 25, 10, 16).astype(np.float32))
    heights[:, 15:30] = np.nan
    # The second is at 14 m where the ground comes back at 16 m.
    found = cast(heights, (10, 20, 20), (7, 0.5), (19 / 6, 0.5), (0.2, 0.5))
    np.testing.assert_allclose(found, [4, np.nan, 10], atol=1e-3)


def test_a_camera_under_the_ground_sees_nothing_and_one_on_it_sees_its_own_place():
    plane = 10 + 0.5 * COLUMN
    assert np.isnan(cast(plane, (20, 20, 19), (0.1, 0.2))).all()
    assert cast(plane, (20, 20, 19.996), (0.1, 0.2)) == pytest.approx([0], abs=1e-4)


def test_a_patch_states_its_range_of_heights_or_that_it_has_none():
    patch = TerrainPatch(7 + COLUMN)
    assert (patch.low, patch.high, patch.empty) == (7, 56, False)
    assert np.isnan(cast(ROW * np.nan, (20, 20, 19), (0.1, 0.2), (0, 0))).all()


@pytest.mark.parametrize("reach", [1, 3, 9, 33])
def test_ceilings_are_the_greatest_heights_nearby(reach):
    heights = np.random.default_rng(3).random((75, 90), np.float32)
    wanted = maximum_filter(heights, 2 * reach + 1, mode="nearest")
    np.testing.assert_array_equal(_ceiling(heights, reach), wanted)

"""Grids, outlines and the cells that each kind of ready-made position gives."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
import shapely
from cubes import save_envi
from pyproj import CRS, Transformer

from swath.formats.cubes.cube import ArrayCube
from swath.formats.cubes.map_info import MapInfo
from swath.formats.cubes.opening import open_cube
from swath.formats.errors import SwathError
from swath.formats.navigation.positions import Positions
from swath.runtime.geo.placing import igm
from swath.runtime.geo.placing.choosing import Scan, place
from swath.runtime.geo.placing.glt import GltPlacement
from swath.runtime.geo.placing.igm import IgmMesh
from swath.runtime.geo.placing.map_info import MapInfoPlacement, interpret
from swath.runtime.geo.placing.mesh import row_medians
from swath.runtime.geo.placing.placement import Grid, aligned_grid, projected, system
from swath.runtime.geo.placing.resampling import nearest_points
from swath.runtime.geometry.navigation import Navigation

UTM = "map info = {UTM, 1, 1, 500000, 4000000, 2, 3, 18, North, WGS-84}"
LINE, SAMPLE = np.mgrid[:14, :6].astype(float)
X, Y = 500_001 + 2 * SAMPLE, 4_000_001.5 + 3 * LINE  # pixels of 2 m by 3 m from a round corner
ELL = np.array([[1, 0, 0], [1, 1, 1]], bool)


def mesh_of(x=X, y=Y, crs="EPSG:32618", lines=range(14), size=None, named=None, dtype=float):
    cube = ArrayCube(Path("a.igm"), "IGM", np.dstack([x, y, 50 + x - x.min()]).astype(dtype))
    return IgmMesh(Positions(cube, (0, 1), crs), lines, size, named and CRS(named))


def shown(placement, max_lines):
    """The (line, sample) of each (row, column)."""
    cells = {}
    for piece in placement.pieces(max_lines):
        assert len(piece.lines) <= max_lines + 1 and set(piece.line) <= set(piece.lines)
        for row, column, *pixel in np.c_[
            piece.row, piece.column, piece.line, piece.sample
        ].tolist():
            cells[row, column] = tuple(pixel)
    return cells


def test_a_grid_covers_its_bounds_on_multiples_of_the_pixel_size():
    grid = aligned_grid(np.array([[-7.0, 11], [8, 19]]), 2.5)
    assert grid == Grid((2.5, 0, -7.5, 0, -2.5, 20), 4, 7)
    assert aligned_grid(np.array([[5.0, 10], [5, 10]]), 2.5).width == 1
    with pytest.raises(SwathError, match="would be 200000 x 100000 pixels of 2"):
        aligned_grid(np.array([[0, 0], [4e5, 2e5]]), 2)


@pytest.mark.parametrize(
    ("lon", "lat", "code"),
    [(-75, 40, 32618), (151.2, -33.9, 32756), (285, 0, 32618), (-180, 5, 32601)],
)
def test_the_default_system_is_the_places_utm_zone(lon, lat, code):
    assert projected(None, lon, lat).to_epsg() == code


def test_an_unknown_system_is_refused():
    with pytest.raises(SwathError, match=r"--crs: .*Give a code such as"):
        system("EPSG:0")


def test_row_medians_pass_over_unknown_values():
    rows = np.array([[9, np.nan, 2, 4, np.nan], [np.nan] * 5, [5, 1, 8, 7, 2]])
    np.testing.assert_array_equal(row_medians(rows), [4, np.nan, 5])


def test_a_range_of_mapped_lines_keeps_its_place_on_a_sheared_grid():
    info = MapInfo({}, (2, 0.5, 100, 0.25, -3, 900), CRS(32618).to_wkt())
    part = MapInfoPlacement(Path("cube"), info, range(4, 9), 6, CRS(32618))
    assert part.grid == Grid((2, 0.5, 102, 0.25, -3, 888), 5, 6)
    corners = [(107, 882.5), (109, 882.75), (109.5, 879.75), (107.5, 879.5)]
    assert part.outline(np.ones((1, 1), bool), 6, 2).equals(shapely.Polygon(corners))
    with pytest.raises(SwathError, match="is in EPSG:32618, and is copied without resampling"):
        interpret(info, Path("cube"), CRS(32619))


def test_a_named_system_may_repeat_one_that_has_no_code_but_not_contradict_it():
    own, other = (CRS(f"+proj=tmerc +lon_0={lon} +ellps=WGS84") for lon in (11.3, 12.3))
    info = MapInfo({}, (2, 0, 100, 0, -3, 900), own.to_wkt())
    assert interpret(info, Path("cube"), own)[1] == own
    with pytest.raises(SwathError, match="is copied without resampling"):
        interpret(info, Path("cube"), other)


@pytest.mark.parametrize("rim", [False, True])
@pytest.mark.parametrize("reach", [np.inf, 1.3])
@pytest.mark.parametrize("turn", [0.4, 2.2, 4.5])
def test_each_cell_inside_a_turned_mesh_takes_its_nearest_point(turn, reach, rim):
    along, across = np.meshgrid(np.arange(7) * 3.1, np.arange(9) * 2.3, indexing="ij")
    spots = (across - 9 + 1j * (along - 9)) * np.exp(1j * turn) + (110.07 + 207.03j)
    grid = Grid((0.7, 0, 101, 0, -0.7, 216), 25, 27)  # the mesh sticks out on every side
    on_rim = np.isin(np.arange(7), (0, 6)) & rim
    row, column, point = nearest_points(spots.real, spots.imag, on_rim, np.full(7, reach), grid)
    centres = 101.35 + 0.7 * np.arange(27) + 1j * (215.65 - 0.7 * np.arange(25)[:, None])
    corners = spots[[0, 0, -1, -1], [0, -1, -1, 0]]
    outline = shapely.Polygon(np.c_[corners.real, corners.imag])
    real = spots[rim : 7 - rim, 1:-1].ravel()
    apart = np.abs(centres[..., None] - real)
    covered = shapely.contains_xy(outline, centres.real, centres.imag) & (apart.min(2) <= reach)
    assert sorted(np.c_[row, column].tolist()) == np.argwhere(covered).tolist()
    taken = spots[(point // 9).clip(rim, 6 - rim), (point % 9).clip(1, 7)]
    np.testing.assert_array_equal(taken, real[apart.argmin(2)[row, column]])


@pytest.mark.parametrize("max_lines", [1, 4, 99])
@pytest.mark.parametrize("survey", [20, 1 << 18])
def test_an_igm_fills_the_ground_of_its_lines_and_no_gap(monkeypatch, survey, max_lines):
    monkeypatch.setattr(igm, "_SURVEY_POINTS", survey)
    x, y = X.copy(), Y + 9 * (LINE >= 9)
    x[5] = -9999
    mesh = mesh_of(x, y, lines=range(2, 13), size=0.5)
    _, _, west, _, _, north = mesh.grid.transform
    lines = [2, 3, 4, 6, 7, 8, 9, 10, 11, 12]
    wanted = {
        (int((north - y[line, 0]) * 2) + down, int((X[0, sample] - west) * 2) + right): (
            line,
            sample,
        )
        for line in lines
        for sample in range(6)
        for down in range(-3, 3)
        for right in range(-2, 2)
    }
    assert shown(mesh, max_lines) == wanted and (mesh.placed, mesh.missed) == (10, 0)
    np.testing.assert_array_equal(mesh.track, [(500_006, y[k, 0], np.nan) for k in lines])


def test_an_igms_map_has_pixels_of_one_sample_and_a_margin_of_half_their_reach():
    assert mesh_of().grid.transform[0] == 2
    # Twice 2 m across and 3 m along make 5 m.
    assert mesh_of(size=0.5).grid == Grid((0.5, 0, 499_998.5, 0, -0.5, 4_000_043), 88, 30)
    assert mesh_of(crs="EPSG:2263", size=0.6096).grid.transform[0] == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("step", "odd", "runs"), [(3, 5, 1), (3, 5.5, 2), (0.5, 3.4, 1), (0.5, 3.6, 2)]
)
def test_a_gap_is_a_step_well_over_both_the_usual_one_and_a_sample(step, odd, runs):
    mesh = mesh_of(y=4e6 + step * LINE + (odd - step) * (LINE > 6))
    assert np.count_nonzero(mesh.row_side == 1) == runs


def test_an_igms_pixel_size_is_refused_once_a_line_would_take_millions_of_cells():
    assert mesh_of(size=0.0031).placed == 14  # a line is 36 square metres
    with pytest.raises(SwathError, match="Raise --pixel-size"):
        mesh_of(size=0.0028)


def test_samples_without_a_position_are_counted_and_cannot_be_outlined():
    x = X.copy()
    x[7, 2:4] = x[9, 0] = x[12] = -9999
    mesh = mesh_of(x)
    told = {}
    mesh.on_lines = lambda lines, layers: told.update(zip(lines.tolist(), layers, strict=True))
    list(mesh.blocks(3))
    assert mesh.missed == 3 and list(told) == [*range(12), 13]
    np.testing.assert_array_equal(told[3][:2], [X[3], Y[3]])
    assert mesh.outline(ELL, 6, 1) is None and mesh.outline(ELL, 11, 1) is None


@pytest.mark.parametrize(("top", "left"), [(2, 0), (5, 2), (12, 3)])
def test_a_meshs_outline_runs_along_its_pixels_edges(top, left):
    corners = np.add([(0, 0), (1, 0), (1, 1), (3, 1), (3, 2), (0, 2)], (left, top))
    outline = mesh_of(lines=range(2, 14)).outline(ELL, top, left)
    assert outline.equals(shapely.Polygon(corners * (2, 3) + (500_000, 4_000_000)))


def test_an_outline_keeps_a_bend_of_a_twentieth_of_a_pixel():
    outline = mesh_of(y=Y + 0.2 * (SAMPLE == 2)).outline(np.ones((1, 5), bool), 4, 0)
    assert outline.bounds[3] == pytest.approx(4_000_015.1, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("crs", "named", "code"),
    [(None, None, 32618), ("EPSG:4326", None, 32618), (None, 32617, 32617)],
)
def test_positions_in_degrees_are_projected(crs, named, code):
    lon, lat = Transformer.from_crs(32618, 4326, always_xy=True).transform(X, Y)
    mesh = mesh_of(lon, lat, crs, named=named)
    wanted = Transformer.from_crs(32618, code).transform(X[:, 2] + 1, Y[:, 2])
    assert mesh.crs.to_epsg() == code
    np.testing.assert_allclose(mesh.track.T[:2], wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"crs": None}, "does not say which coordinate system"),
        ({"crs": None, "x": SAMPLE + 1}, "does not say which coordinate system"),
        ({"crs": None, "y": LINE + 1}, "does not say which coordinate system"),
        ({"x": 0 * X + 5e5}, "holds no distinct positions"),
        ({"x": np.where(SAMPLE == 2, X, -9999)}, "holds no distinct positions"),
        ({"x": 0 * X - 9999}, "holds no positions"),
    ],
)
def test_an_igm_that_places_nothing_is_refused(settings, cause):
    with pytest.raises(SwathError, match=cause):
        mesh_of(**settings)


DEGREES = {"x": -75 + SAMPLE * 3e-5, "y": 36 + LINE * 3e-5, "crs": None}


@pytest.mark.parametrize(
    ("settings", "size", "warned"),
    [
        ({}, 0.45, True),  # float32 steps by 0.25 m at 4,000 km
        ({}, 0.55, False),
        ({"dtype": float}, 0.1, False),
        (DEGREES, 1.6, True),  # and by 0.85 m at 75 degrees
        (DEGREES, 1.8, False),
    ],
)
def test_single_precision_is_doubted_when_coarser_than_half_a_pixel(caplog, settings, size, warned):
    mesh_of(size=size, **{"dtype": np.float32} | settings)
    assert ("coarser than half a pixel" in caplog.text) == warned


def write_glt(folder, extra=UTM):
    """Five lines of seven samples, lying on their side from row 1 and column 2."""
    sample, line = np.mgrid[1:8, 1:6]
    lookup = np.pad([sample, line], ((0, 0), (1, 0), (2, 1)))
    return save_envi(folder, lookup.swapaxes(0, 1).astype(np.int32), extra=extra)


def test_a_glt_gives_the_cells_the_track_and_the_outlines_of_a_range_of_lines(tmp_path):
    with open_cube(write_glt(tmp_path)) as glt:
        part = GltPlacement(glt, (5, 7), range(1, 4), None)
        beyond = GltPlacement(glt, (9, 7), range(6, 9), None)
    assert shown(part, 2) == {(s + 1, k + 2): (k, s) for k in (1, 2, 3) for s in range(7)}
    assert [piece.lines for piece in part.pieces(2)] == [range(1, 3), range(3, 4)]
    assert (part.placed, beyond.placed, beyond.track) == (3, 0, None)
    middle = [[500_000 + x, 4_000_000 - y] for x in (7, 9, 11) for y in (10.5, 13.5, 16.5)]
    assert part.track[:, :2].tolist() == middle and np.isnan(part.track[:, 2]).all()
    corners = np.array([(4, 4), (6, 4), (6, 7), (5, 7), (5, 5), (4, 5)])
    assert part.outline(ELL, 2, 3).equals(shapely.Polygon(corners * (2, -3) + (5e5, 4e6)))
    assert beyond.outline(ELL, 6, 3) is None


MAPPED = MapInfo({}, (2, 0, 100, 0, -3, 900), None)
RAYS = {"log": "nav.csv", "fov": 30, "ground_height": 0}


def chosen(shape=(5, 7), info=None, cube=None, **settings):
    scan = Scan(Path("run"), cube, shape, range(shape[0]), info)
    with contextlib.ExitStack() as files:
        return place(scan, Navigation(**settings), None, files)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"info": MAPPED, "pixel_size": 2}, "has map info, and is copied without resampling"),
        ({"positions": "a.igm", "fov": 30}, "already says where each pixel lies"),
        ({"info": MAPPED, "fov": 30}, "takes --log, --ground-height or --dem. Add that, or name"),
        ({"log": "nav.csv", "ground_height": 0}, r"takes --fov or --view-angles\. Add that\.$"),
        ({"shape": (1, 7), **RAYS}, "has a single line"),
        ({"shape": (5, 1), **RAYS}, "has a single sample"),
        ({}, "has no map info. To place raw scan lines give --log,"),
    ],
)
def test_settings_that_cannot_place_a_scan_are_refused(settings, message):
    with pytest.raises(SwathError, match=message):
        chosen(**settings)


def test_a_named_glt_wins_over_map_info_but_needs_its_own_and_fixes_the_pixel_size(tmp_path):
    assert chosen(info=MAPPED, positions=write_glt(tmp_path)).grid.height == 8
    with pytest.raises(SwathError, match="is a GLT, which fixes the grid"):
        chosen(positions=write_glt(tmp_path), pixel_size=2)
    with pytest.raises(SwathError, match="is a GLT without map info"):
        chosen(positions=write_glt(tmp_path, ""))

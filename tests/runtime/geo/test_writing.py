"""GeoTIFF, GeoJSON and IGM files from placements made up for the purpose."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import shapely
from cubes import gdal_open
from pyproj import CRS
from survey import make_run, read_back, read_igm

from swath.formats.annotations.instances import Instance, InstanceLog
from swath.formats.cubes.cube import ArrayCube
from swath.formats.cubes.map_info import MapInfo
from swath.formats.errors import SwathError
from swath.formats.navigation.positions import Positions
from swath.runtime.geo import Navigation, georeference
from swath.runtime.geo.placing.igm import IgmMesh
from swath.runtime.geo.placing.map_info import MapInfoPlacement
from swath.runtime.geo.placing.placement import Grid, PlacedCells
from swath.runtime.geo.writing import cog
from swath.runtime.geo.writing.geojson import features
from swath.runtime.geo.writing.igm import igm_files, writing_igm

GRID = Grid((2, 0, 500_000, 0, -2, 4_000_000), 300, 530)
UTM = MapInfo({}, GRID.transform, CRS(32618).to_wkt())
BYTES = {"count": 1, "dtype": "uint8", "nodata": 0}


def cube_of(values):
    return ArrayCube(Path("cube"), "array", values)


def scattered(*pieces, crs=32618, track=None):
    facts = {"grid": GRID, "crs": CRS(crs), "lines": range(3, 9), "heights": None, "track": track}
    return SimpleNamespace(pieces=lambda count: iter(pieces), **facts)


@pytest.mark.parametrize(("dtype", "blank"), [(np.uint8, 0), (np.float32, np.nan)])
def test_later_lines_win_unless_they_hold_no_data(tmp_path, dtype, blank):
    random = np.random.default_rng(0)
    values = random.integers(1, 200, (9, 5, 2)).astype(dtype)
    values[7], values[4, :, 0] = blank, blank
    wanted, pieces = np.full((300, 530, 2), blank, dtype), []
    for lines in range(3, 6), range(6, 9):
        row, column = random.integers(1, 20, (2, 400)) * [[15], [27]]
        line, sample = np.sort(random.choice(lines, 400)), random.integers(0, 5, 400)
        pieces.append(PlacedCells(lines, row, column, line, sample))
        for k in np.flatnonzero(line != 7):
            wanted[row[k], column[k]] = values[line[k], sample[k]]
    cog.write_cog(tmp_path / "a.tif", cube_of(values), None, scattered(*pieces))
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read().transpose(1, 2, 0), wanted)
        np.testing.assert_equal(file.nodata, blank)


@pytest.mark.parametrize(("bands", "block"), [(7, 512), (8, 128)])
def test_mapped_lines_are_copied_block_by_block(tmp_path, monkeypatch, bands, block):
    values = np.random.default_rng(0).integers(0, 200, (12, 5, bands), np.uint8)
    monkeypatch.setattr(cog, "BLOCK_BYTES", 3 * values[0].nbytes)
    placement = MapInfoPlacement(Path("cube"), UTM, range(2, 10), 5, None)
    cog.write_cog(tmp_path / "a.tif", cube_of(values), None, placement)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read().transpose(1, 2, 0), values[2:10])
        assert file.nodata is None and file.block_shapes[0] == (block, block)


@pytest.mark.parametrize(("crs", "kept"), [(32618, 1.235), (4326, 1.23456789)])
def test_the_track_is_kept_to_the_millimetre(tmp_path, crs, kept):
    placement = scattered(crs=crs, track=np.array([[1.234567891, 5, np.nan]]))
    cog.write_cog(tmp_path / "a.tif", cube_of(np.ones((9, 2, 1), np.uint8)), ["a"], placement)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert json.loads(file.tags()["NADIR_TRACK"]) == [[kept, 5, 0]]


@pytest.mark.parametrize(("limit", "sparse"), [(317_999, True), (318_000, False)])
def test_only_a_large_map_leaves_out_its_empty_tiles(tmp_path, monkeypatch, limit, sparse):
    monkeypatch.setattr(cog, "_SPARSE_CELLS", limit)
    with cog.new_cog(tmp_path / "a.tif", GRID, None, None, BYTES | {"count": 2}):
        pass
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.get_tag_item("BLOCK_SIZE_0_0", "TIFF", 1) is None) == sparse


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (RuntimeError("no room\nat all"), r"a\.tif: cannot be written: no room\. Check the free"),
        (SwathError("cube", "is cut short", "Copy it."), "^cube: is cut short"),
    ],
)
def test_a_failure_while_writing_is_explained_and_leaves_nothing(tmp_path, error, message):
    writing = cog.new_cog(tmp_path / "a.tif", GRID, None, None, BYTES)
    with pytest.raises(SwathError, match=message), writing:
        raise error
    assert not list(tmp_path.iterdir())


def outlined(folder, box, mask=None, lines=range(4, 12), west=10):
    """The features of one object, on a map of eight samples in eighths of a degree."""
    mask = np.zeros((1, 1), bool) if mask is None else mask
    log = InstanceLog(folder, 8, {7: "car"}, 1, 0)
    log.append(0, [Instance(7, 0.9, box, mask, int(box[1]), max(int(box[0]), 0), 1)])
    log.close()
    info = MapInfo({}, (0.125, 0, west, 0, -0.125, 0), CRS(4326).to_wkt())
    return list(features(folder, MapInfoPlacement(folder, info, lines, 8, None), 8))


@pytest.mark.parametrize(
    ("box", "pixels", "middle"),
    [
        ((2.3, 5.6, 4.2, 9.1), (2, 5, 5, 10), (7, 3)),
        ((0, 2, 3, 7), (0, 4, 3, 7), (4, 1)),
        ((6, 9, 9.5, 14), (6, 9, 8, 12), (11, 7)),
        ((3, 6, 3, 6), (3, 6, 4, 7), (6, 3)),
    ],
)
def test_an_object_without_a_mask_is_its_box_within_the_placed_lines(tmp_path, box, pixels, middle):
    (feature,) = outlined(tmp_path, box)
    left, top, right, bottom = np.divide(pixels, 8)
    wanted = shapely.box(10 + left, -bottom, 10 + right, -top)
    assert shapely.geometry.shape(feature["geometry"]).equals(wanted)
    assert (feature["properties"]["line"], feature["properties"]["sample"]) == middle


def test_an_object_whose_middle_is_outside_the_lines_is_not_theirs(tmp_path, caplog):
    assert outlined(tmp_path, (1, 1, 3, 6)) == [] and not caplog.text


def test_an_object_with_no_pixel_in_the_lines_is_counted_as_left_out(tmp_path, caplog):
    assert outlined(tmp_path, (1, 3, 3, 7), np.ones((1, 2), bool)) == []
    assert caplog.messages == ["1 objects are left out, as their lines could not be placed"]


@pytest.mark.parametrize("west", [179.5, -180.5])
@pytest.mark.parametrize("mask", [np.ones((2, 5), bool), np.tri(2, 5, 3, bool)[::-1, ::-1]])
def test_an_object_across_the_antimeridian_is_cut_there(tmp_path, west, mask):
    (feature,) = outlined(tmp_path, (2, 5, 7, 7), mask, west=west)
    parts = shapely.geometry.shape(feature["geometry"]).geoms
    assert sorted(part.bounds[::2] for part in parts) == [(-180, -179.625), (179.75, 180)]
    assert feature["properties"]["area_m2"] == pytest.approx(mask.sum() * 1.923e8, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "files"),
    [("a.hdr", "a.img a.hdr"), ("a.img", "a.img a.hdr"), ("a.igm", "a.igm a.igm.hdr")],
)
def test_an_igm_is_named_by_either_of_its_files(tmp_path, name, files):
    assert [path.name for path in igm_files(tmp_path / name)] == files.split()


def test_an_igm_cannot_be_a_geotiff(tmp_path):
    with pytest.raises(SwathError, match="is not the name of an ENVI image"):
        igm_files(tmp_path / "a.TIF")


def test_an_igm_keeps_a_blank_line_for_each_that_has_no_place(tmp_path):
    line, sample = np.mgrid[:12, :4]
    layers = np.array([5e5 + 2 * sample, 4e6 + 3 * line, 50 + line + sample])
    layers[:, [2, 5, 6, 10, 11]] = np.nan
    positions = Positions(cube_of(layers.transpose(1, 2, 0)), (0, 1), "EPSG:32618")
    with writing_igm(*igm_files(tmp_path / "a.img"), IgmMesh(positions, range(2, 12), None, None)):
        pass
    np.testing.assert_array_equal(read_igm(tmp_path / "a.img"), layers[:, 2:])
    assert (tmp_path / "a.img").stat().st_size == layers[:, 2:].nbytes
    with gdal_open(tmp_path / "a.img") as file:
        assert file.tags(ns="ENVI")["y_start"] == "3"


ROWS = np.arange(24).reshape(6, 4) % 4 + 1
MAPPED = MapInfo({"map info": "UTM, 1, 1, 500000, 4000000, 2, 2, 18, North, WGS-84"})


@pytest.mark.parametrize(
    ("output", "settings", "cause"),
    [
        ("a.png", {}, "is not the name of a map"),
        ("a.geojson", {}, "holds no detected objects"),
        ("a.tif", {"lines": (-1, 3)}, "has lines 0 to 5, and none in -1:3"),
        ("a.tif", {"lines": (6, None)}, r"has lines 0 to 5, and none in 6:\."),
        ("a.tif", {"navigation": Navigation(cube="no such cube")}, "is not a file"),
    ],
)
def test_maps_that_cannot_be_made_are_refused(tmp_path, output, settings, cause):
    with pytest.raises(SwathError, match=cause):
        georeference(
            make_run(tmp_path / "run", ROWS, map_info=MAPPED), tmp_path / output, **settings
        )


def test_a_runs_class_image_stands_for_the_run_and_has_no_igm(tmp_path):
    run = make_run(tmp_path / "run", ROWS, map_info=MAPPED)
    with pytest.raises(SwathError, match="is placed on a grid, not pixel by pixel"):
        georeference(run, igm=tmp_path / "a.igm")
    made = georeference(run / "classes.hdr", lines=(2, 99))
    assert (made.geotiff, made.lines, made.confidence) == (str(run / "classes.tif"), 4, None)
    np.testing.assert_array_equal(read_back(made.geotiff)[0][0], ROWS[2:])


def test_a_cube_needs_an_output_and_must_exist(tmp_path):
    with pytest.raises(SwathError, match="does not exist"):
        georeference(tmp_path / "cube.img")
    (tmp_path / "cube.img").touch()
    with pytest.raises(SwathError, match="is not a RUN folder"):
        georeference(tmp_path / "cube.img")


def test_objects_need_a_known_coordinate_system(tmp_path):
    info = MapInfo({"map info": "Arbitrary, 1, 1, 50, 40, 2, 2"})
    run = make_run(tmp_path / "run", ROWS, map_info=info, objects=[(np.ones((2, 2), bool), 1, 1)])
    with pytest.raises(SwathError, match="names no known coordinate system"):
        georeference(run)

"""Strips, their objects and their tiles, from small class maps written here."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import shapely
from cubes import gdal_open
from pyproj import CRS, Transformer
from survey import read_back, values_at

from swath.formats.errors import SwathError
from swath.runtime.geo import mosaic
from swath.runtime.geo.mosaics import blending
from swath.runtime.geo.mosaics.nadir import Nadir
from swath.runtime.geo.mosaics.objects import merged_objects
from swath.runtime.geo.mosaics.strips import open_strip

EAST, NORTH = 500_000, 4_000_000
GRID = (2, 0, EAST, 0, -2, NORTH)
FULL = np.ones((10, 12))
TO_DEGREES = Transformer.from_crs(32618, 4326, always_xy=True).transform


def class_map(
    path, rows=FULL, grid=GRID, crs="EPSG:32618", classes="ab", track=None, dtype="uint8"
):
    rows = np.reshape(rows, (-1, *rows.shape[-2:])).astype(dtype)
    layout = {"crs": crs, "transform": rasterio.Affine(*grid), "dtype": dtype, "nodata": 0}
    layout |= {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    with gdal_open(path, "w", "GTiff", *rows.shape[::-1], **layout) as file:
        file.write(rows)
        file.update_tags(1, **{f"CLASS_{k}": name for k, name in enumerate(classes, 1)})
        if track:
            file.update_tags(NADIR_TRACK=json.dumps(track))
    return path


def write_objects(path, boxes):
    """`boxes` are (class, west, width), in metres from EAST and 4 m high."""
    features = []
    for name, west, width in boxes:
        box = shapely.box(EAST + west, NORTH - 4, EAST + west + width, NORTH)
        box = shapely.transform(box, lambda points: np.transpose(TO_DEGREES(*points.T)))
        features.append({"geometry": box.__geo_interface__, "properties": {"class": name}})
    path.write_text(json.dumps({"features": features}))
    return path


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"classes": ""}, "is not a class map"),
        ({"dtype": "uint16"}, "is not a class map"),
        ({"rows": np.ones((2, 4, 4))}, "is not a class map"),
        ({"crs": None}, "has no coordinate system"),
    ],
)
def test_a_raster_that_is_no_placed_class_map_is_refused(tmp_path, settings, cause):
    with pytest.raises(SwathError, match=cause):
        open_strip("a", class_map(tmp_path / "a.tif", **settings), None)


def test_a_strips_boxes_hug_the_data_of_each_block(tmp_path):
    rows = np.zeros((40, 50))
    rows[18:21, 35:39] = rows[3, 20] = 2
    strip = open_strip("a", class_map(tmp_path / "a.tif", rows), None)
    boxes = np.c_[strip.boxes.min(axis=1), strip.boxes.max(axis=1)] - (EAST, NORTH) * 2
    assert boxes.tolist() == [[40, -8, 42, -6], [70, -42, 78, -36]] and strip.classes == ("a", "b")


def test_a_full_map_was_flown_down_its_middle_column_whatever_lines_it_lost(tmp_path):
    rows = np.ones((40, 50))
    rows[3:9] = rows[20:23] = 0
    strip = open_strip("a", class_map(tmp_path / "a.tif", rows, (2, 0.5, 90, 0.25, -3, 700)), None)
    assert strip.track.tolist() == [[140, 706.25, 0], [160, 586.25, 0]]


@pytest.mark.parametrize("side", [60, 270])  # the larger is sampled at every other cell
def test_a_padded_map_was_flown_along_the_middle_of_its_data(tmp_path, side):
    rows = np.zeros((side, side + 40))
    rows[35:42, 19:] = 1
    track = open_strip("a", class_map(tmp_path / "a.tif", rows), None).track
    np.testing.assert_allclose(track[:, 1] - NORTH, -77, atol=1e-6)
    assert track[:, 0].min() < EAST + 38 and track[:, 0].max() > EAST + 2 * (side + 40)


def merged(folder, *lines, distance=0.5):
    """Each object's line and sightings. The lines were flown at 0, 100 and 200 m."""
    strips = [
        SimpleNamespace(name=k, objects=write_objects(folder / f"{k}.geojson", boxes))
        for k, boxes in enumerate(lines)
    ]
    nadirs = [Nadir(np.array([(EAST + 100.0 * k, NORTH, 1)]), 1, False) for k in range(3)]
    found = [each["properties"] for each in merged_objects(strips, nadirs, CRS(32618), distance)]
    return [(each["flight_line"], each["sightings"]) for each in found]


@pytest.mark.parametrize(
    ("second", "wanted"),
    [
        (("a", 16.8, 10), [(0, 2)]),  # 32 % shared
        (("a", 17.2, 10), [(0, 1), (1, 1)]),
        (("b", 13.2, 10), [(0, 2)]),  # 6.8 of 13.2 m: over half of the union
        (("b", 13.5, 10), [(0, 1), (1, 1)]),
        (("a", 10, 14), [(0, 2)]),  # the first saw 71 % of it
        (("a", 10, 15), [(1, 2)]),
    ],
)
def test_two_outlines_are_one_object_if_they_share_enough(tmp_path, second, wanted):
    assert merged(tmp_path, [("a", 10, 10)], [second]) == wanted


@pytest.mark.parametrize(
    ("name", "distance", "count"), [("a", 3.1, 1), ("a", 2.9, 2), ("b", 3.1, 2)]
)
def test_near_centres_join_outlines_of_one_class(tmp_path, name, distance, count):
    assert len(merged(tmp_path, [("a", 10, 1)], [(name, 13, 1)], distance=distance)) == count


def test_an_outline_goes_with_the_one_it_fits_best_and_never_joins_two_of_one_line(tmp_path):
    first = [("a", 10, 10), ("a", 13, 10)]
    assert merged(tmp_path, first, [("a", 12, 10)], [("a", 12.5, 10)]) == [(0, 1), (0, 3)]


@pytest.mark.parametrize(("heights", "seam"), [((100, 300), 15), ((100, 0), 20)])
def test_the_seam_goes_by_angle_only_if_every_height_is_known(tmp_path, monkeypatch, heights, seam):
    monkeypatch.setattr(blending, "_TILE", 16)
    monkeypatch.setattr(blending, "_OPEN_FILES", 1)
    maps = []
    for value, height in enumerate(heights, 1):
        # Both tracks run south-east, through the cells whose column - row is 10.25 and 30.25.
        track = [[EAST + 40 * value - 19.5 + 2 * k, NORTH - 2 * k, height] for k in (-99, 99)]
        maps.append(class_map(tmp_path / f"{value}.tif", np.full((37, 70), value), track=track))
    made = mosaic(maps, tmp_path / "site.tif")
    row, column = np.mgrid[:37, :70]
    wanted, near = 1 + (column - row > seam), column - row > 3
    assert (read_back(made.geotiff)[0][0] == wanted)[near].all()
    for each in made.classes:  # UTM draws its central meridian at 0.9996 of the true size
        assert each.area_m2 == pytest.approx(each.pixels * 4 / 0.9996**2, rel=1e-5)
    assert (made.geojson, made.objects, made.classes[0].objects) == (None, None, None)


def test_strips_far_apart_are_copied_cell_for_cell(tmp_path, monkeypatch):
    monkeypatch.setattr(blending, "_TILE", 4)
    rows = np.random.default_rng(0).integers(1, 3, (9, 13))
    first = class_map(tmp_path / "1.tif", rows, (2, 0, EAST + 0.7, 0, -2, NORTH + 0.3))
    second = class_map(tmp_path / "2.tif", rows, (2, 0, EAST - 39.3, 0, -2, NORTH - 31.7))
    made = mosaic([first, second], tmp_path / "site.tif")
    wanted = np.zeros((25, 33))
    wanted[:9, 20:] = wanted[16:, :13] = rows
    assert made.transform == pytest.approx((2, 0, EAST - 39.3, 0, -2, NORTH + 0.3), rel=1e-12)
    np.testing.assert_array_equal(read_back(made.geotiff)[0][0], wanted)


def test_a_cells_area_is_that_of_its_own_latitude(tmp_path):
    # At 60 degrees, Web Mercator doubles lengths on a sphere 0.34 % smaller in area.
    grid = (50_000, 0, 1e6, 0, -50_000, 8_399_738 + 50_000)
    made = mosaic([class_map(tmp_path / "1.tif", FULL[:2, :3], grid, 3857)], tmp_path / "site.tif")
    assert made.classes[0].area_m2 == pytest.approx(6 * 25_000**2 * 1.00337, rel=2e-4)


@pytest.mark.parametrize(
    ("grid", "crs", "size"),
    [
        ((1.2345, 0, EAST, 0, -4, NORTH), 32618, 1.2345),
        ((1.2, 4, EAST, 0.9, -3, NORTH), 32618, 1.5),
        ((3, 0.9, EAST, 0, -1.2, NORTH), 32618, 1.5),
        ((3e-5, 0, -75, 0, -1e-5, 36.1447), 4326, 1.11),
    ],
)
def test_the_finest_strip_sets_the_pixel_size(tmp_path, grid, crs, size):
    maps = class_map(tmp_path / "1.tif", grid=grid, crs=crs), class_map(tmp_path / "2.tif")
    made = mosaic(maps, tmp_path / "site.tif")
    assert (made.crs, made.transform[0]) == ("EPSG:32618", size)


def test_lengths_are_metres_on_a_map_in_feet(tmp_path):
    maps = [class_map(tmp_path / f"{k}.tif") for k in (1, 2)]
    write_objects(tmp_path / "1.geojson", [("a", 1, 1), ("b", 11, 1)])
    write_objects(tmp_path / "2.geojson", [("a", 3.8, 1), ("b", 14.2, 1)])
    feet = "EPSG:32667"  # UTM zone 17 in US survey feet
    made = mosaic(maps, tmp_path / "site.tif", crs=feet, pixel_size=0.6096, match_distance=3)
    assert made.transform[0] == pytest.approx(2, rel=1e-5) and [
        c.objects for c in made.classes
    ] == [1, 2]
    inside = Transformer.from_crs(32618, feet).transform([EAST + 9], [NORTH - 9])
    assert values_at(made.geotiff, inside) == 1


def test_lines_that_are_empty_or_lack_classes_are_named(tmp_path, caplog):
    maps = [class_map(tmp_path / "1.tif"), class_map(tmp_path / "2.tif", classes="ba")]
    mosaic(maps, tmp_path / "alike.tif")
    assert "lacks" not in caplog.text
    maps += [class_map(tmp_path / "3.tif", classes="a"), class_map(tmp_path / "4.tif", 0 * FULL)]
    assert mosaic(maps, tmp_path / "site.tif").flight_lines == 3
    assert (
        "3.tif: lacks some of the other" in caplog.text and "4.tif: its map is empty" in caplog.text
    )


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("site.png", {}, "is not the name of a map"),
        ("site.tif", {"pixel_size": 0}, "was given a length of 0 or less"),
        ("site.tif", {"match_distance": np.inf}, "was given a length of 0 or less"),
        (
            "site.tif",
            {"crs": "+proj=ortho +lat_0=-36 +lon_0=105"},
            "cannot show a line that lies in",
        ),
    ],
)
def test_bad_settings_are_refused(tmp_path, name, settings, cause):
    with pytest.raises(SwathError, match=cause):
        mosaic([class_map(tmp_path / "1.tif")], tmp_path / name, **settings)


def test_more_classes_than_a_byte_holds_are_refused(tmp_path):
    maps = [class_map(tmp_path / f"{k}.tif", classes=[f"{k}{n}" for n in range(130)]) for k in "ab"]
    with pytest.raises(SwathError, match="would have 260 classes"):
        mosaic(maps, tmp_path / "site.tif")

"""Rays on a DEM, against a caster that shares nothing with Swath's."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from logs import GEOID, nmea, sbet, steady
from pyproj import Transformer
from scipy.interpolate import RegularGridInterpolator
from survey import Survey, numbered_cube, read_back, read_igm

from swath.bench.terrain import measure
from swath.formats.run.track import Mount
from swath.runtime.geo.placing.casting import TerrainPatch
from swath.runtime.geometry.level import locate
from swath.runtime.geometry.rays import optics_for

SURVEY = Survey(height=100.0, speed=12.0, fov=40.0, samples=320, lines=100, wobble=0.6)
PIXEL = 2 * 100 * np.tan(np.radians(20)) / 320
EAST, NORTH = Transformer.from_crs(4326, 32618, always_xy=True).transform(SURVEY.lon, SURVEY.lat)
EVERY = np.mgrid[: SURVEY.lines, : SURVEY.samples]


def ridge(x, y):
    """20 m high, slanting across the right of the swath."""
    return SURVEY.ground + 20 * np.exp(-(((x - EAST - 20 + 0.3 * (y - NORTH)) / 14) ** 2))


def write_dem(path, surface=ridge, crs=32618, stored=np.float32, **settings):
    """Cells of about half a metre, over 150 m each way."""
    to_dem = Transformer.from_crs(32618, rasterio.CRS.from_user_input(crs).to_wkt(), always_xy=True)
    west, south, east, north = to_dem.transform_bounds(EAST - 75, NORTH - 65, EAST + 75, NORTH + 85)
    transform = rasterio.Affine((east - west) / 300, 0, west, 0, (south - north) / 300, north)
    x, y = np.meshgrid(np.linspace(west, east, 601)[1::2], np.linspace(north, south, 601)[1::2])
    heights = stored(surface(*to_dem.transform(x, y, direction="INVERSE")))
    layout = {"width": 300, "height": 300, "count": 1, "dtype": heights.dtype}
    nodata = settings.pop("nodata", None)
    with rasterio.open(path, "w", crs=crs, transform=transform, nodata=nodata, **layout) as file:
        file.write(heights, 1)
        for name, value in settings.items():
            setattr(file, name, [value])
    return path


@pytest.fixture(scope="module")
def true():
    return SURVEY.cast(SURVEY.rays(*EVERY), ridge).reshape(3, SURVEY.lines, -1)


def placed(cli, folder, *words, survey=SURVEY, log=None):
    """The IGM, the result and what was said."""
    log = log or survey.write_log(folder / "nav.csv", survey.log_rows(100))
    options = [*survey.options(log)]
    del options[2 : 6 if "--view-angles" in words else 2]
    if "--ground-height" in options:
        del options[4:6]
    outputs = "-o", folder / "map.tif", "--igm", folder / "igm.img", "--json"
    status, text, err = cli("georef", numbered_cube(folder, survey), *outputs, *options, *words)
    assert status == 0, err
    return read_igm(folder / "igm.img"), json.loads(text), err


DEMS = {
    "the map's own system": {},
    "latitude and longitude": {"crs": 4326},
    "polar stereographic": {"crs": 3413},
    "web mercator": {"crs": 3857},
    "feet by its band": {"stored": lambda h: h / 0.3048, "units": "ft"},
    "feet by its system": {"crs": "EPSG:32618+6360", "stored": lambda h: h * 3937 / 1200},
    "scaled integers": {
        "stored": lambda h: np.rint((h - 100) * 100).astype(np.int16),
        "scales": 0.01,
        "offsets": 100,
    },
}


@pytest.mark.parametrize("name", DEMS)
def test_every_sample_lands_on_the_ridge(cli, tmp_path, true, name):
    igm, result, _ = placed(cli, tmp_path, "--dem", write_dem(tmp_path / "dem.tif", **DEMS[name]))
    assert np.linalg.norm(igm - true, axis=0).max() < 0.05 < PIXEL < 0.5
    assert np.hypot(*(np.reshape(SURVEY.trace(*EVERY), (2, 100, -1)) - true[:2])).max() > 4
    (line, sample), centres, profile = read_back(tmp_path / "map.tif")
    seen = line > 0
    assert np.hypot(*(true[:2, line[seen] - 1, sample[seen] - 1] - centres[:, seen])).max() < 0.5
    inner = true[:2, 2:-2, 2:-2].reshape(2, -1)
    assert seen[rasterio.transform.rowcol(profile["transform"], *inner)].all()
    assert result["samples_missed"] == 0


def test_lever_arm_view_angles_and_a_range_of_lines(cli, tmp_path):
    across = np.linspace(-1, 1, SURVEY.samples)
    angles, arm = np.array([-17 * across - 3 * across**3 + 1, 0.8 * across**2]), (1.5, -0.8, 2)
    np.savetxt(tmp_path / "angles.txt", np.c_[np.arange(SURVEY.samples), angles.T])
    words = "--view-angles", tmp_path / "angles.txt", "--lever-arm=1.5,-0.8,2", "--lines", "30:70"
    igm, result, _ = placed(cli, tmp_path, "--dem", write_dem(tmp_path / "dem.tif"), *words)
    true = SURVEY.cast(SURVEY.rays(*EVERY[:, 30:70], angles, arm), ridge).reshape(3, 40, -1)
    assert np.linalg.norm(igm - true, axis=0).max() < 0.05 and result["lines"] == 40
    assert set(np.unique(read_back(tmp_path / "map.tif")[0][0])) == {0, *range(31, 71)}


@pytest.mark.parametrize("fill", [np.nan, -9999, 0])
def test_holes_and_edges_cost_only_their_samples(cli, tmp_path, true, fill):
    def void(x, y, spare=0):
        return (np.hypot(x - EAST + 5, y - NORTH - 15) < 4 + spare) | (x < EAST - 25 + spare)

    dem = write_dem(
        tmp_path / "dem.tif", lambda x, y: np.where(void(x, y), fill, ridge(x, y)), nodata=fill or 0
    )
    with rasterio.open(dem, "r+") as file:
        file.nodata = None if fill == -9999 else fill
    igm, result, said = placed(cli, tmp_path, "--dem", dem)
    missed = np.isnan(igm[0])
    assert missed[void(*true[:2], -0.4)].all() and not missed[~void(*true[:2], 0.4)].any()
    assert result["samples_missed"] == missed.sum() > 1000 and "meet no terrain" in said
    assert np.nanmax(np.linalg.norm(igm - true, axis=0)) < 0.1
    (line, _), centres, _ = read_back(tmp_path / "map.tif")
    assert not line[void(*centres, -0.5)].any()
    (again := tmp_path / "again").mkdir()
    igm = placed(cli, again, "--dem", dem, "--ground-height", SURVEY.ground)[0]
    assert np.abs(igm[2][missed] - SURVEY.ground).max() < 1e-3


def test_ground_behind_a_wall_stays_empty(cli, tmp_path):
    def wall(x, y):
        return SURVEY.ground + 30 * (np.abs(x - EAST - 17) < 1)

    north = replace(SURVEY, course=0.0, wobble=0, boresight=(-3, 0, 0))
    igm = placed(cli, tmp_path, "--dem", write_dem(tmp_path / "dem.tif", wall), survey=north)[0]
    assert np.nanmax(igm[2]) == pytest.approx(SURVEY.ground + 30, abs=0.01)
    (line, _), (x, y), _ = read_back(tmp_path / "map.tif")
    middle = np.abs(y - NORTH - 8) < 4
    assert not line[middle & (x > EAST + 19) & (x < EAST + 24)].any()
    assert line[middle & (np.abs(x - EAST - 30) < 2)].all()


def test_datums_are_stated_and_a_known_mismatch_is_refused(cli, tmp_path, true):
    def attempt(name, write, crs, lower, *words):
        (folder := tmp_path / name).mkdir()
        write(SURVEY, folder)
        dem = write_dem(folder / "dem.tif", lambda x, y: ridge(x, y) + lower, crs)
        options = *SURVEY.options("")[2:4], SURVEY.options("")[6], *steady(SURVEY), "--dem", dem
        outputs = "-o", folder / "map.tif", "--igm", folder / "igm.img"
        status, text, err = cli("georef", numbered_cube(folder, SURVEY), *outputs, *options, *words)
        if not status:
            assert (
                np.abs(read_igm(folder / "igm.img") - true - [[[0]], [[0]], [[lower]]]).max() < 0.05
            )
        return status, text + err

    status, said = attempt("a", sbet, "EPSG:32618+5773", -GEOID)
    assert status == 1 and "above sea level, and the log above the ellipsoid" in said
    status, said = attempt("b", sbet, "EPSG:32618+5773", -GEOID, f"--geoid-offset={GEOID}")
    assert status == 0 and "once -33.5 m is added" in said
    assert "names no height datum" in attempt("c", sbet, 32618, 0)[1]
    assert "the log's are above sea level" in attempt("d", nmea, 32618, 0)[1]
    assert attempt("e", nmea, 32618, GEOID, "--geoid-offset", 0)[0] == 0


@pytest.mark.parametrize(
    ("dem", "cause"),
    [
        ({"surface": lambda x, y: np.where(y > NORTH + 80, 165.0, np.nan)}, "no heights below"),
        ({"surface": lambda x, y: x * np.nan}, "holds no heights"),
        ({"surface": lambda x, y: 0 * x + 600}, "not above the ground"),
        ({"units": "furlong"}, "--dem-unit"),
        (b"not a raster", "cannot be read as a DEM"),
    ],
)
def test_a_bad_dem_is_explained_and_writes_nothing(cli, tmp_path, dem, cause):
    path = tmp_path / "dem.tif"
    path.write_bytes(dem) if isinstance(dem, bytes) else write_dem(path, **dem)
    options = [*SURVEY.options(SURVEY.write_log(tmp_path / "nav.csv"))]
    options[4:6] = "--dem", path
    words = "georef", numbered_cube(tmp_path, SURVEY), "-o", tmp_path / "out/map.tif"
    status, _, err = cli(*words, *options, "--igm", tmp_path / "out/igm.img")
    assert status == 1 and cause in err and not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(("roughness", "share"), [(0.3, 1), (8, 1), (8, 0.01)])
def test_the_first_meeting_is_found_on_rough_ground(roughness, share):
    random = np.random.default_rng(0)
    heights = random.uniform(0, roughness, (120, 120)).astype(np.float32)
    heights *= random.random(heights.shape) < share
    origins = np.c_[random.uniform(55, 65, (20, 2)), random.uniform(12, 20, 20)]
    origins[0, :2] = 60
    slopes = random.uniform(-2, 2, (2, 20, 30)).astype(np.float32)
    slopes[0, :, :4] = slopes[1, :, 2:6] = 0  # along each axis, and straight down
    found = TerrainPatch(heights).descents(origins, slopes)
    surface = RegularGridInterpolator((range(120), range(120)), heights)

    def clearance(depth):
        column, row = origins.T[:2, :, None, None] + slopes[..., None] * depth
        return origins[:, 2, None, None] - depth - surface((row, column))

    assert np.abs(clearance(found[..., None])).max() < 0.02
    assert clearance(found[..., None] * np.linspace(0, 1, 400)).min() > -0.02


def test_single_pixels_are_located_without_the_geo_extra():
    line, sample = np.array([0.0, 40, 99]), np.array([0, 100.5, 319])
    roles = "lat", "lon", "alt", "roll", "pitch", "yaw"
    poses = dict(zip(roles, SURVEY.pose(line / SURVEY.rate), strict=True))
    camera = optics_for(Mount(SURVEY.fov, boresight=SURVEY.boresight), SURVEY.samples)
    lat, lon = locate(camera, poses, sample, SURVEY.ground)
    found = Transformer.from_crs(4326, 32618, always_xy=True).transform(lon, lat)
    np.testing.assert_allclose(found, SURVEY.trace(line, sample), rtol=0, atol=0.005)
    assert np.isnan(locate(camera, dict.fromkeys(roles, 90.0), 0, 0)).all()
    script = """import sys, swath.runtime.geometry.level, swath.formats.navigation.nmea
sys.exit(bool({"rasterio", "pyproj", "shapely", "scipy", "pymavlink"} & set(sys.modules)))"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_benchmark_places_its_whole_flight():
    flights = measure(lines=200, samples=64)["flights"]
    assert [(each["lines_placed"], each["samples_missed"]) for each in flights] == [
        (20, 0),
        (200, 0),
    ]

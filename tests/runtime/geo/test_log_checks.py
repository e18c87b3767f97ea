"""A log is held against the other tracks and clocks at hand, and its heights against its datum."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from logs import headwall, hyspex, resonon, rows, sbet, specim, steady
from pyproj import Transformer
from survey import START, Survey, make_run, numbered_cube, read_igm

from swath.formats.navigation.opening import open_log
from swath.runtime.geo.track.comparison import compare_sources
from swath.runtime.geo.track.poses import line_poses
from swath.runtime.geometry.navigation import Navigation

SURVEY = Survey(height=100.0, speed=8.0, fov=40.0, samples=16, lines=150, boresight=(0, 0, 0))
LEVEL = "--ground-height", SURVEY.ground
LINES = START + np.arange(SURVEY.lines) / SURVEY.rate


def georef(cli, cube, *words):
    """The positions of the pixels, if every line has them, and what was said."""
    name = cube.parent / "out" / str(len(list(cube.parent.glob("out/*"))))
    name.parent.mkdir(exist_ok=True)
    outputs = "-o", f"{name}.tif", "--igm", f"{name}.img", "--json"
    status, text, said = cli("georef", cube, "--fov", SURVEY.fov, *outputs, *words)
    if status:
        return None, said
    assert json.loads(text)["lines_placed"] == SURVEY.lines
    return read_igm(f"{name}.img")[:2], said


def assert_true(places):
    true = SURVEY.trace(*np.mgrid[: SURVEY.lines, : SURVEY.samples])
    np.testing.assert_allclose(places.reshape(2, -1), true, rtol=0, atol=0.02)


def track(path, late=0.0, ahead=0.0, aside=0.0, level=False, up=0.0, alt="alt"):
    """A minute's log. Its clock is `late` seconds on, and its receiver errs by some metres."""
    t = np.arange(-30, 30, 0.02)
    lat, lon, height, *angles = SURVEY.pose(t)
    lat, lon = SURVEY.pose(t + ahead / SURVEY.speed)[:2]
    values = [
        START + t + late,
        lat,
        lon + aside / 55_800,
        height + up,
        *np.multiply(angles, not level),
    ]
    heading = f"time,lat,lon,{alt},roll,pitch,yaw"
    np.savetxt(path, np.transpose(values), "%.9f", ",", header=heading, comments="")
    return path


def advised(said):
    return [float(each) for each in re.findall(r"--time-offset (-?\d+\.\d+)", said)]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("late", [0, -18])
def test_an_sbet_is_held_against_the_cameras_own_log(cli, tmp_path, late, named):
    cube = numbered_cube(tmp_path, SURVEY, headwall(SURVEY, tmp_path)[0])
    sbet(replace(SURVEY, lines=1500), tmp_path)
    path = tmp_path / "sbet_Mission 1.out"
    records = np.fromfile(path).reshape(-1, 17)
    records[:, 0] += late
    records.tofile(path)
    words = *LEVEL, *("--log", path) * named
    assert advised(georef(cli, cube, *words)[1]) == [late] * bool(late)
    places, said = georef(cli, cube, *words, "--time-offset", late)
    assert_true(places)
    assert not advised(said)
    assert advised(georef(cli, cube, *words, "--time-offset", late + 5)[1]) == [late]
    said = georef(cli, cube, *LEVEL, "--log", tmp_path / "imu_gps.txt")[1]
    assert advised(said) == [late] * bool(late)


def compare(path, source, offset=0.0, cube=None):
    navigation = Navigation(time_offset=offset)
    compare_sources(navigation, path, open_log(path), LINES + offset, source, cube)


@pytest.mark.parametrize(
    ("fault", "offset", "words"),
    [
        ({}, 0, None),
        ({}, 0.2, None),
        ({"ahead": 2.5, "aside": 2}, 0, None),
        ({"late": 18, "ahead": 2.5}, 18, None),
        ({"late": 18, "ahead": 2.5}, 0, "--time-offset 18.00 makes"),
        ({"late": 0.4}, 0, "--time-offset 0.40 makes"),
        ({"late": -2, "level": True}, 0, "lies 16 m from"),
        ({"late": 7200}, 0, "--time-offset 7200.00 makes"),
        ({"aside": 30}, 0, "no --time-offset makes them agree"),
        ({"up": 35, "alt": "alt (MSL)"}, 0, "heights are +35 m"),
        ({"up": 35, "alt": "alt (HAE)"}, 0, None),
    ],
)
def test_two_tracks(tmp_path, caplog, fault, offset, words):
    track(tmp_path / "cube_nav.csv", alt="alt (MSL)")
    compare(
        track(tmp_path / "b.csv", **fault), tmp_path / "cube.img", offset, tmp_path / "cube.img"
    )
    warnings = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    assert [words in each for each in warnings] == [True] if words else not warnings


def test_a_runs_own_track_is_held_against_a_named_log(tmp_path, caplog):
    run = make_run(tmp_path / "run", np.ones((SURVEY.lines, 4)))
    compare(track(run / "navigation.csv"), run)
    assert not advised(caplog.text)
    compare(track(tmp_path / "b.csv", late=-3), run)
    assert advised(caplog.text) == [-3]


def test_another_flights_log_and_a_damaged_one_are_passed_over(tmp_path, caplog):
    track(tmp_path / "earlier.csv", late=-5000)
    (tmp_path / "cube.nav").write_text("$GPGGA,damaged")
    compare(track(tmp_path / "b.csv"), tmp_path / "cube.img", cube=tmp_path / "cube.img")
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("write", [specim, hyspex, headwall])
def test_given_times_are_held_against_the_recorders(cli, tmp_path, write):
    cube = numbered_cube(tmp_path, SURVEY, *write(SURVEY, tmp_path)[:2])
    assert "--time-offset" not in georef(cli, cube, *LEVEL, *steady(SURVEY))[1]
    late = "georef", cube, "--fov", 40, *LEVEL, "--start-time", START + 0.5, "--line-rate"
    assert advised(cli(*late, 50, "-o", tmp_path / "a.tif")[2]) == [-0.5]
    assert not advised(cli(*late, 50, "-o", tmp_path / "b.tif", "--time-offset", -0.5)[2])
    assert "Check the line rate" in cli(*late, 60, "-o", tmp_path / "c.tif")[2]


@pytest.mark.parametrize(("offset", "warned"), [(0, True), (3, False)])
def test_two_clocks_in_one_log(tmp_path, caplog, offset, warned):
    path = track(tmp_path / "a.csv")
    log = replace(open_log(path), ahead_of={"its GPS's UTC": 3.0})
    compare_sources(Navigation(time_offset=offset), path, log, LINES, tmp_path, None)
    assert advised(caplog.text) == [3] * warned


def dem(path, slope=0.0):
    """Ground above sea level that rises eastwards from the first line, and its height anywhere."""
    to_map = Transformer.from_crs(4326, SURVEY.epsg, always_xy=True).transform
    x, y = to_map(SURVEY.lon, SURVEY.lat)
    heights = SURVEY.ground + slope * (np.arange(400) - 199.5) + np.zeros((1, 400, 1))
    grid = {
        "width": 400,
        "height": 400,
        "transform": rasterio.Affine(1, 0, x - 200, 0, -1, y + 200),
    }
    crs = f"EPSG:{SURVEY.epsg}+5773"
    with rasterio.open(
        path, "w", driver="GTiff", count=1, dtype="float32", crs=crs, **grid
    ) as file:
        file.write(heights.astype("f4"))
    return lambda lat, lon: SURVEY.ground + slope * (to_map(lon, lat)[0] - x)


@pytest.mark.parametrize(
    ("heading", "zero", "words", "refusal"),
    [
        ("alt (m AGL)", 165, LEVEL, None),
        ("alt (m AGL)", 165, ("--dem",), None),
        ("alt (m HAE)", -47, ("--dem",), "and the log above the ellipsoid"),
        ("alt (m HAE)", -47, ("--geoid-offset", 47, "--dem"), None),
        ("relative_alt", 165, ("--ground-height", 0), None),
        ("relative_alt", 150, LEVEL, "above the take-off point"),
        ("relative_alt", 150, ("--dem",), "above the take-off point"),
        ("relative_alt", 150, ("--geoid-offset", -150, "--dem"), None),
    ],
)
def test_heights_are_placed_on_their_datum_or_refused(cli, tmp_path, heading, zero, words, refusal):
    track(tmp_path / "nav.csv", up=-zero, alt=heading)
    dem(tmp_path / "dem.tif")
    words = *words, *[tmp_path / "dem.tif"] * (words[-1] == "--dem")
    places, said = georef(cli, numbered_cube(tmp_path, SURVEY), *steady(SURVEY), *words)
    if refusal:
        assert places is None and refusal in said
    else:
        assert_true(places)


def test_heights_above_sloping_ground(cli, tmp_path):
    ground = dem(tmp_path / "dem.tif", slope=0.5)
    words = numbered_cube(tmp_path, SURVEY), *steady(SURVEY), "--dem", tmp_path / "dem.tif"
    track(tmp_path / "nav.csv")
    wanted = georef(cli, *words)[0]
    below = ground(*SURVEY.pose(np.arange(-30, 30, 0.02))[:2])
    track(tmp_path / "nav.csv", up=-below, alt="alt_agl")
    places, said = georef(cli, *words)
    np.testing.assert_allclose(places, wanted, rtol=0, atol=0.01)
    assert "If they count from take-off" in said


def test_an_lcf_names_no_datum_and_may_end_just_before_the_last_line(cli, tmp_path):
    cube = numbered_cube(tmp_path, SURVEY, resonon(SURVEY, tmp_path)[0])
    path = tmp_path / "Site_Pika_L_3.lcf"
    kept = np.loadtxt(path)[: SURVEY.lines + 1]
    kept[-2] += 0.3 * (kept[-3] - kept[-2])  # 6 ms before the last line
    np.savetxt(path, kept[:-1], "%.9f")
    dem(tmp_path / "dem.tif")
    places, said = georef(cli, cube, "--dem", tmp_path / "dem.tif")
    assert_true(places)
    assert open_log(path).datum is None and "ellipsoid" not in said


def test_a_log_ends_with_its_last_row_and_not_its_last_fix(tmp_path):
    values = rows(SURVEY)[:, :200]
    values[1:4] = values[1:4, np.arange(200) // 10 * 10]
    path = SURVEY.write_log(tmp_path / "nav.csv", values.T)
    moments = values[0, -1] + np.array([[-0.02], [0.004], [0.1]]) + [-0.01, 0, 0.01]
    poses = line_poses(Navigation(), path, open_log(path), moments)
    assert np.isfinite(sum(poses.values())).all(axis=1).tolist() == [True, True, False]
    np.testing.assert_allclose(poses["lat"][1], SURVEY.pose(moments[1])[0], rtol=0, atol=1e-8)


def test_lines_without_a_time_have_no_pose(tmp_path):
    path = SURVEY.write_log(tmp_path / "nav.csv", rows(SURVEY).T)
    moments = (LINES - START)[:, None] + [-0.01, 0, 0.01]
    moments[[0, 70, -1]] = np.nan
    poses = line_poses(Navigation(), path, open_log(path), moments)
    assert (np.isnan(poses["lat"]) == np.isnan(moments)).all()

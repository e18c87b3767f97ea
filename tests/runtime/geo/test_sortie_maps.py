"""Maps of a whole sortie: its waits, hovers and excursions are left out, and its turns found."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from survey import make_run, read_back

from swath.bench.sortie.truth import FOV, SAMPLES, Truth
from swath.formats.errors import SwathError
from swath.formats.run.track import TRACK, append_rows
from swath.runtime.geo import Navigation, georeference, mosaic
from swath.runtime.geo.placing.placement import transformer

RATE = 20
TRUTH = Truth(np.random.default_rng(3))
PIXEL = TRUTH.height * 2 * np.tan(np.radians(FOV / 2)) / SAMPLES


class Sortie:
    """A RUN whose line 0 is taken `wait` seconds before the truth's own wait on the ground."""

    def __init__(self, folder, wait=0, north=lambda times: 0, up=0):
        self.times = np.arange(-wait, TRUTH.seconds - 1, 1 / RATE)
        rows = 1 + TRUTH.is_target(TRUTH.seen(self.times))
        self.run = make_run(folder / "run", rows, ("grass", "target"))
        times = np.arange(-wait - 1, TRUTH.seconds, 0.1)
        place, height, angles = TRUTH.pose(times)
        drift = np.random.default_rng(0).normal(0, 0.002, (3, len(times))).cumsum(axis=1)
        lat, lon = TRUTH.degrees(place + north(times) + drift[0] + 1j * drift[1])
        columns = {"time": times + 1e4, "lat": lat, "lon": lon}
        columns |= {"alt": TRUTH.ground + height + drift[2] + up} | angles
        columns["yaw"] %= 360
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        append_rows(self.run, rows)
        self.timing = {"start_time": 1e4 - wait, "line_rate": RATE}
        self.navigation = Navigation(self.run / TRACK, FOV, TRUTH.ground, **self.timing)

    def lines(self, *phases, margin=0):
        return int(TRUTH.during(self.times, *phases, margin=margin).sum())

    def place(self, **options):
        return georeference(self.run, navigation=self.navigation, **options)

    def flags(self):
        timing = "--start-time", self.timing["start_time"], "--line-rate", RATE
        return "--log", self.run / TRACK, "--fov", FOV, "--ground-height", TRUTH.ground, *timing


@pytest.mark.parametrize("wait", [0, 900])
def test_however_long_the_wait_the_flight_has_its_own_pixel_size(tmp_path, caplog, wait):
    sortie = Sortie(tmp_path, wait)
    maps = sortie.place()
    assert maps.transform[0] == pytest.approx(PIXEL, rel=0.01)
    assert maps.lines_placed == pytest.approx(sortie.lines("line", "turn"), abs=4 * RATE)
    assert set(maps.left_out) == {"on the ground", "hover"}
    assert maps.left_out["on the ground"] == pytest.approx(
        wait * RATE + sortie.lines("ground"), abs=RATE
    )
    assert maps.lines_placed + sum(maps.left_out.values()) == maps.lines
    assert "line 0, are left out: the aircraft is on the ground" in caplog.text
    assert "hovers" in caplog.text and "datums" not in caplog.text


def test_a_parked_aircraft_alone_is_placed_with_a_warning(tmp_path, caplog):
    assert Sortie(tmp_path).place(lines=(0, 100)).lines_placed == 100
    assert "the aircraft stands still at all these lines" in caplog.text


def test_an_excursion_is_left_out_whole(tmp_path, caplog):
    plain = Sortie(tmp_path / "plain").place()
    maps = Sortie(tmp_path, north=lambda t: 5500 * ((t > 40) & (t < 42))).place()
    assert maps.left_out["excursion"] == pytest.approx(2.1 * RATE, abs=3)
    assert (maps.height, maps.width) == (plain.height, plain.width)
    assert "the position jumps away" in caplog.text


def test_a_jump_that_stays_is_told_with_its_length(tmp_path, caplog):
    Sortie(tmp_path, north=lambda times: 80 * (times > 60)).place()
    assert "the position jumps by 80 m at line 120" in caplog.text


@pytest.mark.parametrize(("up", "told"), [(35, "35 m above"), (-30, "30 m below"), (6, None)])
def test_a_take_off_point_far_from_the_ground_is_noticed(tmp_path, caplog, up, told):
    maps = Sortie(tmp_path, up=up).place()
    assert (f"stands still {told} the ground" in caplog.text) == bool(told)
    assert maps.left_out["on the ground"] > 15 * RATE


def test_a_height_above_ground_that_cannot_be_is_noticed(tmp_path, caplog):
    line = next(phase for phase in TRUTH.phases if phase.name == "line")
    lines = round((line.start + 3) * RATE), round((line.end - 3) * RATE)
    Sortie(tmp_path, up=3 - TRUTH.height).place(lines=lines)
    assert "the camera is only 3." in caplog.text and "different datums" in caplog.text


def test_a_torn_row_of_the_runs_own_track_is_passed_over(tmp_path, caplog):
    sortie = Sortie(tmp_path)
    whole = sortie.place(output=tmp_path / "whole.tif")
    rows = (sortie.run / TRACK).read_bytes().split(b"\n")
    rows[400], rows[450] = rows[400][:25], rows[450][:-6]
    (sortie.run / TRACK).write_bytes(b"\n".join(rows))
    assert sortie.place().lines_placed == whole.lines_placed
    assert "leaving out 2 rows that were cut short" in caplog.text
    assert "the log's are above sea level" in whole.heights


def test_a_sortie_is_split_at_its_turns_and_not_at_its_hover(tmp_path, cli):
    sortie = Sortie(tmp_path)
    status, out, _ = cli("georef", sortie.run, *sortie.flags())
    assert status == 0 and "3 flight lines; --split-turns" in out
    status, out, _ = cli("georef", sortie.run, *sortie.flags(), "--split-turns", "--json")
    maps = json.loads(out)["maps"]
    assert [each["geotiff"] for each in maps] == [f"{sortie.run}/classes.{k}.tif" for k in "123"]
    assert len({each["transform"][0] for each in maps}) == 1
    parts = sortie.place(output=tmp_path / "whole.tif").flight_lines
    assert [stop - first for first, stop in parts] == [each["lines"] for each in maps]
    kept = np.concatenate([sortie.times[slice(*part)] for part in parts])
    assert not TRUTH.during(kept, "turn", margin=0.6).any()
    assert TRUTH.during(kept, "line").sum() > 0.95 * sortie.lines("line")
    status, _, error = cli("georef", sortie.run, *sortie.flags(), "--split-turns")
    assert status == 1 and "classes.1.tif: already exists" in error


def test_a_turn_alone_has_no_flight_line(tmp_path, cli):
    sortie = Sortie(tmp_path)
    turn = next(phase for phase in TRUTH.phases if phase.name == "turn")
    lines = f"{round(turn.start * RATE)}:{round(turn.end * RATE)}"
    status, _, error = cli("georef", sortie.run, *sortie.flags(), "--split-turns", "--lines", lines)
    assert status == 1 and "has no straight flight line" in error


def test_a_sorties_mosaic_has_every_target_where_it_is(tmp_path):
    sortie = Sortie(tmp_path)
    made = mosaic([sortie.run], tmp_path / "a.tif", navigation=sortie.navigation, split_turns=True)
    assert made.flight_lines == 3
    (values,), (x, y), _ = read_back(made.geotiff)
    with rasterio.open(made.geotiff) as file:
        lon, lat = transformer(file.crs.to_wkt(), "EPSG:4326")(x, y)
    right = (values == 2) == TRUTH.is_target(TRUTH.metres(lat, lon))
    assert right[values > 0].mean() > 0.985 and (values == 2).sum() > 1000


@pytest.mark.parametrize("flags", [(), ("--split-turns",)])
def test_a_mosaic_does_not_lose_the_options_of_a_runs_map(tmp_path, cli, caplog, flags):
    sortie = Sortie(tmp_path)
    assert (
        cli("georef", sortie.run, *sortie.flags(), "--flip", "--time-offset", 0.5, *flags)[0] == 0
    )
    with pytest.raises(SwathError, match=r"made with .*--flip .*--time-offset=0\.5, which"):
        mosaic([sortie.run], tmp_path / "a.tif", split_turns=not flags)
    navigation = replace(sortie.navigation, time_offset=0.5)
    mosaic([sortie.run], tmp_path / "a.tif", navigation=navigation, split_turns=True)
    assert "was made with --flip, which placing its RUN again does not use" in caplog.text


@pytest.mark.parametrize("option", ["--split-turns", "--flip"])
def test_options_that_place_a_run_are_refused_for_a_map(tmp_path, cli, option):
    made = Sortie(tmp_path).place().geotiff
    status, _, error = cli("mosaic", made, "-o", tmp_path / "a.tif", option)
    assert status == 1 and f"is a map already, which {option} cannot change" in error


@pytest.mark.parametrize(("up", "told"), [(-30, True), (-6, False), (35, False)])
def test_a_take_off_below_the_ground_is_noticed_from_one_flight_line(tmp_path, caplog, up, told):
    line = next(phase for phase in TRUTH.phases if phase.name == "line")
    Sortie(tmp_path, up=up).place(lines=(round((line.start + 3) * RATE), round(line.end * RATE)))
    assert ("stands still 30 m below the ground" in caplog.text) == told
    assert ("datums" in caplog.text) == told


def test_a_take_off_roll_is_on_the_ground_of_a_sloping_dem(tmp_path):
    times = np.arange(0, 41, 0.1)
    lat = 43 + 20 * times / 111_000
    alt = 160 + (lat - 43) * 2000 + 0.4 + np.clip(10 * (times - 10), 0, 80)
    rows = np.c_[times, lat, 0 * times - 77, alt, np.zeros((len(times), 3))]
    heading = "time,lat,lon,alt,roll,pitch,yaw"
    np.savetxt(tmp_path / "nav.csv", rows, "%.9f", ",", header=heading, comments="")
    grid = {"crs": 4326, "transform": rasterio.Affine(1e-3, 0, -77.01, 0, -1e-3, 43.0105)}
    layout = {"width": 20, "height": 20, "count": 1, "dtype": "float32"}
    with rasterio.open(tmp_path / "dem.tif", "w", **grid, **layout) as file:
        file.write(np.tile(180 - 2 * np.arange(20, dtype="f4")[:, None], 20), 1)
    run = make_run(tmp_path / "run", np.ones((39 * RATE, 16), int))
    timing = {"start_time": 1, "line_rate": RATE}
    navigation = Navigation(tmp_path / "nav.csv", 30, dem=tmp_path / "dem.tif", **timing)
    maps = georeference(run, navigation=navigation)
    assert maps.left_out == {"on the ground": pytest.approx(9.25 * RATE, abs=3)}
    assert maps.transform[0] == pytest.approx(80 * 2 * np.tan(np.radians(15)) / 16, rel=0.03)

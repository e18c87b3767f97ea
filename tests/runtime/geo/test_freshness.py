"""A map that no longer shows its RUN is made again or refused, and an unfinished RUN is named."""

import json
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from survey import START, Survey, add_objects, make_run, read_back

from swath.formats.cubes.map_info import MapInfo
from swath.formats.errors import SwathError
from swath.formats.run.events import EVENTS, Event
from swath.formats.run.folder import RunFolder
from swath.formats.run.scene import SCENE, read_scene
from swath.runtime.batch import line
from swath.runtime.geo import Navigation, georeference, maps, mosaic

MAPPED = MapInfo({"map info": "UTM, 1, 1, 500000, 4000000, 1, 1, 18, North, WGS-84"})
ROWS = np.repeat([1, 2], [30, 10])[:, None].repeat(16, 1)
OBJECTS = [(np.ones((2, 2), bool), top, 3) for top in (4, 34)]
MAPS = "classes.tif", "classes.tif.aux.xml", "instances.geojson"
SURVEY = Survey(lines=40, samples=16)


def report(run, **facts):
    path = run / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | facts))


def remake(run, rows, objects, map_info=MAPPED):
    """Give a RUN other results, and leave its maps as they are."""
    new = make_run(run.with_name("new"), rows, map_info=map_info, objects=objects)
    shutil.copytree(new, run, dirs_exist_ok=True)
    shutil.rmtree(new)


@pytest.fixture(params=["today", "released"])
def place(request, monkeypatch):
    """Georeference as Swath does today, or as the releases did, without a record."""

    def place(*given, **options):
        with monkeypatch.context() as patch:
            if request.param == "released":
                patch.setattr(maps, "_text", lambda *_: None)
            return georeference(*given, **options)

    place.recorded = request.param == "today"
    return place


@pytest.fixture
def batch(monkeypatch):
    report = SimpleNamespace(lines_out=40, lines_in_other_light=None)
    monkeypatch.setattr(line, "fly", lambda *_, **__: report)
    return lambda run: line.process("model", "a.hdr", run, True, None, None)


@pytest.fixture
def run(tmp_path):
    return make_run(tmp_path / "run", ROWS, map_info=MAPPED, objects=OBJECTS)


def by_log(tmp_path):
    log = SURVEY.write_log(tmp_path / "nav.csv")
    return Navigation(log, SURVEY.fov, SURVEY.ground, start_time=START, line_rate=SURVEY.rate)


def stored(run):
    return {path.name: path.read_bytes() for path in run.iterdir()}


def assert_whole(made):
    assert [each.pixels for each in made.classes[:2]] == [480, 160] and made.objects == 2


@pytest.mark.parametrize("how", ["early", "some lines"])
def test_a_map_of_part_of_a_run_is_made_again(tmp_path, place, batch, caplog, how):
    if how == "early":
        first_look = ROWS[:20].copy()
        first_look[-2:] = 3  # computed as if the flight ended there
        run = make_run(tmp_path / "run", first_look, map_info=MAPPED, objects=OBJECTS[:1])
        place(run)
        remake(run, ROWS, OBJECTS)
        report(run, resumed_at_line=16)
    else:
        run = make_run(tmp_path / "run", ROWS, map_info=MAPPED, objects=OBJECTS)
        place(run, lines=(2, 20))
    # A copy in which the maps are the newest files.
    run = shutil.copytree(run, tmp_path / "copy", copy_function=shutil.copyfile)
    for name in MAPS:
        (run / name).touch()
    before = stored(run)
    assert_whole(mosaic([run], tmp_path / "site.tif"))
    assert "so the RUN is placed again" in caplog.text and stored(run) == before
    assert [batch(run).status for _ in range(2)] == ["done", "skipped"]
    np.testing.assert_array_equal(read_back(run / "classes.tif")[0][0], ROWS)
    assert len(json.loads((run / "instances.geojson").read_text())["features"]) == 2


def test_a_current_map_is_kept_although_a_copy_makes_it_older(tmp_path, run, place, batch, caplog):
    place(run)
    run = shutil.copytree(run, tmp_path / "copy")
    for name in MAPS:
        os.utime(run / name, (1, 1))
    assert batch(run).status == "skipped"
    assert_whole(mosaic([run], tmp_path / "site.tif"))
    assert not caplog.text and (run / "classes.tif").stat().st_mtime == 1


@pytest.mark.parametrize("missing", ["classes.tif", "instances.geojson", "confidence.tif"])
def test_a_finished_line_gets_only_the_maps_that_it_lacks(run, place, batch, missing):
    for suffix in (".img", ".hdr"):
        shutil.copy(run / f"classes{suffix}", run / f"confidence{suffix}")
    place(run)
    (run / missing).unlink()
    kept = {path: path.stat().st_ino for path in run.iterdir() if path.suffix != ".xml"}
    assert [batch(run).status for _ in range(2)] == ["done", "skipped"]
    assert (run / missing).exists() and kept == {path: path.stat().st_ino for path in kept}


@pytest.mark.parametrize("change", ["rows", "objects", "place"])
def test_other_results_of_the_same_size_are_noticed(run, place, batch, change):
    place(run)
    moved = MapInfo({"map info": MAPPED.envi["map info"].replace("500000", "500100")})
    remake(
        run,
        ROWS[::-1] if change == "rows" else ROWS,
        OBJECTS[:1] if change == "objects" else OBJECTS,
        moved if change == "place" else MAPPED,
    )
    before = stored(run)
    outcome = batch(run)
    if place.recorded:
        assert outcome.status == "done" and stored(run) != before
    else:  # the user may have corrected that map by hand
        assert "or has been edited" in outcome.error and stored(run) == before


@pytest.mark.parametrize(
    ("name", "size"), [("classes.tif", 0), ("classes.tif", -20), ("instances.geojson", -20)]
)
def test_a_map_that_is_cut_short_is_refused(tmp_path, run, place, batch, name, size):
    place(run)
    (run / name).write_bytes((run / name).read_bytes()[:size])
    before = stored(run)
    assert name in batch(run).error and stored(run) == before
    with pytest.raises(SwathError, match=name):
        mosaic([run], tmp_path / "site.tif")


def test_a_users_own_files_are_never_replaced(run, batch):
    georeference(run, lines=(0, 20))
    (run / "instances.geojson").write_text('{"type": "FeatureCollection",\n"features": []}')
    before = stored(run)
    assert "instances.geojson" in batch(run).error and stored(run) == before
    (run / "instances.geojson").unlink()
    layout = {"count": 1, "dtype": "uint8", "transform": rasterio.Affine(1, 0, 5e5, 0, -1, 4e6)}
    with rasterio.open(run / "classes.tif", "w", "GTiff", 16, 20, **layout) as file:
        file.write(ROWS[None, :20].astype(np.uint8))
    before = stored(run)
    assert "classes.tif" in batch(run).error and stored(run) == before


def test_a_stale_map_whose_options_would_be_lost_is_refused(tmp_path, place, batch):
    run = make_run(tmp_path / "run", ROWS[:20])
    place(run, navigation=by_log(tmp_path))
    os.utime(run / "classes.tif", (START, START))
    remake(run, ROWS, None, None)
    (run / EVENTS).write_bytes(Event(START + 60, 40, "end", "complete").to_line())
    for named in (run, run / "classes.tif"):
        with pytest.raises(SwathError, match=r"present results\. Remove the RUN's maps"):
            mosaic([named], tmp_path / "site.tif")
    assert "present results" in batch(run).error and (run / "classes.tif").exists()
    assert mosaic([run], tmp_path / "site.tif", navigation=by_log(tmp_path)).classes[1].pixels


def test_a_map_that_cannot_be_judged_is_used_with_a_warning(tmp_path, place, caplog):
    run = make_run(tmp_path / "run", ROWS)
    place(run, navigation=by_log(tmp_path))
    (run / EVENTS).write_bytes(Event(START, 40, "end", "complete").to_line())
    os.utime(run / "classes.tif", (START + 60, START + 60))
    mosaic([run], tmp_path / "site.tif")
    assert ("does not record what it was made from" in caplog.text) is not place.recorded


def test_some_lines_are_joined_only_if_their_map_is_named(tmp_path):
    run = make_run(tmp_path / "run", ROWS)
    georeference(run, navigation=by_log(tmp_path), lines=(0, 20))
    with pytest.raises(SwathError, match=r"only lines 0:20 of its RUN's 40.* name the map itself"):
        mosaic([run], tmp_path / "site.tif")
    assert not mosaic([run / "classes.tif"], tmp_path / "site.tif").classes[1].pixels


@pytest.mark.parametrize(("source", "refused"), [("this cube", True), ("another cube", False)])
def test_a_map_outside_its_run_is_checked_while_that_run_is_there(tmp_path, run, source, refused):
    report(run, inputs={"source": "this cube"})
    georeference(run, tmp_path / "maps/a.tif")
    add_objects(run, 16, "d", OBJECTS[:1])
    report(run, inputs={"source": source})
    if refused:
        with pytest.raises(SwathError, match="does not show its RUN's present results"):
            mosaic([tmp_path / "maps/a.tif"], tmp_path / "site.tif")
    else:
        assert_whole(mosaic([tmp_path / "maps/a.tif"], tmp_path / "site.tif"))


@pytest.mark.parametrize(
    ("status", "lines", "said"),
    [
        ("running", None, "it is still running, and has 40 lines"),
        ("died", 90, "it died, and has 40 of 90 lines"),
        ("failed", None, "it failed, and has 40 lines"),
        ("stopped", 90, "it was stopped, and has 40 of 90 lines"),
        ("stopped", None, None),
        ("stopped", 40, None),
        ("complete", 40, None),
    ],
)
def test_an_unfinished_run_gets_a_warning(tmp_path, run, caplog, status, lines, said):
    report(run, status=status.replace("died", "running"))
    (run / SCENE).write_bytes(replace(read_scene(run), lines=lines).to_bytes())
    with RunFolder(run if status == "running" else tmp_path / "other", {}, resume=True):
        mosaic([run], tmp_path / "placed.tif")
        georeference(run)
        mosaic([run], tmp_path / "kept.tif")
    mosaic([shutil.copy(run / "classes.tif", tmp_path / "away.tif")], tmp_path / "named.tif")
    assert len(caplog.messages) == (4 if said else 0)
    assert all(f"the run is unfinished: {said}." in each for each in caplog.messages)


@pytest.mark.parametrize(
    ("facts", "said"),
    [
        ({"lines_in": 40}, "has all the lines that it took in, but the run had a fault: it died"),
        ({"lines_in": 40, "lines_dropped": 9}, "took in (9 of them without results), but"),
        ({"lines_in": 50}, "the run is unfinished: it failed, and has 40 lines"),
    ],
)
def test_a_failed_run_with_all_its_lines_is_not_unfinished(tmp_path, run, caplog, facts, said):
    report(run, status="failed", error="it died", **facts)
    (run / SCENE).write_bytes(replace(read_scene(run), lines=None).to_bytes())
    georeference(run)
    mosaic([run], tmp_path / "site.tif")
    assert [said in each for each in caplog.messages] == [True, True]

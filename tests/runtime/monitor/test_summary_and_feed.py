"""What the report and the live page are told of a RUN folder that was written by hand."""

import base64
import re
from dataclasses import replace

import numpy as np
import pytest

from swath.formats.annotations.instances import LOG, Instance
from swath.formats.errors import SwathError
from swath.formats.run.events import Event
from swath.formats.run.finds import FINDS, Find
from swath.formats.run.folder import RunFolder
from swath.formats.run.health import HEALTH, Health
from swath.formats.run.scene import Scene
from swath.formats.run.tail import append
from swath.formats.run.track import append_rows, shift_times
from swath.runtime.monitor import feed, ground_track, summary, write_summary
from swath.runtime.monitor.feed import Feed
from swath.runtime.monitor.ground_track import GroundTrack

ROWS = np.repeat(np.array([1, 1, 1, 1, 1, 2, 2, 2, 0, 0], np.uint8), 8).reshape(10, 8)
REPORT = (
    {"status": "complete", "error": None, "lines_in": 10, "lines_out": 10, "samples": 8}
    | dict.fromkeys(("lines_dropped", "lines_lost", "pixels_no_data", "pixels_saturated"), 0)
    | dict.fromkeys(("pixels_drifted", "seconds", "peak_memory_mb", "lines_per_second"), 5)
    | dict.fromkeys(("backend", "precision", "mode", "lines_recorded", "resumed_at_line"))
    | {"latency_ms": {"p50": 1, "p99": 2, "max": 3}}
)
FIND = Find(1, "oak", 3.2, 4.0, 2, 5, 1200, 0.75, 52.1, -1.5, None)


@pytest.fixture
def run(tmp_path):
    with RunFolder(tmp_path, {}, False) as folder:
        folder.start(8, ("ground", "oak"), 0)
        folder.write_scene(Scene("camera", 8, None, ("ground", "oak"), None, 1, ()))
        folder.classes.write(0, ROWS)
        folder.commit()
        folder.write_report(REPORT)
        yield folder


def page(run):
    path = write_summary(run.path)
    text = path.read_text()
    path.unlink()
    return text


def section(text, title):
    return text.partition(f"<h2>{title}")[2].partition("<h2>")[0]


def rows(text, title):
    return [re.findall("<td>(.*?)</td>", row) for row in section(text, title).split("<tr>")[2:]]


def labels(text, title):
    return re.findall("<text[^>]*>(.*?)</text>", section(text, title))


def add_health(run, *times, **values):
    records = (replace(Health(time, "running", *[7] * 16), **values) for time in times)
    append(run.path / HEALTH, b"".join(each.to_line() for each in records))


def add_objects(run, scores):
    if not run.objects:
        run.start_objects(8, {1: "oak"}, 1, 0)
    box, mask, first = (1, 2, 3, 4), np.ones((2, 2), bool), run.objects.count + 1
    run.objects.append(0, [Instance(1, s, box, mask, 2, 1, k) for k, s in enumerate(scores, first)])


@pytest.mark.parametrize(
    ("changes", "problems"),
    [
        ({}, []),
        ({"status": "running"}, ["The run is still going."]),
        ({"status": "died"}, ["The run&#x27;s process was killed, or lost its power."]),
        ({"outages": 2, "error": "full"}, ["full", "Outages: 2."]),
        ({"lines_flagged": 3}, ["3 lines are no measurement."]),
        ({"lines_dropped": 4000}, ["4,000 lines were dropped."]),
    ],
)
def test_the_report_names_the_problems_that_a_run_had_and_no_others(run, changes, problems):
    run.write_report(REPORT | changes)
    text = page(run)
    assert re.findall('<p class="problem">(.*?)</p>', text) == problems
    assert ("the process died" in text) == (changes.get("status") == "died")


def test_the_report_counts_missing_lines_and_each_class_of_pixel(run):
    run.write_report(REPORT | {"downlink": {"lines": 10, "lines_exact": 5, "lines_coarse": 3}})
    text = page(run)
    assert "5 lines exact, 3 coarse, 2 missing" in text
    assert labels(text, "Classes") == ["ground", "50.00", "oak", "30.00", "no data", "20.00"]


def test_too_many_events_lose_those_about_single_lines_first(run, monkeypatch):
    monkeypatch.setattr(summary, "MAX_EVENTS", 4)
    kinds = ("gap", 1), ("gap", 2), ("outage", 30), ("gap", 5), ("clock", 0), ("outage", 0)
    run.append_events([Event(61, 100 * k, kind, "so", n) for k, (kind, n) in enumerate(kinds)])
    text = page(run)
    assert [row[1] for row in rows(text, "Events")] == ["0", "200 to 229", "400", "500"]
    assert "<p>2 more are in events.jsonl.</p>" in text


def test_finds_are_listed_by_number_with_blanks_for_what_is_unknown(run, monkeypatch):
    assert "<h2>Finds" not in page(run)
    append(run.path / FINDS, replace(FIND, id=2).to_line() + FIND.to_line())
    monkeypatch.setattr(summary, "MAX_EVENTS", 2)
    text = page(run)
    first = ["1", "oak", "3", "52.1000000", "-1.5000000", "1,200", "", "0.75"]
    assert rows(text, "Finds")[0] == first and "more are in" not in text


@pytest.mark.parametrize(("sure", "outlined"), [(3, 3), (4, 0), (6, 0)])
def test_sure_objects_are_counted_and_outlined_unless_too_many(run, monkeypatch, sure, outlined):
    monkeypatch.setattr(summary, "MAX_BOXES", 3)
    add_objects(run, [0.49, *[0.5] * sure])
    text = page(run)
    assert labels(text, "Objects") == ["oak", str(sure)]
    assert text.count("M1.0 2.0H3.0V4.0") == outlined


def test_plots_need_three_records_and_are_in_the_units_of_their_titles(run):
    values = {"saturated_share": 0.25, "drifted_share": None, "disk_free_bytes": 32 * 10**9}
    add_health(run, 60, 61, **values)
    assert "<h2>Disk space" not in page(run)
    add_health(run, 3723, **values)
    text = page(run)
    assert (labels(text, "Disk space")[0], labels(text, "Pixels, per")[0]) == ("32", "25")
    assert "Last figures at 1970-01-01 01:02:03 UTC" in text


def test_a_page_gets_the_health_after_the_record_it_has_even_if_the_clock_went_back(run):
    add_health(run, *range(1000, 1130), 40, 41, 42)
    source = Feed(run.path)
    first = source.update("", 0, 0, 0)
    assert [each["time"] for each in first["health"]] == [*range(1013, 1130), 40, 41, 42]
    for since, times in (1129, [40, 41, 42]), (41, [42]), (42, []):
        assert [r["time"] for r in source.update(first["run"], 0, since, 0)["health"]] == times


def test_a_page_gets_only_the_last_rows_and_the_blank_first_one_again(run, monkeypatch):
    source = Feed(run.path)
    name = source.update("", 0, 0, 0)["run"]
    assert [source.update(name, row, 0, 0)["first"] for row in (1, 2, 10, 12)] == [0, 2, 10, 10]
    monkeypatch.setattr(feed, "MAX_ROWS", 4)
    news = source.update(name, 2, 0, 0)
    assert (news["first"], base64.b64decode(news["classes"])) == (6, ROWS[6:].tobytes())


def test_a_page_learns_that_a_run_died_though_no_file_changed(run):
    run.write_report(REPORT | {"status": "running"})
    add_health(run, 50, 51, lines_in=640)
    source = Feed(run.path)
    alive = source.update("", 0, 0, 0)
    assert alive["about"]["status"] == source.health().status == "running" and not alive["events"]
    run.close()
    dead = source.update(alive["run"], 0, 0, 0)
    assert dead["about"]["status"] == source.health().status == "died"
    assert [(each["time"], each["line"]) for each in dead["events"]] == [(51, 640)]


def test_a_page_gets_the_sure_objects_after_the_last_it_has(run):
    add_objects(run, [0.9, 0.49, 0.5, 0.7])
    source = Feed(run.path)
    first = source.update("", 0, 0, 3)
    assert [each["id"] for each in first["objects"]] == [1, 3, 4]
    assert [each["id"] for each in source.update(first["run"], 0, 0, 3)["objects"]] == [4]
    append(run.path / LOG, b"{}\n")
    with pytest.raises(SwathError):
        source.update(first["run"], 0, 0, 3)


def test_a_page_that_joins_late_skips_to_the_end_of_the_object_log(run, monkeypatch):
    add_objects(run, [0.9] * 9)
    size = len((run.path / LOG).read_bytes().splitlines(True)[-1])
    monkeypatch.setattr(feed, "_LOG_BYTES", size * 5 // 2)
    assert [each["id"] for each in Feed(run.path).update("", 0, 0, 0)["objects"]] == [8, 9]


def fly(folder, quarters):
    for k in quarters:
        place, level = {"lat": k, "lon": -k, "alt": 3}, {"roll": 0, "pitch": 0, "yaw": 0}
        append_rows(folder, [{"time": 100 + k / 4} | each for each in (level, place)])


def test_the_map_gets_two_points_a_second_and_each_once_though_the_clock_steps(tmp_path):
    track = GroundTrack(tmp_path)
    fly(tmp_path, range(1, 7))
    assert track.news(0, 0)["points"] == [[1, -1], [3, -3], [5, -5]]
    assert [len(track.news(held, 0)["points"]) for held in (2, 3, 9)] == [1, 0, 0]
    shift_times(tmp_path, -50)
    assert track.news(3, 0) == {"held": {"point": 4, "find": 0}, "points": [[6, -6]], "finds": []}


def test_a_long_track_is_thinned_and_only_the_last_finds_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(ground_track, "_MAX_ROWS", 5)
    monkeypatch.setattr(ground_track, "MAX_FINDS", 3)
    append_rows(tmp_path, [{"time": k, "lat": k, "lon": 2, "alt": 3, "yaw": 4} for k in range(12)])
    append(tmp_path / FINDS, b"".join(replace(FIND, id=k).to_line() for k in range(1, 5)))
    track = GroundTrack(tmp_path)
    news = track.news(0, 0)
    assert len(news["points"]) == 4 and news["points"][-1][0] > 8
    assert [each["id"] for each in news["finds"]] == [2, 3, 4] and news["held"]["find"] == 4
    assert [each["id"] for each in track.news(0, 3)["finds"]] == [4]

"""Windows and stitching, with a perfect detector for a network: it sees connected regions."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from perfect_detector import OVERLAP, STRIP, TILE, facts, field, regions

from swath.formats.annotations.instances import Instance, read_instances
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Graph, Model
from swath.formats.normalisation import Normalisation
from swath.runtime import Stream, run
from swath.runtime.detection import windows
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.pieces import DetectionWindow, Rect
from swath.runtime.detection.stitch import Stitcher, spans, stitch_image, window_at
from swath.runtime.planning.plan import first_installed, open_segmenter

GRAPH = Graph("none", "tiles", "fp32", "cpu", stage="trunk")


def stitched(image, overlap=OVERLAP, tile=TILE):
    def detect(grid):
        return [
            regions(image[w.rect.top : w.rect.bottom, w.rect.left : w.rect.right]) for w in grid
        ]

    return stitch_image(image.shape, tile, overlap, detect)


@given(st.integers(1, 500), st.integers(0, 20))
def test_cores_tile_the_axis_and_windows_overlap_enough(size, overlap):
    starts, ends, lows, highs = np.array(spans(size, TILE, overlap)).T
    assert starts[0] == lows[0] == 0 and ends[-1] == highs[-1] == size
    assert (lows[1:] == highs[:-1]).all() and (ends[:-1] - starts[1:] >= overlap).all()
    assert not (starts % 8).any()  # the grain of this tile


@given(st.integers(20, 150), st.integers(20, 150), st.integers(4, 20), st.integers(0, 999))
def test_every_object_comes_out_once_and_whole_on_any_grid(lines, samples, overlap, seed):
    image = field(lines, samples, seed)
    assert facts(stitched(image, overlap)) == facts(regions(image))


def test_a_ring_that_windows_cut_into_arcs_is_one_object():
    radius = np.hypot(*np.mgrid[-60:60, -60:60])
    ring = ((radius > 45) & (radius < 55)).astype(np.uint8)
    assert facts(stitched(ring)) == facts(regions(ring))


def block(left, right, category=1, score=0.9):
    return Instance(
        category, score, (left, 10, right, 20), np.ones((10, right - left), bool), 10, left
    )


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [
        (
            [block(24, 29), block(30, 35)],
            [block(24, 29), block(30, 35), block(24, 35, 1, 0.2)],
            [(24, 29), (30, 35)],
        ),
        ([block(22, 28)], [block(22, 28, 2, 0.6)], [(22, 28)]),
        ([block(34, 40)], [], []),
        ([block(5, 40)], [block(20, 45, 2, 0.5)], [(5, 45)]),
        ([block(32, 40)], [block(33, 39, 1, 0.1)], [(33, 39)]),
    ],
    ids=[
        "a blur over two neighbours",
        "two opinions",
        "unseen from nearer",
        "halves that disagree",
        "surer at the edge",
    ],
)
def test_imperfect_detections(first, second, wanted):
    left, right = (
        DetectionWindow(Rect(0, 0, 40, 40), Rect(0, 0, 30, 40)),
        DetectionWindow(Rect(20, 0, 60, 40), Rect(30, 0, 60, 40)),
    )
    objects = Stitcher().add_row([(left, first), (right, second)])
    assert [(o.box[0], o.box[2]) for o in objects] == wanted
    assert all(each.category_id == 1 for each in objects)


def test_what_two_windows_see_only_along_their_edge_is_no_object():
    stitcher, phantom = (
        Stitcher(),
        Instance(1, 0.9, (24, 34, 36, 40), np.ones((6, 12), bool), 34, 24),
    )
    objects = []
    for down, found in ((0, 40, 0, 30), [phantom]), ((20, 60, 30, 60), []):
        across = (0, 40, 0, 30), (20, 60, 30, 60)
        objects += stitcher.add_row([(window_at(down, span), found) for span in across])
    assert objects + stitcher.finish() == []


@pytest.fixture
def model(tmp_path, monkeypatch):
    facts = (
        "perfect",
        1,
        None,
        Normalisation(mean=(0.0,), std=(1.0,)),
        ("one", "two"),
        TILE,
        (GRAPH,),
    )
    made = Model(tmp_path, *facts, detector=Detector(Rules(), (1, 2), 1))
    pool = ThreadPoolExecutor(2)
    workers = SimpleNamespace(encoding=made.encoding(GRAPH), submit=pool.submit, close=lambda: None)
    workers.detect_window = lambda window: regions(window[..., 0])
    monkeypatch.setattr(
        windows,
        "open_workers",
        lambda model, *_: SimpleNamespace(**vars(workers) | {"staged": staged_model(model, GRAPH)}),
    )
    monkeypatch.setattr("swath.runtime.flight.launch.checked_plan", first_installed)
    monkeypatch.setattr(windows, "MAX_OBJECT_LINES", 4 * STRIP)
    with pool:
        yield made


def fly(model, image, folder, **options):
    write_cube(folder.with_name("cube.hdr"), image[:, None])
    return run(model, folder.with_name("cube.hdr"), folder, backend="onnxruntime", **options)


@pytest.mark.parametrize("lines", [5, 2 * STRIP, 3 * STRIP + 1, 150])
def test_a_run_writes_every_object_and_paints_the_class_map(cli, model, tmp_path, lines):
    image, folder, told = field(lines, 90, lines), tmp_path / "run", []
    report = fly(model, image, folder, on_objects=told.extend)
    assert facts(read_instances(folder)) == facts(told) == facts(regions(image))
    assert [each.id for each in told] == list(range(1, report.objects + 1))
    assert np.array_equal(
        np.fromfile(folder / "classes.img", np.uint8).reshape(lines, 90), image + 1
    )
    results = json.loads((folder / "instances.json").read_text())
    assert len(results) == len(told) and results[0]["segmentation"]["size"] == [lines, 90]
    assert sum(
        row["objects"] for row in json.loads(cli("info", folder, "--json")[1])["class_objects"]
    ) == len(told)


def test_beginning_a_strip_early_changes_nothing(model):
    image = field(4 * STRIP + 9, 90, 3)[..., None].astype(np.float32)
    strips = {top: image[top : top + STRIP] for top in range(0, len(image), STRIP)}
    plain, early = (open_segmenter(model, 90, backend="onnxruntime") for _ in range(2))
    wanted, got = [], []
    for lines in strips.values():
        assert len(plain.push(lines)) == 0
        wanted.append((plain.catch_up().tobytes(), facts(plain.take_objects())))
        got.append((early.push(lines).tobytes(), facts(early.take_objects())))
    got = [*got[1:], (early.catch_up().tobytes(), facts(early.take_objects()))]
    assert got == wanted and sum(len(objects) for _, objects in got) > 20


def test_an_object_comes_out_with_the_strip_that_completes_it(model):
    image, told = np.zeros((STRIP, 1, 50), np.uint8), threading.Event()
    image[5:20, :, 5:45] = 1
    with Stream(
        model,
        samples=50,
        bands=1,
        live=True,
        on_objects=lambda _: told.set(),
        backend="onnxruntime",
    ) as stream:
        stream.push(image)
        assert told.wait(20)


def test_an_endless_object_is_cut_so_that_memory_is_bounded(model, tmp_path):
    fly(model, np.pad(np.ones((30 * STRIP, 4), np.uint8), [(0, 0), (9, 9)]), tmp_path / "run")
    parts = list(read_instances(tmp_path / "run"))
    assert max(len(each.mask) for each in parts) <= 2 * windows.MAX_OBJECT_LINES
    assert {line for o in parts for line in range(o.top, o.top + len(o.mask))} == set(
        range(30 * STRIP)
    )


def test_no_object_spans_an_outage_and_long_ones_are_still_cut(model, tmp_path):
    image, told = np.pad(np.ones((30 * STRIP, 1, 4), np.uint8), [(0, 0), (0, 0), (9, 9)]), []
    shape = {"samples": 22, "bands": 1, "output": tmp_path / "run", "record": True}
    with Stream(
        model, **shape, live=False, on_objects=told.extend, backend="onnxruntime"
    ) as stream:
        stream.push(image[:45])
        stream.push(image[45:], outage="the camera restarted")
    assert [each.box for each in told][:1] == [(9, 0, 13, 45)] and told[1].top == 45
    assert max(len(each.mask) for each in told) <= 2 * windows.MAX_OBJECT_LINES + STRIP
    assert {line for o in told for line in range(o.top, o.top + len(o.mask))} == {
        *range(30 * STRIP)
    }


def test_nothing_is_found_in_lost_lines_and_a_long_gap_keeps_positions(model):
    image, told = np.zeros((40, 1, 30), np.uint8), []
    image[6:12, :, 4:9] = 1
    with Stream(
        model, samples=30, bands=1, live=True, on_objects=told.extend, backend="onnxruntime"
    ) as stream:
        stream.push(image[:16])
        stream.push(image, number=1000)
    assert [each.box for each in told] == [(4, 6, 9, 12), (4, 1006, 9, 1012)]


@pytest.mark.parametrize("kept", [3 * STRIP + 7, 21 * STRIP, 26 * STRIP + 5])
def test_a_resumed_run_has_the_same_bytes_and_ids(model, tmp_path, kept):
    image = np.vstack([field(3 * STRIP, 70, seed) for seed in range(10)])
    image[:, :4], image[50:, 1:3] = 0, 2
    folder = tmp_path / "run"
    fly(model, image, folder)
    whole = {
        name: (folder / name).read_bytes()
        for name in ("instances.jsonl", "instances.json", "classes.img")
    }
    # As a kill leaves it: fewer rows, objects beyond them, and half a line.
    (folder / "classes.img").write_bytes(whole["classes.img"][: kept * 70])
    (folder / "instances.jsonl").write_bytes(whole["instances.jsonl"][:-20])
    (folder / "instances.json").unlink()
    report = fly(model, image, folder, resume=True)
    assert (
        report.resumed_at_line and {name: (folder / name).read_bytes() for name in whole} == whole
    )


def test_a_resume_with_another_threshold_is_refused(model, tmp_path):
    fly(model, field(40, 40, 0), tmp_path / "run")
    with pytest.raises(SwathError, match="another model"):
        fly(model, field(40, 40, 0), tmp_path / "run", resume=True, min_score=0.5)

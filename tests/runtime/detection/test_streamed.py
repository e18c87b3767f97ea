"""The feature buffer, with a perfect detector for a network: its one map is the image."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from perfect_detector import OVERLAP, STRIP, TILE, facts, field, regions

from swath.cpp_ext.boxes import resize
from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Continuous, Graph, Model
from swath.formats.normalisation import Normalisation
from swath.runtime import Stream
from swath.runtime.detection.decode import reaches_core
from swath.runtime.detection.pieces import Rect
from swath.runtime.detection.stages import window_side
from swath.runtime.detection.streamed import detector as flight
from swath.runtime.detection.streamed.features import FeatureBuffer
from swath.runtime.detection.streamed.trunk import view_side
from swath.runtime.detection.streamed.zoom import Zoom
from swath.runtime.planning.plan import first_installed

GRAPH = Graph("none", "continuous", "fp32", "cpu", stage="band")
DELAY, UNIT, STEP = 48, 16, 32


class LateTrunk:
    """Gives its input back, `DELAY` lines late, with ones for every row outside the image."""

    step, square = STEP, None

    def start(self, samples):
        self._held = np.ones((DELAY, samples, 1), np.float32)

    def advance(self, lines, valid):
        inside = (np.arange(STEP) < valid)[:, None, None]
        rows, self._held = np.split(np.vstack([self._held, np.where(inside, lines, 1)]), [STEP])
        return [rows[None]]

    def close(self):
        pass


def detect_view(view, window):
    left, top, right, bottom = np.subtract(window.rect, view.rect[:2] * 2)
    return regions(view.maps()[0][0, top:bottom, left:right, 0])


@pytest.fixture(scope="module")
def model():
    fields = "perfect", 1, None, Normalisation(mean=(0.0,), std=(1.0,)), ("one", "two"), TILE
    geometry = Continuous(DELAY, UNIT, 0)
    return Model("", *fields, (GRAPH,), continuous=geometry, detector=Detector(Rules(), (1, 2), 1))


@pytest.fixture(scope="module")
def workers(model):
    with ThreadPoolExecutor(2) as pool:
        yield SimpleNamespace(
            staged=SimpleNamespace(model=model, trunk=GRAPH, is_exact_on_one_window=False),
            encoding=model.encoding(GRAPH),
            features=FeatureBuffer(model, GRAPH, LateTrunk()),
            submit=pool.submit,
            detect_view=detect_view,
            close=lambda: None,
        )


@settings(max_examples=40)
@given(st.integers(1, 260), st.integers(1, 100), st.integers(0, 70), st.integers(0, 999))
def test_every_object_comes_out_once_and_no_later_than_promised(workers, lines, samples, at, seed):
    image, streamed = (
        field(lines, samples, seed),
        flight.StreamedDetector(workers, "", samples, OVERLAP),
    )
    encoded, rows = image[..., None].astype(np.float32), []
    for top in range(0, lines, STRIP):
        rows += [streamed.push(encoded[top : top + STRIP], at + top), streamed.catch_up()]
        done = sum(len(each) for each in rows if each is not None)
        assert top + STRIP > lines or top + STRIP - done <= streamed.lookahead
    rows = [each for each in (*rows, streamed.finish()) if each is not None]
    assert np.array_equal(np.concatenate(rows), image)
    found = (replace(o, top=o.top - at) for o in streamed.take_objects())
    assert facts(found) == facts(regions(image))
    whole = flight.stream_image(workers, encoded, TILE, OVERLAP)
    assert facts(whole) == facts(regions(image))


def test_a_view_says_how_much_of_it_lies_in_the_image(workers):
    workers.features.start(45, 1)
    workers.features.add(np.zeros((40, 45, 1), np.float32))
    workers.features.end()
    view = workers.features.view(Rect(20, 18, 45, 40))
    assert (view.rect, view.seen) == (Rect(16, 16, 48, 48), (24, 29))


@pytest.mark.parametrize(("samples", "left"), [(None, 0), (32, 0), (100, 64)])
def test_a_check_at_the_flights_width_views_the_last_copy_of_its_image(workers, samples, left):
    stages = SimpleNamespace(with_trunk=lambda trunk: trunk)
    streamed = SimpleNamespace(**vars(workers), stages=[stages], _outputs=lambda view: view)
    image = np.random.default_rng(0).random((1, 32, 32, 1), np.float32)
    view = flight.StreamedWorkers.streaming(streamed, samples)(image)
    assert view.rect == Rect(left, 0, left + 32, 32)
    assert np.array_equal(view.maps()[0], image)


def test_the_band_does_not_grow_along_the_track(workers):
    streamed, held = flight.StreamedDetector(workers, "", 20, OVERLAP), []
    for _ in range(60):
        streamed.push(np.zeros((STRIP, 20, 1), np.float32))
        held.append(len(workers.features._steps) + len(streamed._waiting))
    assert max(held[30:]) <= max(held[:15])


def test_silence_flushes_and_an_outage_parts_objects(model, workers, monkeypatch):
    monkeypatch.setattr(flight, "StreamedWorkers", lambda *_: workers)
    monkeypatch.setattr("swath.runtime.flight.launch.checked_plan", first_installed)
    image, told, flushed = np.zeros((45, 1, 30), np.float32), [], threading.Event()
    image[30:, :, 4:9], image[:4, :, 4:9], image[8:20, :, 20:] = 1, 1, np.nan
    options = {"mode": "continuous", "backend": "onnxruntime", "dtype": np.float32}
    options["on_objects"] = lambda objects: (told.extend(objects), flushed.set())
    with Stream(model, samples=30, bands=1, live=True, flush_after=0.05, **options) as stream:
        stream.push(image)
        assert flushed.wait(20)
        stream.push(image, number=1000, outage="the camera restarted")
    assert sorted(each.box[1::2] for each in told) == [(0, 4), (30, 45), (1000, 1004), (1030, 1045)]


@pytest.mark.parametrize("scale", [0.25, 0.75, 1.5, 2])
def test_strips_are_zoomed_as_the_whole_image_is(scale):
    image = np.random.default_rng(0).random((44, 700, 2), np.float32)
    zoom, wanted = Zoom(scale, 700, 0), resize(image, (round(44 * scale), round(700 * scale)))
    rows = [zoom.add(part) for part in np.split(image, [1, 3, 20, 21])]
    np.testing.assert_allclose(np.concatenate([*rows, zoom.finish()]), wanted, atol=1e-3)


def test_signed_bytes_are_zoomed_as_their_values_are():
    image = np.random.default_rng(0).integers(-128, 128, (20, 30, 2), np.int8)
    got, wanted = (Zoom(1.5, 30, 0).add(each) for each in (image, image.astype(np.float32)))
    assert got.dtype == np.int8 and np.abs(got - wanted).max() <= 0.51


@pytest.mark.parametrize("zoom", [1, 0.7, 1.5])
def test_no_view_is_larger_than_the_square_that_a_gpus_heads_take(model, zoom):
    model = replace(model, detector=replace(model.detector, rules=Rules(zoom=zoom)))
    features, scale = FeatureBuffer(model, GRAPH, LateTrunk()), window_side(model) / TILE
    features.start(400, scale)
    features.add(np.zeros((TILE, 400, 1), np.float32))
    features.end()
    views = [features.view(Rect(left, 0, left + TILE, TILE)).rect for left in range(300)]
    assert 0 <= view_side(model, UNIT) - max(each.right - each.left for each in views) <= UNIT


@pytest.mark.parametrize("scale", [0.6, 1, 448 / 299])
def test_a_restart_lays_the_same_grid_at_any_zoom(model, scale):
    image, views = np.random.default_rng(0).random((700, 33, 1), np.float32), []
    for first in 0, 7 * 25:
        features = FeatureBuffer(model, GRAPH, LateTrunk())
        features.start(33, scale, first)
        end = 301 + features.lag(scale)
        for top in range(first, end, 25):
            features.add(image[top : min(top + 25, end)])
        views.append(features.view(Rect(0, 250, 33, 301)))
    assert views[0].rect == views[1].rect and views[0].rect.top <= 250 * scale
    assert views[0].maps()[0].tobytes() == views[1].maps()[0].tobytes()


def test_a_box_is_left_to_the_neighbour_unless_its_middle_reaches_the_core():
    boxes = np.array([[10, 10, 20, 20], [24, 10, 44, 20], [28, 10, 48, 20], [0, 29, 9, 39]], "f4")
    assert reaches_core(boxes, np.array([0, 0, 30, 30]), 0.5).tolist() == [True, True, False, False]

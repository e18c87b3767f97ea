"""What a run's options change in a detector, and how its workers prepare a window."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.annotations.coco import Dataset, Image
from swath.formats.errors import SwathError
from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Graph, Model
from swath.formats.normalisation import unchanged
from swath.runtime.detection.families import staged_model
from swath.runtime.detection.options import image_id, with_run_options
from swath.runtime.detection.windows import checked_overlap
from swath.runtime.detection.workers import WindowWorkers, checked_threads

PIXELS = Model(Path("model"), "any", 1, None, unchanged(1), ("tank", "ship"), 48, ())
MODEL = replace(PIXELS, detector=Detector(Rules(style="yolo", zoom=2.0), (7, 3), 8))


def dataset(*names, **categories):
    images = tuple(Image(10 + k, name, 8, 8) for k, name in enumerate(names))
    return Dataset(Path("a.json"), images, {key: n for n, key in categories.items()}, {}, {})


@pytest.mark.parametrize(
    ("categories", "ids"),
    [
        ({"ship": 4, "hut": 5, "tank": 9}, (9, 4)),
        ({"boat": 9, "silo": 4}, (4, 9)),
        ({"ship": 4, "hut": 5, "silo": 9}, (7, 3)),
    ],
)
def test_categories_are_matched_by_name_or_else_in_order(categories, ids):
    assert with_run_options(MODEL, None, dataset(**categories)).detector.category_ids == ids


@pytest.mark.parametrize("score", [-0.1, 1.5])
def test_a_threshold_is_a_fraction(score):
    assert with_run_options(MODEL, 0.3, None).detector.rules.min_score == 0.3
    with pytest.raises(SwathError, match=f"--min-score: is {score}"):
        with_run_options(MODEL, score, None)


@pytest.mark.parametrize("given", [(0.5, None), (None, dataset()), (None, None, True)])
def test_a_model_of_pixels_takes_none_of_a_detectors_options(given):
    assert with_run_options(PIXELS, None, None) is PIXELS
    with pytest.raises(SwathError, match="is not a detector"):
        with_run_options(PIXELS, *given)


def test_a_flight_line_is_found_by_its_name_then_its_stem_then_by_being_alone():
    several = dataset("day/a.hdr", "a.tif", "b.raw")
    assert [image_id(several, Path(name)) for name in ("x/a.tif", "b.hdr")] == [11, 12]
    assert (image_id(dataset("c.hdr"), None), image_id(None, None)) == (10, 1)
    for source, said in (Path("a.raw"), "a.raw"), (None, "a live source"):
        with pytest.raises(SwathError, match=f"does not single out {said}"):
            image_id(several, source)


def test_threads_and_overlap_must_fit():
    assert (checked_threads(1), checked_overlap(40, 16)) == (1, 16)
    with pytest.raises(SwathError, match="--threads: is 0"):
        checked_threads(0)
    for overlap in -1, 21:
        with pytest.raises(SwathError, match="Give 1 to 20"):
            checked_overlap(40, overlap)


@pytest.mark.parametrize(
    ("any_size", "tile", "seen", "size"),
    [(False, None, (20, 60), (96, 96)), (True, 32, (30, 90), (32, 96))],
)
def test_a_short_window_is_scaled_as_a_whole_one_and_padded_with_blanks(any_size, tile, seen, size):
    given = []

    def trunk(image):
        given.append(image[0, ..., 0])
        return [np.zeros((1, 1, 6), np.float32)]

    graph = Graph("a", "tiles", "int8", "cpu", "int8", (1,), input_zero_point=5)
    stages = [SimpleNamespace(trunk=trunk, close=lambda: None)]
    window = np.full((10, 30, 1), -3, np.int8)
    window[:, 15:] = 3
    with closing(WindowWorkers(staged_model(MODEL, graph), stages, any_size)) as workers:
        workers.detect_window(window, tile)
    (image,) = given
    assert image.shape == size and (image == 5).sum() == np.prod(size) - np.prod(seen)
    row = image[0, : seen[1]]
    assert (row[0], row[-1]) == (-3, 3) and (np.diff(row) >= 0).all()

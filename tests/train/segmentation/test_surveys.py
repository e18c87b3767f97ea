"""Training on several flight lines with one file of polygons, and going on from `--init`."""

import json

import numpy as np
import pytest

from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.normalisation import unchanged
from swath.models import Checkpoint, load_checkpoint
from swath.train import Recipe, Split, train
from swath.train.data import survey
from swath.train.data.scene import TrainingScene
from swath.train.data.survey import cube_paths, read_survey
from swath.train.segmentation.classes import matched_classes
from swath.train.segmentation.supervised import predict

pytestmark = pytest.mark.slow

NAMES = "barley", "maize", "water", "wood"
SPECTRA = np.random.default_rng(0).uniform(1000, 5000, (4, 10))
QUICK = "--arch", "unet-m", "--base-width", 8, "--tile", 16, "--epochs", 60, "--batch", 4


def line(path, east, classes, lines=48, dtype="u2", bands=10):
    """Write a flight line 32 samples wide, and return its polygons."""
    truth = np.repeat(classes, lines // len(classes))[:, None].repeat(32, 1)
    values = SPECTRA[truth] + np.random.default_rng(east).normal(0, 60, (lines, 32, 10))
    header = write_cube(path, values[..., :bands].astype(dtype).transpose(0, 2, 1))
    place = f"map info = {{UTM, 1, 1, {620000 + east}, 4050000, 1, 1, 10, North, WGS-84}}\n"
    header.write_text(header.read_text() + place)
    step, left = lines // len(classes), 620000 + east
    features = []
    for index, k in enumerate(classes):
        top = 4050000 - index * step
        ring = [
            [left, top],
            [left + 32, top],
            [left + 32, top - step],
            [left, top - step],
            [left, top],
        ]
        shape = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"class": NAMES[k]}, "geometry": shape})
    return features


def polygons(path, features):
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32610"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, "crs": system}))
    return path


@pytest.fixture
def site(tmp_path):
    (folder := tmp_path / "lines").mkdir()
    features = line(folder / "1.hdr", 0, [0, 1, 2]) + line(
        folder / "2.hdr", 40, [0, 1, 3], dtype="f4"
    )
    features += line(folder / "3.hdr", 100, [3, 2, 1, 0])
    return folder, polygons(tmp_path / "fields.geojson", features)


def test_a_folder_is_trained_on_and_a_whole_line_is_the_test(site, tmp_path, cli):
    folder, labels = site
    line(folder / "4.hdr", 900, [0])
    words = folder, "--labels", labels, "--test-cube", folder / "3.img", "-o", tmp_path / "net.pt"
    status, out, err = cli("train", *words, *QUICK, "--json")
    assert status == 0 and "4.hdr: has no labels" in err
    report = json.loads(out)
    assert (report["split"], report["training_pixels"], report["test"]["pixels"]) == (
        "test cubes",
        2 * 48 * 32,
        48 * 32,
    )
    assert report["test"]["oa"] > 0.95 and report["test_labels"] is None
    assert [(each["gap"], each["svm"]) for each in report["baselines"]] == [(None, 1)]
    assert load_checkpoint(tmp_path / "net.pt").class_names == NAMES


def test_without_a_test_cube_the_split_is_said_to_flatter(site, tmp_path, cli):
    folder, labels = site
    words = folder / "1.hdr", folder / "2.hdr", "--labels", labels, "-o", tmp_path / "net.pt"
    status, out, err = cli("train", *words, *QUICK, "--epochs", 1)
    assert status == 0 and "--test-cube holds out" in err and "in other light" in out


def test_memory_is_bounded_by_a_sample_that_keeps_the_rare_class(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(survey, "MAX_PIXELS", 3 * 64 * 64)
    caplog.set_level("INFO")
    features = [
        each
        for k in range(6)
        for each in line(tmp_path / f"{k}.hdr", 40 * k, [0, 1 + (k == 4)], 126)
    ]
    labels = polygons(tmp_path / "fields.geojson", features)
    found = read_survey(cube_paths(tmp_path), [], labels, 0, (), 16, seed=0)
    assert found.scene.values.shape == (3 * 64, 64, 10) and found.scene.values.dtype == np.uint16
    assert np.bincount(found.truth.ravel())[1:].tolist() == [63 * 32] * 3
    np.testing.assert_array_equal(found.scene.valid, found.truth > 0)
    for k in range(3):
        np.testing.assert_allclose(
            found.scene.values[found.truth == k + 1].mean(0), SPECTRA[k], atol=8
        )
    assert f"Training on a sample of {3 * 63 * 32} of the {12 * 63 * 32}" in caplog.text


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("bands", "has 9 bands"),
        ("unplaced", "no map info"),
        ("raster", "no place on the map"),
        ("all tested", "leaves no cube"),
        ("test elsewhere", "no labelled shape"),
        ("all elsewhere", "no label on any"),
        ("fraction", "Leave out --train-fraction"),
        ("preset", "its own one scene"),
    ],
)
def test_a_survey_that_does_not_fit_is_refused(site, tmp_path, fault, cause):
    folder, labels = site
    cubes, options = [folder], {}
    line(tmp_path / "far.hdr", 900, [0])
    line(tmp_path / "farther.hdr", 990, [0])
    if fault == "bands":
        line(folder / "4.hdr", 0, [0], bands=9)
    elif fault == "unplaced":
        write_cube(folder / "4.hdr", np.ones((4, 10, 4), "u2"))
    elif fault == "raster":
        np.save(labels := tmp_path / "labels.npy", np.ones((48, 32), "u1"))
    elif fault == "all elsewhere":
        cubes = [tmp_path / "far.hdr", tmp_path / "farther.hdr"]
    else:
        options = {
            "all tested": {"test_cubes": folder},
            "test elsewhere": {"test_cubes": tmp_path / "far.hdr"},
            "fraction": {"test_cubes": folder / "1.hdr", "split": Split(train_fraction=0.5)},
            "preset": {"preset": "aerorit"},
        }[fault]
    with pytest.raises(SwathError, match=cause):
        train(cubes, labels, tmp_path / "net.pt", arch="unet-m", **options)


def test_init_keeps_its_classes_and_still_finds_those_without_labels(tmp_path, caplog):
    first = polygons(tmp_path / "first.geojson", line(tmp_path / "first.hdr", 0, [0, 1, 2, 3]))
    second = polygons(tmp_path / "second.geojson", line(tmp_path / "second.hdr", 40, [1, 3]))
    options = {"split": Split(train_fraction=1), "baselines": False}
    recipe = Recipe(base_width=8, tile=16, epochs=100)
    train(tmp_path / "first.hdr", first, tmp_path / "a.pt", arch="unet-m", recipe=recipe, **options)
    options |= {"init": tmp_path / "a.pt", "recipe": Recipe(tile=16, epochs=40)}
    train(tmp_path / "second.hdr", second, tmp_path / "b.pt", **options)
    tuned = load_checkpoint(tmp_path / "b.pt")
    assert tuned.class_names == NAMES and "keeping barley, water" in caplog.text
    truth = np.repeat(np.arange(4, dtype=np.uint8), 16)[:, None].repeat(16, 1)
    scene = TrainingScene(SPECTRA[truth], np.ones(truth.shape, bool))
    assert (
        np.mean(predict(tuned.network, scene, tuned.normalisation, 16, truth + 1) == truth + 1)
        > 0.95
    )


@pytest.mark.parametrize(
    ("theirs", "ours", "keep_order", "names", "labels", "inherited", "dropped"),
    [
        ("a b c", "C d", False, "a b c d", [0, 3, 4], {0: 0, 1: 1, 2: 2}, ""),
        ("a b c", "c d", True, "c d", [0, 1, 2], {0: 2}, "a, b"),
        ("a b", "x y", False, "x y", [0, 1, 2], None, "a, b"),
        ("a b c", "class_1 class_2", False, "class_1 class_2", [0, 1, 2], None, "c"),
        ("a b", "class_1 class_2", False, "class_1 class_2", [0, 1, 2], None, ""),
    ],
)
def test_classes_are_matched_by_name(
    caplog, theirs, ours, keep_order, names, labels, inherited, dropped
):
    def listed(text):
        return tuple(word.replace("_", " ") for word in text.split())

    init = Checkpoint(None, "unet-m", 1, len(listed(theirs)), listed(theirs), None, unchanged(1))
    found = matched_classes(init, listed(ours), np.uint8([[0, 1, 2]]), keep_order)
    assert (found.names, found.truth[0].tolist(), found.inherited) == (
        listed(names),
        labels,
        inherited,
    )
    assert (
        (f"dropping its classes {dropped}." in caplog.text)
        if dropped
        else "dropping" not in caplog.text
    )


def test_cubes_in_different_units_are_refused(tmp_path):
    features = line(tmp_path / "1.hdr", 0, [0, 1]) + line(
        tmp_path / "2.hdr", 40, [0, 1], dtype="f4"
    )
    (np.fromfile(tmp_path / "2.img", "f4") / 10_000).tofile(tmp_path / "2.img")
    labels = polygons(tmp_path / "fields.geojson", features)
    with pytest.raises(SwathError, match=r"2\.hdr: has values of about 0\.\d+, but .*1\.hdr"):
        read_survey(cube_paths(tmp_path), [], labels, 0, (), 16, seed=0)

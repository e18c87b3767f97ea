"""Training for other light, and what a checkpoint and a MODEL then know of it."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from lit_scenes import AXIS, BANDS, DARK, WAVELENGTHS, ground, relit, save

from swath.export import export
from swath.formats.annotations.labels import open_labels
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.spectra import read_spectra
from swath.formats.run.events import read_events
from swath.models import load_checkpoint, save_checkpoint
from swath.runtime import run
from swath.train import Recipe, Split, shrink, train
from swath.train.data import light
from swath.train.data.labels import edge_share
from swath.train.data.light import Relighting
from swath.train.data.scene import TrainingScene
from swath.train.segmentation.methods import teaching_for
from swath.train.segmentation.supervised import predict
from swath.train.segmentation.teacher import FOR_DETAIL, FOR_FIELDS

pytestmark = pytest.mark.slow

RECIPE = Recipe(base_width=8, tile=16, epochs=14, batch=4)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The folder, and the reports of a network trained for other light and of one that is not."""
    folder = tmp_path_factory.mktemp("light")
    values, crops = ground(96, 96)
    np.save(folder / "labels.npy", (crops + 1).astype(np.uint8))
    inputs = save(folder / "cube.hdr", values), folder / "labels.npy"
    options = {
        "arch": "unet-m",
        "baselines": False,
        "split": Split("disjoint", 0.7, block=8, gap=0),
    }
    recipes = {"sturdy": RECIPE, "frail": replace(RECIPE, other_light=False)}
    return folder, {
        k: train(*inputs, folder / f"{k}.pt", recipe=r, **options) for k, r in recipes.items()
    }


def test_the_default_recipe_bears_what_the_other_does_not(trained):
    sturdy, frail = trained[1].values()
    changes = [each.change for each in sturdy.other_light]
    assert changes[1:3] == ["gain 1.4", "tilt -15%"] and changes[-2:] == [
        "shift +2 nm",
        "cast shadow",
    ]
    assert min(each.oa for each in sturdy.other_light) > sturdy.test.oa - 0.05 > 0.9
    assert min(each.oa for each in frail.other_light) < 0.7 < frail.test.oa


def test_a_checkpoint_brings_its_description_to_a_model_without_calib(trained, tmp_path, cli):
    folder, _ = trained
    status, out, _ = cli("export", folder / "frail.pt", "-o", tmp_path / "model")
    assert status == 0 and "Light: under 8% of its answer changes with a gain of 0." in out
    dim = save(tmp_path / "dim.hdr", relit(ground(64)[0], gain=0.4))
    report = run(tmp_path / "model", dim, tmp_path / "run")
    assert report.lines_in_other_light == 64 and report.pixels_drifted > 0.9 * 64 * 40
    assert {"light", "drift"} <= {each.kind for each in read_events(tmp_path / "run")}


def test_int8_has_room_for_the_light_that_the_network_bears(trained, tmp_path):
    folder, _ = trained
    model = export(
        folder / "sturdy.pt", tmp_path / "model", calib=folder / "cube.hdr", min_agreement=0.9
    )
    assert min(read_spectra(model).tolerance.gain) > 0.34
    values, crops = ground(64, seed=5)
    report = run(model, save(tmp_path / "bright.hdr", relit(values, gain=1.4)), tmp_path / "run")
    assert (report.precision, report.lines_in_other_light) == ("int8", 0)
    assert report.pixels_drifted < 25
    assert np.mean(open_labels(tmp_path / "run").values == crops + 1) > 0.93


def test_calib_in_any_precision_describes_a_network_that_brings_nothing(trained, tmp_path, caplog):
    folder, _ = trained
    bare = replace(load_checkpoint(folder / "frail.pt"), spectra=None)
    save_checkpoint(bare, tmp_path / "bare.safetensors")
    model = export(
        tmp_path / "bare.safetensors", tmp_path / "m", calib=folder / "cube.hdr", precision="fp32"
    )
    spectra = read_spectra(model)
    assert spectra.dark == pytest.approx(DARK, abs=1.5) and spectra.tolerance.shadow > 0.3
    assert model.calibrated_range and "trained in" not in caplog.text


def test_calibration_in_another_light_than_trainings_is_warned_of(trained, tmp_path, caplog):
    folder, _ = trained
    dim = save(tmp_path / "dim.hdr", relit(ground(64)[0], gain=0.4))
    model = export(folder / "frail.pt", tmp_path / "model", calib=dim, precision="fp32")
    assert "not the one that the network was trained in: it is 60% darker" in caplog.text
    assert read_spectra(model).tolerance == load_checkpoint(folder / "frail.pt").spectra.tolerance


def test_shrink_refits_for_other_light_without_labels(trained, tmp_path):
    folder, _ = trained
    report = shrink(
        folder / "frail.pt",
        tmp_path / "refitted.pt",
        calib=folder / "cube.hdr",
        other_light=True,
        width=32,
    )
    before, after = np.transpose([each.scores for each in report.other_light])
    assert before.min() < 0.7 and after.min() > 0.9 and report.agreement > 0.93
    assert min(load_checkpoint(tmp_path / "refitted.pt").spectra.tolerance.gain) > 0.3
    assert json.dumps(report.to_json())


def test_each_piece_gets_a_light_of_its_own_about_the_dark_level(monkeypatch):
    values = ground(32, 32)[0].astype(np.float32)
    relighting = Relighting.of([TrainingScene(values, np.ones((32, 32), bool))], WAVELENGTHS)
    assert (
        relighting.dark == pytest.approx((DARK - 1,) * 2, abs=0.3) and relighting.max_shift == 2.5
    )
    flat = np.full((32, 32, BANDS), 100 + relighting.dark[0], np.float32)
    flat[0, 0, 3] = np.nan
    piece = np.indices((32, 32))[0]
    random = np.random.default_rng(0)
    gains = (
        np.array([relighting.apply(flat, piece, random) for _ in range(60)]) - relighting.dark[0]
    ) / 100
    assert np.isnan(gains).sum() == 60
    levels = gains[:, 1:].mean(3)
    assert levels.min() < 0.42 and 1.5 < levels.max() < 1.7 and levels[0, :, 16].std() > 0.15
    tilts = (gains[:, 1:, 16, -1] - gains[:, 1:, 16, 0]) / (2 * levels[..., 16])
    assert 0.16 < tilts.max() < 0.2
    monkeypatch.setattr(light, "SHADOWED", 0)
    across = [
        relighting.apply(flat, piece, random)[1, ::31, 12] - relighting.dark[0] for _ in range(60)
    ]
    assert 1.15 < max(right / left for left, right in across) < 1.23
    ramp = np.broadcast_to(np.float32(AXIS.position), (32, 32, BANDS))
    moved = np.array([relighting._shifted(ramp, piece, random) - ramp for _ in range(9)]) * 115
    assert (moved.min(), moved.max()) == pytest.approx((-2.5, 2.5), abs=0.1)


def test_labels_that_change_from_pixel_to_pixel_are_fine_detail():
    fields = np.kron([[1, 0, 2], [2, 2, 1]], np.ones((30, 30))).astype(np.uint8)
    speck = np.ones((50, 50), np.uint8)
    speck[9:11, 9:11] = 2
    assert edge_share(np.uint8([[1, 1, 2, 0, 2]])) == pytest.approx((1 / 3 + 1) / 2)
    assert [teaching_for(each) for each in (fields, speck, 0 * speck)] == [
        FOR_FIELDS,
        FOR_DETAIL,
        FOR_FIELDS,
    ]


def test_pixels_of_mixed_classes_are_told_apart(tmp_path):
    values, crops = ground(48, 48)
    order = np.random.default_rng(0).permutation(48 * 48)
    np.save(tmp_path / "labels.npy", (crops.ravel()[order] + 1).reshape(48, 48).astype(np.uint8))
    cube = save(tmp_path / "cube.hdr", values.reshape(-1, BANDS)[order].reshape(values.shape))
    recipe = replace(RECIPE, epochs=100)
    report = train(
        cube,
        tmp_path / "labels.npy",
        tmp_path / "net.pt",
        arch="unet-m",
        recipe=recipe,
        baselines=False,
    )
    assert report.test.oa > 0.97


def test_calibration_on_other_bands_is_refused_for_int8_and_else_warned_of(
    trained, tmp_path, caplog
):
    checkpoint = trained[0] / "frail.pt"
    backwards = save(tmp_path / "a.hdr", ground(64)[0][..., ::-1], WAVELENGTHS[::-1])
    with pytest.raises(SwathError, match=r"a\.hdr.*band 0 is at 730 nm, not 500"):
        export(checkpoint, tmp_path / "model", calib=backwards)
    model = export(checkpoint, tmp_path / "model", calib=backwards, precision="fp32")
    assert "its wavelengths are not the network's" in caplog.text
    assert read_spectra(model).tolerance == load_checkpoint(checkpoint).spectra.tolerance


def test_shrink_does_not_refit_on_answers_that_the_light_has_spoilt(trained, tmp_path):
    dim = save(tmp_path / "dim.hdr", relit(ground(64)[0], gain=0.4))
    with pytest.raises(SwathError, match=r"dim\.hdr.*60% darker"):
        shrink(trained[0] / "frail.pt", tmp_path / "a.pt", calib=dim, other_light=True)
    assert not (tmp_path / "a.pt").exists()


def test_kept_classes_are_rehearsed_in_the_light_of_the_new_cube(trained, tmp_path, caplog):
    values, crops = ground(64, 48, crops=(0, 1), seed=3)
    labels = write_cube(tmp_path / "labels.hdr", (crops + 1).astype(np.uint8)[:, None])
    labels.write_text(labels.read_text() + "classes = 3\nclass names = {none, a, b}\n")
    cube = save(tmp_path / "cube.hdr", relit(values, gain=1.5))
    first = replace(load_checkpoint(trained[0] / "frail.pt"), class_names=tuple("abcdef"))
    save_checkpoint(first, tmp_path / "first.pt")
    train(
        cube,
        labels,
        tmp_path / "tuned.pt",
        init=tmp_path / "first.pt",
        recipe=Recipe(tile=16, epochs=30, other_light=False),
        split=Split(train_fraction=1),
        baselines=False,
    )
    assert re.search(r"trained in: it is (49|50|51)% brighter", caplog.text)
    tuned, (values, crops) = load_checkpoint(tmp_path / "tuned.pt"), ground(64, seed=4)
    scene = TrainingScene(relit(values, gain=1.5), np.ones(crops.shape, bool))
    assert (
        np.mean(predict(tuned.network, scene, tuned.normalisation, 16, crops + 1) == crops + 1)
        > 0.9
    )

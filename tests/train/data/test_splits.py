import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from fields import fields, write_fields
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from swath.formats.errors import SwathError
from swath.models import load_checkpoint
from swath.train import Recipe, Split, pretrain
from swath.train.data import presets
from swath.train.data.splits import divide, resolve_kind
from swath.train.optimisation import loop

AERORIT = presets.PRESETS["aerorit"]


def distance(first, second):
    gaps = np.abs(np.argwhere(first)[:, None] - np.argwhere(second)).max(2)
    return gaps.min(initial=99)


@given(st.integers(0, 1000), st.floats(0.05, 0.6), st.integers(0, 2), st.integers(0, 3))
def test_a_disjoint_split_keeps_its_parts_apart(seed, fraction, gap, spread):
    labels = np.random.default_rng(seed).choice(np.uint8([0, 1, 7]), (6, 7)).repeat(4, 0)
    labels = labels.repeat(4, 1)
    split = Split("disjoint", fraction, block=4, gap=gap)
    training, _, test = (part.labels for part in divide(labels, split, spread, seed))
    assert distance(training, test) > max(gap, spread)
    assert all((part[part > 0] == labels[part > 0]).all() for part in (training, test))
    for label in (1, 7):  # Each class has its share, to within one block.
        assert -16 < (training == label).sum() - fraction * (labels == label).sum() < 16
    if not gap and not spread:
        assert np.array_equal(training + test, labels)


def test_a_class_in_one_block_is_trained_on_and_named_as_untested(caplog):
    labels = np.ones((32, 32), np.uint8)
    labels[1:3, 1:3] = 2
    training, _, test = divide(labels, Split("disjoint", 0.1, block=8), 0, 0)
    assert 2 in training.labels and 2 not in test.labels and "labels [2]" in caplog.text


def test_the_default_is_disjoint_unless_that_leaves_no_test(caplog):
    assert resolve_kind(fields(96, 96)[1].astype(np.uint8), Split(), 0, 0).kind == "disjoint"
    assert not caplog.text
    assert resolve_kind(fields(12, 12)[1].astype(np.uint8), Split(), 0, 0).kind == "random"
    assert "flatter" in caplog.text


@pytest.mark.parametrize("kind", ["random", "disjoint"])
def test_validation_comes_out_of_the_training_share(kind):
    labels, split = fields(48, 48)[1].astype(np.uint8), Split(kind, 0.5, block=8, gap=0)
    whole, _, test = divide(labels, split, 0, 0)
    training, validation, same = divide(labels, replace(split, validation=0.3), 0, 0)
    assert validation.labels.any() and np.array_equal(same.labels, test.labels)
    assert np.array_equal(training.labels + validation.labels, whole.labels)


def test_the_preset_has_the_papers_split_bands_and_schedule():
    wavelengths = tuple(np.linspace(397, 1003, 372))
    cube = SimpleNamespace(
        path="x", lines=1973, samples=3975, bands=372, wavelengths_nm=wavelengths
    )
    spans = [(rows.start, columns.start, columns.stop) for rows, columns in AERORIT.windows(cube)]
    assert spans == [(53, 7, 1735), (53, 1735, 2247), (53, 2247, 3975)]
    assert np.abs(np.take(wavelengths, AERORIT.bands(cube)) - range(400, 901, 10)).max() < 1
    assert AERORIT.recipe.method == "plain"
    rates = [loop.SCHEDULES[AERORIT.recipe.schedule](epoch, 60) for epoch in (0, 39, 40, 49, 50)]
    assert rates == pytest.approx([1, 1, 0.1, 0.1, 0.01])
    with pytest.raises(SwathError, match="not 1973 x 3975"):
        AERORIT.windows(SimpleNamespace(path="x", lines=145, samples=145))
    for wavelengths in (None, tuple(range(450, 2500))):
        with pytest.raises(SwathError, match="does not list a band"):
            AERORIT.bands(SimpleNamespace(path="x", bands=200, wavelengths_nm=wavelengths))


def test_a_preset_trains_on_its_left_part_alone(cli, tmp_path, monkeypatch):
    recipe = Recipe(epochs=70, batch=2, tile=16, learning_rate=0.01, base_width=8, method="plain")
    sizes = {"margin": (2, 1), "lines": 30, "columns": (16, 8, 16), "recipe": recipe}
    small = replace(AERORIT, arch="unet-m", wavelengths_nm=(500.0, 600.0, 700.0), **sizes)
    monkeypatch.setitem(presets.PRESETS, "aerorit", small)
    values, truth = (each.swapaxes(0, 1).copy() for each in fields(41, 32, labels=(1, 5, 6)))
    Image.fromarray(np.uint8(small.colours)[truth - 1]).save(tmp_path / "labels.png")
    cube, _ = write_fields(tmp_path, values, truth)
    words = "train", cube, "--labels", tmp_path / "labels.png", "--preset", "aerorit", "--json"
    report = json.loads(cli(*words, "-o", tmp_path / "net.pt")[1])
    rows = int((truth[2:, 0] < 6).sum())
    counts = report["training_pixels"], report["validation"]["pixels"], report["test"]["pixels"]
    assert counts == (16 * rows, 8 * rows, 16 * rows) and report["test"]["oa"] > 0.9
    checkpoint = load_checkpoint(tmp_path / "net.pt")
    assert (checkpoint.bands, checkpoint.class_names[4]) == (3, "cars")
    assert checkpoint.normalisation.scale == 16384
    assert "its own split" in cli(*words, "--split", "random", "-o", tmp_path / "other.pt")[2]

    values[:, :17] = np.nan  # Pre-training must not look further right either.
    with pytest.raises(SwathError, match="no pixel with data"):
        pretrain(write_fields(tmp_path, values, truth)[0], tmp_path / "pre.pt", preset="aerorit")

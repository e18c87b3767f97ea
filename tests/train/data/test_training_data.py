import numpy as np
import torch
from fields import fields, write_fields
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from swath.formats.cubes.opening import open_cube
from swath.formats.normalisation import Normalisation
from swath.train.data.crops import labelled_batches, oriented
from swath.train.data.labels import median_frequency_weights, spread_labels, stratified_split
from swath.train.data.scene import TrainingScene, read_scene, standardisation
from swath.train.data.unlabelled import read_regions
from swath.train.data.whitening import fold, project, whitening


@given(st.integers(0, 1000), st.floats(0.01, 1))
def test_split_is_a_seeded_partition_with_each_class_in_proportion(seed, fraction):
    labels = np.random.default_rng(seed).choice(np.uint8([0, 1, 7]), (20, 20), p=[0.5, 0.48, 0.02])
    training, held_out = stratified_split(labels, fraction, seed)
    assert np.array_equal(np.maximum(training, held_out), labels)
    assert not ((training > 0) & (held_out > 0)).any()
    assert np.array_equal(training, stratified_split(labels, fraction, seed)[0])
    for label in set(labels.flat) - {0}:
        taken = (training == label).sum()
        assert taken >= 1 and abs(taken - fraction * (labels == label).sum()) < 1


def test_median_frequency_weights():
    labels = np.repeat(np.uint8([0, 1, 2, 4]), [50, 2, 4, 16])
    assert median_frequency_weights(labels, 5).tolist() == [2, 1, 0, 0.25, 0]


def test_spreading_fills_only_near_unlabelled_pixels():
    labels = np.uint8([[0, 0, 0, 1, 2, 0, 0, 0]])
    assert spread_labels(labels, 2).tolist() == [[0, 1, 1, 1, 2, 2, 2, 0]]


def test_the_eight_orientations_differ():
    assert len({oriented(np.arange(4).reshape(2, 2), n).tobytes() for n in range(8)}) == 8


@given(st.integers(1, 20), st.integers(1, 20))
def test_crops_keep_labels_on_their_pixels_at_any_scene_size(lines, samples):
    labels = np.random.default_rng(0).integers(1, 200, (lines, samples), np.uint8)
    scene = TrainingScene(labels[..., None], labels > 0)
    pixels, targets = next(labelled_batches(scene, labels, Normalisation(scale=256), 8, 6, 0))
    assert (targets >= 0).sum() == 6 * min(lines, 8) * min(samples, 8)
    assert torch.equal(pixels[:, 0][targets >= 0] * 256, targets[targets >= 0] + 1.0)


def test_missing_values_stay_out_of_statistics_and_crops(tmp_path):
    values, labels = fields(40)
    values[..., 5], values[0, 0, 1], values[35, 2, 3], values[..., 4] = np.nan, np.inf, -9999, 7
    header, _ = write_fields(tmp_path, values, labels, ignore_value=-9999)
    header.write_text(header.read_text() + "bbl = {1, 1, 1, 1, 1, 0}\n")
    with open_cube(header) as cube:
        scene = read_scene(cube)
    assert np.argwhere(~scene.valid).tolist() == [[0, 0], [35, 2]]
    normalisation = standardisation(scene)
    assert np.allclose(normalisation.mean[:5], values[scene.valid][:, :5].mean(0))
    assert np.allclose(normalisation.std[:4], values[scene.valid][:, :4].std(0))
    assert np.abs(scene.crop(0, 0, 40, normalisation)).max() < 5


def test_folding_the_whitening_changes_no_output():
    values, labels = fields()
    scene, normalisation = TrainingScene(values, labels > 0), Normalisation(scale=5000)
    basis, weight = whitening(scene, normalisation, 4), torch.randn(3, 4, 3, 3)
    pixels = torch.from_numpy(normalisation.apply(values)).permute(2, 0, 1)[None]
    expected = functional.conv2d(project(pixels, basis), weight, padding=1)
    folded = functional.conv2d(pixels, fold(weight, basis), padding=1)
    assert torch.allclose(folded, expected, atol=1e-2)


def test_held_out_regions_share_no_pixel_with_the_rest(tmp_path):
    numbered = np.arange(50 * 70, dtype=np.float32).reshape(50, 70, 1)
    with open_cube(write_fields(tmp_path, numbered, numbered)[0]) as cube:
        seen, held_out = read_regions([cube], 8, 0)
        assert read_regions([cube], 16, 0)[1] == []
    assert (len(seen), len(held_out)) == (10, 2)
    pixels = np.concatenate([region.values.ravel() for region in seen + held_out])
    assert np.array_equal(np.sort(pixels), numbered.ravel())

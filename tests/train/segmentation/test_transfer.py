import json

import numpy as np
import pytest
import torch
from fields import fields, write_fields

from swath.formats.normalisation import unchanged
from swath.models import load_checkpoint
from swath.models.segmentation.architectures import architecture
from swath.train import Recipe, Split, train
from swath.train.data import mosaics
from swath.train.data.scene import TrainingScene
from swath.train.data.whitening import noise_adjusted
from swath.train.optimisation.recipe import count_steps, with_defaults
from swath.train.segmentation import methods, teacher
from swath.train.segmentation.smooth_kernels import smooth_kernels
from swath.train.segmentation.start import Start


def test_by_default_training_sees_nothing_of_the_test(cli, tmp_path):
    values, truth = fields(48, 48)
    words = "--arch", "unet-m", "--base-width", 4, "--epochs", 8, "--train-fraction", 0.3
    out = []
    for name, form in (("a", ["--json"]), ("b", [])):
        (tmp_path / name).mkdir()
        cube, labels = write_fields(tmp_path / name, values, truth)
        out += [
            cli("train", cube, "--labels", labels, *words, *form, "-o", tmp_path / f"{name}.pt")
        ]
        values[np.load(tmp_path / "a.test_labels.npy") > 0] *= 3
    report = json.loads(out[0][1])
    assert report["split"] == "disjoint" and "Nearest training label" in out[1][1]
    beside = report["baselines"][0]
    assert (beside["gap"], beside["network"], beside["svm"]) == (4, report["test"]["oa"], 1)
    first, second = (load_checkpoint(tmp_path / f"{name}.pt") for name in "ab")
    assert first.normalisation == second.normalisation
    assert all(map(torch.equal, first.network.parameters(), second.network.parameters()))


@pytest.mark.parametrize("method", ["transfer", "plain"])
def test_no_held_out_pixel_is_in_the_loss(tmp_path, monkeypatch, method):
    """Every pixel here is labelled, so only the training pixels may have a target."""
    taught = []

    def spy(name, place):
        real = getattr(methods, name)
        monkeypatch.setattr(methods, name, lambda *a: taught.append(a[place]) or real(*a))

    spy("mosaic_batches", 1)
    spy("labelled_batches", 1)
    report = train(
        *write_fields(tmp_path, *fields()),
        tmp_path / "net.pt",
        arch="unet-m",
        recipe=Recipe(epochs=1, base_width=4, spread=2, method=method),
        split=Split("random", 0.2, 0.2),
        baselines=False,
    )
    assert np.atleast_3d(taught[0]).any(2).sum() == report.training_pixels


def test_the_teacher_averages_within_fields_whatever_its_strips(monkeypatch):
    random = np.random.default_rng(0)
    truth = np.uint8([1, 3])[np.indices((60, 40))[1] // 20]
    values = random.normal(0, 1, (60, 40, 2)).astype(np.float32)
    values[..., 0] += truth  # One pixel alone is wrong 16 % of the time.
    valid = np.ones(truth.shape, bool)
    valid[50:, :5], values[50:, :5] = False, 1e6
    labels = truth * (np.indices(truth.shape)[0] % 50 < 5) * valid
    shares = teacher.soft_labels(values, valid, labels, 3)
    assert np.mean((shares.argmax(2) + 1 == truth)[valid]) > 0.97
    assert not shares[~valid].any() and not shares[..., 1].any()
    assert (shares[labels > 0].max(1) == 1).all()
    monkeypatch.setattr(teacher, "_STRIP", 16)
    assert np.abs(teacher.soft_labels(values, valid, labels, 3) - shares).mean() < 0.003


def test_a_mosaic_keeps_each_pixel_with_its_target_and_shows_no_invalid_one():
    places = np.indices((20, 30)).transpose(1, 2, 0)
    valid = places[..., 1] < 22
    scene, odds = TrainingScene(places.astype(np.float32), valid), valid.astype(np.float32)
    variation = mosaics.Variation(np.eye(2, dtype=np.float32), np.zeros(2, np.float32))
    settings = lambda where, _: scene.values[where], variation, 32, 4, np.random.default_rng(0)
    batches = mosaics.mosaic_batches(valid, places.astype(np.float16), odds, *settings)
    pixels, targets = next(batches)
    assert 0.02 < (pixels.permute(0, 2, 3, 1) - targets).abs().mean() < 0.5
    assert targets[..., 1].max() == 21
    neighbours = (targets.diff(dim=1).abs().sum(3) <= 1).float().mean()
    assert 0.7 < neighbours < 0.98  # but for the seams


def test_noise_adjusted_components_pass_over_a_loud_band_of_noise():
    values = np.random.default_rng(0).normal(0, (3, 0.1, 0.1), (40, 40, 3)).astype(np.float32)
    values[20:, :, 1] += 1
    basis, patterns = noise_adjusted(
        TrainingScene(values, np.ones((40, 40), bool)), unchanged(3), 2
    )
    assert basis[0].abs().argmax() == 1 and basis[0, 0].abs() < 0.02 * basis[0, 1].abs()
    assert torch.allclose(patterns @ basis.T, torch.eye(2), atol=1e-5)


def test_smooth_kernels_have_no_direction_and_leave_plain_weights():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(2, 3, 3), torch.nn.ConvTranspose2d(3, 2, 2, 2))
    keys, x = set(network.state_dict()), torch.randn(1, 2, 6, 6)
    with smooth_kernels(network):
        network(x).square().sum().backward()
        torch.optim.SGD(network.parameters(), 1e-3).step()
        inside = network(x)
    assert set(network.state_dict()) == keys and torch.allclose(network(x), inside)
    assert torch.allclose(network(x.rot90(1, (2, 3))), inside.rot90(1, (2, 3)), atol=1e-5)
    assert (network[0].weight[..., 1, 1] != network[0].weight[..., 0, 0]).all()


@pytest.mark.parametrize(
    ("arch", "epochs", "steps"), [("unet-m", 0, 900), ("segnet", 0, 2700), ("segnet", 4, 2)]
)
def test_segnet_is_given_longer_unless_the_epochs_are_set(arch, epochs, steps):
    recipe, length_factor = (
        with_defaults(Recipe(epochs=epochs)),
        Start(architecture(arch)).length_factor,
    )
    assert count_steps(recipe, np.ones((64, 64)), length_factor=length_factor) == steps

"""Files as HyperKon's authors save them.

hyperkon_authors.npz holds, for each network of github.com/kleffy/hyperkon (13109dc) at 6 bands, its
keys and shapes, and the unit vectors that it gives for `seeded_weights` and `PIXELS`. The ResNeXts
have 1, 2, 1 and 1 blocks.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from detector_weights import seeded_weights
from fields import BANDS, fields, write_fields

from swath.formats.errors import SwathError
from swath.models import load_checkpoint
from swath.runtime.backends.libraries import import_onnxruntime
from swath.train import PerceptualLoss, Recipe, Split, embed, train
from swath.train.data.stretch import Stretch

RECORD = np.load(Path(__file__).with_name("hyperkon_authors.npz"))
PIXELS = torch.from_numpy(np.random.RandomState(0).rand(1, BANDS, 17, 83).astype(np.float32))
NETWORKS = {
    "resnext_seb": "hyperkon",
    "resnext_3D": "hyperkon-3d",
    "hyperkon_v2": "hyperkon-cbam",
    "squeeze_excitation_v2": "hyperkon-dsc",
    "squeeze_excitation_v3_1": "hyperkon-dsc",
    "hyperkon_2D_3D": "hyperkon-residual",
    "squeeze_excitation": "hyperkon-residual",
    "squeeze_excitation_v3": "hyperkon-residual",
}
_FIRST_NORMS = "bn1", "res_block1.bn1", "res_block2.bn1"
_OF_NORM = "weight", "bias", "running_mean", "running_var"


def saved(path, name, change=lambda state: state):
    weights = seeded_weights(json.loads(str(RECORD[f"{name} layout"])))
    state = change({key: torch.from_numpy(value) for key, value in weights.items()})
    torch.save({"epoch": 3, "model_state_dict": state}, path)
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("authors")
    return saved(folder / "best model.pth", "resnext_seb"), *write_fields(folder, *fields(24, 48))


@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_vectors_are_those_of_the_authors_code(tmp_path, name):
    found = load_checkpoint(saved(tmp_path / "net.pth", name), pretrained=True)
    assert (found.arch, found.bands, found.pretext) == (NETWORKS[name], BANDS, "contrastive")
    np.testing.assert_allclose(found.network.embed(PIXELS), RECORD[name], atol=1e-5)


def test_the_stretch_is_numpys_percentiles():
    x = PIXELS.clone()
    x[:, 2] = 7
    low, high = np.percentile(x.numpy(), (1, 99), axis=(2, 3), keepdims=True)
    expected = (x.numpy() - low) / np.where(high > low, high - low, np.inf)
    np.testing.assert_allclose(Stretch()(x), expected, atol=1e-5)


def test_embed_stretches_each_patch_also_in_onnx(cli, files, tmp_path):
    outputs = "-o", tmp_path / "e.npz", "--onnx", tmp_path / "e.onnx"
    status, _, err = cli("embed", *files[:2], "--tile", 24, *outputs)
    assert status == 0 and "99th percentile" in err
    values, vectors = fields(24, 48)[0], np.load(tmp_path / "e.npz")["vectors"]
    patches = np.stack(np.split(values, 2, axis=1)).transpose(0, 3, 1, 2).copy()
    network = load_checkpoint(files[0], pretrained=True).network.requires_grad_(False)
    stretched = Stretch()(torch.from_numpy(patches))
    np.testing.assert_allclose(vectors, network.embed(stretched), atol=1e-5)
    session = import_onnxruntime().InferenceSession(tmp_path / "e.onnx")
    np.testing.assert_allclose(session.run(None, {"patches": patches})[0], vectors, atol=1e-4)
    status, _, err = cli("export", tmp_path / "e.onnx", "-o", tmp_path / "model", "--scale", 1)
    assert status == 1 and "has no classifier" in err
    scaled = network.embed(torch.from_numpy(patches / 6000))
    np.testing.assert_allclose(embed(*files[:2], tile=24, scale=6000).vectors, scaled, atol=1e-5)


@pytest.mark.parametrize("name", ["resnext_seb", "squeeze_excitation_v3_1"])
def test_a_classifier_learns_on_the_frozen_backbone(files, tmp_path, name):
    init, recipe = (
        saved(tmp_path / "a.pth", name),
        Recipe(epochs=8, batch=2, tile=32, method="plain"),
    )
    report = train(
        *files[1:],
        tmp_path / "net.pt",
        init=init,
        freeze=True,
        recipe=recipe,
        split=Split("random"),
    )
    assert report.loss < 0.5 * np.log(3)
    tuned = load_checkpoint(tmp_path / "net.pt")
    assert tuned.normalisation.mean == pytest.approx(np.percentile(fields(24, 48)[0], 1, (0, 1)))
    np.testing.assert_allclose(tuned.network.embed(PIXELS).detach(), RECORD[name], atol=1e-5)


def test_the_perceptual_loss_sees_a_wrong_gain_but_not_the_units(files):
    loss, target = PerceptualLoss(files[0]), PIXELS[..., :16, :16]
    brighter = (1.2 * target).requires_grad_()
    (error := loss(brighter, target)).backward()
    assert loss(target, target) == 0 and (brighter.grad * target).sum() > 0
    assert loss(1200 * target, 1000 * target).item() == pytest.approx(error.item(), rel=1e-3)


def test_export_says_how_to_get_a_classifier(cli, files, tmp_path):
    status, _, err = cli("export", files[0], "-o", tmp_path / "model", "--scale", 1)
    assert status == 1 and f"swath train CUBE --labels LABELS --init '{files[0]}' -o" in err
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"res_block2.bn1.bias": None}, "lacks res_block2.bn1.bias"),
        ({"projector.3.weight": None}, "lacks projector.3.weight"),
        ({"res_block1.extra.weight": torch.ones(2)}, "also has res_block1.extra.weight"),
        ({"res_block1.conv2.weight": torch.ones(3)}, r"res_block1.conv2.weight has the shape \[3"),
        ({"bn2.bias": torch.full((256,), torch.nan)}, "NaN or infinity in bn2.bias"),
        ({f"{layer}.{kind}": None for layer in _FIRST_NORMS for kind in _OF_NORM}, "other norms"),
    ],
)
def test_faults_are_named_in_the_authors_keys(tmp_path, change, message):
    def changed(state):
        return {f"module.{key}": t for key, t in (state | change).items() if t is not None}

    path = saved(tmp_path / "net.pth", "squeeze_excitation_v3_1", changed)
    with pytest.raises(SwathError, match=message):
        load_checkpoint(path, pretrained=True)

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from fields import BANDS, fields, write_fields

from swath.formats.normalisation import Normalisation
from swath.models import Checkpoint, load_checkpoint, save_checkpoint
from swath.models.segmentation.architectures import ARCHITECTURES, KNOWN
from swath.train import Recipe, Split, pretrain, train
from swath.train.data.scene import TrainingScene
from swath.train.pretraining import pretrainer
from swath.train.pretraining.contrastive import nt_xent
from swath.train.pretraining.restoration import L1_WEIGHT, Restoration, masked, noisy
from swath.train.segmentation import supervised
from swath.train.segmentation.start import Start

QUICK = Recipe(epochs=8, batch=2, tile=32, base_width=8, learning_rate=0.01)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The cube, its labels, and a pre-trained U-Net-m."""
    folder = tmp_path_factory.mktemp("pretraining")
    cube, labels = write_fields(folder, *fields(32, 66))
    recipe = Recipe(epochs=8, batch=2, tile=16, base_width=8, components=2, learning_rate=0.01)
    pretrain(cube, folder / "encoder.pt", arch="unet-m", recipe=recipe)
    return cube, labels, folder / "encoder.pt"


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.slow
def test_every_architecture_trains(files, tmp_path, name):
    settings = {"recipe": QUICK, "baselines": False}
    if name == "segnet":  # Its 2 x 2 coarsest map learns no mosaic in a dozen steps.
        settings |= {"recipe": replace(QUICK, method="plain"), "split": Split("random")}
    report = train(*files[:2], tmp_path / "net.pt", arch=name, **settings)
    checkpoint = load_checkpoint(tmp_path / "net.pt")
    assert (checkpoint.arch, checkpoint.bands, checkpoint.classes) == (name, BANDS, 3)
    assert 0 < report.loss < 0.97 * math.log(3)  # of a guess among three classes
    # Lucky random weights can beat a guess too, but their batch norms' offsets would still be 0.
    norms = [
        each for each in checkpoint.network.modules() if isinstance(each, torch.nn.BatchNorm2d)
    ]
    assert np.mean([norm.bias.abs().max().item() > 1e-3 for norm in norms]) > 0.5


def test_the_narrowest_hyperkon_trains(files, tmp_path):
    """Its strided shortcuts read 4, 8 and 16 channels: see test_narrow_convolutions.py."""
    recipe = replace(QUICK, epochs=1, base_width=2)
    report = train(
        *files[:2], tmp_path / "n.pt", arch="hyperkon-small", recipe=recipe, baselines=False
    )
    assert 0 < report.loss < math.inf


@pytest.mark.parametrize("name", ["unet-m", "ressu"])
def test_a_start_from_a_checkpoint_computes_what_it_did(name):
    """Its first layers read directions that the scene's two leading components leave out."""
    known, normalisation = ARCHITECTURES[name], Normalisation(scale=5000)
    start = Start(known, Checkpoint(known.new(BANDS, 3, 2).eval(), name, BANDS, 3))
    values, labels = fields()
    basis = start.basis(TrainingScene(values, labels > 0), normalisation, 2)
    back = start.finished(start.network(basis, 3, Recipe()), basis)
    x = torch.randn(1, BANDS, 16, 16)
    assert torch.allclose(back(x), start.init.network(x), atol=1e-4)
    assert len(start.network(basis, 5, Recipe()).get_parameter(known.last_key)) == 5


@pytest.mark.parametrize("freeze", [False, True])
def test_init_keeps_the_encoder_and_no_more(cli, files, tmp_path, freeze):
    cube, labels, encoder = files
    words = "--init", encoder, "--epochs", 1, "--tile", 16, "--learning-rate", 1e-5
    words += ("--freeze",) * freeze
    assert cli("train", cube, "--labels", labels, *words, "-o", tmp_path / "net.pt")[0] == 0
    before, after = load_checkpoint(encoder, pretrained=True), load_checkpoint(tmp_path / "net.pt")
    assert (before.pretext, after.normalisation) == ("inpainting", before.normalisation)
    old, new = before.network.state_dict(), after.network.state_dict()
    for key in ("conv1.conv1.0.weight", "center.conv2.0.weight", "conv2.conv1.1.running_mean"):
        assert torch.equal(old[key], new[key]) == freeze
    assert torch.allclose(old["center.conv2.0.weight"], new["center.conv2.0.weight"], atol=1e-3)
    assert not torch.allclose(old["up_concat1.up.weight"], new["up_concat1.up.weight"], atol=1e-2)


def test_the_generator_learns_to_restore(files):
    curve = files[2].with_name("encoder.curve.svg").read_text()
    line = curve.partition(">L1: ")[2].partition('points="')[2].partition('"')[0]
    heights = [float(point.split(",")[1]) for point in line.split()]  # Downwards from the top.
    assert np.mean(heights[-5:]) > np.mean(heights[:5]) + 30


def test_each_player_gets_only_its_own_gradient():
    torch.manual_seed(0)
    game = Restoration(torch.nn.Conv2d(3, 3, 1), torch.eye(3), 2, "inpainting")
    x, valid = torch.randn(2, 3, 16, 16), torch.ones(2, 16, 16, dtype=torch.bool)
    game.loss(x, valid, np.random.default_rng(0), lambda *_: None).backward()
    damaged = masked(x, np.random.default_rng(0))
    restored = game.generator(damaged)
    real, fake = (game.discriminator(torch.cat([damaged, y], 1)).sigmoid() for y in (x, restored))
    losses = {
        game.generator: -fake.log().mean() + L1_WEIGHT * (restored - x).abs().mean(),
        game.discriminator: -(real.log().mean() + (1 - fake).log().mean()) / 2,
    }
    for player, loss in losses.items():
        weight = player[0].weight
        assert torch.allclose(
            weight.grad, torch.autograd.grad(loss, weight, None, True)[0], 1e-3, 1e-5
        )


def test_damage():
    x, random = 1 + torch.rand(16, 3, 32, 32), np.random.default_rng(0)
    holes = masked(x, random) == 0
    assert torch.equal(holes.all(1), holes.any(1)) and 0.15 < holes.float().mean() < 0.35
    changed = (noisy(x, random) != x).float().mean((1, 2, 3))
    assert {round(share * 10 - 0.5) for share in changed.tolist()} in ({0, 9}, {0, 10}, {0, 9, 10})


def test_nt_xent_against_a_plain_loop():
    torch.manual_seed(0)
    views = torch.nn.functional.normalize(torch.randn(8, 5), dim=1)
    related = torch.zeros(4, 4, dtype=torch.bool)
    related[0, 2] = related[2, 0] = True
    every = hardest = 0
    for i, view in enumerate(views):
        scores = [math.exp(view @ other / 0.5) for other in views]
        rivals = [s for j, s in enumerate(scores) if j % 4 != i % 4 and not related[i % 4, j % 4]]
        own = scores[(i + 4) % 8]
        every -= math.log(own / (own + sum(rivals))) / 8
        hardest -= math.log(own / (own + max(rivals))) / 8
    assert nt_xent(views[:4], views[4:], related, 0.5) == pytest.approx((every, hardest), 1e-5)
    views.requires_grad_()
    sum(nt_xent(views[:4], views[4:], related | True)).backward()
    assert not views.grad.any()  # With no negatives there is nothing to learn, and no NaN.


@pytest.mark.parametrize("task", ["denoising", "contrastive", None])
def test_every_recipe_runs_in_mixed_precision(files, tmp_path, monkeypatch, task):
    for module in (pretrainer, supervised):
        monkeypatch.setattr(module, "half_type", lambda _: torch.bfloat16)

    def loss(name, learning_rate):
        output, recipe = (
            tmp_path / name,
            replace(QUICK, epochs=6, batch=4, learning_rate=learning_rate),
        )
        if task:
            return pretrain(files[0], output, arch="hyperkon-small", task=task, recipe=recipe).loss
        return train(*files[:2], output, arch="ressu", recipe=recipe).loss

    # The seed gives both the same weights and crops, so any difference is what was learnt.
    learnt, idle = loss("net.pt", 0.01), loss("idle.pt", 1e-12)
    # A few steps on so few patches leave the contrastive loss to chance.
    assert task == "contrastive" or 0 < learnt < 0.98 * idle
    new, old = (torch.load(tmp_path / name)["state_dict"] for name in ("net.pt", "idle.pt"))
    moved = [(new[key] - old[key]).abs().max() > 1e-3 for key in new if new[key].ndim == 4]
    assert np.mean(moved) > 0.5 and math.isfinite(learnt)
    assert {weight.dtype for weight in new.values()} == {torch.float32, torch.int64}


def test_several_cubes_with_holes(cli, files, tmp_path):
    values, labels = fields(20, 20)
    values[:4] = -9999
    other, _ = write_fields(tmp_path, values, labels, ignore_value=-9999)
    words = "--arch", "res-unet-6", "--base-width", 2, "--epochs", 1, "--tile", 16, "--json"
    status, out, _ = cli("pretrain", files[0], other, *words, "-o", tmp_path / "a.safetensors")
    assert status == 0 and json.loads(out)["steps"] == math.ceil((10 + 4) / 4)
    assert (
        min(load_checkpoint(tmp_path / "a.safetensors", pretrained=True).normalisation.mean) > 999
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("export ENCODER", "is only pre-trained"),
        ("train CUBE --labels LABELS", "needs a network"),
        ("train CUBE --labels LABELS --arch unet-m --freeze", "Add --init"),
        ("train CUBE --labels LABELS --arch unet-m --groups 2", "RESSU and HyperKon only"),
        ("train CUBE --labels LABELS --arch unet-m --validation 1", "under 1"),
        ("train CUBE --labels LABELS --init ENCODER --arch ressu", "holds unet-m, not ressu"),
        ("train CUBE --labels LABELS --init ENCODER --base-width 4", "sets the size"),
        ("train CUBE --labels LABELS --init bare.pt", "how its input was normalised"),
        ("train fewer.npy --labels LABELS --init ENCODER", "has 5 bands"),
        ("pretrain CUBE fewer.npy --arch unet-m", "has 5 bands"),
        ("pretrain CUBE --arch unet-m --task contrastive", "no projection head"),
        ("pretrain CUBE --arch hyperkon-small --batch 1", "no negatives"),
        ("pretrain CUBE --arch hyperkon-small --tile 64", "is one patch"),
        ("pretrain CUBE --arch unet-m --tile 8", "16 or more"),
    ],
)
def test_bad_input(cli, files, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    np.save("fewer.npy", fields(32, 66)[0][..., :5])
    encoder = load_checkpoint(files[2], pretrained=True)
    save_checkpoint(replace(encoder, normalisation=None, pretext=None), "bare.pt")
    named = dict(zip(("CUBE", "LABELS", "ENCODER"), files, strict=True))
    status, _, err = cli(*(named.get(word, word) for word in words.split()), "-o", "out.pt")
    assert status == 1 and message in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bare.pt", "fewer.npy"]

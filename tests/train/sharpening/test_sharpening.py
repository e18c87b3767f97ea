import json
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from pan_pairs import scene, write, write_pair

from swath.formats import open_cube
from swath.formats.normalisation import Normalisation
from swath.models import Checkpoint, save_checkpoint
from swath.models.segmentation.architectures import ARCHITECTURES
from swath.models.sharpening.hypertransformer import (
    FeatureAttention,
    HyperTransformer,
    SharpenerDesign,
)
from swath.runtime.sharpening import pair, sharpen
from swath.runtime.sharpening.resampling import degraded
from swath.train import SharpenRecipe, load_sharpener, train_sharpener
from swath.train.sharpening import wald
from swath.train.sharpening.comparison import halves

QUICK = SharpenRecipe(steps=60, batch=2, tile=6, width=4, learning_rate=0.01)


def read(path):
    with open_cube(path) as cube:
        return cube.read(0, cube.lines).transpose(0, 2, 1)


def unseen_band(lines, samples, seed):
    """A cube whose last band is a wave that its panchromatic image knows nothing of."""
    truth, _, pan = scene(lines, samples, 2, seed)
    y, x = np.mgrid[: 2 * lines, : 2 * samples] + 5 * seed
    truth[..., 3] = 3000 + 1000 * (np.sin(0.35 * y) + np.sin(0.3 * x))
    return degraded(truth, 2), pan


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A cube, its panchromatic image, and a network trained on them."""
    folder = tmp_path_factory.mktemp("sharpening")
    images = write_pair(folder, *unseen_band(30, 40, 0))
    train_sharpener(*images, folder / "net.pt", recipe=QUICK)
    return *images, folder / "net.pt"


def test_the_network_beats_mtf_glp_on_other_ground(cli, files, tmp_path, monkeypatch):
    truth, pan = unseen_band(26, 42, 1)
    images = write_pair(tmp_path, degraded(truth, 2), degraded(pan, 2))
    assert cli("sharpen", *images, "-o", tmp_path / "net.hdr", "--model", files[2])[0] == 0
    made, classical = read(tmp_path / "net.hdr"), read(sharpen(*images, tmp_path / "a.hdr").output)
    assert np.abs(made - truth)[..., 3].mean() < 0.9 * np.abs(classical - truth)[..., 3].mean()
    monkeypatch.setattr(pair, "BLOCK_VALUES", 1)
    sharpen(*images, tmp_path / "blocks.hdr", method=load_sharpener(files[2]))
    np.testing.assert_allclose(read(tmp_path / "blocks.hdr"), made, rtol=1e-4)


def test_the_perceptual_loss_steers_the_weights(cli, files, tmp_path):
    torch.manual_seed(0)
    network = ARCHITECTURES["hyperkon-small"].new(4, 1, 8, 1)
    backbone = Checkpoint(network, "hyperkon-small", 4, 1, normalisation=Normalisation(scale=5e3))
    save_checkpoint(backbone, tmp_path / "backbone.pt")

    def trained(name, *more):
        words = "--train", tmp_path / name, "--steps", 3, "--tile", 6, "--width", 2, *more
        status, out, _ = cli("sharpen", *files[:2], *words, "--json")
        assert status == 0 and json.loads(out)["training"]["steps"] == 3
        return load_sharpener(tmp_path / name).network.final[-1].weight

    plain = trained("a.pt")
    assert torch.equal(plain, trained("b.safetensors", "-o", tmp_path / "b.tif"))
    assert read(tmp_path / "b.tif").shape == (60, 80, 4)
    assert not torch.equal(plain, trained("c.pt", "--perceptual", tmp_path / "backbone.pt"))


def test_attention_against_a_plain_loop():
    torch.manual_seed(0)
    layer, (cube, blurred, sharp) = FeatureAttention(3, 4, 2).eval(), torch.randn(3, 3, 4)
    heads = []
    for head in range(4):
        rows = slice(2 * head, 2 * head + 2)
        likeness = (cube @ layer.query.weight[rows].T) @ (blurred @ layer.key.weight[rows].T).T
        heads.append((likeness / 2).softmax(1) @ sharp @ layer.value.weight[rows].T)
    made = layer(*(x.reshape(1, 3, 2, 2) for x in (cube, blurred, sharp)))
    assert torch.allclose(made.reshape(3, 4), sharp + layer.back(torch.cat(heads, 1)), atol=1e-4)


@pytest.mark.parametrize("ratio", [3, 4, 6])
def test_an_untrained_network_of_any_ratio_changes_nothing(ratio):
    network = HyperTransformer(SharpenerDesign(2, ratio, 5, 2, 1))
    fine = (torch.randn(1, channels, 5 * ratio, 5 * ratio) for channels in (1, 1, 2))
    assert torch.equal(network(torch.randn(1, 2, 5, 5), *fine), torch.zeros(1, 2, *[5 * ratio] * 2))


def test_training_reads_a_bounded_sample_and_avoids_holes(tmp_path, monkeypatch):
    _, cube, pan = scene(400, 30, 2)
    cube[:, :6], pan[::50, 40:] = np.nan, np.nan
    monkeypatch.setattr(wald, "_MAX_VALUES", 8 * 20 * 20 * 4)
    with pair.open_pair(*write_pair(tmp_path, cube, pan)) as both:
        regions = wald.read_regions(both, 12, 0)
    assert sum(region.values.size for region in regions) == wald._MAX_VALUES
    for region in regions:
        assert all(
            region.valid[y : y + 12, x : x + 12].all()
            for y, x in wald.full_squares(region.valid, 12)
        )
    assert not all(region.valid.all() for region in regions)


@pytest.mark.parametrize("shape", [(37, 50), (44, 9)])
def test_the_halves_lie_apart(shape):
    places = np.indices(shape).transpose(1, 2, 0)
    first, second = halves(wald.RegionPair(places, places, np.ones(shape, bool)), 4)
    assert (second.values.min((0, 1)) - first.values.max((0, 1))).max() > 4
    assert first.valid.shape == second.valid.shape and not np.any(np.mod(first.valid.shape, 4))


def test_compare_scores_every_method(cli, tmp_path):
    truth = scene(14, 66, 2)[0]
    truth[:3, -3:] = np.nan
    words = "--compare", "--ratio", 2, "--steps", 2, "--tile", 6, "--width", 2, "--seeds", 2
    status, out, _ = cli("sharpen", write(tmp_path / "cube.hdr", truth), *words, "--json")
    found = json.loads(out)
    assert status == 0 and (found["training_pixels"], found["test_pixels"]) == (1792, 1783)
    bicubic, classical, *networks = ([r["psnr"] for r in m] for m in found["methods"].values())
    assert bicubic[0] + 10 < min(scores := [*classical, *np.ravel(networks)])
    assert len(set(scores)) == 1 + 3 * 2


def test_export_says_where_the_network_goes(cli, files, tmp_path):
    status, _, err = cli("export", files[2], "-o", tmp_path / "model", "--scale", 1)
    assert status == 1 and "swath sharpen --model" in err


def test_the_help_gives_the_real_defaults(cli):
    text = " ".join(cli("sharpen", "--help")[1].split())
    for name, value in asdict(SharpenRecipe()).items():
        described = text.rpartition(f"--{name.replace('_', '-')} N ")[2]
        assert described.partition("(default: ")[2].startswith(f"{value})")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fewer.npy PAN -o a.hdr --model NET", "has 3 bands, but the network takes 4"),
        ("CUBE finer.npy -o a.hdr --model NET", "the network is for 2"),
        ("CUBE dim.npy -o a.hdr --model NET", "dim.npy: seems to be in other units"),
        ("bright.npy PAN -o a.hdr --model NET", "bright.npy: seems to be in other units"),
        ("CUBE PAN -o a.hdr --model other.pt", "holds no sharpening network"),
        ("CUBE PAN -o a.hdr --model cut.pt", "is damaged: it lacks basis"),
        ("CUBE PAN --train NET", "already exists"),
        ("CUBE PAN --train a.img -o a.hdr", "also the name of the result"),
        ("CUBE PAN --train a.pt --tile 16", "no square of 32 x 32"),
        ("CUBE finest.npy --train a.pt --tile 64", "over the limit of 256"),
        ("CUBE PAN --train a.pt --tile 4", "Give 5 to 64"),
        ("CUBE PAN --train a.pt --perceptual other.pt", "takes 5 bands"),
        ("CUBE PAN --compare --tile 12", "too small to halve"),
        ("CUBE PAN --compare --tile 6", "too small to pre-train"),
        ("CUBE PAN --compare --ratio 4", "sets the ratio"),
        ("fewer.npy --compare", "--pan-bands START:STOP"),
        ("fewer.npy --compare --pan-bands 2:9", "within 0:3"),
    ],
)
def test_bad_input(cli, files, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    cube, pan = read(files[0]), read(files[1])
    arrays = {"fewer": cube[..., :3], "bright": 10 * cube, "dim": pan / 1000}
    arrays |= {"finer": pair.repeated(pan, 2), "finest": pair.repeated(pan, 3)}
    for name, values in arrays.items():
        np.save(name, values)
    if "other.pt" in words:
        other = Checkpoint(ARCHITECTURES["hyperkon-small"].new(5, 1, 2), "hyperkon-small", 5, 1)
        save_checkpoint(replace(other, normalisation=Normalisation(scale=1)), "other.pt")
    if "cut.pt" in words:
        stored = torch.load(files[2])
        del stored["state_dict"]["basis"]
        torch.save(stored, "cut.pt")
    named, before = dict(zip(("CUBE", "PAN", "NET"), files, strict=True)), set(tmp_path.iterdir())
    status, _, err = cli("sharpen", *(named.get(word, word) for word in words.split()))
    assert status == 1 and message in err and set(tmp_path.iterdir()) == before

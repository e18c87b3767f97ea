import json

import numpy as np
import pytest
import torch

from swath.export.graph.probe import logits
from swath.export.segmentation.importing import import_network
from swath.models import catalogue, load_checkpoint
from swath.models.catalogue import cost_of
from swath.models.segmentation import hyperkon
from swath.models.segmentation.architectures import ARCHITECTURES, KNOWN


def shapes(name, bands, classes):
    with torch.device("meta"):
        network = ARCHITECTURES[name].new(bands, classes)
    return network, {key: list(tensor.shape) for key, tensor in network.state_dict().items()}


@pytest.mark.parametrize("name", ["unet", "segnet", "segnet-m", "res-unet-6", "res-unet-9"])
def test_default_sizes_are_the_published_ones(shared_data, name):
    layout = json.loads((shared_data / "checkpoint_layouts" / f"{name}.json").read_text())
    assert shapes(name, 51, 6)[1] == layout


def test_deep_supervision_is_left_out_of_the_export(tmp_path):
    network = ARCHITECTURES["ressu-no-attention"].new(3, 7, 2, 1).eval()
    x = torch.randn(1, 3, 16, 24)
    outputs = network.every_output(x)
    assert [each.shape for each in outputs] == [(1, 7, 16, 24)] * 3
    assert torch.equal(outputs[0], network(x))
    torch.save(network.state_dict(), tmp_path / "net.pt")
    constants = import_network(tmp_path / "net.pt", None, 16).network.constants
    assert [name for name in constants if name.startswith("heads") and "weight" in name] == [
        "heads.0.weight"
    ]


def test_exported_unpooling_settles_ties_as_pytorch_does(tmp_path):
    network = ARCHITECTURES["segnet-m"].new(1, 2, 2).eval()
    with torch.no_grad():  # Every layer copies a channel, so that equal pixels stay equal.
        for layer in network.modules():
            if isinstance(layer, torch.nn.Conv2d):
                layer.weight.zero_()[:, 0, 1, 1] = 1
                layer.bias.fill_(0.25)
    torch.save(network.state_dict(), tmp_path / "net.pt")
    x = np.random.default_rng(0).integers(0, 2, (1, 1, 32, 32)).astype(np.float32)
    exported = logits(import_network(tmp_path / "net.pt", None, 8).network, x)
    np.testing.assert_allclose(exported, network(torch.from_numpy(x)).detach(), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("ressu", lambda: ARCHITECTURES["ressu"].new(2, 3, 4, 3)),
        (
            "hyperkon",
            lambda: hyperkon.HyperKon(2, 3, 4, 2, hyperkon.HyperKonLayout(7, (2, 1, 3, 1))),
        ),
    ],
)
def test_groups_and_depths_are_read_from_the_weights(tmp_path, name, make):
    network, x = make().eval(), torch.randn(1, 2, 16, 16)
    torch.save({"model": network.state_dict()}, tmp_path / "net.pt")
    loaded = load_checkpoint(tmp_path / "net.pt")
    assert loaded.arch == name and torch.equal(loaded.network(x), network(x))


def test_models_lists_every_architecture(cli, monkeypatch):
    monkeypatch.setattr(catalogue, "PRESETS", {"slim": catalogue.PRESETS["slim-mask-rcnn"]})
    status, out, _ = cli("models", "--base-width", 2, "--json")
    listed = json.loads(out)["models"]
    assert status == 0 and [model["name"] for model in listed] == [*KNOWN, "slim"]
    assert all(model["parameters"] > 0 and model["macs_per_pixel"] > 0 for model in listed)
    # By hand: 3 x 3 layers at full, half and quarter size, two transposed ones, and the head.
    convolutions = 9 * ((51 + 2 + 4 + 2) * 2 + (2 + 4 + 8 + 4) * 4 / 4 + (4 + 8) * 8 / 16)
    assert cost_of("unet-m", 51, 6, 2).macs_per_pixel == convolutions + 8 + 8 + 2 * 6

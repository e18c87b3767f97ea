import textwrap
import warnings
import zipfile

import numpy as np
import pytest
import tiny
import torch
from torch import nn

from swath.export.graph.probe import logits
from swath.export.segmentation.importing import import_network
from swath.formats.errors import SwathError
from swath.models import load_checkpoint


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Conv2d(tiny.BANDS, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(True)
        self.stem, self.gate = nn.Sequential(*layers, nn.Dropout()), nn.Linear(4, 4)

    def forward(self, x):
        y = self.stem(x / x.mean(1, keepdim=True) * 0.2)
        y = y * self.gate(y.mean((2, 3))).view(y.shape[0], 4, 1, 1).sigmoid()
        half = nn.functional.max_pool2d(y, 2)
        size = half.shape[2] * 2, y.shape[3]
        return torch.cat([y, nn.functional.interpolate(half, size, mode="bilinear")], 1)


class Levelled(nn.Module):
    """Weights that Swath knows, under a forward that it does not."""

    def __init__(self):
        super().__init__()
        self.net = tiny.network(None)

    def forward(self, x):
        return self.net(x / x.mean(1, keepdim=True) * 0.2)


def saved(network, path, how):
    example = torch.rand(1, tiny.BANDS, 16, 16)
    with warnings.catch_warnings(action="ignore"):
        if how == "export":
            torch.export.save(torch.export.export(network.eval(), (example,)), path)
        else:
            made = (
                torch.jit.trace(network.eval(), example) if how == "trace" else how(network.eval())
            )
            torch.jit.save(made, path)
    return path


@pytest.mark.parametrize(("kind", "how"), [(Own, "trace"), (Own, "export"), (Levelled, "trace")])
def test_the_graph_is_the_files_own_forward(tmp_path, monkeypatch, kind, how):
    network = kind()
    path = saved(network, tmp_path / "net.pt2", how)
    for loader in "torch.jit.load", "torch.export.load", "torch.load":
        monkeypatch.setattr(loader, None)
    image = torch.rand(1, tiny.BANDS, 16, 16)
    found = logits(import_network(path, None, 16).network, image.numpy())
    np.testing.assert_allclose(found, network(image).detach(), atol=1e-4)


def test_a_trace_of_a_known_network_is_that_network(tmp_path):
    path = saved(tiny.network(None), tmp_path / "net.pt", "trace")
    assert import_network(path, None, 16).architecture == "unet-m"


def test_a_scripted_file_gets_the_two_lines_that_make_onnx(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = saved(Own(), tmp_path / "net.pt", torch.jit.script)
    with pytest.raises(SwathError, match="cannot be read without running its code") as error:
        import_network(path, None, 16)
    with warnings.catch_warnings(action="ignore"):
        lines = textwrap.dedent(error.value.fix.partition("\n")[2])
        exec(lines, {"torch": torch, "BANDS": tiny.BANDS})
    assert import_network(tmp_path / "network.onnx", None, 16).classes == 8


def test_an_operator_that_is_not_arithmetic_is_not_called(tmp_path, caplog):
    path, altered = saved(Levelled(), tmp_path / "net.pt", "trace"), tmp_path / "altered.pt"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(altered, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"torch.mean(", b"torch.save("))
    assert import_network(altered, None, 16).architecture == "unet-m"
    assert "uses the operator save), so it is NOT used" in caplog.text


def test_what_only_training_uses_is_skipped_but_no_other_weight(tmp_path):
    state = tiny.network(None).state_dict()
    averaged = torch.optim.swa_utils.AveragedModel(tiny.network(None)).state_dict()
    torch.save(averaged | {"criterion.weight": torch.ones(3)}, tmp_path / "a.pt")
    loaded = load_checkpoint(tmp_path / "a.pt").network.state_dict()
    assert torch.equal(loaded["final.weight"], state["final.weight"])
    torch.save(state | {"input_mean": torch.ones(6)}, tmp_path / "b.pt")
    with pytest.raises(SwathError, match="it also has input_mean"):
        load_checkpoint(tmp_path / "b.pt")

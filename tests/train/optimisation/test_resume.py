import json
import os
import signal
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from fields import fields, write_fields

from swath.models import load_checkpoint
from swath.models.segmentation.architectures import Architecture
from swath.models.segmentation.ressu import Ressu
from swath.train.optimisation import journal
from swath.train.optimisation.curve import draw_curve
from swath.train.optimisation.loop import optimise

SMALL = "--base-width", 8, "--tile", 16, "--batch", 2, "--epochs", 2


@pytest.fixture
def commands(tmp_path):
    cube, labels = write_fields(tmp_path, *fields(16, 96))
    return {
        "train": ("train", cube, "--labels", labels, "--arch", "unet-m", "--validation", 0.2),
        "denoising": ("pretrain", cube, "--arch", "segnet-m", "--task", "denoising"),
        "contrastive": ("pretrain", cube, "--arch", "hyperkon-small", "--tile", 32, "--epochs", 1),
    }


def stop_after(step, monkeypatch, stop):
    """Have `stop()` happen once, in the middle of a step."""
    clip, calls = torch.nn.utils.clip_grad_norm_, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == step:
            stop()
        return clip(*arguments)

    monkeypatch.setattr(torch.nn.utils, "clip_grad_norm_", counted)
    return calls


def assert_same_weights(*paths):
    first, second = (load_checkpoint(p, pretrained=True).network.state_dict() for p in paths)
    assert all(torch.equal(first[key], second[key]) for key in first)


@pytest.mark.parametrize(
    ("name", "number"),
    [("train", signal.SIGINT), ("denoising", signal.SIGTERM), ("contrastive", signal.SIGINT)],
)
def test_a_resumed_run_equals_an_unbroken_one(cli, commands, tmp_path, monkeypatch, name, number):
    words, output = (*commands[name][:2], *SMALL, *commands[name][2:]), tmp_path / "net.pt"
    assert cli(*words, "-o", tmp_path / "whole.pt")[0] == 0
    handler = signal.getsignal(number)
    stop_after(1, monkeypatch, lambda: os.kill(os.getpid(), number))
    status, _, err = cli(*words, "-o", output)
    assert status == 130 and "Saved at step 1 of" in err and not output.exists()
    assert signal.getsignal(number) == handler and (tmp_path / "net.curve.svg").exists()
    status, _, err = cli(*words, "-o", output, "--resume")
    assert status == 0 and "after step 1" in err and not (tmp_path / "net.pt.resume").exists()
    assert_same_weights(output, tmp_path / "whole.pt")
    curves = [(tmp_path / f"{stem}.curve.svg").read_text() for stem in ("net", "whole")]
    assert curves[0].replace("net.pt", "whole.pt") == curves[1]


def test_after_a_crash_only_the_same_run_goes_on(cli, commands, tmp_path, monkeypatch):
    words, saved = (*commands["train"], *SMALL, "-o", tmp_path / "a.pt"), tmp_path / "a.pt.resume"
    monkeypatch.setattr(journal, "SAVE_SECONDS", 0)
    calls = stop_after(3, monkeypatch, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli(*words)
    whole = saved.read_bytes()
    assert "Add --resume" in cli(*words)[2]
    assert "differs in learning_rate" in cli(*words, "--resume", "--learning-rate", 1)[2]
    assert "their split" in cli(*words, "--resume", "--train-fraction", 0.5)[2]
    at = whole.index(b"losses")
    for damaged in (whole[:-99], b"", whole[:at] + b"L" + whole[at + 1 :]):
        saved.write_bytes(damaged)
        assert "a.pt.resume: is damaged" in cli(*words, "--resume")[2]
    saved.write_bytes(whole)
    assert cli(*words, "--resume")[0] == 0 and len(calls) == 6 + 1


@pytest.mark.parametrize("name", ["train", "denoising"])
def test_a_run_that_release_0_1_0_began_goes_on(cli, commands, tmp_path, monkeypatch, name):
    """Its settings have no method, and its default split was the random one."""
    words, saved = (*commands[name], *SMALL), tmp_path / "net.pt.resume"
    then = ("--method", "plain", "--split", "random") if name == "train" else ()
    assert cli(*words, *then, "-o", tmp_path / "whole.pt")[0] == 0
    stop_after(1, monkeypatch, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert cli(*words, *then, "-o", tmp_path / "net.pt")[0] == 130
    state = torch.load(saved)
    assert state["format_version"] == (3 if then else 1)
    record = json.loads(state["record"])
    record["settings"].pop("method", None)
    record["settings"].pop("other_light", None)
    torch.save(state | {"format_version": 1, "record": json.dumps(record)}, saved)
    assert cli(*words, "-o", tmp_path / "net.pt", "--resume")[0] == 0
    assert_same_weights(tmp_path / "net.pt", tmp_path / "whole.pt")


@pytest.mark.parametrize("name", ["train", "denoising"])
def test_a_ressu_that_release_0_1_0_began_keeps_its_sizes(
    cli, commands, tmp_path, monkeypatch, name
):
    words = *commands[name], *SMALL, "--arch", "ressu", "-o", tmp_path / "net.pt"
    then = ("--method", "plain", "--split", "random") if name == "train" else ()
    with monkeypatch.context() as patch:
        released = lambda _, bands, classes, *__: Ressu(bands, classes, 8, deepest=64, light=True)  # noqa: E731
        patch.setattr(Architecture, "new", released)
        stop_after(1, patch, lambda: os.kill(os.getpid(), signal.SIGINT))
        assert cli(*words, *then)[0] == 130
    torch.save(torch.load(saved := tmp_path / "net.pt.resume") | {"format_version": 1}, saved)
    assert cli(*words, "--resume")[0] == 0
    assert load_checkpoint(tmp_path / "net.pt", pretrained=True).network.decoder[0].light


def test_a_run_ends_on_the_weights_that_validated_best(tmp_path):
    layer, seen = torch.nn.Linear(1, 1), []

    def validate():
        seen.append(layer.weight.item())
        return -abs(len(seen) - 3)

    record = journal.Journal(tmp_path / "net.pt", {})
    record.follow(layer, np.random.default_rng(0), validate)
    optimise([{"params": [layer.weight], "lr": 0.1}], layer.weight.sum, 6, "x", journal=record)
    assert layer.weight.item() == seen[2] != seen[-1]


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_mixed_precision_learns(half):
    torch.manual_seed(0)
    layer, x, types = torch.nn.Linear(4, 1), torch.randn(64, 4), set()

    def loss():
        types.add(layer(x).dtype)
        return (layer(x).float()[:, 0] - x.sum(1)).square().mean()

    losses = optimise([{"params": layer.parameters(), "lr": 0.1}], loss, 80, "x", half=half)
    assert types == {half} and losses[-1] < 0.01 * losses[0]


def test_the_curve_keeps_a_files_name_as_text():
    name = "<b>&\x07.pt"
    picture = ElementTree.fromstring(draw_curve(name, {"loss": [(1, 2.0), (2, 1.0)], "other": []}))
    assert "<b>&.pt, by step" in [each.text for each in picture]
    (line,) = (each.get("points") for each in picture if each.tag.endswith("polyline"))
    (_, high), (_, low) = (map(float, point.split(",")) for point in line.split())
    assert high < low

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

from swath.formats.errors import SwathError
from swath.models import Checkpoint, load_checkpoint, save_checkpoint
from swath.models.detection.design import PARTS, PRESETS
from swath.models.detection.network import DetectorNetwork
from swath.models.loading.narrowing import removed_from
from swath.models.segmentation.architectures import KNOWN
from swath.train.shrinking.detectors import Pyramid
from swath.train.shrinking.pruning.calls import layers_of, tensors_in
from swath.train.shrinking.pruning.channels import trace_channels
from swath.train.shrinking.pruning.ladder import kept_channels, width_ladder
from swath.train.shrinking.pruning.prune import prune
from swath.train.shrinking.pruning.saliency import _rank, rank_channels
from swath.train.shrinking.refit import refit


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def alive(network):
    """With weights that carry a signal to the end, and batch norms that all differ."""
    for layer in layers_of(network).values():
        nn.init.kaiming_normal_(layer.weight)
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d | nn.BatchNorm1d):
            nn.init.uniform_(layer.weight, 0.5, 1)
            nn.init.uniform_(layer.running_mean, -0.2, 0)
    return network.eval()


def three_quarters(channels):
    random = np.random.default_rng(0)
    return [
        random.permutation(block)[: len(block) // group.steps * max(1, 3 * group.steps // 4)]
        for group in channels.groups
        for block in group.blocks
    ]


@torch.no_grad()
def deaf_to_the_dropped(network, channels, kept):
    """The oracle: at full width, but no layer reads a dropped channel, nor does a spatial gate."""
    result, kept = copy.deepcopy(network), np.concatenate([[0], *kept])
    for name, numbers in channels.reads.items():
        mask = torch.from_numpy(np.isin(numbers, kept)).float()
        result.get_submodule(name).register_forward_pre_hook(
            lambda _, given, mask=mask: (given[0].movedim(1, -1) * mask).movedim(-1, 1)
        )
    return result


def without_spatial_gates(network):
    """They take the mean over all channels, so they do notice that some are gone."""
    for layer in layers_of(network).values():
        if layer.weight.shape == (1, 2, 7, 7):
            nn.init.zeros_(layer.weight)
    return network


def assert_pruned_exactly(network, x):
    channels = trace_channels(without_spatial_gates(network), x)
    kept = three_quarters(channels)
    pruned = prune(network, channels, kept)[0]
    with torch.no_grad():
        wanted = tensors_in(deaf_to_the_dropped(network, channels, kept)(x))
        for ours, theirs in zip(tensors_in(pruned(x)), wanted, strict=True):
            assert theirs.std() > 0 and (ours - theirs).abs().max() < 1e-4 * theirs.abs().max()
    return channels, pruned


# These only have more of the same blocks than another does.
@pytest.mark.parametrize("name", sorted(KNOWN.keys() - {"hyperkon", "hyperkon-3d", "res-unet-9"}))
def test_every_architecture_is_pruned_stored_and_pruned_again(name, tmp_path):
    known, x = KNOWN[name], torch.randn(2, 3, 32, 32)
    network = alive(known.new(3, 2, 8, known.groups and 2))
    for turn in range(2 if name in ("ressu", "hyperkon-small", "hyperkon-cbam", "segnet-m") else 1):
        channels, pruned = assert_pruned_exactly(network, x)
        assert channels.reads.keys() == layers_of(network).keys()
        fixed = [name for name, work in channels.work.items() if not channels.writes[name].any()]
        assert sum(channels.work[name] for name in fixed) < 0.4 * channels.macs_per_pixel
        save_checkpoint(Checkpoint(pruned, name, 3, 2), path := tmp_path / f"{turn}.pt")
        loaded = load_checkpoint(path)
        network = loaded.network
        assert loaded.arch == name and removed_from(network) == removed_from(pruned) != {}
        assert torch.equal(network(x), pruned(x))
        assert trace_channels(network, x).macs_per_pixel < 0.85 * channels.macs_per_pixel


@pytest.mark.parametrize("neck", PARTS["neck"])
def test_a_detector_keeps_its_pyramid(neck):
    design = PRESETS["slim-mask-rcnn"].with_parts(neck=neck)
    network, x = alive(Pyramid(DetectorNetwork(3, 2, design))), torch.randn(1, 3, 64, 64)
    channels, pruned = assert_pruned_exactly(network, x)
    assert trace_channels(pruned, x).macs_per_pixel < 0.85 * channels.macs_per_pixel
    assert pruned.detector.neck.lateral[0][0].out_channels == 36


class Odd(nn.Module):
    def __init__(self, between):
        super().__init__()
        self.first, self.second = nn.Conv2d(3, 8, 1), nn.Conv2d(8, 8, 3, padding=1, groups=2)
        self.third, self.last, self.between = nn.Conv2d(8, 12, 1), nn.Conv2d(12, 2, 1), between
        self.gain = nn.Parameter(torch.rand(8, 1, 1))

    def forward(self, x):
        return self.last(self.third(self.second(self.between(self, self.first(x)))).relu())


@pytest.mark.parametrize(
    "between",
    [
        lambda _, x: x.flip(1),
        lambda _, x: x.softmax(1),
        lambda _, x: x[:, [1, 0, 2, 3, 4, 5, 6, 7]],
        lambda _, x: torch.cat(x.split([4, 4], 1)[::-1], 1),
        lambda _, x: functional.group_norm(x, 2),
        lambda self, x: x * self.gain,
        lambda self, x: x + self.first.weight.sum(),
        lambda _, x: x * torch.arange(8.0).view(1, 8, 1, 1),
    ],
)
def test_what_an_unknown_operator_touches_keeps_its_width(between):
    _, pruned = assert_pruned_exactly(alive(Odd(between)), torch.randn(1, 3, 8, 8))
    assert (pruned.first.out_channels, pruned.second.out_channels) == (8, 6)


def test_ranking_passes_over_copies_and_channels_nobody_reads():
    source = torch.randn(3, 1000, dtype=torch.float64)
    channels = torch.stack([9 * source[0], 3 * source[1], 3 * source[1], source[2]])
    order, loss = _rank(channels.cov()[None], torch.tensor([0.0, 1, 1, 1]).double().diag()[None])
    assert order[0] in (1, 2) and order[1] == 3 and loss[2] < 0.01 * loss[0]


@pytest.mark.parametrize("name", ["res-unet-6", "hyperkon-small", "hyperkon-dsc"])
def test_ladder_falls_in_blocks_and_counts_as_pytorch_does(name):
    network, x = (
        alive(KNOWN[name].new(3, 2, 16 if "dsc" not in name else 8)),
        torch.randn(2, 3, 32, 32),
    )
    channels = trace_channels(network, x)
    rankings = rank_channels(network, channels, x, lambda output, _: torch.randn_like(output), 0)
    ladder = width_ladder(channels, rankings)
    costs = [candidate.macs_per_pixel for candidate in ladder]
    assert costs == sorted(set(costs), reverse=True) and round(costs[0]) == channels.macs_per_pixel
    for candidate in ladder[len(ladder) // 2], ladder[-1]:
        pruned = prune(network, channels, kept_channels(channels, rankings, candidate.steps))[0]
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            pruned(x[:1])
        flops = counter.get_flop_counts()["Global"][torch.ops.aten.convolution]
        assert flops == pytest.approx(2 * 32 * 32 * candidate.macs_per_pixel)
        widths = set(trace_channels(pruned, x).widths)
        assert all(width % 16 == 0 or width < 16 for width in widths)
    assert max(widths) == 16


@pytest.mark.parametrize(
    "reader",
    [
        lambda: nn.Conv2d(8, 4, (3, 2), stride=2, padding=(2, 1), dilation=2),
        lambda: nn.Conv2d(8, 4, 3, padding=1, groups=2),
        lambda: nn.ConvTranspose2d(8, 4, 3, stride=2, padding=1, output_padding=1),
        lambda: nn.Sequential(nn.Conv2d(8, 4, 1, bias=False), nn.BatchNorm2d(4)),
    ],
)
def test_refit_rebuilds_dropped_copies(reader):
    teacher, x = nn.Sequential(nn.Conv2d(3, 8, 1), nn.ReLU(), reader()), torch.randn(8, 3, 16, 16)
    with torch.no_grad():
        for tensor in alive(teacher)[0].parameters():
            tensor[1::2] = 2 * tensor[::2]
        if isinstance(teacher[2], nn.Sequential):  # a constant, which only the norm can stand for
            teacher[0].weight[1], teacher[0].bias[1] = 0, 5
    channels = trace_channels(teacher, x)
    student, outputs = prune(teacher, channels, [channels.writes["0"][::2]])
    fresh = torch.randn(2, 3, 16, 16)
    assert (student(fresh) - teacher(fresh)).norm() > 0.3 * teacher(fresh).norm()
    refit(student, teacher, outputs, x)
    assert (student(fresh) - teacher(fresh)).norm() < 0.02 * teacher(fresh).norm()


@pytest.mark.parametrize(
    ("record", "message"),
    [([], "damaged"), ({"model.0.weight": [-1]}, "damaged"), ({}, "does not fit res-unet-6")],
)
def test_a_damaged_record_of_removed_channels_is_refused(tmp_path, record, message):
    _, pruned = assert_pruned_exactly(
        alive(KNOWN["res-unet-6"].new(3, 2, 2)), torch.ones(1, 3, 8, 8)
    )
    save_checkpoint(Checkpoint(pruned, "res-unet-6", 3, 2), tmp_path / "small.pt")
    content = torch.load(tmp_path / "small.pt")
    assert content["swath"]["format_version"] == 2
    content["swath"]["removed_channels"] = record
    torch.save(content, tmp_path / "damaged.pt")
    with pytest.raises(SwathError, match=message):
        load_checkpoint(tmp_path / "damaged.pt")

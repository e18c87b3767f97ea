"""The heads that are written node by node equal PyTorch's, on a pyramid of plain averages."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from detector_data import small_design, small_refining
from numpy.testing import assert_allclose
from torch import nn
from torch.nn import functional

from swath.export.detection.families import family_of, pointrend, queryinst, rcnn
from swath.export.detection.families.solo import trunk as solo_trunk
from swath.export.detection.refining.ports import for_cpu, products_in_half
from swath.export.graph.network import Network, Port
from swath.export.graph.probe import open_session
from swath.formats.model.detector import STRIDES, Detector, Rules
from swath.formats.model.folder import Graph, Model
from swath.formats.model.grids import Grids
from swath.formats.normalisation import unchanged
from swath.models.detection.design import Design
from swath.models.detection.heads import BoxHead
from swath.models.detection.network import HEADS
from swath.models.detection.solo.towers import Towers
from swath.runtime.detection.families import staged_model

WIDTH, CLASSES = 16, ("a", "b", "c")
_CELLS = np.random.default_rng(0).normal(size=(1, WIDTH, 8, 16)).astype(np.float32)
IMAGE = _CELLS.repeat(8, 2).repeat(8, 3)[..., :61, :123].copy()


def averages(call, network, names):
    graph = Network.empty(Port("input", "float32", (1, WIDTH, "height", "width")))
    for name, n in zip(names, STRIDES, strict=False):
        graph.add("AveragePool", "input", output=name, kernel_shape=[n, n], strides=[n, n])
        graph.outputs.append(Port(name, "float32", (1, WIDTH, f"height{n}", f"width{n}")))
    return graph


@pytest.fixture(autouse=True)
def plain_pyramid(monkeypatch):
    for module in queryinst, solo_trunk:
        monkeypatch.setattr(module, "trace_trunk", averages)
    torch.manual_seed(0)
    with torch.no_grad():
        yield


def lively(module):
    for values in module.parameters():
        values.normal_(std=values[0].numel() ** -0.5 if values.ndim > 1 else 0.3)
    for layer in module.modules():
        if isinstance(layer, nn.GroupNorm | nn.LayerNorm | nn.BatchNorm2d):
            layer.weight += 1
    return module.eval()


def family_for(design):
    network = nn.Module()
    network.head = lively(HEADS[design.head](len(CLASSES), design))
    network.design, network.classes, network.pyramid = design, len(CLASSES), None
    if design.rules.queries:
        network.head.places.uniform_(0.3, 0.6)
    checkpoint = SimpleNamespace(network=network, rules=design.rules)
    return family_of(design.rules)(checkpoint), network.head


def staged_for(rules, family="cpu", tile=96):
    model = Model(Path("model"), "any", WIDTH, None, unchanged(WIDTH), CLASSES, tile, ())
    model = replace(model, detector=Detector(rules, (1, 2, 3), WIDTH))
    return staged_model(model, Graph("a", "tiles", "fp32", family, stage="trunk"))


def solo_design(head, decay="gaussian"):
    grids = Grids((4, 3, 3, 2, 2), head == "solov2", decay=decay)
    rules = Rules(grids=grids, detections=12)
    return Design("slim", head=head, channels=WIDTH, towers=Towers(2, 8, 2, 8, 2, 4), rules=rules)


def run(graph, **feed):
    return open_session(graph.to_onnx()).run(None, feed)


@pytest.mark.parametrize(
    "design",
    [solo_design("solo"), solo_design("solov2", "linear"), small_refining("queryinst")],
    ids=lambda design: design.head,
)
def test_the_plain_graph_finds_the_heads_objects(design):
    family, head = family_for(design)
    image = functional.pad(torch.tensor(IMAGE), [0, 5, 0, 3])
    levels = [functional.avg_pool2d(image, stride) for stride in STRIDES]
    wanted = head(levels, (64, 128), torch.tensor([123.0, 61.0]))
    *found, count = run(family.whole(staged_for(design.rules)), input=IMAGE)
    assert count == len(wanted.boxes) > 3
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours[:count], theirs, atol=2e-3)


@pytest.mark.parametrize("kind", ["solo", "solov2"])
def test_solos_stages_have_fixed_sizes_on_a_gpu_and_draw_every_cell(kind):
    design = solo_design(kind)
    family, head = family_for(design)
    gpu, cpu = staged_for(design.rules, "tensorrt"), staged_for(design.rules)
    trunk = family.trunk(gpu, family.parts.dense["trunk"])
    lines = np.random.default_rng(1).normal(size=(1, 96, 96, WIDTH)).astype(np.float32)
    *kept, logits = outputs = run(trunk, lines=lines)
    assert [port.shape for port in trunk.outputs] == [each.shape for each in outputs]
    assert logits.shape == (1, 42, 3)
    assert family.trunk(cpu, family.parts.dense["trunk"]).outputs[0].shape[2].startswith("height")
    cells = torch.arange(10, 42)
    feed = dict(zip(gpu.levels, kept, strict=True), regions=cells[:, None].float().numpy())
    (masks,) = run(family.cpu_head(gpu, "mask", family.parts.dense["mask"], None), **feed)
    drawn = head.mask_logits([*map(torch.tensor, kept)], 0, cells)
    wanted = [functional.interpolate(x.sigmoid()[None], 24, mode="bilinear")[0] for x in drawn]
    assert_allclose(masks, torch.cat(wanted), atol=1e-4)


def test_solos_cost_is_that_of_a_trunk_of_the_windows_size():
    design = solo_design("solo")
    family, _ = family_for(design)
    assert family.window_macs(staged_for(design.rules, tile=192).model) == family.trunk_macs(192)


def pointrend_stage():
    head = lively(HEADS["pointrend"](len(CLASSES), small_refining("pointrend")))
    regions = np.array([[3, 5, 50, 30, 0, 2], [40, -6, 70, 35, 0, 1]], np.float32)
    return head, pointrend._mask_stage(head, WIDTH), regions


def test_pointrends_stage_redraws_as_pytorch_does():
    head, stage, regions = pointrend_stage()
    (masks,) = run(stage, level0=_CELLS.transpose(0, 2, 3, 1), regions=regions)
    given = torch.tensor(regions)
    wanted = head._render(torch.tensor(_CELLS), given[:, :4], given[:, 5].long())
    assert np.abs(masks - wanted.numpy()).mean() < 1e-4 < wanted.std() / 100


def test_a_stage_answers_alike_on_bytes_and_with_its_layers_in_half():
    _, stage, regions = pointrend_stage()
    stored = np.random.default_rng(0).integers(0, 256, (1, 8, 16, WIDTH), np.uint8)
    real = (stored.astype(np.float32) - 100) / 64
    (wanted,) = run(stage, level0=real, regions=regions)
    (masks,) = run(for_cpu(stage, (np.float32(1 / 64), 100)), level0=stored, regions=regions)
    assert_allclose(masks, wanted, atol=1e-6)
    half = products_in_half(stage)
    weights = {half.constants[n.inputs[1]].dtype.name for n in half.nodes if n.op == "Conv"}
    assert weights == {"float16"}
    assert np.abs(run(half, level0=real, regions=regions)[0] - wanted).mean() < 2e-3


def test_a_query_stage_declares_the_shapes_that_it_gives():
    family, _ = family_for(small_refining("queryinst"))
    for name in "box1", "mask":
        stage = family.parts.dense[name]
        feed = {port.name: np.ones((5, *port.shape[1:]), np.float32) for port in stage.inputs}
        assert [p.shape[1:] for p in stage.outputs] == [x.shape[1:] for x in run(stage, **feed)]


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_box_heads_dense_layers_equal_their_convolutions(adaptive):
    design = small_design()
    design = replace(design, rules=replace(design.rules, adaptive_pooling=adaptive))
    head = lively(BoxHead(3, design))
    pooled = torch.randn(2, WIDTH, 7 * design.rules.pooled_levels, 7)
    flat = pooled.permute(0, 2, 3, 1).reshape(2, -1, 1, 1)
    wanted = torch.cat([each.flatten(1) for each in head(pooled)], 1)
    assert_allclose(rcnn._as_convolutions(head, WIDTH)(flat).flatten(1), wanted, atol=1e-4)


def test_more_detections_bring_twice_as_many_candidates_or_a_warning(caplog):
    def raised(rules, count):
        return family_of(rules).with_detections(rules, count, Path("a.pt"))

    boxes = raised(Rules(), 700)
    assert (boxes.detections, boxes.proposals, boxes.proposals_per_level) == (700, 1400, 1400)
    assert raised(Rules(grids=Grids()), 700).grids.candidates == 1400
    assert raised(Rules(queries=True), 1000).detections == 1000 and not caplog.text
    raised(Rules(queries=True), 1001)
    assert "a.pt has 1000 queries" in caplog.text

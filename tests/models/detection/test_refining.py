"""PointRend's and QueryInst's designs and import. test_import.py has MMDetection's answers."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from detector_data import BANDS, instance, small_design, small_refining, untrained

from swath.formats.errors import SwathError
from swath.models.catalogue import cost_of
from swath.models.detection.design import PRESETS, name_of, preset
from swath.models.detection.importer.config_text import UNKNOWN, parse_config
from swath.models.detection.importer.from_mmdetection import from_mmdetection
from swath.models.detection.network import DetectorNetwork
from swath.runtime.detection.stitch import stitch_image
from swath.train.detection import DetectorRecipe
from swath.train.detection.start import DetectorStart

HEADS = "pointrend", "queryinst"


@pytest.mark.parametrize(
    ("name", "millions"),
    [
        ("pointrend", 55.48),
        ("ssfpn-pointrend", 59.02),
        ("queryinst", 172.27),
        ("ssfpn-queryinst", 175.81),
    ],
)
def test_the_sizes_are_the_papers(name, millions):
    assert cost_of(name, 48, 1).paper_parameters == pytest.approx(millions * 1e6, rel=1e-3)


@pytest.mark.parametrize("head", HEADS)
def test_the_slim_backbone_brings_slim_heads(head):
    assert preset(head, backbone="slim") == PRESETS[f"slim-{head}"]
    assert preset("slim-mask-rcnn", head=head) == PRESETS[f"slim-{head}"]
    assert preset(f"slim-{head}", backbone="resnet50") == PRESETS[head]
    assert preset(head, head="plain") == PRESETS["mask-rcnn"]
    assert name_of(preset(f"ssfpn-{head}", backbone="resnet101")) == f"{head} (resnet101, ssfpn)"


def test_queries_fly_in_windows_of_the_side_that_they_learnt_on():
    assert DetectorRecipe.for_design(preset("slim-queryinst"), crop=96).tile == 96


@pytest.mark.parametrize(
    ("name", "parts", "said"),
    [
        ("pointrend", {"upsampler": "cau"}, "draws masks in its own way"),
        ("queryinst", {"backbone": "slim", "assigner": "dss"}, "no anchors"),
        ("queryinst", {"pooling": "adaptive"}, "from one level"),
        ("mask-rcnn", {"pooling": "adaptive", "head": "queryinst"}, "from one level"),
    ],
)
def test_a_part_that_would_do_nothing_is_refused(name, parts, said):
    with pytest.raises(SwathError, match=said):
        preset(name, **parts)


@pytest.mark.parametrize("head", HEADS)
def test_nothing_found_is_no_error(head):
    design = small_refining(head)
    network = untrained(replace(design, rules=replace(design.rules, min_score=1.0))).network
    side = design.rules.mask_side
    assert network(torch.zeros(1, BANDS, 40, 70)).masks.shape == (0, side, side)


def test_boxes_that_pass_their_windows_are_still_joined():
    def seen_in(window):
        left, _, right, _ = window.rect
        piece = instance(bar[:, left:right])
        return [replace(piece, box=(4 - left, 20, 108 - left, 30))]

    bar = np.zeros((64, 112), bool)
    bar[20:30, 30:108] = True
    (found,) = stitch_image(bar.shape, 64, 16, lambda windows: map(seen_in, windows))
    assert found.area == bar.sum()


@pytest.mark.parametrize(
    ("head", "old", "new", "said"),
    [
        ("pointrend", "scale_factor=2", "scale_factor=3", "scale_factor"),
        ("pointrend", "'SimpleRoIAlign'", "'RoIAlign'", "roi_layer.type"),
        ("pointrend", "subdivision_steps=5", "subdivision_steps=9", "over 1024"),
        ("queryinst", "num_heads=8", "num_heads=4", "num_heads"),
        ("queryinst", "clip_border=False", "clip_border=True", "clip_border"),
        ("queryinst", "sampling_ratio=2", "sampling_ratio=0", "fixed ratio"),
    ],
)
def test_settings_that_no_weight_shows_are_refused(head, old, new, said):
    about = json.loads(
        np.load(Path(__file__).parent / f"oracles/mmdet3_{head}.npz")["about"].item()
    )
    state = {key: torch.zeros(()).expand(shape) for key, shape in about["layout"].items()}
    with pytest.raises(ValueError, match=said):
        from_mmdetection(Path(head), state, {"cfg": about["meta"]["cfg"].replace(old, new)}, {})


def test_a_config_may_repeat_its_stages_as_the_stock_one_does():
    config = parse_config("n = 2\nk = 7\na = [dict(b=n, c=k) for k in range(n)]", "config")
    assert config["a"] == [{"b": 2, "c": UNKNOWN}] * 2
    assert parse_config("a = [0 for _ in range(10000000000)]", "config")["a"] == UNKNOWN


def test_queryinst_starts_from_a_mask_rcnns_trunk_or_from_other_queries():
    design, given = preset("slim-queryinst"), untrained(small_design())
    start = DetectorStart("given", given.network.state_dict(), given)
    network = DetectorNetwork(BANDS, 2, start.design_for(design))
    start.load_into(network, None)
    assert network.backbone.conv1.weight.equal(given.network.backbone.conv1.weight)
    fewer = untrained(small_refining("queryinst"))
    assert DetectorStart("fewer", {}, fewer).design_for(design).rules.proposals == 6

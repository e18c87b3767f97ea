"""MMDetection 2.x and 3.x: detectors on ResNets, with the necks FPN and PAFPN.

A setting that would change the results and that Swath cannot honour is refused, never passed over.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ....formats.model.detector import STRIDES, Rules, tuples
from ..checkpoint import DetectorCheckpoint, State, load_network
from ..design import Design
from .config_text import Config, parse_config
from .layout import renamed, sized, sized_trunk
from .mmdetection_refining import pointrend, queryinst
from .mmdetection_settings import (
    normalisation_of,
    pooling,
    require_box_coder,
    require_setting,
    resizing,
    setting,
)
from .mmdetection_solo import with_solo_head

log = logging.getLogger(__name__)

_NECK = (
    (r"neck\.lateral_convs\.(\d)\.conv", r"neck.lateral.\1.0"),
    (r"neck\.fpn_convs\.(\d)\.conv", r"neck.smooth.\1.0"),
    (r"neck\.downsample_convs\.(\d)\.conv", r"neck.down.\1.0"),
    (r"neck\.pafpn_convs\.(\d)\.conv", r"neck.merge.\1.0"),
)
_RENAMES = (
    (r"rpn_head\.rpn_conv\.(\d)\.conv", r"head.rpn.convs.\1"),
    (r"rpn_head\.rpn_conv", "head.rpn.convs.0"),
    (r"rpn_head\.rpn_cls", "head.rpn.objectness"),
    (r"rpn_head\.rpn_reg", "head.rpn.deltas"),
    (r"roi_head\.bbox_head\.(\d)\.shared_convs\.(\d)\.conv", r"head.box.\1.convs.\2.0"),
    (r"roi_head\.bbox_head\.(\d)\.shared_fcs", r"head.box.\1.layers"),
    (r"roi_head\.bbox_head\.(\d)\.fc_cls", r"head.box.\1.logits"),
    (r"roi_head\.bbox_head\.(\d)\.fc_reg", r"head.box.\1.deltas"),
    (r"roi_head\.mask_head\.(\d)\.convs\.(\d)\.conv", r"head.mask.\1.convs.\2.0"),
    (r"roi_head\.mask_head\.(\d)\.upsample", r"head.mask.\1.upsample"),
    (r"roi_head\.mask_head\.(\d)\.conv_logits", r"head.mask.\1.logits"),
    (r"roi_head\.mask_iou_head\.fcs", "head.quality.layers"),
    (r"roi_head\.mask_iou_head\.fc_mask_iou", "head.quality.iou"),
    (r"roi_head\.mask_iou_head", "head.quality"),
)
_ONE_HEAD = ((r"roi_head\.(bbox|mask)_head\.(?=[a-z])", r"roi_head.\1_head.0."),)


def _stds(head: Any, default: list[float]) -> Any:
    require_box_coder(head)
    require_setting(head, "bbox_coder.clip_border", True)
    return tuples(setting(head, "bbox_coder.target_stds", default))


def _anchors(model: Config) -> dict[str, Any]:
    made = setting(model, "rpn_head.anchor_generator")
    require_setting(made, "type", "AnchorGenerator")
    require_setting(made, "strides", list(STRIDES))
    require_setting(made, "center_offset", 0)
    require_setting(made, "scale_major", True)
    require_setting(made, "centers", None)
    require_setting(made, "octave_base_scale", None)
    scales, bases = setting(made, "scales", [8]), setting(made, "base_sizes", STRIDES)
    return {
        "anchor_sizes": tuples([[base * scale for scale in scales] for base in bases]),
        "anchor_ratios": tuples(setting(made, "ratios", [0.5, 1.0, 2.0])),
    }


def _rules(config: Config) -> Rules:
    model = setting(config, "model", {})
    tests = setting(model, "test_cfg") or setting(config, "test_cfg")
    heads = setting(model, "roi_head.bbox_head", {})
    heads = heads if isinstance(heads, list) else [heads]
    require_setting(model, "type", "MaskRCNN", "MaskScoringRCNN", "CascadeRCNN")
    require_setting(model, "rpn_head.type", "RPNHead")
    require_setting(tests, "rcnn.nms.type", "nms")
    require_setting(tests, "rcnn.nms.class_agnostic", False)
    for head in heads:
        require_setting(head, "loss_cls.type", "CrossEntropyLoss")
        require_setting(head, "loss_cls.use_sigmoid", False)
        require_setting(head, "cls_predictor_cfg.type", "Linear")
    return Rules(
        **_anchors(model),
        **resizing(config),
        **pooling(model),
        proposal_stds=_stds(setting(model, "rpn_head"), [1.0] * 4),
        proposals_per_level=setting(tests, "rpn.nms_pre", 1000),
        proposals=setting(tests, "rpn.max_per_img|max_num|nms_post", 1000),
        proposal_nms=setting(tests, "rpn.nms.iou_threshold", setting(tests, "rpn.nms_thr", 0.7)),
        proposal_min_side=setting(tests, "rpn.min_bbox_size", 0),
        box_stds=tuple(_stds(head, [0.1, 0.1, 0.2, 0.2]) for head in heads),
        min_side=-1.0,  # it keeps even a box that clipping has flattened
        min_score=setting(tests, "rcnn.score_thr", 0.05),
        nms=setting(tests, "rcnn.nms.iou_threshold|iou_thr", 0.5),
        detections=setting(tests, "rcnn.max_per_img", 100),
        mask_threshold=setting(tests, "rcnn.mask_thr_binary", 0.5),
    )


def _rcnn(config: Config, state: State, trunk: Design) -> tuple[Design, State]:
    state = renamed(renamed(state, _ONE_HEAD), _RENAMES)
    for key, tensor in state.items():
        if re.match(r"head\.box\.\d\.logits", key):
            state[key] = tensor.roll(1, 0)  # its background comes last
    design = replace(trunk, head="cascade", shared_boxes=True, rules=_rules(config))
    return sized(design, state), state


# By a weight that only that kind of head has; the first that fits is taken. Each completes the
# design of the trunk, and gives the head's weights Swath's names.
_HEADS: dict[str, Callable[[Config, State, Design], tuple[Design, State]]] = {
    "roi_head.point_head.fc_logits.weight": partial(pointrend, _rcnn),
    "rpn_head.rpn_cls.weight": _rcnn,
    "rpn_head.init_proposal_bboxes.weight": queryinst,
    "mask_head.conv_cls.weight": with_solo_head,
}


def _trunk(config: Config, state: State) -> Design:
    model = setting(config, "model", {})
    require_setting(model, "backbone.type", "ResNet")
    require_setting(model, "backbone.strides", [1, 2, 2, 2])
    require_setting(model, "backbone.dilations", [1, 1, 1, 1])
    require_setting(model, "neck.type", "FPN", "PAFPN")
    require_setting(model, "neck.act_cfg", None)
    require_setting(model, "neck.upsample_cfg.mode", "nearest")
    design = Design(
        early_stride=setting(model, "backbone.style") == "caffe",
        norm_epsilon=setting(model, "backbone.norm_cfg.eps", 1e-5),
    )
    return sized_trunk(design, state)


def from_mmdetection(path: Path, state: State, meta: Any, config: Config) -> DetectorCheckpoint:
    meta = meta if isinstance(meta, dict) else {}
    if not config and isinstance(text := meta.get("cfg") or meta.get("config"), str):
        config = parse_config(text, path)
    if not setting(config, "model.rpn_head|mask_head"):
        log.warning(
            "%s describes no model, so MMDetection's defaults hold; --config gives one", path
        )
    state = {
        key: tensor
        for key, tensor in renamed(state, _NECK).items()
        if not key.startswith(("data_preprocessor", "ema_"))
    }
    normalisation = normalisation_of(config, state)
    with_head = next(convert for mark, convert in _HEADS.items() if mark in state)
    design, state = with_head(config, state, _trunk(config, state))
    network = load_network(path, state, design)
    rules = design.rules
    names = setting(meta, "dataset_meta.classes|CLASSES") or meta.get("CLASSES")
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or len(names) != network.classes:
        names = [f"class {k + 1}" for k in range(network.classes)]
    tile = rules.resize[0] if rules.resize else round(512 / rules.zoom)
    return DetectorCheckpoint(network, dict(enumerate(map(str, names), 1)), normalisation, tile)

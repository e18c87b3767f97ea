"""The heads of MMDetection's PointRend and QueryInst."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ....formats.model.detector import STRIDES, Rules, tuples
from ..checkpoint import State
from ..design import QUERY_STDS, Design
from ..refining.queryinst import ATTENTION_HEADS
from .config_text import Config
from .layout import count, renamed
from .mmdetection_settings import pooling, require_box_coder, require_setting, resizing, setting

_POINTREND = (
    (r"roi_head\.mask_head\.downsample_conv\.conv", "head.coarse.shrink"),
    (r"roi_head\.mask_head\.fcs", "head.coarse.layers"),
    (r"roi_head\.mask_head\.fc_logits", "head.coarse.logits"),
    (r"roi_head\.point_head\.fcs\.(\d+)\.conv", r"head.points.layers.\1"),
    (r"roi_head\.point_head\.fc_logits", "head.points.logits"),
)
_DYNAMIC = (
    (r"instance_interactive_conv\.dynamic_layer", "dynamic.kernels"),
    (r"instance_interactive_conv\.norm_", "dynamic.norm_"),
)
_IN_A_STAGE = (
    (r"attention\.attn\.in_proj_", "attend."),
    (r"attention\.attn\.out_proj", "attended"),
    (r"attention_norm", "norms.0"),
    *_DYNAMIC,
    (r"instance_interactive_conv\.fc_layer", "summary.0"),
    (r"instance_interactive_conv\.fc_norm", "summary.1"),
    (r"instance_interactive_conv_norm", "norms.1"),
    (r"ffn\.layers\.0\.0", "widen"),
    (r"ffn\.layers\.1", "narrow"),
    (r"ffn_norm", "norms.2"),
    (r"cls_fcs", "classify"),
    (r"reg_fcs", "regress"),
    (r"fc_cls", "logits"),
    (r"fc_reg", "deltas"),
)
_IN_A_MASK_HEAD = (
    *_DYNAMIC,
    (r"convs\.(\d+)\.conv", r"convs.\2.0"),
    (r"convs\.(\d+)\.bn", r"convs.\2.1"),
    (r"upsample", "upsample"),
    (r"conv_logits", "logits"),
)
_QUERYINST = (
    (r"rpn_head\.init_proposal_bboxes\.weight", "head.places"),
    (r"rpn_head\.init_proposal_features\.weight", "head.queries"),
    *((rf"roi_head\.bbox_head\.(\d+)\.{old}", rf"head.box.\1.{new}") for old, new in _IN_A_STAGE),
    *(
        (rf"roi_head\.mask_head\.(\d+)\.{old}", rf"head.mask.\1.{new}")
        for old, new in _IN_A_MASK_HEAD
    ),
)


def pointrend(
    rcnn: Callable[[Config, State, Design], tuple[Design, State]],
    config: Config,
    state: State,
    trunk: Design,
) -> tuple[Design, State]:
    """Convert a PointRend's design and weights. `rcnn` converts what Faster R-CNN has too."""
    model = setting(config, "model", {})
    heads = setting(model, "roi_head", {})
    tests = _tests(config)
    extractor = setting(heads, "mask_roi_extractor")
    require_setting(model, "type", "PointRend")
    require_setting(extractor, "featmap_strides", [STRIDES[0]])
    require_setting(extractor, "roi_layer.type", "SimpleRoIAlign")
    require_setting(extractor, "roi_layer.aligned", True)
    require_setting(heads, "point_head.act_cfg.type", "ReLU")
    require_setting(tests, "scale_factor", 2)
    boxes = setting(heads, "bbox_roi_extractor", {})
    unmasked = boxes | {"roi_layer": setting(boxes, "roi_layer", {}) | {"output_size": 0}}
    plain = heads | {"mask_roi_extractor": unmasked}
    config = config | {"model": model | {"type": "MaskRCNN", "roi_head": plain}}
    design, state = rcnn(config, renamed(state, _POINTREND), trunk)
    rules = replace(
        design.rules,
        mask_bins=setting(extractor, "roi_layer.output_size|out_size", 14),
        subdivisions=setting(tests, "subdivision_steps", 5),
        mask_points=setting(tests, "subdivision_num_points", 28**2),
    )
    layers = count(state, "head.points.layers")
    hidden = len(state["head.coarse.layers.0.bias"])
    if hidden != design.hidden:
        raise ValueError(f"its coarse mask head is {hidden} wide, and its box head {design.hidden}")
    return replace(design, head="pointrend", mask_convs=layers, rules=rules), state


def _tests(config: Config) -> Any:
    return setting(config, "model.test_cfg.rcnn") or setting(config, "test_cfg.rcnn")


def _each(model: Config, kind: str, stages: int) -> list[Any]:
    """Return the settings of each stage's head. One that stands alone is for all."""
    heads = setting(model, f"roi_head.{kind}_head", {})
    heads = heads if isinstance(heads, list) else [heads] * stages
    if len(heads) != stages:
        raise ValueError(f"its config has {len(heads)} {kind} heads, and its weights {stages}")
    for head in heads:
        require_setting(head, "dynamic_conv_cfg.act_cfg.type", "ReLU")
        require_setting(head, "dynamic_conv_cfg.norm_cfg.type", "LN")
        require_setting(head, "dynamic_conv_cfg.norm_cfg.eps", 1e-5)
    return heads


def queryinst(config: Config, state: State, trunk: Design) -> tuple[Design, State]:
    model = setting(config, "model", {})
    state = renamed(state, _QUERYINST)
    tests = _tests(config)
    stages = count(state, "head.box")
    queries = len(state["head.queries"])
    stds = []
    require_setting(model, "type", "QueryInst")
    for head in _each(model, "bbox", stages):
        require_setting(head, "num_heads", ATTENTION_HEADS)
        require_setting(head, "ffn_act_cfg.type", "ReLU")
        require_setting(head, "loss_cls.use_sigmoid", True)
        require_box_coder(head)
        if setting(head, "bbox_coder.clip_border", bool(setting(head, "bbox_coder"))):
            raise ValueError("its config needs bbox_coder.clip_border=False, as QueryInst has it")
        stds.append(tuples(setting(head, "bbox_coder.target_stds", QUERY_STDS)))
    for head in _each(model, "mask", stages):
        require_setting(head, "upsample_cfg.type", "deconv")
        require_setting(head, "norm_cfg.eps", 1e-5)
        require_setting(head, "predictor_cfg.type", "Conv")
    rules = Rules(
        **resizing(config),
        **pooling(model, 0 if setting(model, "roi_head.bbox_roi_extractor") else 2),
        queries=True,
        proposals=queries,
        box_stds=tuple(stds),
        min_score=0.0,  # it keeps its best, however poor
        detections=setting(tests, "max_per_img", queries),
        mask_threshold=setting(tests, "mask_thr_binary", 0.5),
    )
    design = replace(
        trunk,
        head="queryinst",
        hidden=len(state["head.box.0.widen.bias"]),
        mask_convs=count(state, "head.mask.0.convs"),
        shared_boxes=True,
        rules=rules,
    )
    return design, state

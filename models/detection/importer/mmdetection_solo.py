"""The heads of MMDetection's SOLO and SOLOv2."""

import math
from dataclasses import replace

from ....formats.model.detector import Rules, tuples
from ....formats.model.grids import GRID_STRIDES, MASK_STRIDE, Grids
from ..checkpoint import State
from ..design import Design
from ..solo.towers import Towers
from .config_text import Config
from .layout import count, renamed
from .mmdetection_settings import require_setting, resizing, setting

_FEATURES = r"mask_head\.mask_feature_head"
_RENAMES = (
    (r"mask_head\.cls_convs", "head.class_tower"),
    (r"mask_head\.conv_cls", "head.class_logits"),
    (r"mask_head\.(mask|kernel)_convs\.", "head.masks.tower."),
    (r"mask_head\.conv_(mask_list|kernel)", "head.masks.kernels"),
    (rf"{_FEATURES}\.convs_all_levels\.(\d)\.conv(\d)", r"head.masks.paths.\1.\2"),
    (rf"{_FEATURES}\.conv_pred", "head.masks.features"),
)


def _groups(config: Config, part: str) -> int:
    require_setting(config, f"{part}.norm_cfg.type", "GN")
    require_setting(config, f"{part}.norm_cfg.eps", 1e-5)
    return int(setting(config, f"{part}.norm_cfg.num_groups", 32))


def _towers(model: Config, state: State, predicted: bool) -> Towers:
    width = len(state["head.class_tower.0.conv.weight"])
    towers = Towers(count(state, "head.class_tower"), width, _groups(model, "mask_head"))
    sizes = tuples(setting(model, "mask_head.scale_ranges", towers.object_sizes))
    if not predicted:
        return replace(towers, object_sizes=sizes)
    part = "mask_head.mask_feature_head"
    for key, usual in ("start_level", 0), ("end_level", 3), ("mask_stride", MASK_STRIDE):
        require_setting(model, f"{part}.{key}", usual)
    length, width = state["head.masks.features.conv.weight"].shape[:2]
    features = {"feature_width": width, "feature_groups": _groups(model, part)}
    return replace(towers, **features, kernel_length=length, object_sizes=sizes)


def _rules(config: Config, state: State, predicted: bool) -> Rules:
    head = setting(config, "model.mask_head")
    usual = Grids()
    tests = setting(config, "model.test_cfg") or setting(config, "test_cfg")
    learnt = range(0 if predicted else count(state, "head.masks.kernels"))
    sides = [math.isqrt(len(state[f"head.masks.kernels.{k}.bias"])) for k in learnt]

    def limit(name: str, default: int) -> int:
        """Read a limit. To MMDetection, 0 or less means none."""
        given: int = setting(tests, name, default)
        return given if given > 0 else 1 << 12

    grids = Grids(
        sides=tuple(setting(head, "num_grids", sides or usual.sides)),
        predicted_kernels=predicted,
        # At test time it uses the strides for nothing else.
        least_areas=tuple(setting(head, "strides", (4, 8, 16, 32, 64) if head else GRID_STRIDES)),
        min_class_score=setting(tests, "score_thr", usual.min_class_score),
        candidates=limit("nms_pre", usual.candidates),
        decay=setting(tests, "kernel", usual.decay),
        sigma=setting(tests, "sigma", usual.sigma),
    )
    return Rules(
        **resizing(config),
        grids=grids,
        min_score=max(setting(tests, "filter_thr", 0.05), 0),
        detections=limit("max_per_img", 100),
        mask_threshold=setting(tests, "mask_thr", 0.5),
    )


def with_solo_head(config: Config, state: State, trunk: Design) -> tuple[Design, State]:
    if any(key.startswith("mask_head.conv_mask_list_x") for key in state):
        raise ValueError("it is a Decoupled SOLO, and Swath has SOLO and SOLOv2")
    model = setting(config, "model", {})
    state = renamed(state, _RENAMES)
    predicted = "head.masks.kernels.weight" in state
    require_setting(model, "mask_head.type", "SOLOV2Head" if predicted else "SOLOHead")
    require_setting(model, "mask_head.dcn_cfg", None)
    require_setting(model, "mask_head.dynamic_conv_size", 1)
    if not predicted:  # SOLOv2 takes this setting and does not use it
        require_setting(model, "mask_head.cls_down_index", 0)
    towers = _towers(model, state, predicted)
    rules = _rules(config, state, predicted)
    return replace(trunk, head="solov2" if predicted else "solo", towers=towers, rules=rules), state

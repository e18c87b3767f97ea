"""What importing from either framework shares: renaming weights, and reading sizes from them."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..checkpoint import State
from ..design import BACKBONES, Design

Renames = Sequence[tuple[str, str]]


def renamed(state: State, renames: Renames) -> State:
    """Rename each key by the first pattern that matches its start. Any other key stays."""

    def new(key: str) -> str:
        changes = (re.subn(f"^{pattern}", name, key) for pattern, name in renames)
        return next((changed for changed, count in changes if count), key)

    return {new(key): tensor for key, tensor in state.items()}


def count(state: State, prefix: str) -> int:
    """Count the numbered layers under `prefix`."""
    found = (re.match(rf"{re.escape(prefix)}\.(\d+)\.", key) for key in state)
    return len({match[1] for match in found if match})


def sized_trunk(design: Design, state: State) -> Design:
    """Return `design` with the backbone and neck that the weights, under Swath's names, show."""
    shape = [count(state, f"backbone.layer{k}") for k in (1, 2, 3, 4)]
    shape.append("backbone.layer1.0.conv3.weight" in state)
    fits = [name for name, known in BACKBONES.items() if [*known.blocks, known.bottleneck] == shape]
    if not fits:
        raise ValueError(f"its backbone has {shape[:4]} blocks, which no known ResNet has")
    return replace(
        design,
        backbone=fits[0],
        neck="pan" if count(state, "neck.down") else "fpn",
        channels=len(state["neck.lateral.0.0.weight"]),
        normalised="neck.lateral.0.1.running_var" in state,
    )


def sized(design: Design, state: State) -> Design:
    """Return `design` with the trunk and the R-CNN heads that the weights show."""
    head = "scoring" if "head.quality.iou.weight" in state else "plain"
    return replace(
        sized_trunk(design, state),
        head="cascade" if count(state, "head.box") > 1 else head,
        hidden=len(state["head.box.0.layers.0.weight"]),
        rpn_convs=count(state, "head.rpn.convs"),
        box_convs=count(state, "head.box.0.convs"),
        box_layers=count(state, "head.box.0.layers"),
        mask_convs=count(state, "head.mask.0.convs"),
        shared_boxes=len(state["head.box.0.deltas.bias"]) == 4,
    )

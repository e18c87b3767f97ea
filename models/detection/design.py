"""Which parts a detector is made of, and the combinations that have names."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ...formats.errors import SwathError
from ...formats.model.detector import Rules, fields_of
from ...formats.model.versions import since
from .solo.towers import Towers, solo_sizes


@dataclass(frozen=True)
class BackboneStages:
    blocks: tuple[int, int, int, int]
    widths: tuple[int, int, int, int] = (64, 128, 256, 512)
    bottleneck: bool = True
    patch_stem: bool = False
    """One 4 x 4 convolution of stride 4, which costs a twelfth of the usual stem for each band."""


BACKBONES = {
    "slim": BackboneStages((1, 2, 2, 1), (32, 64, 96, 128), bottleneck=False, patch_stem=True),
    "resnet18": BackboneStages((2, 2, 2, 2), bottleneck=False),
    "resnet34": BackboneStages((3, 4, 6, 3), bottleneck=False),
    "resnet50": BackboneStages((3, 4, 6, 3)),
    "resnet101": BackboneStages((3, 4, 23, 3)),
}
PARTS = {
    "backbone": tuple(BACKBONES),
    "neck": ("fpn", "pan", "ssfpn", "csaf"),
    "upsampler": ("deconv", "cau"),
    "assigner": ("iou", "dss"),
    "head": ("plain", "scoring", "cascade", "pointrend", "queryinst", "solo", "solov2"),
    "bottom_up": ("pafpn", "panet"),
    "pooling": ("level", "adaptive"),
    "mask_branch": ("conv", "fc"),
}
CASCADE_STDS = ((0.1, 0.1, 0.2, 0.2), (0.05, 0.05, 0.1, 0.1), (0.033, 0.033, 0.067, 0.067))
QUERY_STDS = (0.5, 0.5, 1.0, 1.0)


@dataclass(frozen=True)
class Design:
    backbone: str = "resnet50"
    neck: str = "fpn"
    upsampler: str = "deconv"
    assigner: str = "iou"
    head: str = "plain"
    channels: int = 256
    """Of the pyramid, and of the convolutions in the heads."""
    hidden: int = 1024
    rpn_convs: int = 1
    box_convs: int = 0
    box_layers: int = 2
    mask_convs: int = 4
    shared_boxes: bool = False
    """One box for all classes, rather than one for each."""
    normalised: bool = False
    """Batch norms in the pyramid and the heads, as in torchvision's second version."""
    early_stride: bool = False
    """Bottlenecks stride in their first convolution, as Caffe's did."""
    norm_epsilon: float = 1e-5
    rules: Rules = field(default_factory=Rules)
    bottom_up: str = since(2, "pafpn")
    """MMDetection's path adds the levels up and smooths them afterwards. PANet's has a ReLU after
    each convolution, and takes each finished level on to the next."""
    mask_branch: str = since(2, "conv")
    """With `fc`, a fully connected layer's mask is added to every class's."""
    towers: Towers | None = since(2, None)  # noqa: RUF009
    """SOLO's and SOLOv2's sizes."""

    @property
    def pooling(self) -> str:
        return "adaptive" if self.rules.adaptive_pooling else "level"

    def __post_init__(self) -> None:
        for part, choices in PARTS.items():
            if (value := getattr(self, part)) not in choices:
                raise ValueError(f"the {part} is {value!r}, not one of {', '.join(choices)}")
        staged = self.head in ("cascade", "queryinst") and self.shared_boxes
        if len(self.rules.box_stds) > 1 and not staged:
            raise ValueError("only a cascade with boxes shared by all classes has several heads")
        marks = {"pointrend": self.rules.subdivisions, "queryinst": self.rules.queries}
        if grids := self.towers and self.rules.grids:
            marks |= {"solo": not grids.predicted_kernels, "solov2": grids.predicted_kernels}
        if any(bool(marks.get(head)) != (self.head == head) for head in _OWN_SIZES):
            raise ValueError(f"its rules are not those of a {self.head} head")
        if self.head in _OWN_SIZES and (self.upsampler, self.mask_branch) != ("deconv", "conv"):
            raise ValueError(f"{self.head} draws masks in its own way, with no CAU or dense branch")
        if (self.rules.queries or grids) and self.assigner != "iou":
            raise ValueError(f"{self.head} has no anchors to assign")
        if grids and self.rules.adaptive_pooling:
            raise ValueError(f"{self.head} has no boxes to pool")
        if self.mask_branch == "fc" and self.mask_convs < 2:
            raise ValueError("the fully connected mask branch needs two mask convolutions")
        counts = self.rpn_convs, self.box_convs + 1, self.box_layers, self.mask_convs
        counts = counts if self.rules.mask_bins else (*counts[:3], 1)
        if not all(0 < count <= 64 for count in counts) or not 0 <= self.norm_epsilon < 1:
            raise ValueError("a count of layers, or the batch norms' epsilon, is out of range")

    def with_parts(self, **parts: str) -> "Design":
        if pooling := parts.pop("pooling", None):
            if pooling not in PARTS["pooling"]:
                raise ValueError(f"the pooling is {pooling!r}, not level or adaptive")
            rules = replace(self.rules, adaptive_pooling=pooling == "adaptive")
            return replace(self, rules=rules).with_parts(**parts)
        if "head" not in parts:
            return replace(self, **parts)  # type: ignore[arg-type]
        if parts["head"] in _OWN_SIZES:
            head = parts.pop("head")
            design = _OWN_SIZES[head](self.with_parts(head="plain", **parts))
            # A part that was asked for and that the head cannot have is refused, not dropped.
            return design.with_parts(**parts, pooling=self.pooling)
        cascade = parts["head"] == "cascade"
        rules = replace(self.rules, box_stds=CASCADE_STDS[: 3 if cascade else 1])
        return replace(self, **parts, rules=rules, shared_boxes=cascade)  # type: ignore[arg-type]

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Design":
        fields = fields_of(data)
        towers = data.get("towers")
        fields["rules"] = Rules.from_json(data["rules"])
        fields["towers"] = towers and Towers(**fields_of(towers))
        return Design(**fields)


def _pointrend(design: Design) -> Design:
    steps, points = (3, 14**2) if design.backbone == "slim" else (5, 28**2)
    rules = replace(design.rules, subdivisions=steps, mask_points=points)
    return replace(design, head="pointrend", mask_convs=3, rules=rules)


def _queryinst(design: Design) -> Design:
    stages, count, hidden = (3, 49, 256) if design.backbone == "slim" else (6, 100, 2048)
    rules = Rules(queries=True, proposals=count, detections=count, box_stds=(QUERY_STDS,) * stages)
    return replace(
        design, head="queryinst", assigner="iou", hidden=hidden, shared_boxes=True, rules=rules
    )


def _solo(head: str, design: Design) -> Design:
    towers, grids = solo_sizes(head, design.backbone == "slim")
    return replace(design, head=head, assigner="iou", towers=towers, rules=Rules(grids=grids))


# Heads whose sizes follow the backbone. Each is put on a design that has the plain head.
_OWN_SIZES: dict[str, Callable[[Design], Design]] = {
    "pointrend": _pointrend,
    "queryinst": _queryinst,
    "solo": partial(_solo, "solo"),
    "solov2": partial(_solo, "solov2"),
}
_SLIM_RULES = Rules(
    anchor_sizes=((), (48,), (96,), (192,), (384,)),
    anchor_ratios=(1.0,),
    proposals_per_level=600,
    proposals=300,
)
_PANET_PARTS = {"bottom_up": "panet", "pooling": "adaptive", "mask_branch": "fc"}
_PANET = Design("resnet101", "pan", box_convs=4, box_layers=1, normalised=True)
_CSAF_PANET = replace(_PANET, neck="csaf", upsampler="cau", assigner="dss")
_SLIM_PANET = Design(
    "slim", "pan", channels=48, hidden=256, rules=Rules(proposals_per_level=600, proposals=300)
)
PRESETS = {
    "mask-rcnn": Design(),
    "mask-scoring-rcnn": Design(head="scoring"),
    "cascade-mask-rcnn": Design().with_parts(head="cascade"),
    "ssfpn-mask-rcnn": Design(neck="ssfpn"),
    "ssfpn-mask-scoring-rcnn": Design(neck="ssfpn", head="scoring"),
    "ssfpn-cascade-mask-rcnn": Design(neck="ssfpn").with_parts(head="cascade"),
    "panet": _PANET.with_parts(**_PANET_PARTS),
    "csaf-panet": replace(_CSAF_PANET, rules=Rules(detections=1000)).with_parts(**_PANET_PARTS),
    "slim-panet": _SLIM_PANET.with_parts(**_PANET_PARTS),
    "slim-mask-rcnn": Design(
        "slim", assigner="dss", channels=48, hidden=256, mask_convs=3, rules=_SLIM_RULES
    ),
}
PRESETS |= {
    f"{prefix}{head}": PRESETS[f"{prefix}mask-rcnn"].with_parts(head=head)
    for head in _OWN_SIZES
    for prefix in ("", "ssfpn-", "slim-")
}
# Checkpoints of release 0.1.0 go by these names without PANet's heads.
_EARLIER = {"panet": Design("resnet101", "pan"), "csaf-panet": Design("resnet101", "csaf", "cau")}


def preset(name: str, **parts: str | None) -> Design:
    """Return a named design, with any of its `PARTS` swapped."""
    if name not in PRESETS:
        raise SwathError(name, "is not a detector", f"Choose one of {', '.join(PRESETS)}.")
    design = PRESETS[name]
    given = {part: kind for part, kind in parts.items() if kind}
    if design.head in _OWN_SIZES and given.keys() & {"backbone", "head"}:
        given = {part: getattr(design, part) for part in ("backbone", "neck", "head")} | given
        design = PRESETS["slim-mask-rcnn" if given["backbone"] == "slim" else "mask-rcnn"]
    try:
        return design.with_parts(**given)
    except (ValueError, TypeError) as error:
        raise SwathError(name, f"cannot be built: {error}", "Choose other parts.") from error


def name_of(design: Design) -> str:
    """Return the preset that these parts make, or else the parts themselves."""
    parts = [part for part in PARTS if part != "assigner"]
    if not design.rules.mask_bins:
        return f"faster-rcnn ({design.backbone})"
    for name, known in (*PRESETS.items(), *_EARLIER.items()):
        if all(getattr(design, part) == getattr(known, part) for part in parts):
            return name
    parts = [p for p in parts if p not in _PANET_PARTS or getattr(design, p) == _PANET_PARTS[p]]
    if design.head in _OWN_SIZES:
        parts = [part for part in parts if part not in ("upsampler", "head")]
    kind = design.head if design.head in _OWN_SIZES else "mask-rcnn"
    return f"{kind} ({', '.join(getattr(design, part) for part in parts)})"

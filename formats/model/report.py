"""What an export assumed and measured. A manifest stores it under `parity`."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypedDict, TypeVar

Part = TypeVar("Part")
ClassKept = TypedDict(
    "ClassKept", {"class": str, "pixels": int, "objects": int, "kept": float}, total=False
)
"""A class's name, its pixels or objects in FP32, and the least share of them that is kept."""


@dataclass(frozen=True)
class PrecisionReport:
    """How one of the CPU's or TensorRT's precisions compares with FP32."""

    refused: str | None = None
    """Why the MODEL has no such graph."""
    agreement: Any = None
    """The share that agrees with FP32. A segmentation network has one for each mode, and on the CPU
    each of those is one for each backend."""
    flown_pixels: int | None = None
    """How many pixels of the calibration cubes were flown to measure that."""
    held_out_agreement: Any = None
    """The same on the tiles that calibration never saw, each run by itself."""
    budget: float | None = None
    classes: list[ClassKept] | None = None
    float_layers: list[str] | None = None
    float_parts: list[str] | None = None
    """A detector goes back to float by whole parts, such as its box heads."""
    headroom: float | None = None
    """The factor by which the calibrated ranges were widened."""
    calibration_tiles: int | None = None
    held_out_tiles: int | None = None
    objects: int | None = None
    data: str | None = None
    """What FP16 was measured on: real tiles, or noise."""


@dataclass(frozen=True)
class ContinuousReport:
    """How continuous mode compares with tiles, and tiles with themselves on a moved grid."""

    lookahead_lines: int
    agreement_with_tiles: float | None = None
    agreement_of_moved_tiles: float | None = None
    objects: int | None = None


@dataclass(frozen=True)
class SourceComparison:
    """What a segmentation network's plain graph was compared with."""

    reference: str
    agreement: float | None = None
    data: str | None = None


@dataclass(frozen=True)
class PyTorchComparison:
    """How many objects a detector found in the trial, and its worst box's error in pixels."""

    objects: int
    box_error: float


@dataclass(frozen=True)
class CalibrationReport:
    absent_classes: list[str]
    hot_pixels: int | None = None
    searched_all: bool | None = None


@dataclass(frozen=True)
class SlowDefault:
    """The default mode's speed on a backend, as a share of the other mode's."""

    backend: str
    share: float


@dataclass(frozen=True)
class ExportReport:
    """A field is empty if export had nothing to say of it."""

    assumed: dict[str, str] = field(default_factory=dict)
    form: str | None = None
    """In words, how a user's classifier was turned into a network over the image."""
    compared: SourceComparison | None = None
    flown: SourceComparison | None = None
    """The same for the finished MODEL, in its default mode and precision."""
    pytorch_logit_error: float | None = None
    pytorch: PyTorchComparison | None = None
    folded_gates: bool | None = None
    fp32: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    """Under `logit_error`, the largest for each mode and backend."""
    calibration: CalibrationReport | None = None
    int8: PrecisionReport | None = None
    tensorrt: dict[str, PrecisionReport] = field(default_factory=dict)
    continuous: ContinuousReport | None = None
    slow_default: SlowDefault | None = None
    unfit_backends: dict[str, str] = field(default_factory=dict)
    """Those that cannot run the MODEL, each with a reason that follows "which"."""
    not_quantised: str | None = None
    """This and the rest are reasons."""
    not_native: str | None = None
    not_streamable: str | None = None
    keeps_to_tiles: str | None = None

    def to_json(self) -> dict[str, Any]:
        whole = asdict(self, dict_factory=lambda items: {k: v for k, v in items if v is not None})
        return {key: value for key, value in whole.items() if value != {}}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "ExportReport":
        """Read a stored report. Keys that a later release added are passed over."""
        parts: dict[str, Any] = {
            key: _part(kind, data[key]) for key, kind in _PARTS.items() if data.get(key)
        }
        on_gpu = {k: _part(PrecisionReport, v) for k, v in data.get("tensorrt", {}).items()}
        return _part(ExportReport, data | parts | {"tensorrt": on_gpu})


_PARTS: dict[str, type] = {
    "compared": SourceComparison,
    "flown": SourceComparison,
    "pytorch": PyTorchComparison,
    "calibration": CalibrationReport,
    "int8": PrecisionReport,
    "continuous": ContinuousReport,
    "slow_default": SlowDefault,
}


def _part(kind: type[Part], data: dict[str, Any]) -> Part:
    names = {each.name for each in fields(kind)}  # type: ignore[arg-type]
    return kind(**{key: value for key, value in data.items() if key in names})

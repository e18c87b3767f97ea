"""What `shrink` returns."""

from dataclasses import asdict, dataclass
from typing import Any

from .speed import Speed


@dataclass(frozen=True)
class ShrunkContinuous:
    """The copy in continuous mode, in FP32."""

    lines: tuple[int, int]
    """The look-ahead of the original and of the copy."""
    window: int | None
    """The side of what each gate pools over, in pixels; None if no gate pools any more."""
    agreement: float
    """With the original in tiles."""
    accuracy: float | None


@dataclass(frozen=True)
class ShrunkLight:
    """The original's and the copy's `scores` under a simulated `change`, which is in words."""

    change: str
    scores: tuple[float, float]


@dataclass(frozen=True)
class ShrinkReport:
    """What `shrink` made. Pairs are (original, shrunk).

    Attributes:
        checkpoint: The file written.
        met: Whether the last timing met the budget, if there was one.
        samples: The width of the lines that were timed.
        speed: That timing, in lines a second.
        widths: Channels of each layer that can be narrowed.
        macs_per_pixel: Multiply-adds; for a detector, of the backbone and the neck.
        agreement: The share of pixels that keep their class, or of objects that both find.
        agreement_held_out: Whether distillation never saw those pixels.
        accuracy: Overall, as fractions, if labels were given.
        look_ahead: If the copy has one: its `lines` as a pair, the gates' `window`, and its
            `agreement` and `accuracy` in continuous mode.
        other_light: After a refit for it, each `change` with its `scores` as a pair: the overall
            accuracy, or without labels the agreement with the original in unchanged light.
    """

    checkpoint: str
    met: bool
    samples: int
    speed: Speed
    widths: tuple[tuple[int, ...], tuple[int, ...]]
    macs_per_pixel: tuple[int, int]
    agreement: float
    agreement_held_out: bool
    accuracy: tuple[float, float] | None
    look_ahead: ShrunkContinuous | None = None
    other_light: tuple[ShrunkLight, ...] = ()

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

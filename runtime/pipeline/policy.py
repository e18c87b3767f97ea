"""What a fault may cost a run."""

import math
from dataclasses import dataclass

from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float
from ..options import InputKind, OptionGroup, only_for, option

_LIVE = only_for(
    "a live source",
    InputKind.STDIN,
    InputKind.TCP,
    InputKind.CAMERA,
    InputKind.OPEN,
    InputKind.PUSHED,
)


@dataclass(frozen=True, kw_only=True)
class FaultGroup(OptionGroup):
    title = "faults"

    record: bool = option(False, "also keep every raw line in the RUN folder")
    max_delay: float = option(
        2.0,
        "maximum time that a live line may wait for inference before it is skipped",
        "SECONDS",
        parse=positive_float,
        scope=_LIVE,
        tolerated=True,
    )
    timeout: float = option(
        60.0,
        "give up on a silent source or a stuck pipeline stage after this many seconds",
        "SECONDS",
        parse=positive_float,
    )
    flush_after: float = option(
        2.0,
        "finish the lines received so far once a live source is silent for this many seconds",
        "SECONDS",
        parse=positive_float,
        scope=_LIVE,
        tolerated=True,
    )
    reserve: float | None = option(
        None,
        "disk space that --record leaves free for the results (default: enough for half an hour)",
        "MB",
        parse=float,
        needs="record",
        tolerated=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_delay", "timeout", "flush_after"):
            if not (seconds := getattr(self, name)) > 0:
                raise SwathError(name, f"is {seconds}", "Give a number of seconds above 0.")
        if not 0 <= (self.reserve or 0) < math.inf:
            raise SwathError("reserve", f"is {self.reserve}", "Give megabytes, 0 or more.")


@dataclass(frozen=True, kw_only=True)
class Policy(FaultGroup):
    """The user's limits, and what the source allows."""

    live: bool
    repeatable: bool
    """Whether the lines can be read again, so that a fault may simply end the run."""

"""What a checkpoint from `swath shrink --look-ahead` says of continuous mode."""

from dataclasses import dataclass
from typing import Any

from ...formats.model.folder import Continuous, GateWindow

_WIDEST = 8192


@dataclass(frozen=True)
class LookAhead:
    lines: int
    window: GateWindow | None
    """What the gates were fitted to pool over; None if there are none, or they hold steady."""

    @staticmethod
    def of(geometry: Continuous) -> "LookAhead":
        return LookAhead(geometry.delay, geometry.gate_window)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "LookAhead":
        """Read a stored look-ahead. Raises KeyError, TypeError or ValueError."""
        window = None if data["window"] is None else GateWindow(**data["window"])
        counts = [data["lines"], *((window.cell - 1, window.reach) if window else ())]
        if not all(isinstance(count, int) and 0 <= count <= _WIDEST for count in counts):
            raise ValueError(f"the look-ahead is {data}")
        return LookAhead(data["lines"], window)

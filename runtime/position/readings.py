"""One position or attitude from the autopilot's stream."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NavigationReading:
    own_time: float | None
    """Seconds on the sender's clock, if it gives them."""
    values: dict[str, float]
    """All of POSITION, or all of ANGLES."""

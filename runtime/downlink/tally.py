"""What has arrived on the ground, and how coarse it is."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Reception:
    """What run.json holds under `downlink` in a RUN that was received.

    Attributes:
        status: "running", or how the flight or the receiver ended.
        lines: Of the class map so far.
        lines_exact: Those that are as on board.
        lines_coarse: Those in which one pixel stands for several. The rest never arrived.
        step: The lines and samples for which a pixel stood in the latest piece.
        finds: How many have arrived.
        datagrams: How many were used.
        ignored: How many were not, for each reason.
        finds_missing: How many finds have not arrived. There may be more, unless it has `ended`.
        ended: Whether the flight's last datagram has arrived.
    """

    status: str = "running"
    lines: int = 0
    lines_exact: int = 0
    lines_coarse: int = 0
    step: tuple[int, int] = (1, 1)
    finds: int = 0
    datagrams: int = 0
    ignored: dict[str, int] = field(default_factory=dict)
    finds_missing: int = 0
    ended: bool = False

"""The settings of a GigE Vision link."""

import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path

from ...formats.errors import SwathError
from ..options import flag

log = logging.getLogger(__name__)

_LIMITS = {"packet_size": (220, 65535), "socket_buffer": (4096, 2**31 - 1), "resend": (0, 10)}
_KERNEL_LIMIT = Path("/proc/sys/net/core/rmem_max")


@dataclass(frozen=True)
class LinkSettings:
    """Two sizes in bytes, and the seconds that a frame waits for resends. None changes nothing."""

    packet_size: int | None = None
    socket_buffer: int | None = None
    resend: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise SwathError(flag(name), f"is {value}", f"Give a number from {low} to {high}.")

    def __bool__(self) -> bool:
        return any(getattr(self, name) is not None for name in _LIMITS)

    def warn(self, subject: str, applied: bool) -> None:
        """Warn of settings that will do nothing, which is no reason to lose a flight."""
        if self and not applied:
            log.warning("%s: has no GigE link, so the link's settings are left out", subject)
        with contextlib.suppress(OSError, ValueError):
            if applied and (self.socket_buffer or 0) > (limit := int(_KERNEL_LIMIT.read_text())):
                message = "%s: Linux caps the socket buffer at %d bytes; run sysctl -w %s=%d"
                log.warning(message, subject, limit, "net.core.rmem_max", self.socket_buffer)

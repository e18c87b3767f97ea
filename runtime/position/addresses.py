"""Socket addresses as users write them."""

from __future__ import annotations

import re
import socket
from dataclasses import dataclass
from typing import Any

from ...formats.errors import SwathError


@dataclass(frozen=True)
class Address:
    text: str
    host: str
    port: int

    @staticmethod
    def parse(text: str, scheme: str = "udp") -> Address:
        """Parse an address. It must name a host, so that nothing listens everywhere by accident."""
        match = re.fullmatch(
            rf"{scheme}:(?://)?(?:\[([\w:.%]+)\]|([\w.-]+)):([0-9]{{1,5}})/?", text
        )
        if not match or int(match[3]) > 65535:
            fix = f"Give {scheme}://HOST:PORT, such as {scheme}://127.0.0.1:7800."
            raise SwathError(text, "is not an address", fix)
        return Address(text, match[1] or match[2], int(match[3]))

    def udp(self) -> tuple[socket.socket, Any]:
        """Return a socket of the right family, and where it is to send or listen."""
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_DGRAM)
            family, kind, *_, place = found[0]
            return socket.socket(family, kind), place
        except (OSError, UnicodeError) as error:
            raise SwathError(self.text, f"is unknown: {error}", "Give an IP address.") from error

    def listen(self) -> socket.socket:
        listener, place = self.udp()
        try:
            listener.bind(place)
        except OSError as error:
            listener.close()
            fix = "Give a free port, on an address of this machine."
            raise SwathError(self.text, f"cannot be listened on: {error.strerror}", fix) from error
        return listener

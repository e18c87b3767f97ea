"""The bytes of the framing. docs/sources.md is its specification."""

import math
import socket
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....formats.cubes.envi.layout import DATA_TYPES
from ....formats.errors import SwathError
from ....formats.limits import check_geometry

VERSION = 1
DEFAULT_PORT = 7700
MAGIC, LINE, DONE, START = b"SWTH", b"LINE", b"DONE", b"S"
OPENING = MAGIC + VERSION.to_bytes(2, "little")
SENDER_FIX = "Mend the sender; see docs/sources.md."
WAITS = 1
"""A flag: the sender holds line 0 back until the receiver sends START."""

GREETING = struct.Struct("<4sHHIIIId")
"""Magic, version, flags, samples, bands, ENVI data type, wavelength count, ignore value."""
RECORD = struct.Struct("<4sIQQ")
"""LINE or DONE, payload bytes, line number, time stamp in nanoseconds."""


@dataclass(frozen=True)
class Greeting:
    samples: int
    bands: int
    dtype: np.dtype[Any]
    wavelengths_nm: tuple[float, ...] | None = None
    ignore_value: float | None = None

    def pack(self, waits: bool) -> bytes:
        code = next(code for code, name in DATA_TYPES.items() if name == self.dtype.name)
        centres = self.wavelengths_nm or ()
        ignore = math.nan if self.ignore_value is None else self.ignore_value
        fixed = MAGIC, VERSION, WAITS * waits, self.samples, self.bands, code, len(centres), ignore
        return GREETING.pack(*fixed) + np.array(centres, "<f8").tobytes()


def check_magic(lead: bytes, subject: str) -> None:
    if not MAGIC.startswith(lead[:4]):
        cause = f"does not speak Swath's framing: it began with {lead[:16]!r}"
        raise SwathError(subject, cause, "Check the address and port; see docs/sources.md.")


def wavelength_bytes(fixed: bytes, subject: str) -> int:
    """Check the fixed part of a greeting, and say how much follows it."""
    check_magic(fixed, subject)
    _, version, _, samples, bands, code, count, _ = GREETING.unpack(fixed)
    if version != VERSION:
        cause = f"speaks version {version} of the framing; this Swath speaks {VERSION}"
        raise SwathError(subject, cause, "Upgrade Swath, or mend the sender.")
    if code not in DATA_TYPES:
        raise SwathError(subject, f"announces the unknown data type {code}", SENDER_FIX)
    check_geometry(subject, 1, samples, bands, np.dtype(DATA_TYPES[code]).itemsize)
    if count not in (0, bands):
        raise SwathError(subject, f"announces {count} wavelengths for {bands} bands", SENDER_FIX)
    return 8 * int(count)


def unpack_greeting(data: bytes, subject: str) -> tuple[Greeting, bool]:
    """Return the greeting, and whether the sender waits for START."""
    _, _, flags, samples, bands, code, _, ignore = GREETING.unpack_from(data)
    centres = tuple(np.frombuffer(data[GREETING.size :], "<f8").tolist())
    if not all(0 < centre < math.inf for centre in centres):
        raise SwathError(subject, "announces wavelengths that are not positive", "Mend the sender.")
    dtype = np.dtype(DATA_TYPES[code])
    ignore = None if math.isnan(ignore) else ignore
    return Greeting(samples, bands, dtype, centres or None, ignore), bool(flags & WAITS)


def check_unchanged(greeting: Greeting, first: Greeting, subject: str) -> None:
    if greeting != first:
        cause = "came back with another frame size, data type, ignore value or wavelengths"
        raise SwathError(subject, cause, "Start a new run for the new settings.")


def resolve(host: str, port: int, subject: str) -> list[tuple[socket.AddressFamily, Any]]:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise SwathError(subject, f"cannot be resolved: {error}", "Check the host.") from error
    return [(family, address) for family, _, _, _, address in found]

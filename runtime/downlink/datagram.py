"""What every datagram has: a header that lets it stand alone, and a tag. See docs/downlink.md."""

from __future__ import annotations

import hmac
import struct
import zlib
from dataclasses import astuple, dataclass
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.limits import MAX_SAMPLES
from ...formats.paths import PathLike

MAGIC = b"SW\x01"  # ends in the version
MAP, NOTES = 0, 1
MAX_BYTES = 1200  # fits IPv6's smallest MTU
_HEADER = struct.Struct("!3sBQIIIB")
_TAG_BYTES = 12
FRAMING_BYTES = _HEADER.size + _TAG_BYTES
MIN_KEY_BYTES, _MAX_KEY_BYTES = 16, 4096


class BadDatagramError(Exception):
    """A datagram that must be ignored. The message is one of a few fixed reasons."""


@dataclass(frozen=True)
class DatagramHeader:
    kind: int
    flight: int
    """Drawn at random by each sender."""
    number: int
    sent: int
    """Unix seconds."""
    samples: int
    classes: int


def seal(header: DatagramHeader, body: bytes, key: bytes) -> bytes:
    """Return the header, the body and their tag. With an empty key the tag is still a checksum."""
    content = _HEADER.pack(MAGIC, *astuple(header)) + body
    return content + _tag(content, key)


def unseal(datagram: bytes, key: bytes) -> tuple[DatagramHeader, bytes]:
    if not FRAMING_BYTES < len(datagram) <= MAX_BYTES or not datagram.startswith(MAGIC):
        raise BadDatagramError("not from this version of swath run")
    content, tag = datagram[:-_TAG_BYTES], datagram[-_TAG_BYTES:]
    if not hmac.compare_digest(tag, _tag(content, key)):
        raise BadDatagramError("damaged, forged or sent with another key")
    header = DatagramHeader(*_HEADER.unpack_from(content)[1:])
    if header.kind not in (MAP, NOTES) or not 0 < header.samples <= MAX_SAMPLES:
        raise BadDatagramError("malformed")
    return header, content[_HEADER.size :]


def _tag(content: bytes, key: bytes) -> bytes:
    return hmac.digest(key, content, "sha256")[:_TAG_BYTES]


def deflate(data: bytes) -> bytes:
    packer = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    return packer.compress(data) + packer.flush()


def inflate(data: bytes, max_bytes: int) -> bytes:
    """Decompress `data`. Raise BadDatagramError if it is damaged or exceeds `max_bytes`."""
    unpacker = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        result = unpacker.decompress(data, max_bytes + 1)
    except zlib.error:
        raise BadDatagramError("malformed") from None
    if len(result) > max_bytes or not unpacker.eof or unpacker.unused_data:
        raise BadDatagramError("malformed")
    return result


def read_key(path: PathLike | None) -> bytes:
    """Read a key file without the white space that editors add at its ends. None gives no key."""
    if path is None:
        return b""
    fix = "Make one with: openssl rand -hex 32 > link.key"
    try:
        with Path(path).open("rb") as file:
            key = file.read(_MAX_KEY_BYTES + 1)
    except OSError as error:
        raise SwathError(path, f"cannot be read as a key file: {error.strerror}", fix) from error
    if len(key) > _MAX_KEY_BYTES or len(key := key.strip()) < MIN_KEY_BYTES:
        raise SwathError(path, f"is not a key of {MIN_KEY_BYTES} to {_MAX_KEY_BYTES} bytes", fix)
    return key

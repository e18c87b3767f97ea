"""SciPy trusts a v5 variable's type tags, and a damaged one crashes the process. Look first."""

import struct
import zlib
from pathlib import Path

from ...limits import MAX_LOADED_BYTES, check_loadable

_NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_TEXT_TYPES = (16, 17, 18)
_MATRIX = 14
_COMPRESSED = 15
_COMPLEX = 0x800
_STRUCT = 2
_NESTING_CLASSES = (1, 2, 3, 16, 17)  # cell, struct, object, function, opaque
_LEAD_BYTES = 1 << 16  # far more than the flags, dimensions and name that precede the values


def check_tags(path: Path, names: list[str]) -> None:
    """Raise ValueError unless each of these variables is real numbers, or a sound struct."""
    with path.open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:  # version 4, which has no tags
            return
        order = "<" if header[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            start = file.tell()
            lead = _unpacked(file.read(min(size, _LEAD_BYTES)), kind, _LEAD_BYTES)
            _, _, after_dimensions = _element(lead, 16, order)
            _, name, after_name = _element(lead, after_dimensions, order)
            if bytes(name).decode("latin-1") in names:
                flags = struct.unpack_from(f"{order}I", lead, 8)[0]
                if flags & 0xFF == _STRUCT:
                    check_loadable(path, size)
                    file.seek(start)
                    whole = _unpacked(file.read(size), kind, MAX_LOADED_BYTES + 9)
                    check_loadable(path, len(whole))
                    _check_matrix(whole, order)
                elif flags & _COMPLEX:
                    raise ValueError("it holds complex numbers")
                elif _element(lead, after_name, order)[0] not in _NUMBER_TYPES:
                    raise ValueError("its values are of no known type")
            file.seek(start + size)


def _unpacked(content: bytes, kind: int, limit: int) -> memoryview:
    if kind == _COMPRESSED:
        return memoryview(zlib.decompressobj().decompress(content, limit))[8:]
    return memoryview(content)


def _check_matrix(content: memoryview, order: str) -> None:
    at = 0
    while at < len(content):
        kind, inner, at = _element(content, at, order)
        if (
            kind == _MATRIX
            and struct.unpack_from(f"{order}I", content, 8)[0] & 0xFF in _NESTING_CLASSES
        ):
            _check_matrix(inner, order)
        elif kind not in _NUMBER_TYPES + _TEXT_TYPES:
            raise ValueError("a field's values are of no known type")


def _element(data: memoryview, at: int, order: str) -> tuple[int, memoryview, int]:
    """Return the type and content of the element at `at`, and where the next one starts."""
    kind, size = struct.unpack_from(f"{order}II", data, at)
    if kind >> 16:  # up to four bytes share the tag's eight
        return kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)], at + 8
    return kind, data[at + 8 : at + 8 + size], at + 8 + -(-size // 8) * 8

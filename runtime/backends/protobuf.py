"""Protocol buffers' wire format, as far as `graph_file.py` needs it."""

from collections.abc import Iterator
from typing import NamedTuple

_VARINT, _SIZED, _FIXED_BYTES = 0, 2, {1: 8, 5: 4}


class Field(NamedTuple):
    number: int
    value: memoryview
    encoded: memoryview
    """The whole field, with its number and its length."""


def fields(message: memoryview) -> Iterator[Field]:
    end = 0
    while (start := end) < len(message):
        key, first = _read_varint(message, start)
        if key & 7 == _SIZED:
            size, first = _read_varint(message, first)
            end = first + size
        elif key & 7 == _VARINT:
            end = _read_varint(message, first)[1]
        else:
            end = first + _FIXED_BYTES[key & 7]
        yield Field(key >> 3, message[first:end], message[start:end])


def values(message: memoryview, *path: int) -> list[memoryview]:
    """Return the values of the fields at a path of field numbers."""
    found = [message]
    for number in path:
        found = [field.value for each in found for field in fields(each) if field.number == number]
    return found


def as_integer(value: memoryview) -> int:
    return _read_varint(value, 0)[0]


def as_text(value: memoryview) -> str:
    return bytes(value).decode()


def encode(number: int, value: int | str | bytes) -> bytes:
    """Encode one field: an integer that is not negative, a string, or a message."""
    if isinstance(value, int):
        return _varint(number << 3 | _VARINT) + _varint(value)
    body = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | _SIZED) + _varint(len(body)) + body


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])


def _read_varint(data: memoryview, at: int) -> tuple[int, int]:
    """Return the number at an offset, and the offset after it."""
    value = shift = 0
    while data[at] & 0x80:
        value, shift, at = value | (data[at] & 0x7F) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1

"""The binary files of ASD FieldSpec instruments."""

import re
import struct
from pathlib import Path

import numpy as np

from ...errors import SwathError
from .reading import SpectrumReading

_HEADER_BYTES = 484
_TYPE_AT, _AXIS_AT, _FORMAT_AT, _CHANNELS_AT = 186, 191, 199, 204
_FORMATS = {0: "<f4", 1: "<i2", 2: "<f8"}
_REFLECTANCE = 1
# After the spectrum: whether a reference was taken, two times, and the length of a remark.
_REFERENCE_HEAD = struct.Struct("<h16xH")


def is_asd(content: bytes) -> bool:
    return bool(re.match(rb"ASD|asd|as\d", content)) and b"\0" in content[:_HEADER_BYTES]


def read_asd(path: Path, content: bytes) -> SpectrumReading:
    """Read the target over the white reference. Both are stored in counts, with the same gains."""
    try:
        first, step = struct.unpack_from("<ff", content, _AXIS_AT)
        (count,) = struct.unpack_from("<H", content, _CHANNELS_AT)
        stored = np.dtype(_FORMATS[content[_FORMAT_AT]])
        nm = first + step * np.arange(count)
        target = np.frombuffer(content, stored, count, _HEADER_BYTES).astype(float)
        end = _HEADER_BYTES + count * stored.itemsize
        white = np.zeros(count)
        # The first version holds one spectrum, which is already a ratio if it is reflectance.
        if content.startswith(b"ASD"):
            white += content[_TYPE_AT] == _REFLECTANCE
        else:
            taken, remark = _REFERENCE_HEAD.unpack_from(content, end)
            if taken or content[_TYPE_AT] == _REFLECTANCE:
                white += np.frombuffer(content, stored, count, end + _REFERENCE_HEAD.size + remark)
    except (struct.error, KeyError, ValueError) as error:
        cause = "is an ASD file that is truncated or damaged"
        raise SwathError(path, cause, "Copy it again, or export it as text.") from error
    if not (white > 0).any():
        cause = "holds no white reference, so it gives no reflectance"
        raise SwathError(path, cause, "Measure in reflectance mode, or export the values as text.")
    ratio = target / np.where(white > 0, white, np.nan)
    return SpectrumReading(nm, ratio, "nm", divisor=1, reflectance=True)

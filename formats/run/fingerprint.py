"""How run.json knows the file that a run was made from, and how that file was read and placed."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..cubes.cube import Cube
from ..cubes.map_info import MapInfo, spelt_out
from ..cubes.raw import RawCube

_SAMPLED_PLACES, _SAMPLED_BYTES = 64, 1 << 14
# In a compressed file a line costs a whole block, so values are taken from few places.
_DECODED_PLACES, _DECODED_BYTES = 3, 4 << 20
_DIGITS = 16  # run.json must stay within one block, in which a full disk lets it be rewritten
_CHOICES = "array", "axes"


def fingerprint(path: Path, cube: Any) -> str:
    """Tell data files apart without reading them whole. A copy has the same fingerprint.

    `cube` is the `Cube` or the `Source` that reads the file at `path`.
    """
    facts = path.stat().st_size, cube.lines, cube.samples, cube.bands, cube.dtype.name
    digest = hashlib.sha256(repr((*facts, cube.ignore_value, cube.bad_bands)).encode())
    for piece in _pieces(path):
        digest.update(piece)
    return digest.hexdigest()


def content_of(cube: Cube) -> dict[str, str | None]:
    """Return digests of the file's `bytes` and `values`, which no edit of a header changes.

    A file that holds its own header, or several arrays, is known by its decoded values. Raw
    samples have no digest of values, as their header decides them.
    """
    stored = cube.unwrapped
    size = str(stored.path.stat().st_size).encode()
    values = None if isinstance(stored, RawCube) else _digest(*_decoded(stored))
    return {"bytes": _digest(size, *_pieces(stored.path)), "values": values}


def header_of(cube: Cube) -> dict[str, str | None]:
    """Return all that the file says of how it is read and placed, by name. Long values are hashed.

    Options that overrule the file, and the way in which a header spells a value, play no part.
    """
    stored = cube.unwrapped
    facts = {
        "size": f"{stored.lines} x {stored.samples} x {stored.bands}",
        "data type": stored.dtype.name,
        **stored.declared,
        "wavelengths": stored.wavelengths_nm,
        "bad bands": stored.bad_bands or None,
        "dark lines": stored.dark_start,
    }
    # The array's name stays whole, as `array_suffix` needs it.
    texts = {name: str(v) if name in _CHOICES else brief(v) for name, v in facts.items()}
    return texts | place_of(stored.map_info)


def array_suffix(header: Mapping[str, Any] | None) -> str:
    """Return the ending of a file's name, such as `:radiance`, that opens what `header` read."""
    return "".join(f":{header[name]}" for name in _CHOICES if header and name in header)


def place_of(info: MapInfo | None) -> dict[str, str | None]:
    """Return the part of `header_of` that says where the pixels lie."""
    grid: object = None
    system: object = None
    if info and info.transform:
        grid = tuple(map(float, info.transform))
        # GDAL words the WKT, and its next version may word it otherwise.
        code = re.search(r'(?:AUTHORITY|ID)\["(\w+)","?(\w+)"?\]\]$', info.wkt or "")
        system = code.groups() if code else _items(info.wkt)
    elif info:
        envi = spelt_out(info.envi)
        grid = _items(envi.get("map info"))
        system = _items(envi.get("projection info")) + _items(envi.get("coordinate system string"))
    return {"map info": brief(grid), "coordinate system": brief(system or None)}


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Name the facts that both give, and that have changed."""
    return [name for name, value in now.items() if before.get(name, value) != value]


def brief(value: object) -> str | None:
    """Return a value as text, or a digest of that text if it is long."""
    if value is None:
        return None
    text = value if isinstance(value, str) else repr(value)
    return text if len(text) <= 2 * _DIGITS else _digest(text.encode())


def _items(text: str | None) -> list[float | str]:
    """Split a list or a WKT into its numbers and its words, without their case and spacing."""
    items: list[float | str] = []
    for item in filter(None, re.split(r"[,=\[\]]", "".join((text or "").lower().split()))):
        try:
            items.append(float(item))
        except ValueError:
            items.append(item)
    return items


def _pieces(path: Path) -> Iterator[bytes]:
    size = path.stat().st_size
    with path.open("rb") as file:
        for place in range(_SAMPLED_PLACES + 1):
            file.seek(max(size - _SAMPLED_BYTES, 0) * place // _SAMPLED_PLACES)
            yield file.read(_SAMPLED_BYTES)


def _decoded(cube: Cube) -> Iterator[bytes]:
    """Yield the middle lines of each third of the cube, which are all the lines of a small one."""
    count = max(_DECODED_BYTES // cube.line_bytes, 1)
    for part in np.array_split(np.arange(cube.lines), min(_DECODED_PLACES, cube.lines)):
        lines = part[max(len(part) - count, 0) // 2 :][:count]
        yield cube.read(int(lines[0]), int(lines[-1]) + 1).tobytes()


def _digest(*pieces: bytes) -> str:
    return hashlib.sha256(b"".join(pieces)).hexdigest()[:_DIGITS]

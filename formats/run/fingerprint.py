"""The digest by which run.json knows the file that a run was made from."""

import hashlib
from pathlib import Path
from typing import Any

_SAMPLED_PLACES, _SAMPLED_BYTES = 64, 1 << 14


def fingerprint(path: Path, cube: Any) -> str:
    """Tell data files apart without reading them whole. A copy has the same fingerprint.

    `cube` is the `Cube` or the `Source` that reads the file at `path`.
    """
    size = path.stat().st_size
    facts = size, cube.lines, cube.samples, cube.bands, cube.dtype.name
    digest = hashlib.sha256(repr((*facts, cube.ignore_value, cube.bad_bands)).encode())
    with path.open("rb") as file:
        for place in range(_SAMPLED_PLACES + 1):
            file.seek(max(size - _SAMPLED_BYTES, 0) * place // _SAMPLED_PLACES)
            digest.update(file.read(_SAMPLED_BYTES))
    return digest.hexdigest()

"""The headers of a followed flight, which may be missing, late or half written."""

import contextlib
import time
from dataclasses import dataclass
from pathlib import Path

from ....formats.cubes.envi import read_header
from ....formats.cubes.envi.layout import DataLayout, layout_of
from ....formats.cubes.envi.pair import find_header
from ....formats.errors import SwathError

_SETTLE_SECONDS = 0.05
_TIMEOUT_SECONDS = 1.0
_COMPARED = {
    "samples": "samples",
    "bands": "bands",
    "stored": "data type or byte order",
    "interleave": "interleave",
    "offset": "header offset",
    "compressed": "compression",
}


@dataclass(frozen=True)
class PartHeader:
    path: Path
    fields: dict[str, str]
    layout: DataLayout

    @property
    def lines(self) -> int:
        """The line count that it claims, which may be anything while the file is written."""
        with contextlib.suppress(ValueError):
            return int(self.fields.get("lines", ""))
        return 0


def read(path: Path) -> PartHeader:
    fields = read_header(path)
    return PartHeader(path, fields, layout_of(fields, path, growing=True))


def read_settled(path: Path) -> PartHeader | None:
    """Return a header that reads the same twice, as half of one can lack only its byte order."""
    before = read(path)
    time.sleep(_SETTLE_SECONDS)
    after = read(path)
    return after if before.fields | {"lines": ""} == after.fields | {"lines": ""} else None


def check_followable(header: PartHeader) -> None:
    layout = header.layout
    if layout.compressed or (layout.interleave == "bsq" and layout.bands > 1):
        cause = "is compressed or BSQ, so no line is whole until the file is"
        raise SwathError(header.path, cause, "Record as plain BIL or BIP, or run without --follow.")


def own_header(data: Path, flight: PartHeader) -> PartHeader | None:
    """Return the header of `data`, if it has one yet. It must agree with the flight's."""
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while path := find_header(data):
        try:
            header = read(path)
            _check_same(header, flight)
            return header
        except (SwathError, FileNotFoundError):
            if time.monotonic() >= deadline:
                raise
            time.sleep(_SETTLE_SECONDS)
    return None


def _check_same(header: PartHeader, flight: PartHeader) -> None:
    ours, theirs = header.layout, flight.layout
    differ = [name for key, name in _COMPARED.items() if getattr(ours, key) != getattr(theirs, key)]
    if len({ours.wavelengths_nm, theirs.wavelengths_nm} - {None}) > 1:
        differ.append("wavelengths")
    if differ:
        cause = f"differs from {flight.path.name} in its {' and '.join(differ)}"
        fix = "Follow a pattern that matches one flight's files only, with its own --header."
        raise SwathError(header.path, cause, fix)

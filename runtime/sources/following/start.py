"""Waits for a recorder to begin: for its first file, and for a header that describes it."""

import time
from pathlib import Path

from ....formats.cubes.envi.pair import find_header
from ....formats.errors import SwathError
from . import headers
from .finding import PartFinder, natural_order

_POLL_SECONDS = 0.02


def await_recorder(
    finder: PartFinder, name: str, stand_in: Path | None, wait: float
) -> tuple[list[Path], headers.PartHeader]:
    """Wait for the first files and a header, until nothing has changed for `wait` seconds."""
    files: list[Path] = []
    size = 0
    changed = time.monotonic()
    while True:
        files = sorted(files + finder.new_files(), key=natural_order)
        if (now := sum(1 + path.stat().st_size for path in files)) != size:
            size = now
            changed = time.monotonic()
        expired = time.monotonic() - changed >= wait
        try:
            if files and (header := _header(files[0], stand_in)):
                break
        except (SwathError, FileNotFoundError):  # it may be half written
            if expired:
                raise
        if expired and not files:
            cause = f"did not appear, with data, within {wait:g} s"
            raise SwathError(name, cause, "Start the recorder, check the name, or raise --wait.")
        if expired and not find_header(files[0]):
            cause = f"has no ENVI header, and has not grown for {wait:g} s"
            raise SwathError(files[0], cause, "Give --header with one from the same settings.")
        time.sleep(_POLL_SECONDS)
    headers.check_followable(header)
    return files, header


def _header(data: Path, stand_in: Path | None) -> headers.PartHeader | None:
    if own := find_header(data):
        return headers.read_settled(own)
    return headers.read(stand_in) if stand_in else None

"""followed.jsonl in a RUN: at which line each file began, so that a resumed run finds its place."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from ....formats.cubes.growing_image import replace_file, writing
from ....formats.errors import SwathError, first_line

LEDGER = "followed.jsonl"


@dataclass(frozen=True)
class LedgerEntry:
    file: str
    first_line: int
    sha256: str
    """Of the file's first line."""


def read_ledger(folder: Path) -> list[LedgerEntry]:
    path = folder / LEDGER
    try:
        content = path.read_bytes() if path.exists() else b""
        records = content.splitlines()
        if records and not content.endswith((b"\n", b"\r", b"}")):
            del records[-1]  # a crash cut it short
        entries = [json.loads(record) for record in records if record.strip()]
        return [
            LedgerEntry(str(e["file"]), int(e["first_line"]), str(e["sha256"])) for e in entries
        ]
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
        raise SwathError(path, f"is damaged: {first_line(error)}", "Name a new folder.") from error


def write_ledger(folder: Path, entries: list[LedgerEntry]) -> None:
    with writing(folder / LEDGER):
        replace_file(folder / LEDGER, b"".join(map(_record, entries)))


def append_to_ledger(folder: Path, entry: LedgerEntry) -> None:
    with writing(folder / LEDGER), (folder / LEDGER).open("ab", buffering=0) as file:
        file.write(_record(entry))
        os.fsync(file.fileno())


def _record(entry: LedgerEntry) -> bytes:
    return json.dumps(asdict(entry)).encode() + b"\n"

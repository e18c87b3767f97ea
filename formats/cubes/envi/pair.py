"""Finds an ENVI header from its data file, and the data file from its header."""

import re
from collections.abc import Callable
from pathlib import Path

from ...errors import SwathError
from ..signatures import format_by_content
from .layout import DataLayout

# Only to prefer these to a backup of the same size, and to know one that is cut short.
_USUAL = re.compile(r"\.(img|dat|raw|bil|bip|bsq|bin|hyspex|cube|gz)(\.gz)?", re.IGNORECASE)


def is_header(path: Path) -> bool:
    return path.suffix.lower() == ".hdr"


def find_header(path: Path) -> Path | None:
    if is_header(path):
        return path
    bases = [path, path.with_suffix("")]
    if path.suffix.lower() == ".gz":
        bases.append(bases[1].with_suffix(""))
    names = (Path(f"{base}{suffix}") for base in bases for suffix in (".hdr", ".HDR", ".Hdr"))
    return next(filter(Path.is_file, names), None)


def find_data(header: Path, layout: DataLayout, *, growing: bool = False) -> Path:
    """Find the file that fits best of those that bear the header's name, whatever the suffix."""
    base = header.with_suffix("")
    if base.is_file():
        return base
    sizes = {path: path.stat().st_size for path in _namesakes(header)}

    def usual(path: Path) -> bool:
        return bool(_USUAL.fullmatch(path.name[len(base.name) :]))

    def exact(path: Path) -> bool:
        return not growing and sizes[path] == layout.file_bytes

    def whole_lines(path: Path) -> bool:
        lines, spare = divmod(sizes[path] - layout.offset, layout.line_bytes)
        return (sizes[path] > 0 if growing else lines > 0 and not spare) and _looks_raw(path)

    def tiff(path: Path) -> bool:
        return not growing and format_by_content(path) == "tiff"

    tests: list[Callable[[Path], bool]] = [
        lambda path: layout.file_type == "tiff" and tiff(path),
        lambda path: usual(path) and exact(path),
        lambda path: usual(path) and sizes[path] > layout.file_bytes and whole_lines(path),
        lambda path: exact(path) and not _is_text(path),
        usual,
        exact,
        whole_lines,
        tiff,
    ]
    for test in tests:
        if len(found := list(filter(test, sizes))) == 1:
            return found[0]
        if found:
            cause = f"could describe {' or '.join(path.name for path in found)}"
            raise SwathError(header, cause, "Name the data file instead of the header.")
    others = "".join(f"; {path.name} has {size}" for path, size in list(sizes.items())[:6])
    wanted = "" if growing else f", of {layout.file_bytes} bytes{others}"
    cause = f"has no data file beside it ({base.name}, with any suffix or none{wanted})"
    raise SwathError(header, cause, "Put the two in one folder, or name the data file.")


def _namesakes(header: Path) -> list[Path]:
    name = re.compile(rf"{re.escape(header.stem)}(\.[^.]+)?(\.gz)?", re.IGNORECASE)
    found = (path for path in header.parent.iterdir() if name.fullmatch(path.name))
    # A file with a header of its own (scene.bip.hdr) does not belong to scene.hdr.
    return sorted(
        path
        for path in found
        if path.is_file() and not is_header(path) and (find_header(path) or header).samefile(header)
    )


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]+", file.read(512)))


def _looks_raw(path: Path) -> bool:
    return not _is_text(path) and format_by_content(path) is None

"""Finds a recorder's data files from a file's name, a pattern or a folder."""

import contextlib
import fnmatch
import glob
import os
import re
from pathlib import Path

from ....formats.cubes.envi import read_header
from ....formats.cubes.envi.layout import layout_of
from ....formats.cubes.envi.pair import find_data, find_header, is_header
from ....formats.errors import SwathError

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq", ".bin", ".hyspex", ".cube")


def natural_order(path: Path) -> tuple[list[str | int], str]:
    """Return a sort key by which raw_96 comes before raw_1056."""
    parts = re.split("([0-9]+)", str(path).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", _split(Path(name))[1]))


def _split(path: Path) -> tuple[Path, str]:
    """Split a path into the part that exists, whose name is never a pattern, and the rest."""
    root = next(each for each in (path, *path.parents) if os.path.exists(each) or not each.name)
    return root, str(path.relative_to(root))


class PartFinder:
    def __init__(self, name: str) -> None:
        self._name = name
        self.single = not (is_pattern(name) or os.path.isdir(name))
        self._placed: set[str] = set()  # names that need no second look
        self._stems: dict[Path, Path] = {}
        self._suffixes = set(_DATA_SUFFIXES)

    def new_files(self) -> list[Path]:
        """Return the data files that have begun since the last call, in natural order."""
        self.single &= not os.path.isdir(self._name)  # the recorder may make its folder late
        if self.single and self._stems:
            return []
        found = []
        # Headers first: they know best which file is theirs.
        for name in sorted(self._names() - self._placed, key=lambda n: (not is_header(Path(n)), n)):
            with contextlib.suppress(FileNotFoundError):
                if (data := self._data_of(name)) and self._is_new(data):
                    found.append(data)
                    if self.single and is_header(Path(name)):
                        break
        return sorted(found, key=natural_order)

    def orphan_between(self, before: Path, after: Path) -> Path | None:
        """Find a header with no data file, where one would have come between these two."""
        own = find_header(before), find_header(after)
        for path in map(Path, self._names() - self._placed):
            between = natural_order(before) < natural_order(path) < natural_order(after)
            if between and is_header(path) and path not in own:
                return path
        return None

    def later_namesake(self, data: Path) -> tuple[Path, Path] | None:
        """Find a file that looks like the next of a series, and a pattern that takes both."""
        pattern = data.with_name(re.sub("[0-9]+(?=[^0-9]*$)", "*", data.name))
        others = data.parent.glob(pattern.name) if pattern != data else ()
        shape = re.sub("[0-9]+", "0", data.name)
        later = [
            path
            for path in others
            if re.sub("[0-9]+", "0", path.name) == shape
            and natural_order(path) > natural_order(data)
        ]
        return (min(later, key=natural_order), pattern) if later else None

    def _names(self) -> set[str]:
        if os.path.isdir(self._name):
            return set(glob.glob(os.path.join(glob.escape(self._name), "*")))
        pattern = glob.escape(self._name)
        if is_pattern(self._name):
            root, rest = _split(Path(self._name))
            pattern = os.path.join(glob.escape(str(root)), rest)
        if not is_header(Path(pattern)):
            return set(glob.glob(pattern))
        stem = pattern[: -len(".hdr")]  # the data may come long before its header
        own = re.compile(fnmatch.translate(os.path.basename(stem))).match
        return {
            name
            for name in glob.glob(stem if stem.endswith("*") else f"{stem}*")
            if own(base := os.path.basename(name)) or own(os.path.splitext(base)[0])
        }

    def _data_of(self, name: str) -> Path | None:
        if not (path := Path(name)).is_file():
            return None
        if is_header(path):
            data = _described_by(path)
        elif self._is_named(path):
            data = path
        elif path.suffix.lower() in self._suffixes or find_header(path) == Path(f"{path}.hdr"):
            data = path if path.suffix or find_header(path) or _is_binary(path) else None
        else:
            data = None
        if data or (self._stems and path.suffix.lower() not in {".hdr", *self._suffixes}):
            self._placed.add(name)
        return data

    def _is_named(self, path: Path) -> bool:
        """Tell whether the user spelt out its suffix, which then need not be a usual one."""
        name = Path(self._name)
        return path == name or bool(path.suffix and path.suffix == name.suffix)

    def _is_new(self, data: Path) -> bool:
        stem = data.with_suffix("") if data.suffix.lower() in _DATA_SUFFIXES else data
        if stem not in self._stems:
            self._stems[stem] = data
            self._suffixes.add(data.suffix.lower())
            return True
        if self._stems[stem] != data:
            cause = f"could mean {self._stems[stem].name} or {data.name}"
            raise SwathError(self._name, cause, "Name the data files' suffix, as in 'raw_*.bil'.")
        return False


def _described_by(header: Path) -> Path | None:
    try:
        layout = layout_of(read_header(header), header, growing=True)
        return find_data(header, layout, growing=True)
    except SwathError:  # it may be half written, or ahead of its data
        return None


def _is_binary(path: Path) -> bool:
    """Tell a recording from a log by its first bytes, for a file with no suffix or header."""
    with path.open("rb") as file:
        return bool(re.search(rb"[\x00-\x08\xf8-\xfd]", file.read(4096)))

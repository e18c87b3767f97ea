"""Finds a campaign's flight lines, and gives each the name of its RUN folder."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...formats.cubes.envi.pair import find_header
from ...formats.cubes.opening import without_sidecars
from ...formats.errors import SwathError
from ...formats.run.folder import RAW, REPORT

_SUFFIXES = (".hdr", ".tif", ".tiff", ".mat", ".npy", ".h5", ".nc")


def flight_lines(inputs: Sequence[Path], output: Path) -> dict[str, Path]:
    """Return each flight line's cube, by the name of its RUN folder.

    A file is named by its stem, and one found in a folder by its path from there.
    """
    names: dict[Path, str] = {}
    for given in (Path(os.path.abspath(each)) for each in inputs):
        if not given.is_dir():
            names.setdefault(given, given.stem)
            continue
        found = list(_cubes(given, output.resolve()))
        if not found:
            cause = f"holds no cube ({', '.join(_SUFFIXES)})"
            raise SwathError(given, cause, "Name the files themselves.")
        for path in found:
            names.setdefault(path, "-".join((*path.relative_to(given).parts[:-1], path.stem)))
    # A shell's * gives an ENVI cube twice.
    for path in list(names):
        if path.suffix.lower() not in _SUFFIXES and path.name and find_header(path) in names:
            del names[path]
    names = {path: names[path] for path in without_sidecars(list(names))}
    if not names:
        raise SwathError("batch", "was given no flight lines", "Name cubes, or folders of them.")
    for path in _clashing(names):
        twins = sum(other.with_suffix("") == path.with_suffix("") for other in names) > 1
        names[path] = names[path] + path.suffix if twins else f"{path.parent.name}-{names[path]}"
    if clashing := _clashing(names):
        cause = f"would share the RUN folder {names[clashing[0]]} with another flight line"
        raise SwathError(clashing[0], cause, "Name a folder that holds them both instead.")
    return {name: path for path, name in names.items()}


def _clashing(names: dict[Path, str]) -> list[Path]:
    counts = Counter(name.casefold() for name in names.values())
    return [path for path, name in names.items() if counts[name.casefold()] > 1]


def _cubes(folder: Path, output: Path) -> Iterator[Path]:
    """Yield the cubes under `folder`. In a RUN folder, only the recording counts."""
    if (folder / REPORT).exists():
        yield from filter(Path.exists, [(folder / RAW).with_suffix(".hdr")])
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield from [path] if path.suffix.lower() in _SUFFIXES else []
        elif path.resolve() != output and not folder.resolve().is_relative_to(path.resolve()):
            yield from _cubes(path, output)

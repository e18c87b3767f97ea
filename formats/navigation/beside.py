"""Finds the navigation that lies beside a cube, by the names that recorders give it."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from ..cubes.envi import read_header
from ..cubes.envi.pair import find_header
from ..cubes.opening import split_key
from ..errors import SwathError
from ..text.values import Values
from .log import read_line_times
from .opening import has_log_heading, log_format
from .vendors.headwall import headwall_line_times
from .vendors.hyspex import hyspex_line_times
from .vendors.resonon import resonon_line_times
from .vendors.specim import RATE_KEYS, specim_line_times, specim_starts

_LOG_ENDINGS = re.compile(r".*\.(nav|lcf|txt|csv|tsv|nmea?|gps|log|sbet|out|ulg|bin|tlog)", re.I)
_LOG_WORDS = r"(?:[_.-](?:nav|navigation|gps|imu|ins|log|sbet))*"
_POSITION_KINDS = "igm", "loc", "glt"
_OF_ONE_CUBE = ("lcf", "hyspex", "specim")


def _files(cube: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        found = (path for path in cube.parent.iterdir() if not path.name.startswith("."))
        return sorted(path for path in found if path.is_file() and path != cube)
    return []


def _named_for(cube: Path, files: Iterable[Path], words: str = "") -> list[Path]:
    """Return the files with the longest name that begins the cube's: processing adds to a name."""
    lengths = {}
    for path in files:
        stem = re.sub(rf"{words}(\.(bil|bip|bsq|raw|img))?$", "", path.stem.lower(), count=1)
        if stem and re.match(rf"{re.escape(stem)}($|[_. -](?!\d))", cube.name.lower()):
            lengths[path] = len(stem)
    return [path for path, length in lengths.items() if length == max(lengths.values())]


def _is_log(path: Path, kind: str) -> bool:
    if kind == "px4 tables":
        return "attitude" in path.name  # one of the set stands for all
    return has_log_heading(path) if kind == "table" else True


def _logs(cube: Path) -> tuple[list[Path], list[Path]]:
    """Return the logs that are named for the cube, and those that are not some other cube's."""
    files = _files(cube)
    kinds = {path: log_format(path) for path in files if _LOG_ENDINGS.fullmatch(path.name)}
    logs = [path for path in kinds if _is_log(path, kinds[path])]
    shared = [path for path in logs if kinds[path] not in _OF_ONE_CUBE]
    shared = [path for path in shared if path.suffix.lower() != ".nav"]
    headers = [path for path in files if path.suffix.lower() == ".hdr"]
    taken = {path for header in headers for path in _named_for(header, shared, _LOG_WORDS)}
    return _named_for(cube, logs, _LOG_WORDS), [path for path in shared if path not in taken]


def find_log(cube: Path) -> Path | None:
    """Find the log named for the cube, else the folder's only one. Several are an error."""
    found, shared = _logs(cube)
    if not found:
        found = shared
        # An SBET is made from the camera's own log, to take its place.
        if sorted(map(log_format, found)) == ["headwall", "sbet"]:
            found = [path for path in found if log_format(path) == "sbet"]
    if len(found) > 1:
        cause = f"has several logs beside it: {', '.join(path.name for path in found[:8])}"
        raise SwathError(cube, cause, "Choose one with --log.")
    return found[0] if found else None


def is_cameras_own(path: Path) -> bool:
    """Tell whether a log was written with the cube, and so is on the clock of its lines."""
    return path.suffix.lower() == ".nav" or log_format(path) in (*_OF_ONE_CUBE, "headwall")


def other_logs(cube: Path, logged: Path) -> list[Path]:
    """Find the cube's logs besides `logged`: those named for it, the camera's, or the only one."""
    try:
        named, shared = _logs(cube)
        used = split_key(logged)[0].resolve()
        shared = [path for path in shared if path.resolve() != used and path not in named]
        own = [path for path in shared if is_cameras_own(path)]
    except OSError:
        return []
    rest = [path for path in shared if path not in own]
    return [path for path in named if path.resolve() != used] + own + rest * (len(rest) == 1)


def other_line_times(cube: Path | None, logged: Path, lines: int) -> list[tuple[str, Values]]:
    """Return each clock that the recorder left for the cube's lines: its name, and its times."""
    found = find_line_times(cube, logged, lines)
    if not found or len(found[1]) != lines:
        return []
    path, times = found
    if log_format(path) != "nmea":
        return [(str(path), times)]
    starts = specim_starts(path)
    if len(starts) > 1:
        return []  # its pulses count the frames of several cubes
    by_start = [(f"{path}'s SPTSMP2", times - times[0] + start) for start in starts]
    return [(str(path), times), *by_start]


def find_line_times(cube: Path | None, logged: Path, lines: int) -> tuple[Path, Values] | None:
    """Return the file that times each line (`logged`, or one beside the cube), and its times."""
    files = _files(cube) if cube else []
    if cube and (number := re.match(r"(?i).*?raw_(\d+)", cube.name)):
        for path in files:
            if path.name.lower() == f"frameindex_{number[1]}.txt":
                return path, read_times(path, logged)
    lists = (path for path in files if path.suffix.lower() == ".times")
    for path in _named_for(cube, lists) if cube else ():
        return path, read_times(path, logged)
    logs = (path for path in files if path.suffix.lower() in (".nav", ".txt"))
    for path in (logged, *(_named_for(cube, logs) if cube else ())):
        kind = log_format(path)
        if kind == "hyspex":
            return path, hyspex_line_times(path)
        if kind in ("nmea", "specim"):
            rates = _frame_rates(cube)
            times = specim_line_times(path, lines, rates.get("fps"), rates)
            if times is not None:
                return path, times
    return None


def read_times(path: Path, logged: Path) -> Values:
    """Read a file of line times. A vendor's own clock is set by the log of the same make."""
    logs = [logged, *_files(path)]
    if path.suffix.lower() == ".times":
        lcfs = [each for each in logs if each.suffix.lower() == ".lcf"]
        for lcf in lcfs[:1] if logged in lcfs else _named_for(path, lcfs):
            return resonon_line_times(path, lcf)
    elif log_format(path) == "hyspex":
        return hyspex_line_times(path)
    else:
        indexed = path.name.lower().startswith("frameindex")
        own = [each for each in logs if indexed and each.name.lower() == "imu_gps.txt"]
        for imu_gps in (logged, *own):
            if log_format(imu_gps) == "headwall":
                return headwall_line_times(path, imu_gps)
    return read_line_times(path)


def _frame_rates(cube: Path | None) -> dict[str, float]:
    """Read the frame rates that the cube's header gives, by their keys."""
    header = find_header(cube) if cube else None
    fields = read_header(header) if header else {}
    rates = {}
    for key in RATE_KEYS:
        with contextlib.suppress(ValueError):
            rates[key] = float(fields.get(key, "").replace(",", "."))
    return {key: rate for key, rate in rates.items() if 0 < rate < 1e6}


def find_positions(cube: Path) -> Path | None:
    """Find the header of the cube's IGM or LOC, else of its GLT."""
    own = _words(cube.stem)
    headers = [path for path in _files(cube) if path.suffix.lower() == ".hdr"]
    alone = sum(not {*_words(path.stem)} & {*_POSITION_KINDS, "obs"} for path in headers) < 2
    for kind in _POSITION_KINDS:
        scores = {}
        for path in headers:
            words = _words(path.stem)
            # AVIRIS puts the kind in place of rdn or img; others add it to the cube's name.
            rest = [word for word in words if word not in (kind, "rdn", "img", "ort", "bil")]
            if kind in words and kind not in own and _fits(rest, own, alone):
                scores[path] = len(rest)
        best = [path for path, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            cause = f"has several {kind.upper()} files beside it: {best[0].name}, {best[1].name}"
            raise SwathError(cube, cause, "Choose one with --positions.")
        if best:
            return best[0]
    return None


def _fits(words: list[str], own: list[str], alone: bool) -> bool:
    """Tell whether a name is part of the cube's. Among other cubes, it must hold its number."""
    following = iter(own)
    numbers = [[word for word in each if word.isdecimal()] for each in (words, own)]
    return all(word in following for word in words) and (
        alone or (bool(words) and numbers[0] == numbers[1])
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower())

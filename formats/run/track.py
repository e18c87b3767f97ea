"""navigation.csv and navigation.json in a RUN folder: the aircraft's track, and the camera on it.

The log is on the clock of times.img. A row holds a position, an attitude or both.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ..cubes.growing_image import replace_file, writing
from ..errors import check_version, parsing
from ..navigation.trajectory import ANGLES, LIMITS, POSITION, SEA_LEVEL, Trajectory, make_series
from ..text.table import MAX_BYTES
from ..text.values import Values
from .tail import Tail, append

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
TRACK, MOUNT = "navigation.csv", "navigation.json"
COLUMNS = ("time", *LIMITS)
_HEADING = ",".join(COLUMNS).encode() + b"\n"
_DECIMALS = (4, 8, 8, 3, 4, 4, 4)
_WHOLE_ROW = re.compile(b",".join(rb"(-?\d+\.\d{%d})?" % places for places in _DECIMALS))
_FEW_ROWS = 3


@dataclass(frozen=True)
class Mount:
    """What places pixels, given the track. Each field is that of `Navigation`."""

    fov: float | None = None
    ground_height: float | None = None
    flip: bool = False
    boresight: tuple[float, float, float] = (0.0, 0.0, 0.0)
    lever_arm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    time_offset: float = 0.0

    def write(self, folder: Path) -> None:
        data = {"format_version": FORMAT_VERSION} | asdict(self)
        with writing(folder / MOUNT):
            replace_file(folder / MOUNT, json.dumps(data, indent=2).encode() + b"\n")


def read_mount(folder: Path) -> Mount | None:
    """Read navigation.json; None for a RUN that was made without navigation."""
    path = folder / MOUNT
    if not path.is_file():
        return None
    with parsing(path, "Remove it, and give --log, --fov and --ground-height."):
        data = json.loads(path.read_bytes())
        check_version(path, data["format_version"], FORMAT_VERSION)
        fov, ground = (
            None if data[k] is None else float(data[k]) for k in ("fov", "ground_height")
        )
        (roll, pitch, yaw), (x, y, z) = (map(float, data[k]) for k in ("boresight", "lever_arm"))
        return Mount(
            fov=fov,
            ground_height=ground,
            flip=bool(data["flip"]),
            boresight=(roll, pitch, yaw),
            lever_arm=(x, y, z),
            time_offset=float(data["time_offset"]),
        )


def append_rows(folder: Path, rows: Iterable[Mapping[str, float]]) -> None:
    if text := b"".join(map(_row, rows)):
        path = folder / TRACK
        append(path, text if path.exists() and path.stat().st_size else _HEADING + text)


def _row(values: Mapping[str, float]) -> bytes:
    pairs = zip(COLUMNS, _DECIMALS, strict=True)
    cells = (f"{values[key]:.{places}f}" if key in values else "" for key, places in pairs)
    return ",".join(cells).encode() + b"\n"


def shift_times(folder: Path, seconds: float) -> None:
    """Follow a step of the system clock, as times.img does."""
    correct_times(folder, lambda times: times + seconds)


def correct_times(folder: Path, correct: Callable[[Values], Values]) -> None:
    """Give the rows the times that `correct` makes of theirs, and drop those that it makes NaN."""
    rows = [row.partition(b",") for row in Tail(folder / TRACK).read() if _WHOLE_ROW.fullmatch(row)]
    if rows:
        pairs = zip(correct(np.array([float(row[0]) for row in rows])), rows, strict=True)
        text = b"".join(b"%.4f,%s\n" % (time, row[2]) for time, row in pairs if not np.isnan(time))
        with writing(folder / TRACK):
            replace_file(folder / TRACK, _HEADING + text)


def read_track(path: Path) -> Trajectory | None:
    """Read a RUN's own log, passing over rows that a crash or a full disk cut short.

    Return None for any other file, and for one that has been edited into another form.
    """
    if path.name != TRACK or not path.is_file() or path.stat().st_size > MAX_BYTES:
        return None
    heading, *lines = path.read_bytes().split(b"\n")
    whole = [line for line in lines if _WHOLE_ROW.fullmatch(line)]
    torn = sum(map(bool, lines)) - len(whole)
    if heading + b"\n" != _HEADING or torn > max(len(whole) // 100, _FEW_ROWS):
        return None
    if torn:
        log.warning("%s: leaving out %d rows that were cut short", path, torn)
    columns = dict(zip(COLUMNS, parse_rows(whole).T, strict=True))
    streams = (
        (columns["time"], {key: columns[key] for key in keys}) for keys in (POSITION, ANGLES)
    )
    return Trajectory("table", make_series(path, *streams), SEA_LEVEL)


def parse_rows(lines: Iterable[bytes]) -> Values:
    """Parse `[rows, COLUMNS]`, with NaN for an empty cell. Skip the heading and torn rows."""
    rows = []
    for line in lines:
        try:
            row = [float(cell or "nan") for cell in line.split(b",")]
        except ValueError:
            continue
        if len(row) == len(COLUMNS):
            rows.append(row)
    return np.array(rows, float).reshape(-1, len(COLUMNS))

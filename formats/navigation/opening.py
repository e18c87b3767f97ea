"""Opens a GPS/IMU log, whatever its format."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from ..cubes.opening import split_key
from ..errors import SwathError
from ..text.decoding import decode
from .log import table_trajectory
from .nmea_log import nmea_trajectory
from .trajectory import Trajectory
from .vendors import applanix, ardupilot, headwall, hyspex, mavlink, px4, resonon, specim

_LEAD_BYTES = 1 << 14


def log_format(path: Path) -> str:
    """Name a log's format by its content, else by its file name. Anything else is a `table`."""
    if not path.is_file():
        return "table"
    with path.open("rb") as file:
        lead = file.read(_LEAD_BYTES)
    text = decode(lead)
    name = path.name.lower()
    tests: dict[str, Callable[[], object]] = {
        "ulog": lambda: lead.startswith(px4.MAGIC),
        "dataflash": lambda: lead.startswith(ardupilot.MAGIC),
        "dataflash text": lambda: re.search(r"(?m)^\s*FMT, *128,", text),
        "tlog": lambda: name.endswith(".tlog"),
        "specim": lambda: name.endswith(".nav") and specim.is_binary_nav(lead),
        "sbet": lambda: applanix.is_sbet(lead) or re.fullmatch(r".*\.sbet|.*sbet.*\.out", name),
        "nmea": lambda: re.search(r"\$(G[A-Z](GGA|RMC|ZDA|GSV)|INGGA|PASHR|PRDID|SPTSMP2?),", text),
        "lcf": lambda: name.endswith(".lcf"),
        "px4 tables": lambda: px4.is_px4_table(path),
        "headwall": lambda: headwall.is_headwall(path, text),
        "hyspex": lambda: hyspex.is_hyspex(_bare_rows(text)),
    }
    return next((kind for kind, test in tests.items() if test()), "table")


def has_log_heading(path: Path) -> bool:
    """Tell whether a table seems to hold positions and attitudes, without reading its rows."""
    with path.open("rb") as file:
        lines = decode(file.read(_LEAD_BYTES)).lower().splitlines()
    wanted = r"(\b|gps_?)lat", r"(\b|gps_?)(lon|lng)", r"\broll|\bq\W?[w1]"
    return any(all(re.search(word, line) for word in wanted) for line in lines)


def _bare_rows(text: str) -> list[list[float]]:
    """Parse the first rows of a file, if they hold only numbers."""
    lines = [line for line in text.replace('"', "").splitlines() if line.strip()][:5]
    try:
        return [
            [float(cell) for cell in re.split(r"[\s,;]+", line.strip(" \t,;"))] for line in lines
        ]
    except ValueError:
        return []


def open_log(
    path: Path, columns: Mapping[str, str] | None = None, radians: bool = False
) -> Trajectory:
    """Read any of the formats in docs/navigation.md, or raise SwathError.

    `columns` names a table's columns by role, and makes any text file be read as a table.
    `radians` is for angles whose unit neither a heading nor the format gives.
    A path of the form `flight.tlog:2` names one aircraft in a telemetry log.
    """
    try:
        file, system = split_key(path)
        if system is not None and log_format(file) == "tlog":
            return mavlink.read_tlog(file, system)
        kind = "table" if columns else log_format(path)
        if kind == "table":
            return table_trajectory(path, columns, radians)
        if kind == "headwall":
            return headwall.read_imu_gps(path, radians)
        if kind.startswith("dataflash"):
            return ardupilot.read_dataflash(path, text=kind.endswith("text"))
        readers: dict[str, Callable[[Path], Trajectory]] = {
            "ulog": px4.read_ulog,
            "px4 tables": px4.read_px4_tables,
            "tlog": mavlink.read_tlog,
            "specim": specim.read_binary_nav,
            "sbet": applanix.read_sbet,
            "nmea": nmea_trajectory,
            "lcf": resonon.read_lcf,
            "hyspex": hyspex.read_hyspex,
        }
        return readers[kind](path)
    except OSError as error:
        cause = f"cannot be read: {error.strerror or error}"
        raise SwathError(path, cause, "Check its permissions.") from error

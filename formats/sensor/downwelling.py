"""The log of a sensor that looks at the sky. docs/light.md gives its columns."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..cubes.wavelengths import to_nanometres
from ..errors import SwathError
from ..text.table import NoColumnError, Role, Table, parse_table
from ..text.values import SECONDS, Values, table_values

MAX_BYTES = 1 << 28
_KEYS = {
    "line": Role(("line", "frame", "scanline", "linenumber"), {}),
    "time": Role(("time", "timestamp", "t", "utc", "unixtime", "datetime"), SECONDS),
}
_WAVELENGTH = re.compile(
    r"(?i)[a-z_ ]*?(\d+(?:[.,]\d+)?(?:e[+-]\d+)?)[ _(\[]*(nm|um|\u00b5m)?[)\]]?(?: *[(\[].*)?"
)
_BROADBAND = re.compile(r"(?i)(irradiance|downwelling|light|lux|par|value)\b.*")


@dataclass(frozen=True, eq=False)
class Readings:
    key: str
    """`line` or `time`: what `places` are."""
    places: Values
    wavelengths_nm: Values | None
    """None for a sensor with one channel."""
    values: Values
    """`[rows, channels]`, in any unit. NaN is no reading."""
    first_row: int
    """The number, from 1, of the file's line that holds the first."""


def parse_readings(path: Path, text: str) -> Readings:
    """Read the log's `text`. Raises SwathError if it is no such table."""
    fix = "Head one column line or time, and the others with their wavelengths in nm, or one with "
    fix += "irradiance."
    for key, role in _KEYS.items():
        try:
            table = parse_table(path, text, {key: role}, {}, also=_is_channel)
        except NoColumnError:
            continue
        values = table_values(table, times="time")
        places = values.pop(key)
        spectral = {
            k: v for k, v in values.items() if _WAVELENGTH.fullmatch(table.columns[k].title)
        }
        if not spectral and len(values) != 1:
            raise SwathError(path, f"has {len(values) or 'no'} columns of irradiance", fix)
        rows = np.transpose(list((spectral or values).values()))
        known = np.isfinite(places)
        wavelengths = _wavelengths(table, list(spectral), fix) if spectral else None
        return Readings(key, places[known], wavelengths, rows[known], table.line_numbers[0])
    raise SwathError(path, "has no column of lines or of times", fix)


def _is_channel(title: str) -> bool:
    return bool(_WAVELENGTH.fullmatch(title) or _BROADBAND.fullmatch(title))


def _wavelengths(table: Table, keys: list[str], fix: str) -> Values:
    found = [match for key in keys if (match := _WAVELENGTH.fullmatch(table.columns[key].title))]
    numbers = [match[1].replace(",", ".") for match in found]
    unit = (found[0][2] or "").replace("\u00b5", "u")
    if (wavelengths := to_nanometres(numbers, unit, len(numbers), table.path)) is None:
        raise SwathError(table.path, "has headings that are not wavelengths", fix)
    return np.array(wavelengths)

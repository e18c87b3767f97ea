"""The numbers and times in a table's cells, with decimal points or commas."""

import contextlib
import math
import re
from datetime import datetime, timezone

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError
from .table import Table

Values = NDArray[np.float64]

_BLANKS = frozenset(("", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"))
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}(?!\d|[eE])")  # 1.234: a fraction, or thousands
_MARKED = re.compile(r"[-+]?[\d.,' ]*([.,])\d+(?![\d.,:/-])")
_NUMBERS = {
    mark: re.compile(
        rf"([-+]?(?:[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?)"
        r" ?\xb0? ?([NSEW]?)"
    )
    for mark, other in (".,", ",.")
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_DATE = rf"(?:(\d{{4}})[-/](\d\d?|(?i:{_MONTHS.replace(' ', '|')}))[-/](\d\d?)[T ])?"
# Headwall's older software writes the microseconds after a space.
_CLOCK = r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?: (\d{1,6}))?"
_MOMENT = re.compile(rf"{_DATE}{_CLOCK} ?(?:Z|UTC|([-+]\d\d):?(\d\d)?)?")


def unit_spellings(**factors: float) -> dict[str, float]:
    """Map spellings to factors. A keyword lists one unit's; those over two letters take an s."""
    units = {word: factor for words, factor in factors.items() for word in words.split("_")}
    return {f"{word}s": factor for word, factor in units.items() if len(word) > 2} | units


SECONDS = unit_spellings(s_sec_second=1, ms_msec_milli_millisec_millisecond=1e-3, min_minute=60)
SECONDS |= unit_spellings(us_usec_micro_microsec_microsecond=1e-6, ns_nsec_nanosecond=1e-9)
SECONDS |= unit_spellings(h_hr_hour=3600)


def parse_moment(text: str) -> float | None:
    """Parse a date and time to Unix seconds (UTC by default), or a time to seconds of the day."""
    if not (match := _MOMENT.fullmatch(text)):
        return None
    year, month, day, hours, minutes, seconds, micro, zone, zone_minutes = match.groups()
    if month and month.isalpha():
        month = _MONTHS.split().index(month.lower()) + 1
    try:
        date = int(year or 1970), int(month or 1), int(day or 1)
        start = datetime(*date, int(hours), int(minutes), tzinfo=timezone.utc)
    except ValueError:
        return None
    ahead = int(zone) * 3600 + int(zone[0] + (zone_minutes or "0")) * 60 if zone else 0
    return start.timestamp() - ahead + float(seconds.replace(",", ".")) + int(micro or 0) / 1e6


def table_values(table: Table, times: str = "") -> dict[str, Values]:
    """Parse each column to its standard unit, NaN where blank. Column `times` may hold dates."""
    marks = {key: _evident_mark(column.cells) for key, column in table.columns.items()}
    values = {}
    for key, column in table.columns.items():
        cells = column.cells
        factor = (column.factor or 1) * column.sign
        if key == times and ":" in next(filter(None, cells), ""):
            numbers = [math.nan if c.lower() in _BLANKS else parse_moment(c) for c in cells]
            factor = 1
            fix = "Write times as seconds, or as 2024-05-31 14:03:07.25."
        else:
            mark = marks[key] or _borrowed_mark(table, key, set(filter(None, marks.values())))
            numbers = _numbers(cells, mark, key)
            fix = f"Write plain numbers with one decimal mark, here '{mark}', and no units."
        if None in numbers:
            row = numbers.index(None)
            cause = f"line {table.line_numbers[row]} has {cells[row][:40]!r} for {key}"
            raise SwathError(table.path, cause, fix)
        values[key] = np.array(numbers, float) * factor
        if column.sign < 0 and key in ("lat", "lon"):
            values[key] = -np.abs(values[key])  # a cell may say south or west once more
        if key == times and column.factor is None:
            values[key] /= _unix_ticks(float(np.nanmax(values[key], initial=0)))
    return values


def _unix_ticks(latest: float) -> float:
    """Return the ticks in a second, which the size of a Unix time from 2001 to 2096 shows."""
    return next((ticks for ticks in (1e3, 1e6, 1e9) if 1e9 <= latest / ticks < 4e9), 1)


def _evident_mark(cells: list[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read only one way."""
    for cell in cells:
        marked = _MARKED.match(cell)
        plain = not _EITHER.match(cell) or len(re.findall("[.,]", cell)) > 1
        if marked and plain and cell.count(marked[1]) == 1:
            return marked[1]
    return None


def _borrowed_mark(table: Table, key: str, evident: set[str]) -> str:
    """Return the other columns' decimal mark, if they agree, for a column that shows none."""
    if len(evident) == 1:
        return min(evident)
    for line, cell in zip(table.line_numbers, table.columns[key].cells, strict=True):
        if _EITHER.match(cell) and (evident or "," in cell):
            cause = f"line {line} has {cell[:40]!r} for {key}, which may mark decimals or thousands"
            raise SwathError(table.path, cause, "Save it with decimal points throughout.")
    return "."


def _numbers(cells: list[str], mark: str, key: str) -> list[float | None]:
    if mark == ".":
        with contextlib.suppress(ValueError):
            plain: list[float | None] = list(map(float, cells))
            if not np.isinf(np.array(plain)).any():
                return plain
    compass = {"lat": "NS", "lon": "EW"}.get(key, "")
    return [math.nan if cell.lower() in _BLANKS else _number(cell, mark, compass) for cell in cells]


def _number(cell: str, mark: str, compass: str) -> float | None:
    match = _NUMBERS[mark].fullmatch(cell)
    if not match or match[2] not in compass or (match[2] and cell[0] == "-"):
        return None
    with contextlib.suppress(ValueError):
        value = float(re.sub(rf"[^-+\deE{mark}]", "", match[1]).replace(",", "."))
        if math.isfinite(value):
            return -value if match[2] in ("S", "W") else value
    return None

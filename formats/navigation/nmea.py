"""One NMEA 0183 sentence at a time, from a file or a port. Needs only the standard library."""

import functools
import math
import operator
import re
from dataclasses import dataclass
from datetime import datetime, timezone

_SENTENCE = re.compile(r"\$([A-Z][A-Z0-9]{3,7},[^$*]*)(?:\*([0-9A-Fa-f]{2}|))?")
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-6]\d(?:\.\d*)?)")


@dataclass(frozen=True)
class Sentence:
    kind: str
    """Without the talker, as GGA; a maker's own whole, as PASHR."""
    fields: tuple[str, ...]
    checked: bool
    """Whether it had a checksum."""
    time: float | None
    """UTC seconds since midnight, if it has a time."""
    values: dict[str, float]
    """Those it gives of lat, lon, alt (above sea level), geoid (sea level above the ellipsoid),
    roll, pitch, yaw and course, in degrees and metres, and midnight (its date, in Unix seconds)."""


def parse_sentence(line: str) -> Sentence | None:
    """Parse the sentence in a line; None if there is none. A void fix has no position.

    Raises ValueError for a wrong checksum, or a sentence that is cut short or garbled.
    """
    if not (match := _SENTENCE.search(line)):
        return None
    body, checksum = match.groups()
    actual = functools.reduce(operator.xor, body.encode("ascii", "replace"))
    if checksum is not None and (not checksum or int(checksum, 16) != actual):
        raise ValueError("its checksum is wrong")
    name, *fields = (field.strip() for field in body.split(","))
    kind = name[2:] if len(name) == 5 and name[0] != "P" else name
    try:
        time, values = _content(kind, fields)
    except (IndexError, OverflowError):
        raise ValueError("it is cut short") from None
    if not all(map(math.isfinite, values.values())):
        raise ValueError("it holds no number where one belongs")
    return Sentence(kind, tuple(fields), checksum is not None, time, values)


def _content(kind: str, fields: list[str]) -> tuple[float | None, dict[str, float]]:
    values: dict[str, float] = {}
    if kind == "GGA":
        if fields[5] not in ("", "0") and fields[1]:
            if fields[9] not in ("M", ""):
                raise ValueError("its altitude is not in metres")
            values = _position(fields[1:5]) | _numbers(alt=fields[8], geoid=fields[10])
    elif kind == "RMC":
        if fields[1] == "A":
            day, month, year = (int(fields[8][at : at + 2]) for at in (0, 2, 4))
            values = _position(fields[2:6]) | _numbers(course=fields[7])
            values |= _midnight(year + (1900 if year >= 80 else 2000), month, day)
    elif kind == "ZDA":
        values = _midnight(int(fields[3]), int(fields[2]), int(fields[1])) if fields[3] else {}
    elif kind == "PASHR" and _TIME.fullmatch(fields[0]):
        values = _numbers(yaw=fields[1], roll=fields[3], pitch=fields[4])
    elif kind == "PRDID":
        return None, _numbers(pitch=fields[0], roll=fields[1], yaw=fields[2])
    elif kind in ("HDT", "THS"):
        return None, {} if fields[1] == "V" else _numbers(yaw=fields[0])
    elif kind == "VTG":
        return None, {} if fields[8:9] == ["N"] else _numbers(course=fields[0])
    else:
        return None, {}
    if not fields[0]:
        return None, {}
    if not (time := _TIME.fullmatch(fields[0])):
        raise ValueError("its time is not hhmmss")
    return int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3]), values


def _numbers(**cells: str) -> dict[str, float]:
    return {key: float(cell) for key, cell in cells.items() if cell}


def _position(cells: list[str]) -> dict[str, float]:
    values = {}
    for key, (cell, side), sides in (("lat", cells[:2], "NS"), ("lon", cells[2:], "EW")):
        degrees, minutes = divmod(float(cell), 100)
        if side not in tuple(sides) or degrees < 0 or minutes >= 60:
            raise ValueError(f"its {key} is not degrees and minutes with a compass letter")
        values[key] = (degrees + minutes / 60) * (1 if side == sides[0] else -1)
    return values


def _midnight(year: int, month: int, day: int) -> dict[str, float]:
    return {"midnight": datetime(year, month, day, tzinfo=timezone.utc).timestamp()}

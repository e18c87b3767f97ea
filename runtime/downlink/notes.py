"""All that is sent beside the map. A note is a JSON list: its kind, then that kind's fields."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...formats.cubes.map_info import ENVI_KEYS
from ...formats.limits import MAX_LINES
from ...formats.navigation.trajectory import LIMITS
from ...formats.run.health import STATUSES
from ...formats.text.printable import printable
from .datagram import BadDatagramError, deflate, inflate

Note = list[Any]
Check = Callable[[Any], bool]
MAX_TEXT = 200  # characters of a name or a message
MAX_BYTES = 1 << 14  # of one datagram's notes, as text


def _within(low: float, high: float, kinds: tuple[type, ...] = (int, float)) -> Check:
    return lambda value: type(value) in kinds and low <= value <= high


def _optional(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _list_of(count: int, check: Check) -> Check:
    return lambda value: type(value) is list and len(value) == count and all(map(check, value))


def _text(value: Any, max_length: int = MAX_TEXT) -> bool:
    return type(value) is str and len(value) <= max_length and value.isprintable()


def _crs_text(value: Any) -> bool:
    """Check a coordinate system's text. It goes into an ENVI header, where a brace would end it."""
    return _text(value, MAX_BYTES) and not {"{", "}"} & set(value)


def _flag(value: Any) -> bool:
    return type(value) is bool


_line, _count = _within(0, MAX_LINES, (int,)), _within(0, 1 << 62, (int,))
_amount = _within(0, 1e18)
_number = _within(-1e12, 1e12)
_share = _optional(_within(0, 1))
_time = _within(0, 1 << 32)
_pose = {key: _within(-limit, limit) for key, limit in LIMITS.items()}
_LINES = ("lines_in", "lines_out", "lines_dropped", "lines_lost", "lines_flagged", "outages")
_PIXELS = ("pixels_no_data", "pixels_saturated", "pixels_drifted")
_RATES = ("lines_in_per_second", "lines_per_second", "latency_p50_ms", "latency_p99_ms")

FIELDS: dict[str, dict[str, Check]] = {
    "health": {"status": lambda value: value in STATUSES, "fault": _flag}
    | dict.fromkeys((*_LINES, *_PIXELS), _count)
    | dict.fromkeys(_RATES, _amount)
    | dict.fromkeys(("saturated_share", "drifted_share"), _share)
    | dict.fromkeys(("latency_ms", "disk_seconds_left"), _optional(_amount))
    | dict.fromkeys(("disk_free_bytes", "lines_recorded"), _optional(_count)),
    "run": dict.fromkeys(("backend", "precision", "mode"), _text)
    | dict.fromkeys(("lines_per_second", "seconds", "peak_memory_mb", "worst_ms"), _amount)
    | {"objects": _optional(_count)},
    "end": {
        "status": lambda value: value in STATUSES[1:],
        "lines": _line,
        "error": _optional(_text),
    },
    "find": {"id": _line, "name": _text, "line": _amount, "sample": _amount}
    | {"first_line": _line, "last_line": _line, "pixels": _count, "confidence": _share}
    | {
        "lat": _optional(_pose["lat"]),
        "lon": _optional(_pose["lon"]),
        "area_m2": _optional(_amount),
    },
    "event": {"time": _time, "line": _line, "kind": _text, "message": _text}
    | {"lines": _line, "seconds": _optional(_within(-1e10, 1e10))},
    "pose": {"line": _line, "time": _time} | _pose,
    "class": {"value": _within(1, 255, (int,)), "name": _text},
    "scene": {"source": _text, "lines": _optional(_line)},
    "grid": dict.fromkeys((*ENVI_KEYS, "wkt"), _optional(_crs_text))
    | {"transform": _optional(_list_of(6, _number))},
    "mount": {"fov": _optional(_within(1e-3, 149.999)), "ground_height": _optional(_number)}
    | {"flip": _flag, "boresight": _list_of(3, _number), "lever_arm": _list_of(3, _number)},
}


def note(kind: str, values: Mapping[str, Any]) -> Note:
    """Make a note of this `kind`. Text is cut to length, and control characters become spaces."""
    fields = [values.get(name) for name in FIELDS[kind]]
    max_length = MAX_BYTES if kind == "grid" else MAX_TEXT
    return [kind, *(printable(v[:max_length]) if isinstance(v, str) else v for v in fields)]


def pack(notes: Sequence[Note], room: int) -> bytes | None:
    """Return the notes as one compressed body, or None if that exceeds `room` bytes."""
    text = json.dumps(notes, separators=(",", ":"), ensure_ascii=False).encode()
    body = deflate(text)
    return body if len(text) <= MAX_BYTES and len(body) <= room else None


def parse_notes(body: bytes) -> list[tuple[str, dict[str, Any]]]:
    """Return each note's kind and fields. Raise BadDatagramError if any note is invalid."""
    try:
        notes = [
            (kind, dict(zip(FIELDS[kind], fields, strict=True)))
            for kind, *fields in json.loads(inflate(body, MAX_BYTES))
        ]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise BadDatagramError("malformed") from None
    if not all(FIELDS[kind][k](v) for kind, values in notes for k, v in values.items()):
        raise BadDatagramError("malformed")
    return notes

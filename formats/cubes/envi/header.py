"""The syntax of an ENVI header: `key = value` lines, with lists and long text in braces."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...errors import SwathError
from ...limits import MAX_HEADER_BYTES
from ...text.decoding import decode
from ...text.printable import printable
from ..map_info import ENVI_KEYS

Value = str | int | float | Sequence[str | int | float]

# Two different values for one of these leave the meaning of the bytes in doubt.
DECISIVE = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")
_SAFE = str.maketrans("{}", "()")
# GDAL gives up on a header line of 10,000 bytes, and a character can take four.
_MAX_TEXT = 2000
_WRAP = 96


def read_header(path: Path) -> dict[str, str]:
    """Read the fields by lower-case key. A value comes without its braces; see `split_list`."""
    with path.open("rb") as file:
        content = file.read(MAX_HEADER_BYTES + 1)
    if len(content) > MAX_HEADER_BYTES:
        cause = f"is over the limit of {MAX_HEADER_BYTES >> 20} MiB for a header"
        raise SwathError(path, cause, "Check that this is the header and not the data.")
    return parse_header(decode(content), path)


def parse_header(text: str, subject: object) -> dict[str, str]:
    lines = iter(re.split(r"\r\n?|\n", text))
    _check_magic(lines, text, subject)
    fields: dict[str, str] = {}
    for line in lines:
        name, equals, value = line.partition("=")
        key = " ".join(name.lower().replace("_", " ").split())
        value = value.strip()
        if not equals or key.startswith(";"):
            continue
        if value.startswith("{"):
            value = _braced(value, lines, key, subject)
        if key in DECISIVE and fields.get(key, value).lower() != value.lower():
            cause = f"gives '{key}' twice, as {fields[key][:40]!r} and as {value[:40]!r}"
            raise SwathError(subject, cause, "Delete the wrong one.")
        fields[key] = value
    return fields


def split_list(value: str) -> list[str]:
    """Return the items of a list. A comma before the first or after the last adds none."""
    value = value.strip().removeprefix(",").removesuffix(",")
    return [" ".join(item.split()) for item in value.split(",")] if value else []


def format_fields(fields: Mapping[str, Value]) -> str:
    """Format header lines, without the leading `ENVI`.

    The format has no escapes. So that text cannot end its field, braces become parentheses,
    control characters become spaces and, within a list, commas become semicolons.
    """
    return "".join(f"{key} = {_format(key, value)}\n" for key, value in fields.items())


def write_header(path: Path, fields: Mapping[str, Value]) -> None:
    path.write_text("ENVI\n" + format_fields(fields), encoding="utf-8")


def _check_magic(lines: Iterator[str], text: str, subject: object) -> None:
    first = next((line for line in map(str.strip, lines) if line and line[0] != ";"), "")
    if first.upper().startswith("ENVI"):
        return
    if re.search(r"\bN(ROWS|COLS)\b", text[:4096], re.IGNORECASE):
        fix = "Convert the cube with: gdal_translate -of ENVI -co INTERLEAVE=BIL IN.bil OUT.bil"
        raise SwathError(subject, "is an ESRI header (NROWS, NCOLS), not an ENVI header", fix)
    cause = "is not an ENVI header: its first line is not ENVI" if first else "is empty"
    raise SwathError(subject, cause, "Name the .hdr file that was written with the cube.")


def _braced(line: str, lines: Iterator[str], key: str, subject: object) -> str:
    parts = [line]
    depth = line.count("{") - line.count("}")
    # A stray opening brace in free text is closed by a line that ends in a closing one, unless
    # that line opened it too.
    while depth > 0 and not (line.rstrip().endswith("}") and (len(parts) == 1 or "{" not in line)):
        following = next(lines, None)
        if following is None:
            cause = f"the brace after '{key[:40]}' is never closed"
            raise SwathError(subject, cause, "Add the }, or copy the header again if it is cut.")
        if not following.startswith(";") or "}" in following:
            line = following
            parts.append(line)
            depth += line.count("{") - line.count("}")
    value = "\n".join(parts)
    return value[1 : value.rindex("}")].strip()


def _text(value: str | int | float) -> str:
    return " ".join(printable(str(value)[:_MAX_TEXT]).translate(_SAFE).split())


def _format(key: str, value: Value) -> str:
    if isinstance(value, str | int | float):
        return f"{{{_text(value)}}}" if key in ("description", *ENVI_KEYS) else _text(value)
    rows = [""]
    for item in value:
        text = _text(item).replace(",", ";") or "-"
        if rows[-1] and len(rows[-1]) + len(text) > _WRAP:
            rows.append("")
        rows[-1] += f" {text},"
    return "{" + "\n".join(rows).strip().removesuffix(",") + "}"

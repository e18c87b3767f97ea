"""Named columns of a table in a text file, however it was saved. Cells stay text."""

import csv
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import SwathError
from .decoding import read_text

log = logging.getLogger(__name__)

MAX_BYTES = 1 << 30
_TITLE_LINES = 200  # that may stand above the heading
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BRACKETS = r"[(\[]([^()\[\]]*)[)\]]"
_COMMENT = re.compile(r"""[ \t"']*#(?![A-Z/0]+[!?]|N/A)""")  # but not a spreadsheet's #DIV/0!
_FORM = re.compile(r"(?i)\b(y{2,4}[-/]m+[-/]d+[T ]?|h+:m+:s+([.,][sf]+)?)+")  # of a date or time
_CELL_LINES = 20  # that a quoted remark may span
_VALUE = re.compile(r"[^\w]*\d")


@dataclass(frozen=True)
class Role:
    """What a column is for. The first of its names is preferred to the rest."""

    names: tuple[str, ...]
    units: Mapping[str, float]
    """How many of the standard unit each one holds."""
    remarks: Mapping[str, float] | None = None
    """The other words that may stand in a heading's brackets: -1 for one that turns the sign round,
    else 1. Without these, brackets may hold anything."""
    pattern: re.Pattern[str] | None = None
    """Further names, without spaces and units, for a table that has none of `names`."""


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[str]
    factor: float | None
    """Of the unit that the heading names, if it names one."""
    sign: float = 1
    words: tuple[str, ...] = ()
    """Those of its heading and of the rows of text below that, in lower case."""


@dataclass(frozen=True)
class Table:
    path: Path
    width: int
    line_numbers: list[int]
    columns: dict[str, Column]


def read_table(path: Path, roles: Mapping[str, Role], chosen: Mapping[str, str]) -> Table:
    """Read a column for each role. `chosen` names some, by heading or by number from 1."""
    return parse_table(path, read_text(path, MAX_BYTES), roles, chosen)


def parse_table(
    path: Path,
    text: str,
    roles: Mapping[str, Role],
    chosen: Mapping[str, str],
    also: Callable[[str], bool] = lambda title: False,
) -> Table:
    """Do the work of `read_table`. Other columns are read too if `also` accepts their titles."""
    text = text.replace("\u2212", "-")
    # splitlines would also break at characters that a remark may hold.
    lines = re.split(r"\r\n?|\n", re.sub("[\xa0\u2009\u202f]", " ", text))
    start, separator, titles, places = _heading(path, lines, roles, chosen)
    others = (at for at, title in enumerate(titles) if at not in places.values() and also(title))
    places = places | {f"column {place + 1}": place for place in others}
    table = Table(path, len(titles), [], {})
    cells: list[list[str]] = [[] for _ in places]
    units = [""] * len(titles)
    notes = []
    body = list(_records(lines, start))
    footer = 0
    for number, line in body:
        row = _split(line, separator)
        if not any(row) or row == titles or _COMMENT.match(line):
            continue
        wanted = [row[place] if place < len(row) else "" for place in places.values()]
        if not table.line_numbers and not any(map(_VALUE.match, wanted)):
            units = row if len(row) == len(titles) and not any(units) and any(wanted) else units
            notes += [row] if len(row) == len(titles) else []
            continue
        # A cell too many or too few would shift every value after it.
        short = len(row) < (len(titles) if separator == " " else max(places.values()) + 1)
        if number == body[-1][0] and (len(row) < len(titles) or not _VALUE.match(wanted[0])):
            footer = number
        elif short or any(row[len(titles) :]):
            cause = f"line {number} has {len(row)} cells where {len(titles)} are expected"
            fix = "Mend or delete it. With decimal commas, separate the cells by ; or tabs."
            raise SwathError(path, f"{cause}: {line[:80]!r}", fix)
        else:
            table.line_numbers.append(number)
            for column, cell in zip(cells, wanted, strict=True):
                column.append(cell)
    if not table.line_numbers:
        raise SwathError(path, "has a heading but no rows", "Export it again.")
    if footer:
        log.warning("%s: leaving out the last line, %d, which is not a whole row", path, footer)
    for (key, place), column in zip(places.items(), cells, strict=True):
        declared = _declared(path, roles.get(key, Role((), {})), titles[place], units[place])
        words = _words(" ".join(row[place] for row in (titles, *notes)))
        table.columns[key] = Column(titles[place], column, *declared, tuple(words))
    return table


def _declared(path: Path, role: Role, title: str, below: str) -> tuple[float | None, float]:
    """Return the factor and sign that a heading gives, with the cell `below` in a row of units."""
    heading = _FORM.sub(" ", f"{title} ({below.strip('()[]')})")
    factor = next((role.units[word] for word in _words(heading)[1:] if word in role.units), None)
    sign = 1.0
    for remark in re.findall(_BRACKETS, heading) if role.remarks else ():
        for word in _words(remark):
            if word not in role.units and word not in (role.remarks or {}):
                cause = f"column {title[:60]!r} has the unit {remark[:40]!r}, which is not known"
                known = ", ".join(sorted(role.units, key=len)[:6])
                raise SwathError(path, cause, f"Head it with one such as {known}.")
            sign *= (role.remarks or {}).get(word, 1)
        if re.search(r"/\s*s", remark):
            raise SwathError(path, f"column {title[:60]!r} holds a rate", "Choose another column.")
    return factor, sign


def _records(lines: Sequence[str], index: int) -> Iterator[tuple[int, str]]:
    """Yield the records from `index` on that are not blank, each with its line number."""
    while index < len(lines):
        end = index + 1
        if lines[index].count('"') % 2 and re.search(r'[,;\t|]"[^"]*$', lines[index]):
            following = range(end, min(end + _CELL_LINES, len(lines)))
            end = next((at + 1 for at in following if lines[at].count('"') % 2), end)
        if (text := " ".join(lines[index:end])).strip():
            yield index + 1, text
        index = end


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit belongs to the name before it, and a time of day to its date.
        parts = re.findall(r'"[^"]*"|\d{4}[-/]\S+ \d\d?:\S+|[^\s(\[]+ ?[(\[][^)\]]*[)\]]|\S+', line)
    elif '"' in line:
        parts = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    else:
        parts = line.split(separator)
    return [part.strip(" \t\"'") for part in parts]


def _words(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).replace("\xb0", " deg ")
    return re.findall(r"[^\W_]+", spaced.lower().replace("\xb5", "u").replace("\u03bc", "u"))


def _matches(titles: Sequence[str], role: Role, wanted: str | None) -> list[int]:
    if wanted and wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(titles) else []
    if wanted and wanted in titles:
        return [place for place, title in enumerate(titles) if title == wanted]
    if wanted and (alike := [at for at, t in enumerate(titles) if t.lower() == wanted.lower()]):
        return alike
    names = []
    for title in titles:
        words = _words(re.sub(_BRACKETS, " ", title))
        names.append("".join(words[:-1] if words[1:] and words[-1] in role.units else words))
    for group in [["".join(_words(wanted))]] if wanted else (role.names[:1], role.names):
        if found := [place for place, name in enumerate(names) if name in group]:
            return found
    if wanted or not role.pattern:
        return []
    bare = (_words(re.sub(_BRACKETS, " ", title[:80])) for title in titles)
    names = ["".join(word for word in words if word not in role.units) for words in bare]
    return [place for place, name in enumerate(names) if role.pattern.fullmatch(name)]


def _candidates(lines: Sequence[str], numbered: bool) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each guess at where the rows start, their separator, and the columns' titles."""
    above = ""
    for index, line in enumerate(lines[:_TITLE_LINES]):
        splits = [(mark, _split(line, mark)) for mark in _SEPARATORS if mark in line.strip()]
        # In "1,5 2,5" it is the space that separates.
        splits.sort(key=lambda split: split[0] == "," and bool(re.search(r"\d \d", line)))
        # And "1,5" alone is one number.
        splits = [] if re.fullmatch(r"\s*\d+,\d+\s*", line) else splits
        for separator, cells in splits or [("\t", _split(line, "\t"))]:
            if not numbered:
                yield index + 1, separator, [cells[0].lstrip("#% "), *cells[1:]]
            elif 2 * sum(bool(_VALUE.match(cell)) for cell in cells) > len(cells):
                titles = _split(above, separator)
                numbers = [f"column {place + 1}" for place in range(len(cells))]
                yield index, separator, titles if len(titles) == len(cells) else numbers
        above = line if line.strip() else above


def _heading(
    path: Path, lines: Sequence[str], roles: Mapping[str, Role], chosen: Mapping[str, str]
) -> tuple[int, str, list[str], dict[str, int]]:
    numbered = all(chosen.get(key, "").isdecimal() for key in roles)
    missing = list(roles)
    best = None
    for start, separator, titles in _candidates(lines, numbered):
        found = {key: _matches(titles, role, chosen.get(key)) for key, role in roles.items()}
        lacking = [key for key in roles if not found[key]]
        if not lacking:
            for key, places in found.items():
                if len(places) > 1:
                    names = " or ".join(repr(titles[place][:40]) for place in places)
                    fix = f"Choose one with --columns {key}=NAME, or its number from 1."
                    raise SwathError(path, f"its {key} could be {names}", fix)
            return start, separator, titles, {key: places[0] for key, places in found.items()}
        if len(lacking) < len(missing):
            missing, best = lacking, titles
    among = f" among {', '.join(best)[:300]!r}" if best else ""
    fix = f"Name it by heading or by number from 1, as in --columns {missing[0]}=NAME."
    raise NoColumnError(path, f"has no column for {', '.join(missing)}{among}", fix)


class NoColumnError(SwathError):
    """A table has no column for one of the roles."""

"""The rows of numbers in a spectrum's text, and the lines that stand above them."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import SwathError

NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{1,3})?) ?(%?)")
_GAP = re.compile(r"-?nan|\*+", re.IGNORECASE)  # a channel that was deleted
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0!
FIX = "Give one wavelength and one value a line, with any titles above them."
_TITLE_LENGTH = 1 << 14


@dataclass
class SpectrumRows:
    above: list[str] = field(default_factory=list)
    gapped: bool = False
    """Whether a row has an empty cell between two numbers."""
    rows: list[list[float]] = field(default_factory=list)
    signed: list[list[bool]] = field(default_factory=list)
    """Which cells carry a percent sign."""


def read_rows(path: Path, text: str) -> SpectrumRows:
    table = SpectrumRows()
    lines = list(enumerate(re.split(r"\r\n?|\n", text.replace("\0", "")), 1))
    # Above a maker's mark, a line may start with anything.
    marks = (n for n, line in lines if re.match(r"\W*(data *[=:]\W*$|>+Begin)", line, re.I))
    start = next(marks, 0)
    for number, line in lines:
        cells = split_cells(line)
        if not cells or (table.rows and COMMENT.match(cells[0])):
            continue
        if table.rows and re.match(">+End", cells[0]):
            break
        numbers = [NUMBER.fullmatch(cell) for cell in cells]
        if number <= start or (not table.rows and _is_title(line, cells)):
            table.above.append(line[:_TITLE_LENGTH])
            continue
        # A remark may follow the numbers.
        width = max(
            (k + 1 for k, cell in enumerate(cells) if numbers[k] or _GAP.fullmatch(cell)), default=0
        )
        wanted = len(table.rows[0]) if table.rows else max(width, 2)
        whole = all(numbers[k] or _GAP.fullmatch(cells[k]) for k in range(width))
        if width != wanted or not whole or not numbers[0]:
            count = "two" if wanted == 2 else wanted
            raise SwathError(path, f"line {number} is not {count} numbers: {line[:60]!r}", FIX)
        row = [float(each[1].replace(",", ".")) if each else math.nan for each in numbers[:width]]
        if math.inf in map(abs, row):
            raise SwathError(path, f"line {number} holds inf", FIX)
        table.rows.append(row)
        table.gapped |= bool(re.search(r"\d *([,;\t|]) *\1 *[-\d.]", line))
        table.signed.append([bool(each and each[2]) for each in numbers[:width]])
    return table


def _is_title(line: str, cells: list[str]) -> bool:
    """Tell a title from a row. It may start with a number ("99 % white") but has no second one."""
    if not NUMBER.fullmatch(cells[0]):
        return True
    worded = len(cells) > 2 or "%" in cells[0]
    return worded and not re.search(r"[,;\t|]", line) and not any(map(NUMBER.fullmatch, cells[1:]))


def split_cells(line: str) -> list[str]:
    """Split a line. A comma is a decimal mark wherever something else divides the columns."""
    line = line.strip()
    if line.count('"') >= 2 and "," in "".join(line.split('"')[1::2]):
        line = ";".join(part.strip(",;") for part in line.split('"'))
    if re.search(r"[;\t|]", line):
        cells = re.split(r"[;\t|]", line)
    elif "," not in line or re.fullmatch(r"[^\s,]+(,\d\S*)?(\s+[^\s,]+(,\d\S*)?)+", line):
        # A unit belongs to what stands before it.
        cells = re.split(r"(?<!\s)\s+(?![\s%(\[])", line)
    else:
        cells = line.split(",")
    return [text for cell in cells if (text := cell.strip().strip("\"'").strip())]

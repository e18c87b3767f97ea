"""A spectrum in a text table: which column holds it, and in what units."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from ...errors import SwathError
from .libraries import choose
from .reading import SpectrumReading
from .rows import COMMENT, FIX, NUMBER, read_rows, split_cells

_RATIO = re.compile(r"refle|\brefl?\b(?!\.?\))|tgt\./ref|transmi|albedo", re.IGNORECASE)
_SPREAD = re.compile(r"std|dev|sigma|\bsd\b|err|uncert", re.IGNORECASE)
_PERCENT = re.compile(r"%|per ?cent|pct|prozent|pourcent|\b0 ?(-|to) ?100\b", re.IGNORECASE)
_FRACTION = re.compile(r"\[1\.0\]|fraction|radiance|rad\.|\b0 ?(-|to) ?1\b", re.IGNORECASE)
_UNITS = {
    "wavenumber": r"wave ?number|cm\^?-1|1/cm",
    "angstrom": r"angstr|\xe5ngstr",
    "um": r"micro|\u03bcm|(?<![a-z])um\b",
    "nm": r"nano|(?<![a-z])nm\b",
}


def read_spectrum_table(path: Path, text: str, key: str | None) -> SpectrumReading:
    """Read the column that `key` names, by its heading or by its number after the wavelengths."""
    table = read_rows(path, unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    if len(table.rows) < 2:
        raise SwathError(path, "holds fewer than two wavelengths", FIX)
    rows = np.array(table.rows)
    above = "\n".join(table.above)
    titles = _titles(path, table.above, rows.shape[1], table.gapped)
    column = _column(path, titles, key)
    # ECOSTRESS gives the units on lines of their own.
    x_units, y_units = (
        " ".join(re.findall(rf"(?im)^\W{{0,9}}{name} *[:=](.*)", above))
        for name in ("x[ _]?units?", "(?:y[ _]?|value )?units?")
    )
    about = titles[column] + ("" if "SIG Data" in above else f" {y_units}")
    if re.search(r"absorb|log ?\(?1/r", about, re.IGNORECASE):
        raise SwathError(path, "holds absorbance", "Export it as reflectance.")
    # A name like "50 % grey panel" is no unit.
    percent = _PERCENT.search(re.sub(r"(?<!-)(?<!to )\b\d[\d.]* ?(%|per ?cent|pct)", "", about))
    divisor = 100 if percent else 1 if _FRACTION.search(about) else None
    values = rows[:, column]
    signed = np.array(table.signed)[:, column]
    if signed.any() and not percent:
        values = np.where(signed, values / 100, values)
        if (values[~signed] > 2).any():
            fix = "Write all the values in one way."
            raise SwathError(path, "has a % sign on only some of its percentages", fix)
    units = (
        name for name, form in _UNITS.items() if re.search(form, f"{titles[0]} {x_units}".lower())
    )
    # Ocean's software does not say what it saved, and shows a ratio in percent.
    ratio = bool(_RATIO.search(about) or re.search(r">>>+Begin.*Spectral Data", above))
    return SpectrumReading(rows[:, 0], values, next(units, ""), divisor, reflectance=ratio)


def _titles(path: Path, above: list[str], width: int, gapped: bool) -> list[str]:
    """Return a heading for each column, as far as the lines above the numbers give them."""
    text = "\n".join(above)
    if width == 4 and re.search(r"(?im)^\W{0,9}data *=\W{0,99}$", text):  # SVC
        return ["nm", "reference", "target", "reflectance %"]
    listed = re.findall(r"(?m)^Column \d+: *(.*?)(?:~~.*)?$", text)  # ENVI's plots
    if len(listed) == width:
        return listed
    if width == 3 and re.search(r"USGS|splib", text) and "standard deviation" in text:
        return ["um", "reflectance", "standard deviation"]
    plain = [line for line in above if not COMMENT.match(line.lstrip(" \t\"'"))]
    headed = [line for line in above[-1:] if re.search(r"wave|wvl|\bnm\b", line, re.IGNORECASE)]
    line = (headed or plain or [""])[-1]
    line = line.lstrip("#% ") if headed else line  # MATLAB's comments start with %
    cells = split_cells(line)
    divided = bool(re.search(r"[,;\t|]", line))
    numeric = len(cells) == width and all(map(NUMBER.fullmatch, cells[1:]))
    if divided and (numeric or re.search(r"\d[,;\t|][-\d.]+$", line.strip())):
        raise SwathError(path, f"{line[:60]!r} has a value but no wavelength", FIX)
    named = [bool(re.search(r"wave|wvl|\bnm\b", cell, re.IGNORECASE)) for cell in cells]
    if len(cells) == width and any(named) and not named[0]:
        cause = f"has its wavelengths in column {named.index(True) + 1}"
        raise SwathError(path, cause, "Put them in the first column.")
    if divided and len(cells) > width and named[0]:
        if gapped:
            raise SwathError(path, "has a column with a heading and no values", "Delete it.")
        return cells[:width]  # the rest head remarks
    if len(cells) != width:
        return [line, line] if width == 2 else [""] * width
    # Units may have a row of their own, under the names.
    names = split_cells(plain[-2]) if plain[1:] and re.fullmatch(r"\W*\w{1,2}\W*", cells[0]) else []
    return [f"{a} {b}" for a, b in zip(names, cells, strict=True)] if len(names) == width else cells


def _column(path: Path, titles: list[str], key: str | None) -> int:
    if key is None and len(titles) > 2:
        values = [k for k, title in enumerate(titles) if k and not _SPREAD.search(title)]
        ratios = [k for k in values if _RATIO.search(titles[k])] or values
        if len(ratios) == 1:
            return ratios[0]
        if not any(titles):
            cause = f"has {len(titles)} columns and no heading for each"
            fix = f"Write {path.name}:N for the Nth after the wavelengths. With decimal commas,"
            raise SwathError(path, cause, f"{fix} separate the cells by ; or tabs.")
    return 1 + choose(path, [title or str(k) for k, title in enumerate(titles)][1:], key)

"""What the fields of an ENVI header say about the data."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SwathError
from ...limits import check_geometry
from ..wavelengths import from_band_names, to_nanometres
from .header import split_list

log = logging.getLogger(__name__)

DATA_TYPES = {
    1: "uint8",
    2: "int16",
    3: "int32",
    4: "float32",
    5: "float64",
    12: "uint16",
    13: "uint32",
    14: "int64",
    15: "uint64",
}


@dataclass(frozen=True)
class DataLayout:
    lines: int
    samples: int
    bands: int
    stored: np.dtype[Any]
    interleave: str
    offset: int
    compressed: bool
    wavelengths_nm: tuple[float, ...] | None
    ignore_value: float | None
    bad_bands: tuple[int, ...]
    file_type: str

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.lines, self.samples, self.bands

    @property
    def line_bytes(self) -> int:
        return self.samples * self.bands * self.stored.itemsize

    @property
    def file_bytes(self) -> int:
        return self.offset + self.lines * self.line_bytes


def layout_of(fields: Mapping[str, str], subject: object, *, growing: bool = False) -> DataLayout:
    """Interpret a header. With `growing`, its line count is not yet final and is left unread."""

    def whole(key: str, default: int | None = None) -> int:
        if not fields.get(key):
            if default is None:
                raise SwathError(subject, f"does not give '{key}'", f"Add a line '{key} = N'.")
            return default
        if not (match := re.fullmatch(r"\+?([0-9]{1,30})(\.0*)?\s*(;.*)?", fields[key])):
            cause = f"'{key}' is {fields[key][:40]!r}"
            raise SwathError(subject, cause, "It must be a whole number, in plain digits.")
        return int(match[1])

    def flag(key: str, meaning: str) -> bool:
        if (value := whole(key, 0)) > 1:
            raise SwathError(subject, f"'{key}' is {value}", f"It must be {meaning}.")
        return value == 1

    lines = 1 if growing else whole("lines")
    samples = whole("samples")
    bands = whole("bands")
    stored = _dtype(whole("data type"), subject)
    big_endian = flag("byte order", "0 (little-endian) or 1 (big-endian)")
    check_geometry(subject, lines, samples, bands, stored.itemsize)
    _refuse_padding(fields, subject)
    return DataLayout(
        lines=lines,
        samples=samples,
        bands=bands,
        stored=np.dtype((">" if big_endian else "<") + stored.str[1:]),
        interleave=_interleave(fields, bands, subject),
        offset=whole("header offset", 0),
        compressed=flag("file compression", "0 (none) or 1 (gzip)"),
        wavelengths_nm=_wavelengths(fields, bands, subject),
        ignore_value=_ignore_value(fields, subject),
        bad_bands=_bad_bands(fields, bands, subject),
        file_type=fields.get("file type", "").partition(";")[0].strip().lower(),
    )


def _dtype(code: int, subject: object) -> np.dtype[Any]:
    if code not in DATA_TYPES:
        known = ", ".join(f"{number} ({name})" for number, name in DATA_TYPES.items())
        cause = f"has data type {code}" + (" (complex)" if code in (6, 9) else "")
        raise SwathError(subject, cause, f"Swath reads {known}.")
    return np.dtype(DATA_TYPES[code])


def _interleave(fields: Mapping[str, str], bands: int, subject: object) -> str:
    value = fields.get("interleave", "").partition(";")[0].strip().lower()
    if value in ("bil", "bip", "bsq"):
        return value
    if not value and bands == 1:
        return "bil"
    cause = f"has the unknown interleave {value[:40]!r}" if value else "does not give 'interleave'"
    raise SwathError(subject, cause, "Set 'interleave' to bil, bip or bsq.")


def _refuse_padding(fields: Mapping[str, str], subject: object) -> None:
    for key in ("major frame offsets", "minor frame offsets"):
        if re.search("[1-9]", fields.get(key, "")):
            fix = "Rewrite it without padding: gdal_translate -of ENVI IN OUT"
            raise SwathError(subject, f"has '{key}', which Swath does not read", fix)


def _numbers(value: str) -> list[str]:
    return re.sub(r"[,;]", " ", value).split()


def _wavelengths(
    fields: Mapping[str, str], bands: int, subject: object
) -> tuple[float, ...] | None:
    items = _numbers(fields.get("wavelength", fields.get("wavelengths", "")))
    if not items:
        return from_band_names(split_list(fields.get("band names", "")), bands, subject)
    units = fields.get("wavelength units", "").partition(";")[0].strip()
    # Infrared microscopes name the unit only in the title of the plot's axis.
    axis = fields.get("z plot titles", "").lower()
    if units.lower() in ("", "unknown") and axis.startswith("wavenumber"):
        units = "wavenumber"
    return to_nanometres(items, units, bands, subject)


def _ignore_value(fields: Mapping[str, str], subject: object) -> float | None:
    text = fields.get("data ignore value", "").partition(";")[0].strip()
    try:
        return float(text) if text.lower() not in ("", "none") else None
    except ValueError:
        cause = f"'data ignore value' is {text[:40]!r}"
        raise SwathError(subject, cause, "It must be a number such as -9999.0.") from None


def _bad_bands(fields: Mapping[str, str], bands: int, subject: object) -> tuple[int, ...]:
    items = _numbers(fields.get("bbl", ""))
    try:
        if items and len(items) != bands:
            raise ValueError(f"it has {len(items)} entries for {bands} bands")
        return tuple(band for band, item in enumerate(items) if float(item) == 0)
    except ValueError as error:
        log.warning("%s: ignoring the bad-band list: %.200s", subject, error)
        return ()

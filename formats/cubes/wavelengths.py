"""Band centres in nanometres, from whatever units a file gives or leaves out."""

import logging
import math
import re
from collections.abc import Sequence

log = logging.getLogger(__name__)

_LENGTHS = {
    1.0: ("nm", "nanometer", "nanometre"),
    1e3: ("um", "\u03bcm", "micron", "micrometer", "micrometre"),
    1e6: ("mm", "millimeter", "millimetre"),
    1e7: ("cm", "centimeter", "centimetre"),
    1e9: ("m", "meter", "metre"),
    0.1: ("angstrom",),
}
_NM_PER_UNIT = {name: factor for factor, names in _LENGTHS.items() for name in names}
_NM_TIMES_UNIT = {"wavenumber": 1e7, "cm-1": 1e7, "ghz": 299792458.0, "mhz": 299792458e3}
_LISTED = 12
_NAMED = re.compile(r"(\d{1,9}(?:\.\d{1,20})?) ?(nanomet\w+|micromet\w+|nm|um)\)?$", re.IGNORECASE)


def to_nanometres(
    items: Sequence[str], units: str, bands: int, subject: object
) -> tuple[float, ...] | None:
    """Convert wavelengths to nanometres; warn and return None if the list cannot be trusted."""
    unit = units.strip().casefold().removesuffix("s")
    if not items or unit == "index":
        return None
    try:
        if len(items) != bands:
            raise ValueError(f"it lists {len(items)} for {bands} bands")
        values = [float(item) for item in items]
        if not all(1e-12 < value < 1e12 for value in values):
            raise ValueError("they are not all positive numbers")
        if unit in _NM_TIMES_UNIT:
            return tuple(round(_NM_TIMES_UNIT[unit] / value, 6) for value in values)
        factor = _factor(values, unit, subject)
    except ValueError as error:
        log.warning("%s: ignoring the wavelengths: %.200s", subject, error)
        return None
    return tuple(value if factor == 1 else round(value * factor, 6) for value in values)


def from_band_names(names: Sequence[str], bands: int, subject: object) -> tuple[float, ...] | None:
    """Read wavelengths from band names such as `376.44 Nanometers`, where GDAL keeps them."""
    found = [match for name in names if (match := _NAMED.search(name[-64:]))]
    if len(found) != bands or len({match[2] for match in found}) != 1:
        return None
    return to_nanometres([match[1] for match in found], found[0][2], bands, subject)


def band_names(bands: Sequence[int], wavelengths_nm: Sequence[float] | None) -> str:
    """Name some bands for a message, by their numbers from 0 and their wavelengths."""
    names = [
        f"{k} ({wavelengths_nm[k]:.0f} nm)" if wavelengths_nm else str(k) for k in bands[:_LISTED]
    ]
    more = f" and {len(bands) - _LISTED} more" if len(bands) > _LISTED else ""
    return f"band{'s' * (len(bands) > 1)} {', '.join(names)}{more}"


def _factor(values: list[float], unit: str, subject: object) -> float:
    # Imaging spectrometers work between 0.1 and 30 micrometres, so the two ranges do not meet.
    low = min(values)
    high = max(values)
    likely = 1.0 if low >= 100 and high <= 30000 else 1e3 if low >= 0.1 and high <= 30 else math.nan
    if values == list(range(1, len(values) + 1)) and unit not in _NM_PER_UNIT:
        raise ValueError("they are band numbers")
    if unit in ("", "unknown", "<unspecified>"):
        if math.isnan(likely):
            raise ValueError(f"they run from {low:g} to {high:g} and have no units")
        return likely
    if unit not in _NM_PER_UNIT:
        raise ValueError(f"the unit {unit!r} is unknown")
    if {_NM_PER_UNIT[unit], likely} == {1.0, 1e3}:
        taken = "nanometres" if likely == 1 else "micrometres"
        log.warning(
            "%s: taking wavelengths %g to %g as %s, not %s", subject, low, high, taken, unit
        )
        return likely
    return _NM_PER_UNIT[unit]

"""What an ENVI header says of how the data was recorded and scaled."""

import logging
import re
from collections.abc import Mapping

from ..scaling import Scaling, scaling_of

log = logging.getLogger(__name__)

_NUMBER = r"\d{1,12}(?:[.,]\d{1,20})?(?:[eE][-+]?\d\d?)?"
# Specim's tint, with one for each detector; Resonon's shutter and gain; HySpex's integration time.
_SETTINGS = re.compile(r"tint\d?|shutter|gain|(exposure|integration)( ?time)?( ?\(\w+\))?")
_UNITS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "\xb5s": 1e-3, "\u03bcs": 1e-3}


def scaling(fields: Mapping[str, str], bands: int, subject: object) -> Scaling | None:
    def numbers(key: str) -> list[float]:
        items = re.sub(r"(?m);.*$|,", " ", fields.get(key, "")).split()
        if bands != 2 and re.fullmatch(r"-?\d+,\d+", fields.get(key, "")):
            raise ValueError(f"'{key}' has a decimal comma")
        return [float(item) for item in items]

    try:
        gain, offset = numbers("data gain values"), numbers("data offset values")
        if not scaling_of(bands, gain, offset):
            gain = numbers("data reflectance gain values")
            offset = numbers("data reflectance offset values")
        if len(divisor := numbers("reflectance scale factor") or [1]) > 1:
            raise ValueError("'reflectance scale factor' is not one number")
        # A header with both says the same thing twice.
        repeated = bool(gain) and all(abs(each * divisor[0] - 1) < 1e-6 for each in gain)
        return scaling_of(bands, gain, offset, 1 if repeated else divisor[0] or 1)
    except ValueError as error:
        log.warning("%s: ignoring the scale and offset that it declares: %.200s", subject, error)
        return None


def dark_start(fields: Mapping[str, str], lines: int, subject: object) -> int | None:
    """Return the first of the dark lines that Specim's cameras append, if there are any."""
    text = fields.get("autodarkstartline", "").partition(";")[0].strip()
    if not (match := re.fullmatch(r"([-+]?\d{1,12})(\.0*)?", text)):
        if text:
            log.warning("%s: ignoring 'autodarkstartline', which is %r", subject, text[:40])
        return None
    return int(match[1]) if 0 < int(match[1]) < lines else None


def exposure(fields: Mapping[str, str]) -> dict[str, float]:
    """Return the settings that change a camera's counts, by its maker's names. Times are in ms."""
    described = re.findall(r"(?m)^\s*([A-Za-z ()]{1,40}?) *=(.*)$", fields.get("description", ""))
    found = {}
    for key, value in (*described, *fields.items()):
        match = re.match(rf"\s*({_NUMBER}) ?(\w*)", value)
        if match and _SETTINGS.fullmatch(key.lower()):
            found[key.lower()] = float(match[1].replace(",", ".")) * _UNITS.get(match[2], 1)
    return found

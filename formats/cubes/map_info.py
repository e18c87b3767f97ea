"""Where a cube's pixels lie on the ground, kept in the form that its file gave."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

ENVI_KEYS = ("map info", "projection info", "coordinate system string")
Transform = tuple[float, ...]
"""(a, b, c, d, e, f): a pixel's top left corner is at x = a sample + b line + c and
y = d sample + e line + f."""


@dataclass(frozen=True)
class MapInfo:
    envi: dict[str, str]
    """Header fields. They are copied, so that any reader places the results exactly where it
    places the cube. Only what readers get wrong is first `spelt_out`."""
    transform: Transform | None = None
    wkt: str | None = None
    """These two come from a GeoTIFF, and count for more than `envi`."""

    @staticmethod
    def from_envi(fields: Mapping[str, str]) -> MapInfo | None:
        found = {key: " ".join(fields[key].split()) for key in ENVI_KEYS if fields.get(key)}
        return MapInfo(spelt_out(found)) if "map info" in found else None

    @staticmethod
    def from_transform(transform: Transform, wkt: str | None, esri_wkt: str | None) -> MapInfo:
        """Wrap a GeoTIFF's transform. ENVI has no shear, so not every one gets header fields."""
        a, b, c, d, e, f = transform
        width, height, angle = math.hypot(a, b), math.hypot(d, e), math.atan2(b, a)
        rotation: float | None = math.degrees(angle)
        if b == d == 0 and e > 0:
            rotation = 180 if a > 0 else None  # GDAL reads 180 as upside down, not as a half turn
        elif math.hypot(d - height * math.sin(angle), e + height * math.cos(angle)) > 1e-9 * height:
            rotation = None
        if rotation is None:
            return MapInfo({}, transform, wkt)
        name = re.match(r'\w+\["(\w+)', esri_wkt or "")
        items = [name[1] if name else "Arbitrary", 1, 1, c, f, width, height]
        turn = f", rotation={rotation}" if rotation else ""
        envi = {"map info": ", ".join(map(str, items)) + turn}
        if esri_wkt:
            envi["coordinate system string"] = esri_wkt
        return MapInfo(envi, transform, wkt)

    def from_pixel(self, line: int, sample: int) -> MapInfo:
        """Return the map info of the part of the image whose first pixel is this one."""
        envi = dict(self.envi)
        transform = self.transform
        if transform:
            a, b, c, d, e, f = transform
            transform = a, b, c + a * sample + b * line, d, e, f + d * sample + e * line
        # Fields that do not parse are refused by whatever reads them.
        with contextlib.suppress(KeyError, ValueError):
            envi["map info"] = _move_tie_point(envi["map info"], line, sample)
        return MapInfo(envi, transform, self.wkt)

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> MapInfo:
        transform = data["transform"] and tuple(map(float, data["transform"]))
        return MapInfo(
            {key: str(data["envi"][key]) for key in data["envi"]}, transform, data["wkt"]
        )


def spelt_out(envi: Mapping[str, str]) -> dict[str, str]:
    """Rewrite the UTM hemisphere, units and rotation in the one form that GDAL honours."""
    given = [item.strip() for item in envi.get("map info", "").split(",")]
    items = [re.sub(r"(?i)^(units|rotation)[ =]+", lambda m: f"{m[1].lower()}=", i) for i in given]
    if len(items) > 7 and items[0].upper() == "UTM":
        said = len(items) > 8 and items[8].lower() in ("north", "south")
        if zone := re.fullmatch(r"(-?)(\d\d?) ?([A-Za-z]*)", items[7]):
            side = "South" if zone[1] else zone[3]
            items[7:8] = [zone[2], side] if side and not said else [zone[2]]
        letter = items[8].upper() if len(items) > 8 else ""
        # Bands C to M lie south of the equator. S is a northern band, or is short for south: it
        # stays open only where the northing could lie in that band.
        if re.fullmatch("[C-X]", letter) and not (letter == "S" and _in_band_s(items[4])):
            items[8] = "South" if letter < "N" or letter == "S" else "North"
    return dict(envi) if items == given else {**envi, "map info": ", ".join(items)}


def _move_tie_point(text: str, line: int, sample: int) -> str:
    """Move the tie point's position, not its pixel, which readers of a turned grid disagree on."""
    items = [item.strip() for item in text.split(",")]
    east, north, width, height = map(float, items[3:7])
    turn = next((float(item[9:]) for item in items if item.startswith("rotation=")), 0.0)
    cos, sin = math.cos(math.radians(turn)), math.sin(math.radians(turn))
    if abs(turn) == 180:  # upside down, as in `from_transform`
        east, north = east + width * sample, north + height * line
    else:
        east += width * (cos * sample + sin * line)
        north += height * (sin * sample - cos * line)
    return ", ".join([*items[:3], repr(east), repr(north), *items[5:]])


def _in_band_s(northing: str) -> bool:
    try:
        return 3_530_000 < float(northing) < 4_440_000
    except ValueError:
        return False

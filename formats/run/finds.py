"""finds.jsonl in a RUN folder: the objects and patches that were reported as they passed."""

import contextlib
import json
import math
import os
from dataclasses import dataclass
from pathlib import Path

from ..errors import DAMAGE
from ..paths import PathLike
from .tail import Tail

FORMAT_VERSION = 1
FINDS = "finds.jsonl"
NO_NAVIGATION = "the run has no --navigation"
_TAIL_BYTES = 1 << 16


@dataclass(frozen=True)
class Find:
    """An object, or a connected patch of one class.

    Attributes:
        id: From 1, in the order reported.
        name: Its class.
        line: Of its centre, as is `sample`. Centres of pixels are whole numbers, from 0.
        first_line: Where it begins; `last_line` is where it ends.
        pixels: Its size in the class map.
        confidence: From 0 to 1: an object's score, or a patch's mean confidence over 255.
        lat: Of its centre, in WGS 84 degrees, as is `lon`. None while the position is unknown.
        area_m2: Its size on the ground, or None likewise.
        unplaced: Why it has no coordinates; otherwise None.
    """

    id: int
    name: str
    line: float
    sample: float
    first_line: int
    last_line: int
    pixels: int
    confidence: float | None
    lat: float | None
    lon: float | None
    area_m2: float | None
    unplaced: str | None = None

    def to_line(self) -> bytes:
        """Return the line that finds.jsonl stores."""
        data = {"format_version": FORMAT_VERSION} | vars(self)
        if self.unplaced is None:
            del data["unplaced"]
        return json.dumps(data).encode() + b"\n"

    def __str__(self) -> str:
        place = f"line {self.line:.0f}, sample {self.sample:.0f}"
        if self.lat is not None and self.lon is not None:
            place = f"{self.lat:.7f}, {self.lon:.7f}"
        size = f"{self.pixels} pixels" if self.area_m2 is None else f"{self.area_m2:g} m2"
        sure = "" if self.confidence is None else f", confidence {self.confidence:.2f}"
        is_news = self.unplaced not in (None, NO_NAVIGATION)
        why = f"; no coordinates, as {self.unplaced}" if is_news else ""
        return f"find {self.id}: {self.name!r} at {place}; {size}{sure}{why}"


def read_finds(folder: PathLike) -> list[Find]:
    """Read the finds of the RUN `folder` so far. A line that a crash cut short is left out."""
    return FindReader(Path(folder)).read()


def missing_finds(count: int, ended: bool) -> str:
    """Say how many finds a RUN on the ground lacks, if any. `ended` is whether it saw the end."""
    if not ended and count:
        return f"At least {count:,} of the flight's finds have not arrived, and nor has its end."
    if not ended:
        return "The flight's end has not arrived, so finds may be missing."
    return f"{count:,} of the flight's finds did not arrive." if count else ""


def last_find(folder: Path) -> Find | None:
    """Read the newest find alone. Its id is the number of finds so far."""
    with contextlib.suppress(FileNotFoundError), (folder / FINDS).open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        return next(filter(None, map(_parse, reversed(file.readlines()))), None)
    return None


class FindReader:
    """A follower of finds.jsonl. Each `read` gives what has been added since the last."""

    def __init__(self, folder: Path) -> None:
        self._tail = Tail(folder / FINDS)

    def read(self, newest: int = 0) -> list[Find]:
        """Return the new finds or, if there are more than that, only the `newest`."""
        return list(filter(None, map(_parse, self._tail.read()[-newest:])))


def _parse(line: bytes) -> Find | None:
    with contextlib.suppress(*DAMAGE):
        data = json.loads(line)
        values = {name: data[name] for name in Find.__annotations__ if name != "unplaced"}
        unknown = {"confidence", "lat", "lon", "area_m2"} & {k for k in data if data[k] is None}
        finite = all(math.isfinite(values[name]) for name in values.keys() - unknown - {"name"})
        if finite and isinstance(data["name"], str) and data["format_version"] == FORMAT_VERSION:
            return Find(**values, unplaced=str(data["unplaced"]) if data.get("unplaced") else None)
    return None

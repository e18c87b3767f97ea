"""light.jsonl in a RUN folder: each correction that `--match-light` applied, with its line."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import DAMAGE
from ..text.values import Values

FORMAT_VERSION = 1
LIGHT = "light.jsonl"


@dataclass(frozen=True, eq=False)
class Light:
    """A value is `dark + offset + gain * (value in the model's light - dark)`, band by band."""

    gain: Values
    offset: float = 0.0

    @staticmethod
    def unchanged(bands: int) -> Light:
        return Light(np.ones(bands))

    @property
    def is_unchanged(self) -> bool:
        return bool(self.offset == 0 and (self.gain == 1).all())


@dataclass(frozen=True, eq=False)
class Correction:
    """The light that is taken out of the lines from `line` on."""

    line: int
    matched: Light
    """As the pixels show it, once `downwelling` is taken out of them."""
    downwelling: Values | None = None
    """The gain that a downwelling sensor gives for each band."""

    @property
    def light(self) -> Light:
        if self.downwelling is None:
            return self.matched
        mean = float(self.downwelling.mean())
        return Light(self.matched.gain * self.downwelling, self.matched.offset * mean)

    def to_line(self) -> bytes:
        data = {
            "format_version": FORMAT_VERSION,
            "line": self.line,
            "gain": self.matched.gain.tolist(),
            "offset": self.matched.offset,
            "downwelling": None if self.downwelling is None else self.downwelling.tolist(),
        }
        return json.dumps(data, separators=(",", ":")).encode() + b"\n"


def read_corrections(folder: Path, bands: int) -> Iterator[Correction]:
    """Yield a RUN's corrections in the order of their lines. A torn one is left out."""
    with contextlib.suppress(FileNotFoundError), (folder / LIGHT).open("rb") as file:
        yield from filter(None, (_parse(line, bands) for line in file))


def _parse(line: bytes, bands: int) -> Correction | None:
    with contextlib.suppress(*DAMAGE):
        data = json.loads(line)
        matched = Light(np.array(data["gain"], float), float(data["offset"]))
        sensor = None if data["downwelling"] is None else np.array(data["downwelling"], float)
        correction = Correction(int(data["line"]), matched, sensor)
        light = correction.light
        is_sound = np.isfinite(light.gain + light.offset).all() and light.gain.min() > 0
        if data["format_version"] == FORMAT_VERSION and light.gain.shape == (bands,) and is_sound:
            return correction
    return None

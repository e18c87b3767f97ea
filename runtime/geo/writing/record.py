"""What a map was made from, as it is kept inside the map's own file."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ....formats.annotations.instances import LOG
from ....formats.run.fingerprint import place_of
from ....formats.run.folder import CLASSES, TIMES
from ....formats.run.layers import LAYERS
from ....formats.run.scene import Scene
from ....formats.run.track import MOUNT, TRACK

_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class MapRecord:
    """The origin of a map.

    Attributes:
        run: The RUN folder, from the map's own folder, so that the two can be copied together.
        source: The fingerprint of the RUN's cube, or None for a live flight.
        results: The `results_digest` of the RUN.
        lines: The first line on the map and the one to stop before; None if it has them all.
        with_options: Whether it was placed with options, which making it again would lose.
        unfinished: How the RUN was unfinished, if it was.
        navigation: The navigation options that it was given, as on a command line; None if the
            map does not say.
    """

    run: str
    source: str | None
    results: str
    lines: tuple[int, int] | None
    with_options: bool
    unfinished: str | None
    navigation: tuple[str, ...] | None = None

    def to_text(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(data: dict[str, Any]) -> MapRecord:
        navigation = data.get("navigation")
        return MapRecord(
            run=str(data["run"]),
            source=data["source"],
            results=str(data["results"]),
            lines=data["lines"] and (int(data["lines"][0]), int(data["lines"][1])),
            with_options=bool(data["with_options"]),
            unfinished=data["unfinished"],
            navigation=None if navigation is None else tuple(map(str, navigation)),
        )


def results_digest(run: Path, scene: Scene, lines: int) -> str:
    """Hash a RUN's first `lines` rows, its objects and names, and all in it that places them."""
    facts = lines, scene.samples, scene.classes, place_of(scene.map_info)
    digest = hashlib.sha256(json.dumps(facts).encode())
    images = CLASSES, *(layer.file for layer in LAYERS)
    for name in (*images, LOG, TIMES, TRACK, MOUNT):
        if (path := run / name).is_file():
            left = lines * scene.samples if name in images else path.stat().st_size
            with path.open("rb") as file:
                while chunk := file.read(min(left, _CHUNK_BYTES)):
                    digest.update(chunk)
                    left -= len(chunk)
    return digest.hexdigest()

"""scene.json in a RUN folder: what is known of a flight line before its first result."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ..cubes.map_info import MapInfo
from ..cubes.region import Region
from ..errors import SwathError, check_version, parsing
from ..paths import PathLike

FORMAT_VERSION = 2  # only with a `region`, which a reader of 1 would take for the whole cube
SCENE = "scene.json"
MAX_PREVIEW_SAMPLES = 640


@dataclass(frozen=True)
class Scene:
    source: str
    """A file's name without its folder, or a live source's address."""
    samples: int
    lines: int | None
    classes: tuple[str, ...]
    """As the MODEL spells them, which an ENVI header cannot always do."""
    map_info: MapInfo | None
    preview_step: int
    """The preview holds every so many lines and samples, from the first."""
    preview_bands: tuple[str, ...]
    """What its red, green and blue show."""
    source_folder: str | None = None
    """Where a file lay when it was read, as its navigation lies beside it."""
    region: Region | None = None
    """The part of that file which was read, if not all."""

    @property
    def preview_samples(self) -> int:
        return -(-self.samples // self.preview_step)

    def to_bytes(self) -> bytes:
        data = {"format_version": FORMAT_VERSION if self.region else 1} | asdict(self)
        return json.dumps(data, indent=2).encode() + b"\n"


def read_scene(folder: PathLike) -> Scene:
    path = Path(folder, SCENE)
    fix = "Name a folder that swath run wrote."
    if not path.is_file():
        raise SwathError(folder, f"is not a RUN folder: it has no {SCENE}", fix)
    with parsing(path, fix):
        data = json.loads(path.read_bytes())
        check_version(path, data["format_version"], FORMAT_VERSION)
        scene = Scene(
            source=str(data["source"]),
            samples=int(data["samples"]),
            lines=data["lines"] and int(data["lines"]),
            classes=tuple(map(str, data["classes"])),
            map_info=data["map_info"] and MapInfo.from_json(data["map_info"]),
            preview_step=int(data["preview_step"]),
            preview_bands=tuple(map(str, data["preview_bands"])),
            source_folder=str(data["source_folder"]) if data.get("source_folder") else None,
            region=Region.from_json(data["region"]) if data.get("region") else None,
        )
        if min(scene.samples, scene.preview_step) < 1:
            raise ValueError("samples and preview_step must be at least 1")
    return scene


def region_of(path: PathLike) -> Region | None:
    """Return the part of its cube that a RUN folder or its class map holds; otherwise None."""
    folder = Path(path).parent if Path(path).stem == "classes" and Path(path).is_file() else path
    return read_scene(folder).region if Path(folder, SCENE).is_file() else None


def preview_step(samples: int) -> int:
    return -(-samples // MAX_PREVIEW_SAMPLES)

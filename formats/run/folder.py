"""The RUN folder: a class map that grows as lines arrive, run.json, and any raw recording."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..annotations.instances import InstanceLog
from ..annotations.palette import class_colours
from ..cubes.envi import cube_fields, format_fields
from ..cubes.envi.header import Value
from ..cubes.growing_image import GrowingImage, draft_of, replace_file, writing
from ..cubes.map_info import MapInfo
from ..errors import SwathError, check_version, parsing
from ..paths import PathLike
from ..version import SWATH_VERSION
from .events import EVENTS, Event
from .layers import Layer
from .scene import SCENE, Scene
from .tail import append

FORMAT_VERSION = 1
REPORT, CLASSES, RAW, TIMES = "run.json", "classes.img", "raw.img", "times.img"
PREVIEW = "preview.img"
MAX_CLASSES = 255
TIMES_BYTES = 16  # a line
_LOCK_TRIES, _LOCK_PAUSE = 10, 0.03


def with_versions(report: Mapping[str, Any]) -> dict[str, Any]:
    """Put the format's and Swath's versions in front of a report, as in run.json."""
    return {"format_version": FORMAT_VERSION, "swath_version": SWATH_VERSION, **report}


def check_new_run(folder: PathLike) -> None:
    """Raise SwathError if `folder` exists, unless it is an empty folder."""
    if _is_used(Path(folder)):
        fix = "Name a new folder, or finish an interrupted run with --resume."
        raise SwathError(folder, "already exists", fix)


def _is_used(folder: Path) -> bool:
    if not folder.is_dir():
        return os.path.lexists(folder)
    return any(entry != draft_of(folder / REPORT) for entry in folder.iterdir())


def read_report(folder: PathLike) -> dict[str, Any]:
    """Read run.json, but with the status "died" for a run that no process is writing."""
    report = _stored_report(folder)
    if report.get("status") == "running" and not is_held(folder):
        report = _stored_report(folder)  # it may have ended in good order just now
        if report.get("status") == "running":
            return report | {"status": "died", "fault": True}
    return report


def is_held(folder: PathLike) -> bool:
    """Tell whether a process may be writing the RUN; always True if folders cannot be locked."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        descriptor = os.open(folder, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return False
    return True


def _stored_report(folder: PathLike) -> dict[str, Any]:
    path = Path(folder, REPORT)
    fix = "Name a folder that swath run wrote."
    if not path.is_file():
        raise SwathError(folder, f"is not a RUN folder: it has no {REPORT}", fix)
    with parsing(path, fix):
        report: dict[str, Any] = json.loads(path.read_bytes())
        check_version(path, report["format_version"], FORMAT_VERSION)
    return report


class RunFolder:
    """Holds a lock until it is closed or its process dies, so a RUN never has two writers."""

    classes: GrowingImage
    recording: GrowingImage | None = None
    times: GrowingImage | None = None
    objects: InstanceLog | None = None

    def __init__(self, folder: PathLike, inputs: dict[str, Any], resume: bool) -> None:
        """Lock the folder, but write nothing before `start`. The results depend on `inputs`."""
        self.path = Path(folder)
        self._inputs = inputs
        self.layers: dict[Layer, GrowingImage] = {}
        if not (resume and self.path.is_dir()):
            check_new_run(self.path)
        with contextlib.ExitStack() as stack:
            self._lock(stack)
            if not resume:
                check_new_run(self.path)
            self.earlier = _stored_report(self.path) if _is_used(self.path) else None
            self._resources = stack.pop_all()

    def _lock(self, stack: contextlib.ExitStack) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        for _ in range(_LOCK_TRIES):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(_LOCK_PAUSE)  # `is_held` has the lock for an instant
                continue
            except OSError:
                pass  # some network file systems cannot lock a folder, which must not stop a flight
            return
        fix = "Wait for that run to end, or stop it."
        raise SwathError(self.path, "is being written by another process", fix)

    def start(
        self, samples: int, names: Sequence[str], keep: int, map_info: MapInfo | None = None
    ) -> None:
        """Open the class map, keeping its first `keep` rows."""
        if self.earlier is None:
            self.write_report({"status": "running"})
        legend: dict[str, Value] = {
            "file type": "ENVI Classification",
            "data ignore value": 0,
            "classes": len(names) + 1,
            "class names": ["no data", *names],
            "class lookup": class_colours(len(names)).ravel().tolist(),
        }
        fields = cube_fields(samples, 1, np.uint8) | legend | (map_info.envi if map_info else {})
        self.classes = self.add_image(CLASSES, samples, fields, keep)

    def start_objects(
        self, samples: int, categories: Mapping[int, str], image_id: int | str, keep: int
    ) -> None:
        self.objects = InstanceLog(self.path, samples, categories, image_id, keep)
        self._resources.callback(self.objects.close)

    def start_layer(self, layer: Layer, samples: int, keep: int, map_info: MapInfo | None) -> None:
        fields = cube_fields(samples, 1, np.uint8, ignore_value=0) | {"band names": [layer.name]}
        fields |= map_info.envi if map_info else {}
        self.layers[layer] = self.add_image(layer.file, samples, fields, keep)

    def commit(self, logbook: Callable[[], None] = lambda: None) -> None:
        """Commit the rows, once their objects and whatever `logbook` syncs are on the disk."""

        def companions() -> None:
            logbook()
            for each in self.objects, *self.layers.values():
                if each:
                    each.commit()

        self.classes.commit(companions)

    def write_scene(self, scene: Scene) -> None:
        with writing(self.path / SCENE):
            replace_file(self.path / SCENE, scene.to_bytes())

    def start_recording(self, fields: Mapping[str, Value], line_bytes: int, keep: int) -> None:
        self.recording = self.add_image(RAW, line_bytes, fields, keep)

    def start_times(self, keep: int) -> None:
        about = "For each raw line: arrival in Unix seconds, then the camera's stamp in seconds"
        times = cube_fields(2, 1, np.float64) | {"description": about}
        self.times = self.add_image(TIMES, TIMES_BYTES, times, keep)

    def append_events(self, events: Sequence[Event]) -> None:
        """Append events so that all of them reach the disk, or none."""
        append(self.path / EVENTS, b"".join(event.to_line() for event in events), sync=True)

    def add_image(
        self, name: str, line_bytes: int, fields: Mapping[str, Value], keep: int
    ) -> GrowingImage:
        image = GrowingImage(self.path / name, line_bytes, format_fields(fields), keep)
        self._resources.callback(image.close)
        return image

    def write_report(self, report: dict[str, Any]) -> None:
        path = self.path / REPORT
        whole = with_versions(report) | {"inputs": self._inputs}
        content = json.dumps(whole, indent=2).encode() + b"\n"
        with writing(path):
            try:
                replace_file(path, content)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not path.exists():
                    raise
                # A full disk still lets a file be rewritten within the block that it has.
                with path.open("r+b", buffering=0) as file:
                    file.write(content.ljust(path.stat().st_size))

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> RunFolder:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

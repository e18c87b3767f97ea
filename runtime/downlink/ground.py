"""The RUN folder on the ground, built from whichever pieces and notes arrive."""

from __future__ import annotations

import logging
import time
from dataclasses import MISSING, asdict, fields, replace
from typing import Any

import numpy as np

from ...formats.cubes.envi import cube_fields
from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.cubes.map_info import ENVI_KEYS, MapInfo
from ...formats.run.events import EVENTS, Event, read_events
from ...formats.run.finds import FINDS, Find, read_finds
from ...formats.run.folder import CLASSES, TIMES, TIMES_BYTES, RunFolder
from ...formats.run.health import HEALTH, Health
from ...formats.run.report import Latency, RunReport
from ...formats.run.scene import SCENE, Scene, preview_step, read_scene
from ...formats.run.tail import append
from ...formats.run.times import timed_lines
from ...formats.run.track import TRACK, Mount, append_rows, read_mount
from .datagram import BadDatagramError
from .pieces import MapPiece
from .tally import Reception

log = logging.getLogger(__name__)

STEPS = "steps.img"
TOO_LARGE = "past --max-size"
UNPLACED = "the aircraft could not place it, for a reason that its own finds.jsonl gives"
MAX_REMEMBERED = 1 << 20  # finds, and events
_NOTE_BYTES = 1024  # at most about this is written for a note
_EMPTY_REPORT: dict[str, Any] = (
    {each.name: 0 for each in fields(RunReport) if each.default is MISSING}
    | dict.fromkeys(("backend", "precision", "mode", "ingest"), "unknown")
    | dict.fromkeys(("lines_recorded", "resumed_at_line", "error"))
    | {"latency_ms": Latency(0, 0, 0), "busy_seconds": {}, "counters": {}}
)
"""The report of a run whose figures have not arrived."""


class GroundRun:
    _counts_drift = False

    def __init__(
        self, folder: RunFolder, samples: int, classes: int, tally: Reception, max_bytes: int
    ) -> None:
        """Open the RUN, and continue from whatever `folder` already holds."""
        self._folder = folder
        self._path = folder.path
        self._tally = tally
        self._max_bytes = max_bytes
        names = tuple(f"class {k}" for k in range(1, classes + 1))
        self._scene = Scene(
            "the downlink",
            samples,
            lines=None,
            classes=names,
            map_info=None,
            preview_step=preview_step(samples),
            preview_bands=(),
        )
        self._report: dict[str, Any] = RunReport(**_EMPTY_REPORT).to_json() | {"samples": samples}
        if folder.earlier and (self._path / SCENE).exists():
            self._scene = read_scene(self._path)
            self._report |= folder.earlier
        self._line_bytes = samples + 2 + TIMES_BYTES
        kept = committed_lines(self._path / CLASSES, samples)
        folder.start(samples, self._scene.classes, kept, self._scene.map_info)
        folder.write_scene(self._scene)
        self._written = self._scene
        folder.earlier = self._report  # so `start` leaves run.json be
        about = {"description": "The lines and samples for which a pixel stands; 0 if none arrived"}
        self._steps = folder.add_image(STEPS, 2, cube_fields(2, 1, np.uint8) | about, kept)
        steps = read_lines(self._path / STEPS, range(kept), 2)
        tally.lines = kept if steps.any() else 0
        tally.lines_exact, tally.lines_coarse = _count_exact_and_coarse(steps)
        self._finds = {find.id for find in read_finds(self._path)}
        self._events = {hash((e.line, e.kind, e.message)) for e in read_events(self._path)}
        tally.finds = len(self._finds)
        tally.finds_missing = max(self._finds, default=0) - tally.finds
        self._mount = read_mount(self._path)
        logs = (self._path / name for name in (FINDS, EVENTS, HEALTH, TRACK))
        self._log_bytes = sum(path.stat().st_size for path in logs if path.exists())
        self._last_pose = -1, 0.0

    def _check_room(self, lines: int, notes: int = 0) -> None:
        lines = max(lines, self._tally.lines, self._last_pose[0] + 1)
        if lines * self._line_bytes + self._log_bytes + notes * _NOTE_BYTES > self._max_bytes:
            raise BadDatagramError(TOO_LARGE)

    def add_piece(self, piece: MapPiece) -> None:
        lines = range(piece.first, piece.first + len(piece.rows))
        samples = self._scene.samples
        self._check_room(lines.stop)
        self._grow(lines.stop)
        if piece.rows.shape[1] == samples:
            self._folder.classes.put(piece.first, piece.rows)
        else:
            for line, row in zip(lines, piece.rows, strict=True):
                whole = read_lines(self._path / CLASSES, range(line, line + 1), samples)
                whole[0, piece.left : piece.left + len(row)] = row
                self._folder.classes.put(line, whole)
        before = _count_exact_and_coarse(read_lines(self._path / STEPS, lines, 2))
        steps = np.full((len(lines), 2), piece.step, np.uint8)
        self._steps.put(piece.first, steps)
        tally = self._tally
        after = _count_exact_and_coarse(steps)
        tally.lines_exact += after[0] - before[0]
        tally.lines_coarse += after[1] - before[1]
        tally.step = piece.step

    def _grow(self, lines: int) -> None:
        if lines > self._tally.lines:
            self._steps.resize(lines)
            self._folder.classes.resize(lines)
            self._tally.lines = lines

    def add_notes(self, notes: list[tuple[str, dict[str, Any]]], newest: bool) -> None:
        """Apply a datagram's notes.

        Health, run and mount notes count only if it is the `newest`.
        """
        reach = [
            v["lines"] if k == "end" else v["line"] + 1 for k, v in notes if k in ("end", "pose")
        ]
        self._check_room(max(reach, default=0), len(notes))
        for kind, values in notes:
            if newest or kind not in ("health", "run", "mount"):
                getattr(self, f"_on_{kind}")(values)

    def _append(self, name: str, line: bytes) -> None:
        append(self._path / name, line)
        self._log_bytes += len(line)

    def _on_health(self, values: dict[str, Any]) -> None:
        # A count that the aircraft cannot make comes as 0, and never with a share.
        self._counts_drift |= values["drifted_share"] is not None or values["pixels_drifted"] > 0
        values = values if self._counts_drift else values | {"pixels_drifted": None}
        # On the ground's clock, so that the view can tell how long the link has been silent.
        self._append(HEALTH, Health(round(time.time(), 3), **values).to_line())
        shared = values.keys() & self._report.keys() - {"lines_per_second", "latency_ms"}
        self._report |= {key: values[key] for key in shared}
        self._report["latency_ms"] |= {k: values[f"latency_{k}_ms"] for k in ("p50", "p99")}

    def _on_run(self, values: dict[str, Any]) -> None:
        self._report["latency_ms"]["max"] = values.pop("worst_ms")
        self._report |= values

    def _on_end(self, values: dict[str, Any]) -> None:
        self._grow(values["lines"])
        self._tally.status = values["status"]
        self._report["error"] = values["error"]

    def _on_find(self, values: dict[str, Any]) -> None:
        tally = self._tally
        # Finds are numbered from 1, so the highest number says how many there are.
        total = max(tally.finds + tally.finds_missing, values["id"])
        if values["id"] not in self._finds and len(self._finds) < MAX_REMEMBERED:
            find = Find(**values, unplaced=UNPLACED if values["lat"] is None else None)
            self._append(FINDS, find.to_line())
            self._finds.add(find.id)
            tally.finds += 1
            log.info("%s", find)
        tally.finds_missing = total - tally.finds

    def _on_event(self, values: dict[str, Any]) -> None:
        mark = hash((values["line"], values["kind"], values["message"]))
        if mark not in self._events and len(self._events) < MAX_REMEMBERED:
            # Events arrive in any order, so a step of the clock cannot correct those before it.
            known = values | {"seconds": None} if values["kind"] == "clock" else values
            self._append(EVENTS, Event(**known).to_line())
            self._events.add(mark)

    def _on_pose(self, values: dict[str, Any]) -> None:
        folder = self._folder
        line = values["line"]
        if not folder.times:
            folder.start_times(kept := timed_lines(self._path))
            if kept:
                times = np.fromfile(self._path / TIMES, offset=(kept - 1) * TIMES_BYTES)
                self._last_pose = kept - 1, times[0]
        if folder.times and line > self._last_pose[0] and values["time"] > self._last_pose[1]:
            self._last_pose = line, values["time"]
            append_rows(self._path, [values])
            self._log_bytes += 100
            folder.times.write(line, np.array([[values["time"], 0.0]]))

    def _on_mount(self, values: dict[str, Any]) -> None:
        triples: dict[str, Any] = {key: tuple(values[key]) for key in ("boresight", "lever_arm")}
        if (mount := Mount(**values | triples)) != self._mount:
            mount.write(self._path)
            self._mount = mount

    def _on_class(self, values: dict[str, Any]) -> None:
        names = enumerate(self._scene.classes, 1)
        classes = tuple(values["name"] if k == values["value"] else name for k, name in names)
        self._scene = replace(self._scene, classes=classes)

    def _on_scene(self, values: dict[str, Any]) -> None:
        self._scene = replace(self._scene, **values)

    def _on_grid(self, values: dict[str, Any]) -> None:
        envi = {key: values[key] for key in ENVI_KEYS if values[key]}
        transform = values["transform"] and tuple(map(float, values["transform"]))
        self._scene = replace(self._scene, map_info=MapInfo(envi, transform, values["wkt"]))

    def commit(self, link: dict[str, Any]) -> None:
        """Write the report and commit the images. `link` is what a restarted receiver needs."""
        folder, scene = self._folder, self._scene
        folder.write_report(
            self._report | {"status": self._tally.status, "downlink": asdict(self._tally) | link}
        )
        for image in filter(None, (folder.times, self._steps, folder.classes)):
            image.commit()
        if scene != self._written:
            folder.classes.close()
            folder.start(scene.samples, scene.classes, folder.classes.lines, scene.map_info)
            folder.write_scene(scene)
            self._written = scene


def _count_exact_and_coarse(steps: Any) -> tuple[int, int]:
    """Count the lines that are exact, and those that are coarse."""
    widest = steps.max(axis=1)
    return int(np.count_nonzero(widest == 1)), int(np.count_nonzero(widest > 1))

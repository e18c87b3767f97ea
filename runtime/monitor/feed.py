"""What the page is sent each time it asks: whatever is new in the RUN folder."""

from __future__ import annotations

import base64
import time
from collections import deque
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ...formats.annotations.instances import DRAWN_SCORE, InstanceReader, has_instances
from ...formats.errors import SwathError
from ...formats.run.events import Event, EventReader, corrected, death
from ...formats.run.folder import REPORT, is_held, read_report
from ...formats.run.health import HEALTH, Health, read_health
from ...formats.run.layers import layers_in
from ...formats.run.scene import SCENE
from .ground_track import GroundTrack
from .layers import PreviewLayers

MAX_ROWS = 1024  # that the page holds
MAX_OBJECTS = 1000
MAX_EVENTS = 50
HISTORY = 120  # health records
_REPORT_KEYS = ("status", "error", "backend", "precision", "mode", "objects", "fault", "downlink")
_LOG_BYTES = 1 << 18  # of the object log, for a page that joins late


class Feed:
    """The page's updates from a RUN folder, which need not exist yet. Not thread-safe."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._layers: PreviewLayers | None = None
        self._about: dict[str, Any] = {}
        self._stamps: dict[str, tuple[int, int]] = {}
        self._health: list[Health] = []
        self._log: InstanceReader | None = None
        self._objects: deque[dict[str, Any]] = deque(maxlen=MAX_OBJECTS)
        self._event_log = EventReader(folder)
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._track = GroundTrack(folder)

    def _changed(self, name: str) -> bool:
        try:
            status = (self._folder / name).stat()
        except OSError:
            return False
        stamp = (status.st_mtime_ns, status.st_size)
        before = self._stamps.get(name)
        self._stamps[name] = stamp
        return stamp != before

    def health(self) -> Health | None:
        """Return the latest record. If the run has died since, it says so and has a fault."""
        held = is_held(self._folder)  # first, as a run writes its last record before it lets go
        if self._changed(HEALTH):
            self._health = list(read_health(self._folder, 2))
        last = self._health[-1] if self._health else None
        if last and last.status == "running" and not held:
            return replace(
                last, status="died", fault=True, lines_in_per_second=0, lines_per_second=0
            )
        return last

    def update(
        self, run: str, row: int, since: float, last_object: int, point: int = 0, find: int = 0
    ) -> dict[str, Any]:
        """Return what is new to a page that holds this much of `run`, or all if that run is old."""
        if self._changed(SCENE):
            self._layers = None
            self._log = None
            self._about = {}
            self._stamps.pop(REPORT, None)
            self._objects.clear()
            self._event_log = EventReader(self._folder)
            self._events.clear()
            self._track = GroundTrack(self._folder)
        if SCENE not in self._stamps:
            return {"run": ""}
        layers = self._layers = self._layers or PreviewLayers(self._folder)
        news: dict[str, Any] = {"run": str(self._stamps[SCENE][0]), "now": time.time()}
        if run != news["run"]:
            since = row = last_object = point = find = 0
            news["scene"] = self._scene(layers)
        running = self._about.get("status") == "running"
        if self._changed(REPORT) or (running and not is_held(self._folder)):
            report = read_report(self._folder)
            self._about = {key: report.get(key) for key in _REPORT_KEYS}
        end = layers.rows()
        # An empty image shows one blank row, so the first is sent again.
        rows = range(max(row if row > 1 else 0, end - MAX_ROWS), end)
        for layer, levels in layers.levels(rows).items():
            news[layer.name] = base64.b64encode(levels.tobytes()).decode()
        return news | {
            "map": self._track.news(point, find),
            "about": self._about,
            "health": [asdict(record) for record in self._records(since)],
            "events": [asdict(each) for each in self._recent_events()],
            "first": min(rows.start, end),
            "end": end,
            "colour": base64.b64encode(layers.false_colour(rows).tobytes()).decode(),
            "classes": base64.b64encode(layers.classes(rows).tobytes()).decode(),
            "objects": [each for each in self._recent_objects() if each["id"] > last_object],
        }

    def _scene(self, layers: PreviewLayers) -> dict[str, Any]:
        return {
            "folder": self._folder.name,
            "source": layers.scene.source,
            "lines": layers.scene.lines,
            "bands": layers.scene.preview_bands,
            "step": layers.step,
            "width": layers.width,
            "rows": MAX_ROWS,
            "layers": [asdict(layer) for layer in layers_in(self._folder)],
            "legend": [asdict(entry) for entry in layers.legend()],
        }

    def _records(self, since: float) -> list[Health]:
        self.health()
        records = self._health
        if records and records[0].time > since:
            records = list(read_health(self._folder, HISTORY))[-HISTORY:]
        # By position, not by time: a GPS fix may set the clock back in flight.
        known = [index for index, record in enumerate(records) if record.time == since]
        return records[known[-1] + 1 :] if known else records

    def _recent_events(self) -> list[Event]:
        self._events.extend(self._event_log.read())
        events = corrected(list(self._events))
        if self._about.get("status") == "died" and self._health:
            events.append(death(self._health[-1].time, self._health[-1].lines_in))
        return events

    def _recent_objects(self) -> deque[dict[str, Any]]:
        if not has_instances(self._folder):
            return self._objects
        log = self._log = self._log or InstanceReader(self._folder)
        if (behind := log.path.stat().st_size - _LOG_BYTES) > log.offset:
            with log.path.open("rb") as file:
                file.seek(behind)
                if (rest := file.readline()).endswith(b"\n"):
                    log.offset = behind + len(rest)
        try:
            for each in log.read():
                label = {"id": each.id, "name": each.name, "score": each.score}
                if each.score >= DRAWN_SCORE:
                    self._objects.append(label | {"box": each.box})
        except SwathError:
            self._log = None
            self._objects.clear()
            raise
        return self._objects

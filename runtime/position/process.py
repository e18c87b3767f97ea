"""The navigator's process: one thread listens, and the other writes the log and the finds."""

from __future__ import annotations

import logging
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...formats.run.events import EVENTS, Event
from ...formats.run.scene import SCENE, read_scene
from ...formats.run.tail import append
from ...formats.run.times import timed_lines
from ...formats.run.track import Mount
from ..companion import serve
from ..geometry.poses import MAX_GAP_SECONDS
from .finder import WAIT_SECONDS, Finder
from .port import AutopilotPort
from .readings import Decoder
from .track_log import TrackLog, uptime

log = logging.getLogger(__name__)

TICK = 0.05


class NavigatorWork:
    def __init__(
        self,
        folder: str,
        port: str | None,
        mount: dict[str, Any],
        find: list[str],
        min_pixels: int | None,
    ) -> None:
        self._folder = Path(folder)
        self._name = port
        self._wanted = (find, min_pixels)
        self._mount = Mount(**mount) if port else None
        self._written: Mount | None = None
        self._finder: Finder | None = None
        self._log = TrackLog(self._folder)
        self._state = ""
        self._heard = dict.fromkeys(("position", "attitude"), uptime())
        if port:
            self._port = AutopilotPort(port)
            self._decoder = Decoder()
            threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        for chunk in self._port.chunks():
            arrival = uptime()
            for reading in self._decoder.feed(chunk):
                self._log.add(arrival, reading)
                self._heard["position" if "lat" in reading.values else "attitude"] = arrival

    def step(self, last: bool = False) -> float:
        # A run refuses a folder that holds anything, so nothing is written before it has begun.
        if not (self._folder / SCENE).exists():
            return TICK
        if self._mount:
            self._log.write()
            self._mount = self._save_mount(self._mount)
            if not last:
                self._report_state(self._mount)
        self._finder = self._finder or Finder(self._folder, read_scene(self._folder), *self._wanted)
        self._finder.step(self._mount, last)
        return TICK

    def finish(self) -> None:
        """Wait for the readings that place the last lines, then take the last step."""
        ended = uptime()
        if self._mount and ended - min(self._heard.values()) < MAX_GAP_SECONDS:
            while min(self._heard.values()) < ended + TICK and uptime() < ended + WAIT_SECONDS:
                time.sleep(TICK)
        self.step(last=True)

    def _save_mount(self, mount: Mount) -> Mount:
        if mount.ground_height is None and self._decoder.mavlink:
            mount = replace(mount, ground_height=self._decoder.mavlink.take_off_height)
        if mount != self._written:
            mount.write(self._folder)
            self._written = mount
        return mount

    def _report_state(self, mount: Mount) -> None:
        missing = [name for name, when in self._heard.items() if uptime() - when > MAX_GAP_SECONDS]
        state = ""
        if missing:
            trouble = self._port.trouble or self._decoder.trouble
            state = f"no {' or '.join(missing)} from {self._name}" + (trouble and f": {trouble}")
        elif self._decoder.nmea.fixes and mount.ground_height is None:
            state = "NMEA does not say how high the ground is, so finds need --ground-height"
        elif self._decoder.nmea.assumes_level:
            state = "there is no attitude, so the aircraft is taken to fly level along its course"
        if state != self._state:
            self._state = state
            message = state or "position and attitude are known"
            line = timed_lines(self._folder)
            log.warning("navigation: %s", message)
            event = Event(round(time.time(), 3), line, "navigation", message)
            append(self._folder / EVENTS, event.to_line())


if __name__ == "__main__":
    serve(NavigatorWork)

"""The navigator's process: one thread listens, and the other writes the log and the finds."""

from __future__ import annotations

import fcntl
import logging
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from ...formats.run.events import EVENTS, Event
from ...formats.run.finds import FINDS
from ...formats.run.scene import SCENE, read_scene
from ...formats.run.tail import append
from ...formats.run.times import timed_lines
from ...formats.run.track import TRACK, Mount, read_mount
from ..clock import slew, uptime
from ..companion import serve
from ..geometry.poses import MAX_GAP_SECONDS
from .finder import WAIT_SECONDS, Finder
from .port import AutopilotPort
from .protocols.decoder import Decoder
from .track_log import TrackLog

log = logging.getLogger(__name__)

TICK = 0.05
_NOTABLE_SECONDS = 0.1


class NavigatorWork:
    def __init__(
        self,
        folder: str,
        port: str | None,
        mount: dict[str, Any],
        find: list[str],
        min_pixels: int | None,
        system: int | None = None,
        afresh: bool = False,
        state: dict[str, Any] | None = None,
    ) -> None:
        """Begin the work, or take it over from a process that left `state`.

        `afresh` is for a resumed run, whose finds are made again, with the track that it has.
        """
        state = state or {}
        self._folder = Path(folder)
        self._name = port
        self._wanted = (find, min_pixels)
        self._afresh = afresh and not state.get("searching")
        self._mount = Mount(**mount) if port else read_mount(self._folder)
        self._written: Mount | None = None
        self._ground: float | None = state.get("ground")  # once it is final
        self._finder: Finder | None = None
        self._lock: IO[bytes] | None = None
        self._log = TrackLog(self._folder, state.get("epoch"))
        self._told = ""
        self._waited = False
        self._heard = dict.fromkeys(("position", "attitude"), uptime())
        if port:
            self._port = AutopilotPort(port)
            self._decoder = Decoder(system)
            if state.get("sender") and self._decoder.mavlink:
                self._decoder.mavlink.keep_to(*state["sender"])
            threading.Thread(target=self._listen, daemon=True).start()

    @property
    def state(self) -> dict[str, Any]:
        mavlink = self._decoder.mavlink if self._name else None
        return {
            "epoch": self._log.clock.epoch,
            "ground": self._ground,
            "sender": mavlink and mavlink.chosen,
            "searching": self._finder is not None,
        }

    def _listen(self) -> None:
        for chunk in self._port.chunks():
            arrival = uptime()
            gained = slew()
            for reading in self._decoder.feed(chunk):
                if reading.own_time is not None:
                    reading = replace(reading, own_time=reading.own_time + gained)
                self._log.add(arrival, reading)
                self._heard["position" if "lat" in reading.values else "attitude"] = arrival

    def step(self) -> float:
        return 0.0 if self._work(last=False) else TICK

    def finish(self) -> bool:
        """Wait for the readings that place the last lines, then report the finds that are left."""
        ended = uptime()
        if self._name and not self._waited and ended - min(self._heard.values()) < MAX_GAP_SECONDS:
            while min(self._heard.values()) < ended + TICK and uptime() < ended + WAIT_SECONDS:
                time.sleep(TICK)
        self._waited = True
        return self._work(last=True)

    def _work(self, last: bool) -> bool:
        """Do what is due, and return whether there is more."""
        # A run refuses a folder that holds anything, so nothing is written before it has begun.
        if not (self._folder / SCENE).exists():
            return False
        if self._mount and self._name:
            self._log.write()
            mount = self._save_mount(self._mount)
            self._report_correction()
            if not last:
                self._report_state(mount)
        if not self._finder:
            if not self._has_lock():
                return last
            if self._afresh:
                (self._folder / FINDS).unlink(missing_ok=True)
            self._finder = Finder(self._folder, read_scene(self._folder), *self._wanted)
        return self._finder.step(self._written or self._mount, last)

    def _has_lock(self) -> bool:
        """Tell whether no other navigator is at work here, as that of a killed run briefly is."""
        self._lock = self._lock or (self._folder / EVENTS).open("ab")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(TICK)
            return False
        except OSError:
            pass  # some network file systems cannot lock
        return True

    def _save_mount(self, mount: Mount) -> Mount:
        if mount.ground_height is None and (mavlink := self._decoder.mavlink):
            if self._ground is None and mavlink.home.final:
                self._ground = mavlink.home.height
            height = mavlink.home.height if self._ground is None else self._ground
            if not mavlink.home.is_heard and (earlier := read_mount(self._folder)):
                height = earlier.ground_height  # from the process before this one
            mount = replace(mount, ground_height=height)
        if mount != self._written:
            mount.write(self._folder)
            self._written = mount
        return mount

    def _report_state(self, mount: Mount) -> None:
        state = self._describe(mount)
        if state != self._told:
            self._report(state or "position and attitude are known")
            self._told = state

    def _report_correction(self) -> None:
        if self._log.corrected >= _NOTABLE_SECONDS:
            self._report(
                f"the link was {self._log.corrected:.1f} s behind until now. {TRACK} is corrected, "
                "but the finds so far lie that much too far back along the track"
            )
        self._log.corrected = 0.0

    def _report(self, message: str) -> None:
        event = Event(round(time.time(), 3), timed_lines(self._folder), "navigation", message)
        append(self._folder / EVENTS, event.to_line())
        log.warning("navigation: %s", message)

    def _describe(self, mount: Mount) -> str:
        """Say what is lacking or doubtful, or nothing."""
        decoder = self._decoder
        missing = [name for name, when in self._heard.items() if uptime() - when > MAX_GAP_SECONDS]
        if missing:
            trouble = self._port.trouble or decoder.trouble
            return f"no {' or '.join(missing)} from {self._name}" + (trouble and f": {trouble}")
        if self._log.is_behind:
            return f"messages from {self._name} come late, and are placed by their own times"
        if decoder.nmea.fixes and mount.ground_height is None:
            return "NMEA does not say how high the ground is, so finds need --ground-height"
        if decoder.nmea.assumes_level:
            return "there is no attitude, so the aircraft is taken to fly level along its course"
        if mount.ground_height == 0 and self._mount and self._mount.ground_height is None:
            cause = "the autopilot's home is at exactly sea level, which may mean that it has none"
            return f"{cause}; if the ground is not, give --ground-height"
        return decoder.mavlink.doubt if decoder.mavlink else ""


if __name__ == "__main__":
    serve(NavigatorWork)

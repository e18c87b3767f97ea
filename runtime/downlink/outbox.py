"""Follows a RUN folder, and says which notes are due."""

from __future__ import annotations

import contextlib
import heapq
import itertools
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError
from ...formats.run.events import EventReader
from ...formats.run.finds import FindReader
from ...formats.run.folder import read_report
from ...formats.run.health import read_health
from ...formats.run.scene import Scene
from ...formats.run.track import read_mount
from .notes import Note, note
from .pose_notes import PoseNotes

# Finds come in any number, so whatever the ground needs to make sense of them goes first.
RANKS = ("end", "health", "mount", "pose", "scene", "class", "grid", "run", "find", "event")
REPEATS = (0.4, 1.2)  # seconds after which news is sent again, in case it was lost
POSE_SECONDS = 0.1
ROUND_SECONDS = 1.0
MAX_KEPT = 4096  # finds and events that are sent round again, and notes that may wait
_ROUND_SHARE, _POSE_SHARE = 0.03, 0.1  # of the budget
_NOTE_BYTES = 30  # about, once compressed


class Outbox:
    """A queue of notes. Each is sent at once, twice more, then in rotation for late receivers."""

    def __init__(
        self,
        folder: Path,
        scene: Scene,
        bytes_per_second: float,
        state: dict[str, Any] | None = None,
    ) -> None:
        """Follow `folder`. With the `state` of an earlier sender, go on from where that was."""
        self._folder = folder
        self._order = itertools.count()
        self._finds = FindReader(folder)
        self._events = EventReader(folder)
        self._due: list[tuple[int, int, Note]] = []
        self._later: list[tuple[float, int, Note]] = []
        self._facts: deque[Note] = deque()
        self._history: deque[Note] = deque(maxlen=MAX_KEPT)
        self._per_round = max(int(_ROUND_SHARE * bytes_per_second / _NOTE_BYTES), 1)
        pose_seconds = max(POSE_SECONDS, _NOTE_BYTES / (_POSE_SHARE * bytes_per_second))
        self._poses = PoseNotes(folder, pose_seconds, state and state["poses"])
        self._sent_find: int = state["find"] if state else 0
        self._sent_before = self._sent_find
        self._newest_find: Note | None = None
        self._health_time = self._next_round = 0.0
        self._mount: Note | None = None
        self._offset = 0.0
        self._facts.append(note("scene", asdict(scene)))
        if grid := scene.map_info:
            self._facts.append(note("grid", asdict(grid) | grid.envi))
        self._facts += (
            note("class", {"value": k, "name": name}) for k, name in enumerate(scene.classes, 1)
        )
        self._fresh = list(self._facts)

    @property
    def state(self) -> dict[str, Any]:
        return {"poses": self._poses.state, "find": self._sent_find}

    def gather(self, now: float, last: bool = False) -> None:
        """Queue the notes that are due at `now`."""
        finds = [note("find", vars(find)) for find in self._finds.read(2 * MAX_KEPT)]
        self._newest_find = finds[-1] if finds else self._newest_find
        events = [note("event", asdict(event)) for event in self._events.read()]
        self._history += finds + events
        # An earlier sender may have lost its last few, which the rounds make up for.
        news = [each for each in finds if each[1] > self._sent_before] + events
        self._gather_mount()
        for each in (*self._fresh, *news):
            self.put(each)
            for delay in REPEATS:
                heapq.heappush(self._later, (now + delay, next(self._order), each))
        self._fresh = []
        self._gather_health(last)
        for each in self._poses.gather(self._offset, last) if self._mount else ():
            self.put(each)
        # What has been sent once waits for whatever has not.
        while self._later and (last or self._later[0][0] <= now):
            self.put(heapq.heappop(self._later)[2], again=True)
        if now >= self._next_round:
            self._next_round = now + ROUND_SECONDS
            self._go_round(backlog=len(self._due) >= 4 * self._per_round + 16)

    def _go_round(self, backlog: bool) -> None:
        """Queue a few notes again, for a receiver that missed them or joined late.

        A backlog must not keep out the facts, or the newest find, whose id says how many there are.
        """
        rings = (self._facts, 3 * self._per_round), (self._history, self._per_round * (not backlog))
        waiting = [each for rank, _, each in self._due if rank < RANKS.index("find")]
        for ring, count in rings:
            for _ in range(min(count, len(ring))):
                if not (backlog and ring[0] in waiting):
                    self.put(ring[0], again=not backlog)
                ring.rotate(-1)
        if backlog and self._newest_find:
            heapq.heappush(self._due, (RANKS.index("run"), next(self._order), self._newest_find))

    def put(self, each: Note, again: bool = False) -> None:
        rank = RANKS.index(each[0]) + again * len(RANKS)
        heapq.heappush(self._due, (rank, next(self._order), each))
        if len(self._due) > 2 * MAX_KEPT:
            self._due = heapq.nsmallest(MAX_KEPT, self._due)

    def peek(self, count: int) -> list[Note]:
        """Return up to `count` notes, the most urgent first, without removing them."""
        return [each for *_, each in heapq.nsmallest(count, self._due)]

    def drop(self, count: int) -> None:
        for _ in range(count):
            rank, _, each = heapq.heappop(self._due)
            if rank == RANKS.index("find"):
                self._sent_find = each[1]

    def ending(self, lines: int) -> list[Note]:
        report = read_report(self._folder)
        status = "died" if report["status"] == "running" else report["status"]
        self._gather_health(last=True)
        figures = [each for *_, each in sorted(self._due) if each[0] in ("health", "run")]
        figures += [self._newest_find] if self._newest_find else []
        return [*figures, note("end", report | {"status": status, "lines": lines})]

    def _gather_health(self, last: bool) -> None:
        records = list(read_health(self._folder, 1))
        if records and (last or records[-1].time != self._health_time):
            self._health_time = records[-1].time
            self._due = [each for each in self._due if each[2][0] not in ("health", "run")]
            heapq.heapify(self._due)
            # Released receivers take no null for this count.
            drifted = {"pixels_drifted": records[-1].pixels_drifted or 0}
            self.put(note("health", asdict(records[-1]) | drifted))
            with contextlib.suppress(SwathError, KeyError):
                report = read_report(self._folder)
                self.put(note("run", report | {"worst_ms": report["latency_ms"]["max"]}))

    def _gather_mount(self) -> None:
        mount = read_mount(self._folder)
        if mount and (new := note("mount", asdict(mount))) != self._mount:
            if self._mount:
                self._facts.remove(self._mount)
                self._later = sorted(each for each in self._later if each[2][0] != "mount")
            self._mount = new
            self._offset = mount.time_offset
            self._facts.append(new)
            self._fresh.append(new)

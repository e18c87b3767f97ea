"""Poses of single lines, from which the ground gets its log and its line times."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ...formats.text.values import Values
from ..position.poses import Poses
from .notes import Note, note

MAX_LINES = 4096  # that may wait for their pose


class PoseNotes:
    def __init__(self, folder: Path, seconds: float, state: dict[str, Any] | None = None) -> None:
        """Give a pose every `seconds`, going on from the `state` of an earlier sender."""
        self._poses = Poses(folder)
        self._seconds = seconds
        self._next: int = state["next"] if state else 0  # the line after the last that was sent
        self._time: float = state["time"] if state else 0.0
        self._step: float = state["step"] if state else 0.0

    @property
    def state(self) -> dict[str, Any]:
        return {"next": self._next, "time": self._time, "step": self._step}

    def gather(self, time_offset: float, last: bool) -> list[Note]:
        """Return the notes that are due. `last` says that the run has ended."""
        self._poses.update(last)
        end = self._poses.lines()
        lines = np.arange(max(self._next, end - MAX_LINES), end, dtype=float)
        if not len(lines):
            return []
        times = self._poses.times(np.r_[lines, lines + 0.499, lines + 0.501]) + time_offset
        times, ends, next_starts = times.reshape(3, -1)
        poses = self._poses.at(times)
        known = ~np.isnan(sum(poses.values()))
        if not known.any():
            return []
        step = self._clock_step(time_offset)
        if not self._poses.is_settled():
            return []
        self._step = step
        # The ground fills in the lines between two poses, so each side of a gap needs its own.
        gap = ~(next_starts - ends < ends - times)
        gap[-1] = last or end in self._poses.cuts
        waits = np.r_[times[1:] > self._poses.known_until, True] & (not last)
        ends_run = gap | (~np.r_[known[1:], False] & ~waits)
        begins_run = np.r_[self._next in self._poses.cuts, gap[:-1] | ~known[:-1]]
        notes = []
        for k in np.flatnonzero(known).tolist():
            time = float(times[k]) + step
            since = time - self._time
            is_edge = (ends_run[k] or begins_run[k]) and (since > self._seconds / 8 or last)
            if since >= self._seconds or (is_edge and since > 0):
                self._time = time
                self._next = int(lines[k]) + 1
                notes.append(_pose_note(self._next - 1, time, poses, k))
        return notes

    def _clock_step(self, time_offset: float) -> float:
        """Return what to add to the times, so that they go on from the last that was sent.

        A step of the system clock moves every line's time.
        """
        if not self._next:
            return 0.0
        now = float(self._poses.times(np.array([self._next - 1.0]))[0]) + time_offset
        return self._time - now if abs(self._time - now - self._step) > 0.02 else self._step


def _pose_note(line: int, time: float, poses: dict[str, Values], index: int) -> Note:
    pose = {key: float(each[index]) for key, each in poses.items()}
    for key in ("lon", "roll", "pitch", "yaw"):
        pose[key] = (pose[key] + 180) % 360 - 180
    pose = {key: round(value, 7 if key in ("lat", "lon") else 2) for key, value in pose.items()}
    return note("pose", pose | {"line": line, "time": round(time, 3)})

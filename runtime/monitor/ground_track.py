"""The track and the finds of a RUN folder, for the page's map."""

from __future__ import annotations

from collections import deque
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.run.finds import FindReader
from ...formats.run.tail import Tail
from ...formats.run.track import TRACK, parse_rows

MAX_POINTS, MAX_FINDS = 1 << 15, 2000
POINT_SECONDS = 0.5
_MAX_ROWS = 4000  # of the log that are read at once; a long flight's are thinned


class GroundTrack:
    def __init__(self, folder: Path) -> None:
        self._tail = Tail(folder / TRACK)
        self._reader = FindReader(folder)
        self._points: deque[list[float]] = deque(maxlen=MAX_POINTS)
        self._finds: deque[dict[str, Any]] = deque(maxlen=MAX_FINDS)
        self._point = self._find = 0
        self._time = -np.inf

    def news(self, point: int, find: int) -> dict[str, Any]:
        """Return what is new to a page that has been sent `point` points and `find` finds."""
        lines = [line for line in self._tail.read() if b",,,," not in line]  # only positions
        if self._tail.afresh and self._points:  # only its times have changed
            lines, self._time = lines[-1:], -np.inf
        for time, lat, lon in parse_rows(lines[:: len(lines) // _MAX_ROWS + 1])[:, :3].tolist():
            if time >= self._time + POINT_SECONDS and np.isfinite(lat + lon):
                self._points.append([lat, lon])
                self._point = self._point + 1
                self._time = time
        finds = self._reader.read()
        self._finds += map(asdict, finds[-MAX_FINDS:])
        self._find += len(finds)
        return {
            "held": {"point": self._point, "find": self._find},
            "points": _last(self._points, self._point - point),
            "finds": _last(self._finds, self._find - find),
        }


def _last(items: deque[Any], count: int) -> list[Any]:
    return list(islice(reversed(items), max(min(count, len(items)), 0)))[::-1]

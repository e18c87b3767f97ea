"""events.jsonl in a RUN folder: every outage, fault and recovery, with its line and time."""

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..errors import DAMAGE
from ..paths import PathLike

FORMAT_VERSION = 1
EVENTS = "events.jsonl"
FLUSHING = "finishing the rows so far"
"""The end of the note that a silent source is flushed. Its next line begins with an outage."""


@dataclass(frozen=True)
class Event:
    """Something that happened at `line`, or to the `lines` lines from there on.

    `time` is in Unix seconds. docs/faults.md lists each `kind`, and says which have `seconds`.
    `message` is for people.
    """

    time: float
    line: int
    kind: str
    message: str
    lines: int = 0
    seconds: float | None = None

    def to_line(self) -> bytes:
        """Return the line that events.jsonl stores."""
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self)).encode() + b"\n"


def read_events(folder: PathLike) -> list[Event]:
    """Read the events of the RUN `folder`, with times corrected for later steps of the clock.

    A line that a crash cut short is left out. A RUN from before the log was kept has none.
    """
    return corrected(list(EventReader(Path(folder)).read()))


def outage_cuts(events: Iterable[Event]) -> list[int]:
    """List the lines that begin a new stretch of ground: an outage's own, and those after it."""
    outages = (e for e in events if e.kind == "outage" or e.message.endswith(FLUSHING))
    return sorted({line for each in outages for line in (each.line, each.line + each.lines)})


def death(time: float, line: int) -> Event:
    """Make the last event of a run whose process died, which it could not write itself."""
    return Event(time, line, "fault", "the process died; lines that were not yet on disk are lost")


def corrected(events: list[Event]) -> list[Event]:
    """Correct times for later clock steps, back to the last start: across one, nothing is known."""
    step = 0.0
    result = []
    for event in reversed(events):
        result.append(replace(event, time=round(event.time + step, 3)))
        if event.kind == "clock":
            step += event.seconds or 0
        elif event.kind == "start":
            step = 0
    return result[::-1]


class EventReader:
    """A follower of events.jsonl. Each `read` gives what has been added since the last."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / EVENTS
        self._offset = 0

    def read(self) -> Iterator[Event]:
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                event = _parse(line)
                if event or line.endswith(b"\n"):
                    self._offset += len(line)
                if event:
                    yield event


def _parse(line: bytes) -> Event | None:
    with contextlib.suppress(*DAMAGE):
        data = json.loads(line)
        event = Event(
            time=float(data["time"]),
            line=int(data["line"]),
            kind=str(data["kind"]),
            message=str(data["message"]),
            lines=int(data["lines"]),
            seconds=None if data["seconds"] is None else float(data["seconds"]),
        )
        finite = math.isfinite(event.time + (event.seconds or 0))
        known = data["format_version"] == FORMAT_VERSION
        if finite and known and min(event.line, event.lines) >= 0:
            return event
    return None

"""What a recording remembers of its flight, so that running it again gives the same rows."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..cubes.envi import read_header
from ..cubes.region import Region
from ..errors import SwathError
from ..text.values import Values
from .events import Event, read_events
from .folder import RAW, TIMES
from .times import read_run_times

LIVE_FIELD = "swath live source"
SATURATION_FIELD = "swath saturation"


def was_live(data: Path | None) -> bool:
    """Tell whether the file was recorded from a live source."""
    return _field(data, LIVE_FIELD) == "1"


def recorded_saturation(data: Path | None) -> float | None:
    """Return the saturation level that the source had in flight, if it had one."""
    with suppress(ValueError):
        return level if (level := float(_field(data, SATURATION_FIELD))) > 0 else None
    return None


def _field(data: Path | None, name: str) -> str:
    with suppress(SwathError, OSError):
        return read_header(data.with_suffix(".hdr")).get(name, "") if data else ""
    return ""


def recorded_outages(data: Path | None, region: Region | None) -> list[Event]:
    """Return the flight's outages, numbered as the lines of `region` in the recording `data`."""
    return _recorded(data, region, outages_in)


def recorded_gaps(data: Path | None, region: Region | None) -> list[range]:
    """Return the lines that the recording lacks and holds as zeros, numbered likewise."""
    events = _recorded(data, region, read_events)
    return [range(e.line, e.line + e.lines) for e in events if e.kind in ("lost", "unrecorded")]


def recorded_times(data: Path | None, region: Region | None) -> Values | None:
    """Return when each line arrived, numbered likewise; None unless `data` is in its RUN."""
    if not (data and data.name == RAW and (data.parent / TIMES).exists()):
        return None
    return read_run_times(data.parent, "arrival")[region.slices[0] if region else slice(None)]


def _recorded(
    data: Path | None, region: Region | None, read: Callable[[Path], Iterable[Event]]
) -> list[Event]:
    """Read events from the RUN that holds the recording. One that has left its RUN has none."""
    if not (data and data.name == RAW):
        return []
    if not region:
        return list(read(data.parent))
    top, stop = region.lines
    spans = ((e, max(e.line, top), min(e.line + e.lines, stop)) for e in read(data.parent))
    return [
        replace(event, line=start - top, lines=end - start)
        for event, start, end in spans
        if start < end or top < event.line < stop
    ]


def outages_in(folder: Path) -> list[Event]:
    """List the outages in order, each once: a resumed run may have met one again."""
    found = {event.line: event for event in read_events(folder) if event.kind == "outage"}
    return [found[line] for line in sorted(found)]

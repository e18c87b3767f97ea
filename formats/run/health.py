"""health.jsonl in a RUN folder: one line of figures for each second of the run."""

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from ..errors import DAMAGE

FORMAT_VERSION = 1
HEALTH = "health.jsonl"
STATUSES = ("running", "complete", "stopped", "failed", "died")
_LINE_BYTES = 2048  # more than any record takes


@dataclass(frozen=True)
class Health:
    """docs/monitoring.md describes each field. Rates and shares are since the record before."""

    time: float
    status: str
    lines_in: int
    lines_out: int
    lines_dropped: int
    lines_lost: int
    lines_in_per_second: float
    lines_per_second: float
    latency_ms: float | None
    latency_p50_ms: float
    latency_p99_ms: float
    saturated_share: float | None
    drifted_share: float | None
    pixels_no_data: int
    pixels_saturated: int
    pixels_drifted: int | None
    disk_free_bytes: int | None
    disk_seconds_left: float | None
    lines_recorded: int | None = None
    lines_flagged: int = 0
    outages: int = 0
    fault: bool = False
    counters: dict[str, int] = field(default_factory=dict, hash=False)

    def to_line(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION} | asdict(self)).encode() + b"\n"


_NAMES = tuple(each.name for each in fields(Health))


def read_health(folder: Path, last: int | None = None) -> Iterator[Health]:
    """Yield every record, or at least the `last` so many. A torn line is left out."""
    with contextlib.suppress(FileNotFoundError), (folder / HEALTH).open("rb") as file:
        if last is not None:
            file.seek(max(file.seek(0, 2) - last * _LINE_BYTES, 0))
        yield from filter(None, map(_parse, file))


def _parse(line: bytes) -> Health | None:
    with contextlib.suppress(*DAMAGE):
        data = json.loads(line)
        values = {name: data[name] for name in _NAMES if name in data}
        numbers = [values[name] for name in values.keys() - {"status", "counters"}]
        numbers = [n for n in numbers if n is not None]
        numbers += dict(data.get("counters", {})).values()
        known = data["format_version"] == FORMAT_VERSION and data["status"] in STATUSES
        if known and all(map(math.isfinite, numbers)):
            return Health(**{"fault": data["status"] == "failed"} | values)
    return None

"""What a run did: the content of run.json."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Latency:
    """Milliseconds: `p50`, `p99` and `max`. The percentiles are rounded up, by at most 1 %."""

    p50: float
    p99: float
    max: float


@dataclass(frozen=True)
class RunReport:
    """A run's figures, as in run.json. docs/running.md defines the pixel counts.

    Attributes:
        status: "running", "complete", "stopped" or "failed".
        backend: What ran, with `precision`, `mode`, `ingest`, `strip` (lines) and `samples`.
        lines_in: Lines of the flight so far, including lost ones.
        lines_out: Lines segmented.
        lines_dropped: Lines written as no data because they were skipped or lost.
        lines_lost: Those of them that never arrived.
        lines_recorded: Raw lines written, or None with no recording.
        seconds: From the first line's arrival to the last result, as is `lines_per_second`.
        latency_ms: From a line's arrival to its row being written.
        recent_latency_ms: The worst of the last one to two seconds.
        pixels_no_data: A count, as are `pixels_saturated` and `pixels_drifted`. The last is None
            if the MODEL does not know its range.
        busy_seconds: Of each stage.
        peak_memory_mb: Of the whole process and any of the backend's own, in MiB.
        resumed_at_line: Where a resumed run took over, or None.
        error: The first one, or None.
        kernels: The instruction set that the native engine used, or None.
        objects: Reported by a detector; otherwise None.
        lines_flagged: Lines that are no measurement: all zero, frozen or saturated.
        outages: Places where the lines stop being one stretch of ground.
        fault: Whether something has failed and not recovered.
        counters: The source's own totals, by name.
        gpu_unusable: Why `auto` could not use this machine's GPU, with the fix; or None.
        lines_in_other_light: Those in a light that harms the model, and that was not matched; None
            if the MODEL cannot tell.
    """

    status: str
    backend: str
    precision: str
    mode: str
    ingest: str
    strip: int
    samples: int
    lines_in: int
    lines_out: int
    lines_dropped: int
    lines_lost: int
    lines_recorded: int | None
    lines_per_second: float
    seconds: float
    latency_ms: Latency
    recent_latency_ms: float
    pixels_no_data: int
    pixels_saturated: int
    pixels_drifted: int | None
    busy_seconds: dict[str, float]
    peak_memory_mb: float
    resumed_at_line: int | None
    error: str | None
    objects: int | None = None
    kernels: str | None = None
    lines_flagged: int = 0
    outages: int = 0
    fault: bool = False
    counters: dict[str, int] = field(default_factory=dict, hash=False)
    gpu_unusable: str | None = None
    lines_in_other_light: int | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(data: dict[str, Any]) -> RunReport:
        values = {each.name: data[each.name] for each in fields(RunReport) if each.name in data}
        values["latency_ms"] = Latency(**data["latency_ms"])
        return RunReport(**values)

"""Health figures in Prometheus's text format."""

import re

from ...formats.run.health import STATUSES, Health

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# field: (metric, what it is). Prometheus wants seconds, and counters that end in _total.
_METRICS = {
    "time": ("health_timestamp_seconds", "When these figures were taken."),
    "lines_in": ("lines_in_total", "Lines of the flight, including lost ones."),
    "lines_out": ("lines_out_total", "Lines segmented."),
    "lines_dropped": ("lines_dropped_total", "Lines written as no data."),
    "lines_lost": ("lines_lost_total", "Dropped lines that never arrived."),
    "lines_recorded": ("lines_recorded_total", "Raw lines written to the recording."),
    "lines_flagged": ("lines_flagged_total", "Lines that are no measurement."),
    "outages": ("outages_total", "Places where the lines stop being one stretch of ground."),
    "fault": ("fault", "Whether something has failed and not recovered."),
    "lines_in_per_second": ("lines_in_per_second", "Lines arriving."),
    "lines_per_second": ("lines_per_second", "Lines being segmented."),
    "latency_ms": ("latency_seconds", "Worst recent time from arrival to result."),
    "latency_p50_ms": ("latency_p50_seconds", "Median latency of the run."),
    "latency_p99_ms": ("latency_p99_seconds", "99th percentile of the run's latency."),
    "saturated_share": ("saturated_ratio", "Share of recent pixels that are saturated."),
    "drifted_share": ("drifted_ratio", "Share of recent pixels outside the calibrated range."),
    "pixels_no_data": ("pixels_no_data_total", "Pixels without data."),
    "pixels_saturated": ("pixels_saturated_total", "Saturated pixels."),
    "pixels_drifted": ("pixels_drifted_total", "Pixels outside the calibrated range."),
    "disk_free_bytes": ("disk_free_bytes", "Free space where the RUN folder is."),
    "disk_seconds_left": ("disk_left_seconds", "Time until that is used up at the present rate."),
}


def as_prometheus(health: Health | None) -> str:
    """Format the health figures. A figure that is not known has no sample."""
    status = health.status if health else "starting"
    lines = ["# HELP swath_status 1 for the run's present status.", "# TYPE swath_status gauge"]
    for each in ("starting", *STATUSES):
        lines.append(f'swath_status{{status="{each}"}} {int(each == status)}')
    for field, (name, meaning) in _METRICS.items():
        if (value := getattr(health, field, None)) is not None:
            kind = "counter" if name.endswith("_total") else "gauge"
            value = round(value / 1000, 6) if field.endswith("_ms") else value
            lines += _sample(name, meaning, kind, int(value) if field == "fault" else value)
    counters = health.counters.items() if health else ()
    for name, count in {re.sub(r"[^A-Za-z0-9]", "_", k): v for k, v in counters}.items():
        lines += _sample(f"source_{name}_total", "Counted by the source.", "counter", count)
    return "\n".join(lines) + "\n"


def _sample(name: str, meaning: str, kind: str, value: float) -> list[str]:
    name = f"swath_{name}"
    return [f"# HELP {name} {meaning}", f"# TYPE {name} {kind}", f"{name} {value}"]

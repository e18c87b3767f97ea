"""`swath report`: a RUN folder as one HTML page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timezone
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.annotations.instances import DRAWN_SCORE, has_instances, read_instances
from ...formats.description import describe
from ...formats.errors import SwathError, first_line
from ...formats.new_file import check_new, new_file
from ...formats.paths import PathLike
from ...formats.run.events import EVENTS, Event, death, read_events
from ...formats.run.finds import FINDS, Find, missing_finds, read_finds
from ...formats.run.folder import REPORT, read_report
from ...formats.run.health import Health, read_health
from ...formats.text.html_page import bar_plot, page, table
from .layers import PreviewLayers
from .summary_figures import STYLE, Box, flight_pictures, time_plot

SUMMARY = "report.html"
MAX_BOXES = 5000
MAX_EVENTS = 500
_STYLE = STYLE + ".problem { border-left: 4px solid #d55e00; padding-left: .6rem }"
_STYLE += ".events :is(td, th) { text-align: left } .events td:last-child { white-space: normal }"
_PLOTS: dict[str, dict[str, tuple[str, float]]] = {
    "Lines a second": {
        "arriving": ("lines_in_per_second", 1),
        "segmented": ("lines_per_second", 1),
    },
    "Latency, milliseconds": {"recent worst": ("latency_ms", 1)},
    "Lines so far": {"dropped": ("lines_dropped", 1), "never arrived": ("lines_lost", 1)},
    "Pixels, per cent": {"saturated": ("saturated_share", 100), "drifted": ("drifted_share", 100)},
    "Disk space, GB": {"free": ("disk_free_bytes", 1e-9)},
}


def write_summary(folder: PathLike, output: PathLike | None = None) -> Path:
    """Sum up the RUN `folder` as one HTML file, and return its path.

    `output` is by default report.html in the folder. Raises SwathError if it exists, or if the run
    is damaged or has no figures.
    """
    folder = Path(folder)
    report = read_report(folder)
    path = Path(output or folder / SUMMARY)
    check_new(path)
    layers = PreviewLayers(folder)
    health = list(read_health(folder))
    try:
        heading = list(_heading(layers, report, health))
        figures = table("Figures", [("Figure", "Value"), *_figures(report)])
        events = read_events(folder)
        if report["status"] == "died":
            events.append(death((folder / REPORT).stat().st_mtime, report["lines_in"]))
        log = _event_table(events)
    except (KeyError, TypeError, ValueError, OverflowError, OSError) as error:
        cause = f"lacks the figures of a run ({first_line(error)})"
        raise SwathError(folder / REPORT, cause, "If it was cut short, use --resume.") from error
    counts, boxes = _objects(layers)
    finds = _find_table(read_finds(folder))
    body = [*heading, log, flight_pictures(layers, boxes), _shares(layers), counts, finds, figures]
    if len(health) > 2:
        body += _plots(health)
    with new_file(path) as content:
        text = page(f"Swath run: {folder.resolve().name}", body, _STYLE)
        content.write(text.encode(errors="replace"))
    return path


def _heading(layers: PreviewLayers, report: dict[str, Any], health: list[Health]) -> Iterator[str]:
    text = (
        f"{layers.scene.source}: {report['status']}. {report['lines_out']:,} of "
        f"{report['lines_in']:,} lines segmented at {report['lines_per_second']:,.0f} lines/s."
    )
    if health:
        when = datetime.fromtimestamp(health[-1].time, timezone.utc)
        text += f" Last figures at {when:%Y-%m-%d %H:%M:%S} UTC."
    yield f"<p>{escape(text)}</p>"
    if link := report.get("downlink"):
        missing = link["lines"] - link["lines_exact"] - link["lines_coarse"]
        text = "Received by downlink: {lines_exact:,} lines exact, {lines_coarse:,} coarse"
        yield f"<p>{text.format_map(link)}, {missing:,} missing.</p>"
    problems = (
        report["error"],
        link and "finds_missing" in link and missing_finds(link["finds_missing"], link["ended"]),
        report["status"] == "running" and "The run is still going.",
        report["status"] == "died" and "The run's process was killed, or lost its power.",
        report.get("outages") and f"Outages: {report['outages']:,}.",
        report.get("lines_flagged") and f"{report['lines_flagged']:,} lines are no measurement.",
        report["lines_dropped"] and f"{report['lines_dropped']:,} lines were dropped.",
    )
    yield from (f'<p class="problem">{escape(str(each))}</p>' for each in problems if each)


def _event_table(events: list[Event]) -> str:
    """Tabulate up to MAX_EVENTS events: the earliest, with those about single lines cut first."""
    if not events:
        return ""
    ranked = sorted(
        range(len(events)), key=lambda k: events[k].kind != "outage" and events[k].lines > 0
    )
    rows = [("UTC", "Lines", "Event", "What happened")]
    for event in (events[k] for k in sorted(ranked[:MAX_EVENTS])):
        when = datetime.fromtimestamp(event.time, timezone.utc)
        last = f" to {event.line + event.lines - 1:,}" if event.lines > 1 else ""
        rows.append((f"{when:%H:%M:%S}", f"{event.line:,}{last}", event.kind, event.message))
    return f'<section class="events">{table("Events", rows)}{_more(len(events), EVENTS)}</section>'


def _more(count: int, file: str) -> str:
    return f"<p>{count - MAX_EVENTS:,} more are in {file}.</p>" if count > MAX_EVENTS else ""


def _find_table(finds: list[Find]) -> str:
    rows = [("Find", "Class", "Line", "Latitude", "Longitude", "Pixels", "Area, m2", "Confidence")]
    for find in sorted(finds, key=lambda each: each.id)[:MAX_EVENTS]:
        figures = (find.lat, 7), (find.lon, 7), (find.area_m2, 2), (find.confidence, 2)
        lat, lon, area, confidence = ("" if v is None else f"{v:.{n}f}" for v, n in figures)
        lat = lat or find.unplaced or ""
        line, pixels = f"{find.line:,.0f}", f"{find.pixels:,}"
        rows.append((str(find.id), find.name, line, lat, lon, pixels, area, confidence))
    return table("Finds", rows) + _more(len(finds), FINDS) if finds else ""


def _figures(report: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Backend, precision, mode", "{backend}, {precision}, {mode}".format_map(report)
    yield "Samples", f"{report['samples']:,}"
    kinds = {"in": "in", "out": "segmented", "dropped": "dropped", "lost": "that never arrived"}
    for key, name in (kinds | {"recorded": "recorded"}).items():
        if report[f"lines_{key}"] is not None:
            yield f"Lines {name}", f"{report[f'lines_{key}']:,}"
    for name, count in dict(report.get("counters", {})).items():
        yield f"Source: {name.replace('_', ' ')}", f"{count:,}"
    if report["resumed_at_line"]:
        yield "Resumed, and measured, from line", f"{report['resumed_at_line']:,}"
    yield "Seconds", f"{report['seconds']:,.1f}"
    latency = "{p50:,.1f} / {p99:,.1f} / {max:,.1f}".format_map(report["latency_ms"])
    yield "Latency in ms: median / p99 / worst", latency
    pixels = {"no_data": "without data", "saturated": "saturated", "drifted": "drifted"}
    for key, name in pixels.items():
        count = report[f"pixels_{key}"]
        yield f"Pixels {name}", "not known" if count is None else f"{count:,}"
    if (lines := report.get("lines_in_other_light")) is not None:
        yield "Lines in a light that harms the model", f"{lines:,}"
    yield "Peak memory, MiB", f"{report['peak_memory_mb']:,.0f}"


def _shares(layers: PreviewLayers) -> str:
    pixels = {each["class"]: each["pixels"] for each in describe(layers.folder)["class_pixels"]}
    entries = [(each.value, each.name, each.colour) for each in layers.legend()]
    bars = [
        (name, 100 * pixels.get(value, 0) / sum(pixels.values()), colour)
        for value, name, colour in [*entries, (0, "no data", "#000")]
    ]
    return bar_plot("Classes, per cent of the pixels", bars, 2)


def _objects(layers: PreviewLayers) -> tuple[str, list[Box]]:
    if not has_instances(layers.folder):
        return "", []
    colours = {entry.name: entry.colour for entry in layers.legend() if entry.overlaid}
    counts: Counter[str] = Counter()
    boxes: list[Box] = []
    for each in read_instances(layers.folder):
        if each.score < DRAWN_SCORE:
            continue
        counts[each.name] += 1
        if len(boxes) <= MAX_BOXES:
            boxes.append((each.box, colours.get(each.name, "#fff")))
    bars = [(name, counts[name], colour) for name, colour in colours.items()]
    # More boxes than that would hide the picture, which still shows the masks.
    title = f"Objects with a score of {DRAWN_SCORE} or more"
    return bar_plot(title, bars), boxes if len(boxes) <= MAX_BOXES else []


def _plots(health: list[Health]) -> Iterator[str]:
    for title, lines in _PLOTS.items():
        series = {
            name: np.array([getattr(record, field) for record in health], float) * factor
            for name, (field, factor) in lines.items()
        }
        yield time_plot(title, series)

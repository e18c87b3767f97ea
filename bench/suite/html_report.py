"""A benchmark's result as one HTML page that needs nothing else: no scripts, fonts or images."""

from html import escape
from itertools import cycle

from ...formats.text.html_page import COLOURS, bar_plot, page, table
from .tables import Result, case_name, flights, heading, layer_kinds, loads, notes, tables

_PEER_COLOUR = "#999999"


def as_html(result: Result) -> str:
    rows = result["results"]
    speeds = [(f"Swath {case_name(row)}", row["lines_per_second"], COLOURS[0]) for row in rows]
    speeds += [
        (f"{peer['name']}, {peer['samples']} wide", peer["lines_per_second"], _PEER_COLOUR)
        for peer in result["peers"]
    ]
    latencies = [
        (f"{name}, at {flight['line_rate']:.0f}: p50" if which == "p50" else which, value, colour)
        for name, _, flight in flights(result)
        for (which, value), colour in zip(flight["latency_ms"].items(), COLOURS, strict=False)
    ]
    stages = [
        (f"{case_name(row)}: {stage}" if stage == "source" else stage, value, colour)
        for row in rows
        for (stage, value), colour in zip(row["stage_ms_per_line"].items(), cycle(COLOURS))
    ]
    versions = ", ".join(
        f"{name} {version}" for name, version in result["machine"]["versions"].items()
    )
    body = [
        *(f"<p>{escape(line)}</p>" for line in heading(result)),
        bar_plot("Throughput, lines a second", sorted(speeds, key=lambda bar: -bar[1])),
        bar_plot("Latency, milliseconds", latencies),
        bar_plot("Time in each stage, milliseconds a line", stages, 3),
        *(_energy_plot(result, part) for part in result["machine"]["power_meters"]),
        *map(_layers_plot, rows),
        *(table(each.title, each.rows) for each in tables(result)),
        *(f"<p>{escape(note)}</p>" for note in [*notes(result), versions]),
    ]
    return page("Swath benchmark", body)


def _energy_plot(result: Result, part: str) -> str:
    """Plot one meter's lines per joule. Meters cover different parts, so each has its own plot."""
    bars = [
        (f"{name}, {kind}", value, COLOURS[0])
        for name, kind, figures in loads(result)
        if (value := figures["power"][part]["lines_per_joule"])
    ]
    return bar_plot(f"Lines per joule, {part}", bars, 1)


def _layers_plot(row: Result) -> str:
    bars = [(kind, 100 * share, COLOURS[0]) for kind, share in layer_kinds(row)]
    return bar_plot(f"Time in each kind of layer, percent ({case_name(row)})", bars, 1)

"""A benchmark's result as one HTML page that needs nothing else: no scripts, fonts or images."""

from collections.abc import Sequence
from html import escape

from .tables import Result, Table, case_name, flights, heading, tables

_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.05rem; margin: 2rem 0 .5rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100% }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #8885 }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
svg { width: 100%; font-size: 13px } svg text { fill: currentColor }
"""
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")
_PEER_COLOUR = "#999999"
_WIDTH, _LABELS, _VALUES, _ROW = 1000, 400, 70, 22
Bar = tuple[str, float, str]  # label, value, colour


def _plot(title: str, bars: Sequence[Bar], digits: int = 0) -> str:
    if not bars:
        return ""
    scale = (_WIDTH - _LABELS - _VALUES) / (max(value for _, value, _ in bars) or 1)
    shapes = [
        f'<g transform="translate({_LABELS} {index * _ROW})">'
        f'<text x="-8" y="15" text-anchor="end">{escape(label)}</text>'
        f'<rect y="2" width="{value * scale:.1f}" height="{_ROW - 5}" fill="{colour}"/>'
        f'<text x="{value * scale + 6:.1f}" y="15">{value:.{digits}f}</text></g>'
        for index, (label, value, colour) in enumerate(bars)
    ]
    frame = f'viewBox="0 0 {_WIDTH} {len(bars) * _ROW}" role="img" aria-label="{title}"'
    return f"<h2>{title}</h2><svg {frame}>{''.join(shapes)}</svg>"


def _table(table: Table) -> str:
    rows = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(table.rows, ["th"] + ["td"] * (len(table.rows) - 1), strict=True)
    )
    return (
        f"<h2>{escape(table.title)}</h2><div><table><tr>{'</tr><tr>'.join(rows)}</tr></table></div>"
    )


def as_html(result: Result) -> str:
    rows = result["results"]
    speeds = [(f"Swath {case_name(row)}", row["lines_per_second"], _COLOURS[0]) for row in rows]
    speeds += [
        (f"{peer['name']}, {peer['samples']} wide", peer["lines_per_second"], _PEER_COLOUR)
        for peer in result["peers"]
    ]
    latencies = [
        (
            f"{name}, at {flight['line_rate']:.0f}: {which}" if which == "p50" else which,
            value,
            colour,
        )
        for name, _, flight in flights(result)
        for (which, value), colour in zip(flight["latency_ms"].items(), _COLOURS, strict=False)
    ]
    stages = [
        (f"{case_name(row)}: {stage}" if stage == "source" else stage, value, colour)
        for row in rows
        for (stage, value), colour in zip(row["stage_ms_per_line"].items(), _COLOURS, strict=False)
    ]
    versions = ", ".join(
        f"{name} {version}" for name, version in result["machine"]["versions"].items()
    )
    notes = [*(f"Left out: {reason}" for reason in result["skipped"]), versions]
    body = [
        "<h1>Swath benchmark</h1>",
        *(f"<p>{escape(line)}</p>" for line in heading(result)),
        _plot("Throughput, lines a second", sorted(speeds, key=lambda bar: -bar[1])),
        _plot("Latency, milliseconds", latencies),
        _plot("Time in each stage, milliseconds a line", stages, 3),
        *map(_table, tables(result)),
        *(f"<p>{escape(note)}</p>" for note in notes),
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<title>Swath benchmark</title>'
        f"<style>{_STYLE}</style></head>\n<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )

"""A benchmark's result as tables of text, for the terminal and the HTML report."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

Result = dict[str, Any]

NOT_REPORTED = "not reported"
_MAX_LAYERS = 10  # of a case, in the terminal
_MAX_NAME = 60  # characters; TensorRT names a fused layer after all of its parts


@dataclass(frozen=True)
class ResultTable:
    title: str
    rows: list[list[str]]
    """The first is the heading."""


def case_name(row: Result, strip: int | None = None) -> str:
    mode = row["mode"] + (f" {strip or row['strip']}" if row["mode"] == "continuous" else "")
    return f"{row['backend']} {row['precision']}, {mode}, {row['samples']} wide"


def flights(result: Result) -> list[tuple[str, str, Result]]:
    """List (case, kind, figures) for each flight against the clock."""
    return [
        (case_name(row, row[key]["strip"]), kind, row[key])
        for row in result["results"]
        for key, kind in (("sustained", "highest sustained"), ("paced", "as asked"))
        if row[key]
    ]


def heading(result: Result) -> list[str]:
    model, machine = result["model"], result["machine"]
    peak = machine["int8_peak_macs_per_second"]
    return [
        f"{model['folder']}: {model['architecture']}, {model['bands']} bands, "
        f"{model['macs_per_pixel']:,} multiply-adds a pixel",
        f"{machine['cpu']}, {machine['threads']} threads"
        + (f", measured INT8 peak {peak / 1e9:.0f} G multiply-adds/s" if peak else "")
        + f"; medians of {result['rounds']} interleaved rounds",
        f"Board: {machine['board'] or NOT_REPORTED}. GPU: {machine['gpu'] or NOT_REPORTED}",
        _settings(machine),
        _load(result["load"]),
    ]


def _settings(machine: Result) -> str:
    parts = [f"Power mode: {machine['power_mode'] or NOT_REPORTED}"]
    if machine["cpu_governor"]:
        parts.append(f"CPU governor: {machine['cpu_governor']}")
    if machine["gpu_power_limit_watts"]:
        parts.append(f"GPU power limit: {machine['gpu_power_limit_watts']:g} W")
    clocks = [
        f"{part} {limits['min'] or 'up'} to {limits['max']} MHz"
        for part, limits in machine["clock_limits_mhz"].items()
        if limits["max"]
    ]
    return ". ".join([*parts, f"Clock limits: {', '.join(clocks) or NOT_REPORTED}"])


def _load(load: Result) -> str:
    profile = f"the sensor profile {load['profile']}" if load["profile"] else "no sensor profile"
    if load["simulated_profile"]:
        profile = "a simulated sensor profile"
    recording = "no recording"
    if load["record"]:
        kind = load["recording_file_system"] or "an unknown file system"
        recording = f"recorded in {load['recording_folder']} ({kind})"
    return f"Load: {load['bands']} bands of {load['dtype']}, {profile}, {recording}"


def notes(result: Result) -> list[str]:
    """Say what the figures cover, and what is missing."""
    machine = result["machine"]
    meters = machine["power_meters"]
    lines = [
        f'Power "{part}" covers {meter["covers"]}, idle draw included ({meter["source"]})'
        for part, meter in meters.items()
    ]
    if meters:
        lines.append("Compare watts and lines per joule only where they cover the same parts")
    else:
        lines.append(f"Watts and lines per joule: {NOT_REPORTED} by this system")
    if watched := machine["throttle_sensors"]:
        lines.append(f"Throttling is watched for: {', '.join(watched)}")
    else:
        lines.append(f"Throttling: {NOT_REPORTED} by this system")
    cells = {cell for row in _power(result).rows for cell in row}
    if "-" in cells:
        lines.append("-: the flight fell behind, or this meter's part did not run the network")
    if NOT_REPORTED in cells and (meters or watched):
        lines.append("A figure is not reported if a reading failed or the run took under 0.4 s")
    if any(row["layers"] for row in result["results"]):
        lines.append("Layer times may be summed over threads; across backends, compare the shares")
    lines += [f"Not reported: {problem}" for problem in machine["sensor_problems"]]
    return lines + [f"Left out: {reason}" for reason in result["skipped"]]


def loads(result: Result) -> list[tuple[str, str, Result]]:
    """List (case, kind, figures) for each timed file and each flight against the clock."""
    files = [(case_name(row), "flat out", row) for row in result["results"]]
    return files + flights(result)


def _power(result: Result) -> ResultTable:
    machine = result["machine"]
    meters, clocks = machine["power_meters"], machine["clock_limits_mhz"]
    columns = [f"{part} {unit}" for part in meters for unit in ("W", "lines/J")]
    rows = [["case", "rate", *columns, *(f"{part} MHz" for part in clocks), "throttling"]]
    has_sensors = meters or clocks or machine["throttle_sensors"]
    for name, kind, figures in loads(result) if has_sensors else ():
        cells = [name, kind]
        for part in meters:
            watts, per_joule = (figures["power"][part][key] for key in ("watts", "lines_per_joule"))
            cells += [_figure(watts), "-" if watts and not per_joule else _figure(per_joule)]
        cells += [_figure(figures["clocks_mhz"][part]) for part in clocks]
        causes = figures["throttling"]
        rows.append([*cells, NOT_REPORTED if causes is None else ", ".join(causes) or "none"])
    return ResultTable("Power, clocks and throttling under load", rows)


def _figure(value: float | None) -> str:
    return NOT_REPORTED if value is None else f"{value:g}"


def layer_kinds(row: Result) -> list[tuple[str, float]]:
    """List each kind of layer and its share of a case's time, the largest first."""
    shares: dict[str, float] = defaultdict(float)
    for layer in row["layers"]:
        shares[layer["kind"]] += layer["share"]
    return sorted(shares.items(), key=lambda pair: -pair[1])


def _layers(row: Result, limit: int | None) -> ResultTable:
    layers = sorted(row["layers"], key=lambda layer: -layer["share"])
    if limit and (rest := layers[limit:]):
        sums = {key: sum(layer[key] for layer in rest) for key in ("ms_per_line", "share")}
        layers = [*layers[:limit], {"name": f"{len(rest)} more", "kind": ""} | sums]
    rows = [["layer", "kind", "ms a line", "share"]]
    for layer in layers:
        name = layer["name"]
        if limit and len(name) > _MAX_NAME:
            name = name[: _MAX_NAME - 3] + "..."
        rows.append([name, layer["kind"], f"{layer['ms_per_line']:.4f}", f"{layer['share']:.1%}"])
    return ResultTable(f"Time per layer, slowest first ({case_name(row)})", rows)


def tables(result: Result, max_layers: int | None = None) -> list[ResultTable]:
    """Build every table. Layers beyond `max_layers` share one row, and long names are then cut."""
    rows = result["results"]
    stages = list(rows[0]["stage_ms_per_line"])
    speed = [["case", "lines/s", "range", "of INT8 peak", "peak MB", *(f"{s} ms" for s in stages)]]
    for row in rows:
        times = (f"{row['stage_ms_per_line'][stage]:.3f}" for stage in stages)
        speed.append([case_name(row), *_rate_cells(row), f"{row['peak_memory_mb']:.0f}", *times])
    paced = [["case", "rate", "lines/s", "dropped", "kept up", "p50 ms", "p99 ms", "worst ms"]]
    for name, kind, flight in flights(result):
        cells = f"{flight['line_rate']:.0f}", str(flight["lines_dropped"])
        latency = (f"{value:.0f}" for value in flight["latency_ms"].values())
        verdict = "no (recording)" if flight["recording_kept_up"] is False else "no"
        paced.append([name, kind, *cells, "yes" if flight["kept_up"] else verdict, *latency])
    found = [
        ResultTable(
            "Whole pipeline, raw file in and class map on disk; stage times are per line", speed
        ),
        ResultTable("Live, against a paced clock", paced),
        _power(result),
    ]
    for width in dict.fromkeys(peer["samples"] for peer in result["peers"]):
        ours = [row for row in rows if row["samples"] == width]
        cases = (case_name(row).rpartition(",")[0] for row in ours)
        peers = [["peer", "lines/s", "range", "of INT8 peak", *cases]]
        for peer in (peer for peer in result["peers"] if peer["samples"] == width):
            ratios = (row["times_peer"].get(peer["name"]) for row in ours)
            name = peer["name"] + (f" ({peer['form']})" if peer.get("form") else "")
            peers.append([name, *_rate_cells(peer), *(f"{r:.2f}x" if r else "-" for r in ratios)])
        found.append(
            ResultTable(f"Peers, network only, and Swath's speed over theirs ({width} wide)", peers)
        )
    found += [_layers(row, max_layers) for row in rows]
    return [table for table in found if len(table.rows) > 1]


def _rate_cells(row: Result) -> tuple[str, str, str]:
    share = row.get("share_of_int8_peak")
    rounds = row["rounds"]
    spread = f"{min(rounds):.0f}-{max(rounds):.0f}"
    return f"{row['lines_per_second']:.0f}", spread, f"{share:.0%}" if share else "-"


def as_text(result: Result) -> str:
    lines = heading(result)
    for table in tables(result, _MAX_LAYERS):
        first, *widths = (max(map(len, column)) for column in zip(*table.rows, strict=True))
        lines += ["", table.title]
        lines += [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
            for name, *cells in table.rows
        ]
    return "\n".join([*lines, "", *notes(result)])

"""The summary's pictures of the flight line, and its plots against time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray

from ...formats.run.layers import LAYERS
from ...formats.text.html_page import COLOURS, figure, png_uri
from .layers import PreviewLayers

STYLE = """
.flight { display: flex; gap: 6px; align-items: start; margin-top: .5rem; overflow: visible }
figure { margin: 0; flex: 0 1 32rem; min-width: 0 }
figcaption { font-size: .8rem; white-space: nowrap; overflow: hidden }
figure svg { display: block; background: #000; image-rendering: pixelated }
label { margin-right: 1rem }
#colour:checked ~ .flight .classes, #colour:checked ~ .flight path { display: none }
#overlay:checked ~ .flight .classes { opacity: .5 }
#overlay:checked ~ .flight .colour { filter: grayscale(1) }
#classes:checked ~ .flight .colour { display: none }
"""
STYLE += "".join(
    f".flight .{layer.name} {{ display: none }}\n"
    f"#{layer.name}:checked ~ .flight .{layer.name} {{ display: inline }}\n"
    for layer in LAYERS
)
MAX_PIXELS = 1_000_000
_CLIP_PERCENT = 2
_LEFT, _RIGHT, _TOP, _BOTTOM, _POINTS = 70, 990, 24, 124, 460
Box = tuple[tuple[float, float, float, float], str]  # and its colour


def flight_pictures(layers: PreviewLayers, boxes: Sequence[Box]) -> str:
    """Draw the flight line as HTML. A long one is thinned, and cut into columns side by side."""
    rows = max(layers.rows(), 1)
    thin = math.ceil(math.sqrt(rows * layers.width / MAX_PIXELS))
    colour = _stretched(layers.false_colour(range(0, rows, thin))[:, ::thin])
    classes = layers.classes(range(0, rows, thin))[:, ::thin]
    levels = layers.levels(range(0, rows, thin))
    palette = np.zeros((256, 4), np.uint8)
    for entry in layers.legend()[:255]:
        palette[entry.value] = (*bytes.fromhex(entry.colour[1:]), 255 * entry.overlaid)
    step = thin * layers.step
    width = classes.shape[1]
    height = math.ceil(len(classes) / max(round(math.sqrt(1.5 * len(classes) / width)), 1))
    columns = []
    for top in range(0, len(classes), height):
        part = slice(top, top + height)
        first, lines = top * step, len(classes[part]) * step
        place = f'y="{first}" width="{width * step}" height="{lines}"'
        outlines = (
            f'<path d="M{x1:.1f} {y1:.1f}H{x2:.1f}V{y2:.1f}H{x1:.1f}z" fill="none" '
            f'stroke="{stroke}" vector-effect="non-scaling-stroke"/>'
            for (x1, y1, x2, y2), stroke in boxes
            if y2 > first and y1 < first + lines
        )
        greys = ""
        for layer, values in levels.items():
            grey = values[part, ::thin, None].repeat(3, axis=2)
            greys += f'<image class="{layer.name}" {place} href="{png_uri(grey)}"/>'
        columns.append(
            f"<figure><figcaption>line {first}</figcaption>"
            f'<svg viewBox="0 {first} {width * step} {lines}" role="img" aria-label="Scan lines">'
            f'<image class="colour" {place} href="{png_uri(colour[part])}"/>'
            f'<image class="classes" {place} href="{png_uri(classes[part], palette)}"/>'
            f"{greys}{''.join(outlines)}</svg></figure>"
        )
    bands = ", ".join(layers.scene.preview_bands)
    choices = {"colour": f"False colour ({bands})", "overlay": "Overlay", "classes": "Classes"}
    shown = "overlay" if bands else "classes"
    choices = choices if bands else {shown: choices[shown]}
    choices |= {layer.name: layer.title for layer in levels}
    buttons = (
        f'<input type="radio" name="layer" id="{key}"{" checked" * (key == shown)}>'
        f'<label for="{key}">{escape(text)}</label>'
        for key, text in choices.items()
    )
    return f'<h2>Flight line</h2>{"".join(buttons)}<div class="flight">{"".join(columns)}</div>'


def _stretched(colour: NDArray[np.uint8]) -> NDArray[np.uint8]:
    valid = colour[..., 0] > 0
    if not valid.any():
        return colour
    low, high = np.percentile(colour[valid], (_CLIP_PERCENT, 100 - _CLIP_PERCENT), axis=0)
    levels = 128 + (np.arange(256)[:, None] - (low + high) / 2) * 255 / np.maximum(high - low, 4)
    table = levels.clip(0, 255).astype(np.uint8)
    table[0] = 0
    return np.asarray(table[colour, np.arange(3)])


def time_plot(title: str, series: Mapping[str, NDArray[np.float64]]) -> str:
    """Plot series that have a value or NaN for each second. A shared point shows both extremes."""
    seconds = len(next(iter(series.values())))
    top = max(float(np.nanmax(values, initial=0)) for values in series.values()) or 1
    shapes = [
        f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#888"/>',
        f'<text x="{_LEFT - 6}" y="{_TOP + 5}" text-anchor="end">{float(f"{top:.3g}"):g}</text>',
        f'<text x="{_LEFT - 6}" y="{_BOTTOM + 4}" text-anchor="end">0</text>',
        f'<text x="{_RIGHT}" y="{_BOTTOM + 16}" text-anchor="end">{seconds} s</text>',
    ]
    starts = np.unique(np.linspace(0, seconds, _POINTS, endpoint=False).astype(int))
    across = _LEFT + starts * (_RIGHT - _LEFT) / max(seconds - 1, 1)
    for index, ((name, values), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        heights = _BOTTOM - values * (_BOTTOM - _TOP) / top
        extremes = np.fmin.reduceat(heights, starts), np.fmax.reduceat(heights, starts)
        path, move = "", "M"
        for x, high, low in zip(across, *extremes, strict=True):
            path += "" if np.isnan(high) else f"{move}{x:.1f} {high:.1f}V{low:.1f}"
            move = "M" if np.isnan(high) else "L"
        pen = f'fill="none" stroke="{colour}" stroke-width="2" stroke-linecap="round"'
        key = _LEFT + 10 + 160 * index
        shapes.append(f'<path d="{path}M{key} 8h20" {pen} stroke-linejoin="round"/>')
        shapes.append(f'<text x="{key + 26}" y="13">{escape(name)}</text>')
    return figure(title, _BOTTOM + 20, shapes)

"""A run's curves as one SVG picture, with a panel for each."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from ...formats.text.printable import printable

Series = dict[str, list[tuple[int, float]]]
"""By name, the points (step, value)."""

_WIDTH, _PANEL, _PLOT, _LEFT, _TOP = 760, 220, 150, 70, 70
_MAX_POINTS, _TICKS = 200, 4


def _text(x: float, y: float, text: str, anchor: str = "start", size: int = 12) -> str:
    shown = escape(printable(text, instead=""))
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" font-size="{size}">{shown}</text>'


def _panel(name: str, points: Sequence[tuple[int, float]], top: int, last_step: int) -> list[str]:
    # A long run is averaged in stretches, which also takes out the batches' noise.
    stretches = np.array_split(np.array(points, float), min(len(points), _MAX_POINTS))
    steps, values = np.array([stretch.mean(0) for stretch in stretches]).T
    low = min(0.0, values.min())
    width = _WIDTH - _LEFT - 30
    span = max(values.max() - low, 1e-12)
    shapes = [_text(_LEFT, top - 12, f"{name}: {values[-1]:.4g} at the end", size=14)]
    for share in np.linspace(0, 1, _TICKS + 1):
        y = top + _PLOT * (1 - share)
        shapes += [
            f'<path d="M{_LEFT} {y:.0f}h{width}" stroke="#dde1e6"/>',
            _text(_LEFT - 8, y + 4, f"{low + share * span:.3g}", "end"),
            _text(_LEFT + share * width, top + _PLOT + 18, f"{share * last_step:.0f}", "middle"),
        ]
    xs, ys = _LEFT + width * steps / last_step, top + _PLOT * (1 - (values - low) / span)
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    return [*shapes, f'<polyline points="{line}" fill="none" stroke="#1f6feb" stroke-width="2"/>']


def draw_curve(title: str, series: Mapping[str, Sequence[tuple[int, float]]]) -> str:
    drawn = {name: points for name, points in series.items() if points}
    last_step = max(1, *(points[-1][0] for points in drawn.values()))
    size = f'width="{_WIDTH}" height="{_TOP + _PANEL * len(drawn) - 30}"'
    shapes = [f'<rect {size} fill="white"/>', _text(_LEFT, 28, f"{title}, by step", size=17)]
    for index, (name, points) in enumerate(drawn.items()):
        shapes += _panel(name, points, _TOP + index * _PANEL, last_step)
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif">'
    return "\n".join([opening, *shapes, "</svg>\n"])

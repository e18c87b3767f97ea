"""The demo's picture: images side by side over a legend."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import require

Image = NDArray[np.uint8]

PAPER, INK, FAINT = (255, 255, 255), (24, 28, 36), (104, 112, 124)
_INFRARED_RED_GREEN_NM = (850, 650, 550)
_ZOOM, _MARGIN, _GAP, _ROW, _COLUMNS = 3, 32, 20, 28, 4


def false_colour(values: NDArray[Any], wavelengths_nm: Sequence[float]) -> Image:
    """Make colour infrared, in which vegetation is red, from `[lines, samples, bands]`."""
    bands = [np.abs(np.subtract(wavelengths_nm, nm)).argmin() for nm in _INFRARED_RED_GREEN_NM]
    low, high = np.percentile(values[..., bands], (1, 99), axis=(0, 1))
    stretched = (values[..., bands] - low) / np.maximum(high - low, 1e-12)
    image: Image = (stretched.clip(0, 1) * 255).astype(np.uint8)
    return image


def draw_picture(
    path: Path,
    title: str,
    subtitle: str,
    panels: Mapping[str, Image],
    legend: Mapping[str, Image],
    footnote: str,
) -> None:
    """Write a PNG. `panels` are RGB images of one size; `legend` maps names to colours."""
    image, draw, fonts = (require(f"PIL.Image{m}", "demo", path) for m in ("", "Draw", "Font"))
    height, width = (_ZOOM * side for side in next(iter(panels.values())).shape[:2])
    inner = len(panels) * (width + _GAP) - _GAP
    panel_top = 138
    rows = -(-len(legend) // _COLUMNS)
    legend_top = panel_top + height + _GAP
    foot_top = legend_top + rows * _ROW + 10
    canvas = image.new("RGB", (inner + 2 * _MARGIN, foot_top + 62), PAPER)
    pen = draw.Draw(canvas)

    def write(x: int, y: int, text: str, size: int, colour: tuple[int, int, int]) -> None:
        pen.text((x, y), text, colour, fonts.load_default(size))

    write(_MARGIN, 24, title, 30, INK)
    write(_MARGIN, 66, subtitle, 19, FAINT)
    for i, (caption, panel) in enumerate(panels.items()):
        left = _MARGIN + i * (width + _GAP)
        write(left, panel_top - 28, caption, 18, INK)
        zoomed = panel.repeat(_ZOOM, axis=0).repeat(_ZOOM, axis=1)
        canvas.paste(image.fromarray(zoomed), (left, panel_top))
    for i, (name, colour) in enumerate(legend.items()):
        x, y = _MARGIN + i // rows * (inner // _COLUMNS), legend_top + i % rows * _ROW
        pen.rounded_rectangle((x, y, x + 26, y + 18), 3, tuple(colour.tolist()))
        write(x + 36, y - 1, name, 17, INK)
    write(_MARGIN, foot_top, footnote, 15, FAINT)
    canvas.save(path, "PNG", optimize=True)

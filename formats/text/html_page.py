"""Parts of HTML pages that need nothing else: no scripts, fonts or other files.

Every function escapes the text that it is given.
"""

import base64
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from numpy.typing import NDArray

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")
Bar = tuple[str, float, str]  # label, value, colour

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
_WIDTH, _LABELS, _VALUES, _ROW = 1000, 400, 70, 22


def page(title: str, body: Iterable[str], style: str = "") -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<title>{escape(title)}</title>'
        f"<style>{_STYLE}{style}</style></head>\n<body>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def table(title: str, rows: Sequence[Sequence[str]]) -> str:
    """Make a titled table whose first row is the heading."""
    cells = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th"] + ["td"] * (len(rows) - 1), strict=True)
    )
    return f"<h2>{escape(title)}</h2><div><table><tr>{'</tr><tr>'.join(cells)}</tr></table></div>"


def figure(title: str, height: int, shapes: Iterable[str]) -> str:
    """Make a titled drawing, 1000 units wide."""
    frame = f'viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(title)}"'
    return f"<h2>{escape(title)}</h2><svg {frame}>{''.join(shapes)}</svg>"


def bar_plot(title: str, bars: Sequence[Bar], digits: int = 0) -> str:
    if not bars:
        return ""
    scale = (_WIDTH - _LABELS - _VALUES) / (max(value for _, value, _ in bars) or 1)
    shapes = (
        f'<g transform="translate({_LABELS} {index * _ROW})">'
        f'<text x="-8" y="15" text-anchor="end">{escape(label)}</text>'
        f'<rect y="2" width="{value * scale:.1f}" height="{_ROW - 5}" fill="{colour}"/>'
        f'<text x="{value * scale + 6:.1f}" y="15">{value:.{digits}f}</text></g>'
        for index, (label, value, colour) in enumerate(bars)
    )
    return figure(title, len(bars) * _ROW, shapes)


def png_uri(pixels: NDArray[np.uint8], palette: NDArray[np.uint8] | None = None) -> str:
    """Encode RGB `[height, width, 3]`, or `[height, width]` indices into an RGBA `palette`."""
    height, width = pixels.shape[:2]
    colour_type = 2 if palette is None else 3
    chunks = {b"IHDR": struct.pack(">IIBBBBB", width, height, 8, colour_type, 0, 0, 0)}
    if palette is not None:
        chunks |= {b"PLTE": palette[:, :3].tobytes(), b"tRNS": palette[:, 3].tobytes()}
    rows = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))  # each led by its filter: none
    chunks |= {b"IDAT": zlib.compress(rows.tobytes()), b"IEND": b""}
    content = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in chunks.items()
    )
    return "data:image/png;base64," + base64.b64encode(content).decode()

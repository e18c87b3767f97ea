"""Single-stage ONNX detectors in YOLO's output layouts, brought to one form of output."""

import ast
import contextlib
import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx

from ...formats.errors import SwathError, first_line
from ...formats.model.detector import MULTIPLE, Rules
from ...formats.normalisation import Floats
from ..graph.network import Network, Port
from ..graph.probe import logits, noise
from ..graph.simplify import simplify
from ..graph.writer import GraphWriter

log = logging.getLogger(__name__)

RULES = Rules(style="yolo", mask_bins=0, min_score=0.25, nms=0.45, detections=300)
_USUAL_SIDE = 640
_FIX = "Export it with decoded boxes and no NMS, as one output [1, 4 + classes, boxes]."


@dataclass(frozen=True)
class SingleStage:
    """`network` gives `[1, boxes, 4 + classes]`: corners in pixels, then each class's score."""

    network: Network
    tile: int
    classes: int
    class_names: tuple[str, ...] | None
    rules: Rules = RULES
    arch: str = "yolo"
    normalisation: None = None
    wavelengths_nm: None = None

    @property
    def bands(self) -> int:
        return int(self.network.inputs[0].shape[1])


class _OutputLayout(NamedTuple):
    boxes_last: bool
    objectness: bool
    classes: int
    scale: float
    """From the boxes' unit to pixels."""

    def __str__(self) -> str:
        row = f"centre x, centre y, width, height, {'objectness, ' * self.objectness}"
        unit = "pixels" if self.scale == 1 else "shares of the input"
        return f"{row}{self.classes} class scores; in {unit}"


def gives_boxes(network: Network) -> bool:
    """Tell whether it takes an image and gives a float table that is not a map of that image."""
    given, result = network.inputs[0].shape, network.outputs[0]
    if len(given) != 4 or len(result.shape) != 3 or not result.dtype.startswith("float"):
        return False
    rows, columns = result.shape[1:]
    if isinstance(rows, str) and isinstance(columns, str):
        return False
    sides = [size for size in given[1:] if isinstance(size, int)]
    pixels = {a * b for a, b in itertools.pairwise(sides) if a == b}
    if {rows, columns} & {1, *pixels}:  # one pixel's scores, or a row for each pixel
        return False
    height, width = given[2:]
    if isinstance(height, str) or isinstance(width, str):
        return rows != columns
    sizes_known = isinstance(rows, int) and isinstance(columns, int)
    return not (sizes_known and int(rows) * width == int(columns) * height)


def import_single_stage(
    path: Path, network: Network, tile: int | None, classes: int | None
) -> SingleStage:
    """Import a YOLO graph. `classes` is their number, if the user has named them."""
    names = _stored_names(path)
    source = network.inputs[0]
    bands, height, width = source.shape[1:]
    fixed = {size for size in (height, width) if isinstance(size, int)}
    if not (tile or fixed):
        log.warning("%s takes any size; assuming windows of %d. See --tile", path, _USUAL_SIDE)
    tile = tile or max(fixed, default=_USUAL_SIDE)
    if fixed - {tile} or tile % MULTIPLE or not isinstance(bands, int):
        cause = f"takes {bands} bands of {height} x {width} pixels, not windows of {tile}"
        fix = f"Export it for a square whose side is a multiple of {MULTIPLE}; leave out --tile."
        raise SwathError(path, cause, fix)
    if len(network.outputs) > 1:
        log.warning("%s: only its first output is used, so objects are boxes", path)
    source = replace(source, shape=(1, bands, "height", "width"))
    network = replace(network, inputs=[source], outputs=network.outputs[:1]).pruned()
    try:
        table = logits(network, noise(1, bands, tile, tile))[0]
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on a float32 window of {tile}: {first_line(error)}"
        raise SwathError(path, cause, _FIX) from error
    layouts = list(_layouts(table, tile, len(names) if names else classes))
    if len({layout.boxes_last for layout in layouts}) > 1:  # Boxes outnumber a box's values.
        layouts = [each for each in layouts if each.boxes_last == (table.shape[1] > len(table))]
    if len(layouts) != 1:
        cause = f"gives {[1, *table.shape]}, which {'fits several' if layouts else 'is none'} of"
        fix = "Give --class-names, whose number settles it." if layouts else _FIX
        raise SwathError(path, f"{cause} YOLO's layouts", fix)
    log.info("%s: reading each box as %s", path, layouts[0])
    plain = _with_corners(simplify(network, tile), layouts[0], table.shape[layouts[0].boxes_last])
    return SingleStage(plain, tile, layouts[0].classes, names)


def _stored_names(path: Path) -> tuple[str, ...] | None:
    """Read the class names, which Ultralytics writes into the file as a Python literal."""
    notes = {
        each.key: each.value for each in onnx.load(path, load_external_data=False).metadata_props
    }
    with contextlib.suppress(KeyError, ValueError, SyntaxError, TypeError, RecursionError):
        names = ast.literal_eval(notes["names"])
        return tuple(str(names[k]) for k in range(len(names)))
    return None


def _layouts(table: Floats, tile: int, classes: int | None) -> Iterator[_OutputLayout]:
    """Yield the layouts under which `table` is boxes all over the window, and probabilities."""
    for boxes_last, rows in (True, table.T), (False, table):
        if rows.shape[1] < 5 or not ((rows[:, 4:] >= 0) & (rows[:, 4:] <= 1)).all():
            continue
        scale = tile if np.abs(rows[:, :2]).max() <= 2 else 1
        if (rows[:, 2:4] < 0).any() or np.ptp(rows[:, :2], axis=0).min() * scale < tile / 3:
            continue
        # Finished rows end in a class's number, and start with corners.
        if rows.shape[1] == 6 and not rows[:, 5].any() and (rows[:, 2:4] >= rows[:, :2]).all():
            continue
        for objectness in False, True:
            count = rows.shape[1] - 4 - objectness
            # Version 5 and its kin put the boxes first; version 8 dropped objectness, and put them
            # last. Boxes first, with a single anchor in each cell, may be either.
            usual = objectness != boxes_last or (not boxes_last and _one_anchor(len(rows), tile))
            if count > 0 and (count == classes if classes else usual):
                yield _OutputLayout(boxes_last, objectness, count, scale)


def _one_anchor(boxes: int, tile: int) -> bool:
    cells = [(tile >> level) ** 2 for level in range(2, 7)]
    return any(sum(cells[a:b]) == boxes for a in range(5) for b in range(a + 1, 6))


def _with_corners(network: Network, layout: _OutputLayout, boxes: int) -> Network:
    g = GraphWriter(network.extended())
    rows = network.outputs[0].name
    rows = g("Transpose", rows, perm=[0, 2, 1]) if layout.boxes_last else rows
    centres = g("Mul", g.cut(rows, 0, 2, axis=2), float(layout.scale))
    halves = g("Mul", g.cut(rows, 2, 4, axis=2), layout.scale / 2)
    first = 4 + layout.objectness
    scores = g.cut(rows, first, first + layout.classes, axis=2)
    scores = g("Mul", scores, g.cut(rows, 4, 5, axis=2)) if layout.objectness else scores
    result = g("Concat", g("Sub", centres, halves), g("Add", centres, halves), scores, axis=2)
    g.graph.outputs = [Port(result, "float32", (1, boxes, 4 + layout.classes))]
    return g.graph

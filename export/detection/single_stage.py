"""Single-stage ONNX detectors in YOLO's output layouts, brought to one form of output."""

import ast
import contextlib
import itertools
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx

from ...formats.errors import SwathError, first_line
from ...formats.model.detector import MULTIPLE, Rules
from ...formats.normalisation import Floats
from ..graph.foreign.reading import in_float32
from ..graph.foreign.trials import is_close, output_or_none
from ..graph.network import Network, Port
from ..graph.probe import noise, open_probe
from ..graph.simplify import simplify
from ..graph.writer import GraphWriter

log = logging.getLogger(__name__)

RULES = Rules(style="yolo", mask_bins=0, min_score=0.25, nms=0.45, detections=300)
_USUAL_SIDE = 640
_TRIAL_SIDE = 128
_FIX = "Export it with decoded boxes and no NMS, as one output [1, 4 + classes, boxes]."
_LAYOUT_FIX = (
    f"{_FIX} Oriented boxes need the metadata task=obb, and a map of classes --output-layout."
)


@dataclass(frozen=True)
class SingleStage:
    """`network` gives `[1, boxes, 4 + classes]`: corners in pixels, then each class's score.

    An angle or the weights of a mask's prototypes may follow, and those are a second output.
    """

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
    extra: int = 0

    def __str__(self) -> str:
        row = f"centre x, centre y, width, height, {'objectness, ' * self.objectness}"
        unit = "pixels" if self.scale == 1 else "shares of the input"
        more = f", {self.extra} more for its outline" * bool(self.extra)
        return f"{row}{self.classes} class scores{more}; in {unit}"


def gives_boxes(network: Network) -> bool:
    """Tell whether it takes an image and gives a float table that is not a map of that image."""
    given, result = network.inputs[0].shape, network.outputs[0]
    if len(given) != 4 or len(result.shape) != 3 or not result.dtype.startswith("float"):
        return False
    shape: tuple[int | str, ...] = result.shape
    if any(isinstance(size, str) for size in shape[1:]):
        given, shape = _trial_shapes(network) or (given, shape)
    items, rows, columns = shape
    is_batch = isinstance(items, str) or items in (1, given[0])
    if not is_batch or (isinstance(rows, str) and isinstance(columns, str)):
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


def _trial_shapes(network: Network) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """Return the shape of an input that it runs on, with that of its first output."""
    usual = 1, 3, _TRIAL_SIDE, _TRIAL_SIDE
    sizes = zip(network.inputs[0].shape, usual, strict=True)
    given = tuple(size if isinstance(size, int) else other for size, other in sizes)
    result = output_or_none(in_float32(network), noise(*given))
    return None if result is None or result.ndim != 3 else (given, result.shape)


def import_single_stage(
    path: Path, network: Network, tile: int | None, classes: int | None
) -> SingleStage:
    """Import a YOLO graph. `classes` is their number, if the user has named them."""
    notes = {e.key: e.value for e in onnx.load(path, load_external_data=False).metadata_props}
    names, task = _stored_names(notes), _stored_task(path, notes)
    network = in_float32(network)
    source = network.inputs[0]
    bands, height, width = source.shape[1:]
    fixed = {size for size in (height, width) if isinstance(size, int)}
    tile = tile or (None if fixed else _stored_side(notes))
    if not (tile or fixed):
        log.warning("%s takes any size; assuming windows of %d. See --tile", path, _USUAL_SIDE)
    tile = tile or max(fixed, default=_USUAL_SIDE)
    if fixed - {tile} or tile % MULTIPLE or not isinstance(bands, int):
        cause = f"takes {bands} bands of {height} x {width} pixels, not windows of {tile}"
        fix = f"Export it for a square whose side is a multiple of {MULTIPLE}; leave out --tile."
        raise SwathError(path, cause, fix)
    network = replace(network, inputs=[replace(source, shape=(1, bands, "height", "width"))])
    window = noise(1, bands, tile, tile)
    try:
        given = open_probe(network)(window)
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on a float32 window of {tile}: {first_line(error)}"
        raise SwathError(path, cause, _FIX) from error
    table, classes = given[network.outputs[0].name][0], len(names) if names else classes
    maps = [port for port in network.outputs[1:] if _are_prototypes(given[port.name].shape, tile)]
    if task == "segment" and not maps:
        fix = "Export it with both outputs: the boxes, and the masks' prototypes."
        raise SwathError(path, "is for the task 'segment', but gives no prototypes", fix)
    layouts = [] if task == "segment" else list(_layouts(table, tile, classes, task == "obb"))
    if has_masks := bool(maps) and not layouts and task in ("segment", None):
        layouts = list(_layouts(table, tile, classes, given[maps[0].name].shape[1]))
    elif len(network.outputs) > 1:
        log.warning("%s: only its first output is used, so objects are boxes", path)
    network = replace(network, outputs=network.outputs[:1] + maps[:has_masks]).pruned()
    if len({layout.boxes_last for layout in layouts}) > 1:  # Boxes outnumber a box's values.
        layouts = [each for each in layouts if each.boxes_last == (table.shape[1] > len(table))]
    if len(layouts) != 1:
        cause = f"gives {[1, *table.shape]}, which {'fits several' if layouts else 'is none'} of"
        fix = "Give --class-names, whose number settles it." if layouts else _LAYOUT_FIX
        raise SwathError(path, f"{cause} YOLO's layouts", fix)
    log.info("%s: reading each box as %s", path, layouts[0])
    simple = simplify(network, tile)
    results = open_probe(simple)(window)
    for own, port in zip(network.outputs, simple.outputs, strict=True):
        if not is_close(results[port.name], given[own.name], network):
            fix = "Check its weights for overflow; if they are sound, report it."
            raise SwathError(path, f"gives another {own.name!r} in Swath's form than its own", fix)
    plain = _with_corners(simple, layouts[0], table.shape[layouts[0].boxes_last])
    rules = replace(RULES, rotated=task == "obb")
    if has_masks:
        shape = given[maps[0].name].shape
        plain.outputs.append(replace(simple.outputs[1], shape=shape))
        rules = replace(rules, prototype_stride=tile // shape[2])
    return SingleStage(plain, tile, layouts[0].classes, names, rules)


def _are_prototypes(shape: tuple[int, ...], tile: int) -> bool:
    return len(shape) == 4 and shape[2] == shape[3] and tile % shape[2] == 0


def _stored_task(path: Path, notes: dict[str, str]) -> str | None:
    """Return the task that Ultralytics writes into the file. Refuse one that Swath cannot fly."""
    if notes.get("end2end") == "True" or "'nms': True" in notes.get("args", ""):
        raise SwathError(path, "chooses among its boxes itself", _FIX)
    if (task := notes.get("task")) == "pose":
        fix = "Export a model for the task 'detect', 'segment' or 'obb'."
        raise SwathError(path, "is for the task 'pose', and Swath keeps no keypoints", fix)
    return task if task in ("detect", "segment", "obb") else None


def _stored_side(notes: dict[str, str]) -> int | None:
    """Read the size that a file with a free one was trained at, if that is a square."""
    found = re.fullmatch(r"\[(\d{1,4}), \1\]", notes.get("imgsz", ""))
    return int(found[1]) if found else None


def _stored_names(notes: dict[str, str]) -> tuple[str, ...] | None:
    """Read the class names, which Ultralytics writes into the file as a Python literal."""
    with contextlib.suppress(KeyError, ValueError, SyntaxError, TypeError, RecursionError):
        names = ast.literal_eval(notes["names"])
        return tuple(str(names[k]) for k in range(len(names)))
    return None


def _layouts(
    table: Floats, tile: int, classes: int | None, extra: int = 0
) -> Iterator[_OutputLayout]:
    """Yield the layouts under which `table` is boxes all over the window, and probabilities.

    Each box has `extra` other values after those.
    """
    for boxes_last, whole in (True, table.T), (False, table):
        rows = whole[:, : max(whole.shape[1] - extra, 0)]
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
                yield _OutputLayout(boxes_last, objectness, count, scale, int(extra))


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
    more = [g.cut(rows, -layout.extra, axis=2)] if layout.extra else []
    result = g(
        "Concat", g("Sub", centres, halves), g("Add", centres, halves), scores, *more, axis=2
    )
    g.graph.outputs = [Port(result, "float32", (1, boxes, 4 + layout.classes + layout.extra))]
    return g.graph

"""A schedule's layers and rings as the compiled engine takes them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.native_plan import CENTRED_3X3, Layer, Tensor, Window
from .library import ARRAYS, BORDERS, FORMS, GRIDS, KINDS, PANEL, LayerStruct, TensorStruct
from .schedule import Ring, Schedule

# Winograd's form has up to eight times the bytes of weights, which a few tiles do not repay.
MIN_WINOGRAD_TILES = 16
MIN_STEM_BANDS = 24  # with fewer, Winograd's transforms of a 7 x 7 window cost what they save
MIN_NARROW_COLUMNS = 48  # the narrow form makes up to 64 pixels of a row at once
_MAX_NARROW_TERMS, _MAX_NARROW_CLASSES = 320, 64


def tensor_struct(ring: Ring, lines: int, stack: int) -> TensorStruct:
    tensor = ring.tensor
    rows = lines // ring.tensor.stride
    kept = stack * (rows + tensor.extra[0]) if stack else rows + ring.oldest - ring.delay
    return TensorStruct(
        channels=tensor.channels,
        zero_point=tensor.zero_point,
        stride=tensor.stride,
        extra_rows=tensor.extra[0],
        extra_columns=tensor.extra[1],
        delay=ring.delay,
        capacity=kept,
        bytes=4 if tensor.is_float else 1,
        scale=tensor.scale,
    )


def layer_struct(
    schedule: Schedule, index: int, lines: int, samples: int, stack: int
) -> LayerStruct:
    """Describe layer `index` to the engine. The struct keeps its arrays alive."""
    layer = schedule.layers[index]
    struct = LayerStruct()
    window = layer.window
    arrays = dict(layer.arrays)
    groups = schedule.groups(layer)
    sources = [schedule.rings[each].tensor for each in layer.inputs]
    if layer.kind == "conv":
        rows, columns = (n // layer.output.stride for n in (lines, samples))
        is_result = index == len(schedule.layers) - 1 and not schedule.maps
        form = _form(
            layer, sources, groups, rows, columns, stack=max(stack, 1), is_result=is_result
        )
        struct.form = FORMS.index(form)
    if groups > 1 and FORMS[struct.form] != "depthwise":
        name = "weight" if layer.kind == "conv" else "float_weight"
        arrays[name], groups = _in_whole_panels(arrays[name], groups)
    if layer.kind == "copy":
        arrays = {"spans": _spans(arrays["picks"], [each.channels for each in sources])}
    struct.kind = KINDS.index(layer.kind)
    struct.output = index
    struct.input_count = len(sources)
    struct.inputs[: len(sources)] = layer.inputs
    struct.height, struct.width = window.size
    struct.dilation_y, struct.dilation_x = window.dilation
    struct.top, struct.left = window.before
    struct.stride = window.stride
    struct.border = BORDERS.index(window.border)
    struct.groups = groups
    struct.shuffle = layer.shuffle
    struct.grid = GRIDS.index(layer.grid)
    struct.floor, struct.ceiling = layer.limits
    struct.hidden = len(arrays.get("slope", ()))
    struct.count = len(arrays.get("steps", arrays.get("spans", ())))
    struct.arrays = {name: np.ascontiguousarray(arrays[name], ARRAYS[name]) for name in arrays}
    for name, value in struct.arrays.items():
        setattr(struct, name, value.ctypes.data)
    return struct


def _form(
    layer: Layer,
    sources: list[Tensor],
    groups: int,
    rows: int,
    columns: int,
    stack: int,
    is_result: bool,
) -> str:
    output = layer.output
    window = layer.window
    weight = layer.arrays["weight"]
    if layer.shuffle > 1 or (output.is_float and not is_result):
        return "direct"
    if groups > 1:
        return "depthwise" if weight.shape[:2] == (groups, 1) else "direct"
    same_size = output.extra == sources[0].extra
    few = output.channels <= (_MAX_NARROW_CLASSES if is_result else PANEL)
    thin = weight[0].size <= _MAX_NARROW_TERMS * (4 if is_result else 1)
    plain = window == CENTRED_3X3 or (window == Window() and is_result)
    if few and thin and plain and same_size and columns >= MIN_NARROW_COLUMNS:
        return "narrow"
    if output.is_float:
        return "direct"
    if window == Window((7, 7), 2, before=window.before) and weight.shape[1] >= MIN_STEM_BANDS:
        height, width = 3, 3
    elif window == CENTRED_3X3 and same_size:
        height = 4 if 6 * math.ceil(rows / 4) <= 4 * math.ceil(rows / 2) else 2
        width = 4
    else:
        return "direct"
    repaid = stack * rows * columns >= MIN_WINOGRAD_TILES * height * width
    return f"winograd{height}" if repaid else "direct"


def _in_whole_panels(weight: NDArray[Any], groups: int) -> tuple[NDArray[Any], int]:
    """Join narrow groups, with zeros between them, until each fills whole panels or one is left."""
    outputs, inputs, *size = weight.shape
    each = outputs // groups
    fitting = (n for n in range(1, groups) if groups % n == 0 and n * each % PANEL == 0)
    joined = next(fitting, groups)
    wide = np.zeros((outputs, joined, inputs, *size), weight.dtype)
    wide[np.arange(outputs), np.arange(outputs) // each % joined] = weight
    return wide.reshape(outputs, joined * inputs, *size), groups // joined


def _spans(picks: NDArray[Any], channels: list[int]) -> NDArray[Any]:
    """Return rows of (phase, input, from, to, count), each a run of neighbouring channels."""
    origins = [(source, each) for source, count in enumerate(channels) for each in range(count)]
    spans: list[list[int]] = []
    for phase, row in enumerate(picks.tolist()):
        for place, (source, start) in enumerate(origins[pick] for pick in row):
            if place and spans[-1][1] == source and spans[-1][2] + spans[-1][4] == start:
                spans[-1][4] += 1
            else:
                spans.append([phase, source, start, place, 1])
    return np.array(spans)

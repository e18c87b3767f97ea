"""The CUDA operators in NumPy and float64: what a GPU's results are checked against."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .kernels import PLUGIN_FEATURES, Array, Call

# The largest error allowed, as a share of the largest expected value. The kernels compute in FP32,
# so FP16 adds only the rounding of the result (2 ** -11). INT8's half step is not counted.
ERROR_BUDGET = {"float32": 2e-5, "float16": 6e-4, "int8": 2e-5}


def expected(call: Call) -> Array:
    operators: dict[str, Any] = {
        "SwathChannelGate": _channel_gate,
        "SwathSpatialGate": _spatial_gate,
        "SwathCellPool": _cell_pool,
        "SwathLevelFusion": _level_fusion,
        "SwathRoiAlign": _roi_align,
    }
    inputs = [each.astype(float) if each.dtype.kind == "f" else each for each in call.inputs]
    return through_floats(operators[call.operator], Call(call.operator, inputs, call.settings))


def through_floats(operator: Callable[..., Array], call: Call) -> Array:
    """Apply an operator that knows no scales. An INT8 result is scaled, but not rounded."""
    inputs = list(call.inputs)
    settings = dict(call.settings)
    places = range(len(inputs))[PLUGIN_FEATURES[call.operator]]
    scales = [settings.pop("input_scale", 1)] * len(places)
    output_scale = settings.pop("output_scale", 0)
    if call.operator == "SwathLevelFusion" and inputs[1].ndim == 2:
        inputs[1], scales = inputs[1]
    for k, scale in zip(places, scales, strict=True):
        inputs[k] = inputs[k].astype(float) * scale
    result = operator(*inputs, **settings)
    return np.clip(result / output_scale, -128, 127) if output_scale else result


def relative_error(result: Array, wanted: Array) -> float:
    """Return the error in the terms of `ERROR_BUDGET`; infinity for a wrong shape or a NaN."""
    if result.shape != wanted.shape or not np.isfinite(result).all():
        return math.inf
    rounding = 0.5 if result.dtype == np.int8 else 0
    worst = (np.abs(result.astype(float) - wanted) - rounding).max(initial=0)
    return float(worst / np.abs(wanted).max(initial=1e-30))


def _sigmoid(values: Array) -> Any:
    return 0.5 + 0.5 * np.tanh(values / 2)


def _channel_gate(
    x: Array, *weights: Array, pools: int = 1, correction: int = 0, epsilon: float = 0
) -> Any:
    w1, b1, slope, w2, b2 = weights
    pooled = x.mean((2, 3)), x.max((2, 3)), np.sqrt(x.var((2, 3), ddof=correction) + epsilon)
    hidden = [values @ w1.T + b1 for bit, values in enumerate(pooled) if pools >> bit & 1]
    total = np.sum([np.where(h < 0, h * slope, h) @ w2.T + b2 for h in hidden], 0)
    return x * _sigmoid(total)[..., None, None]


def _spatial_gate(x: Array, weight: Array, bias: Array) -> Any:
    size = weight.shape[-1]
    maps = np.pad(np.stack([x.mean(1), x.max(1)], 1), [(0, 0)] * 2 + [(size // 2,) * 2] * 2)
    total = np.zeros_like(x[:, 0]) + bias
    for which, i, j in np.ndindex(2, size, size):
        total += weight[0, which, i, j] * maps[:, which, i : i + x.shape[2], j : j + x.shape[3]]
    return x * _sigmoid(total)[:, None]


def _cell_pool(x: Array, cell_height: int = 8, cell_width: int = 8, maximum: int = 0) -> Any:
    rows, columns = x.shape[2] // cell_height, x.shape[3] // cell_width
    whole = x[:, :, : rows * cell_height, : columns * cell_width]
    cells = whole.reshape(*x.shape[:2], rows, cell_height, columns, cell_width)
    return cells.max((3, 5)) if maximum else cells.mean((3, 5))


def _level_fusion(weight: Array, bias: Array, *levels: Array, target: int = 0) -> Any:
    height, width = levels[target].shape[2:]
    rows = np.arange(height)[:, None]
    columns = np.arange(width)
    stack = np.stack(
        [x[:, :, rows * x.shape[2] // height, columns * x.shape[3] // width] for x in levels]
    )
    scores = np.einsum("lnchw,lc->lnhw", stack, weight) + bias[:, None, None, None]
    shares = np.exp(scores - scores.max(0))
    return np.einsum("lnchw,lnhw->nchw", stack, shares / shares.sum(0))


def bin_averages(
    low: float, high: float, bins: int, size: int, sampling_ratio: int, aligned: int
) -> Any:
    """Return RoIAlign's `[bins, size]` weights along one axis; its sampling is separable."""
    step = (high - low if aligned else max(high - low, 1)) / bins
    count = sampling_ratio or max(0, math.ceil(step))
    places = low + step * (np.arange(bins)[:, None] + (np.arange(count) + 0.5) / max(count, 1))
    tents = np.maximum(0, 1 - np.abs(np.clip(places, 0, size - 1)[..., None] - np.arange(size)))
    return (tents * ((places >= -1) & (places <= size))[..., None]).sum(1) / max(count, 1)


def _roi_align(
    *inputs: Array,
    output_height: int = 7,
    output_width: int = 7,
    sampling_ratio: int = 0,
    aligned: int = 1,
) -> Array:
    boxes, images, chosen, scales, *levels = inputs
    result = np.zeros((len(boxes), levels[0].shape[1], output_height, output_width))
    for index, (box, image, level) in enumerate(zip(boxes, images, chosen, strict=True)):
        if 0 <= level < len(levels) and 0 <= image < len(levels[0]):
            x = levels[level][image]
            left, top, right, bottom = box * scales[level] - 0.5 * aligned
            down = bin_averages(top, bottom, output_height, x.shape[1], sampling_ratio, aligned)
            across = bin_averages(left, right, output_width, x.shape[2], sampling_ratio, aligned)
            result[index] = down @ x @ across.T
    return result

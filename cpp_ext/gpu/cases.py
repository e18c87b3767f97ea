"""Seeded calls of the CUDA operators. One list serves the CPU shim in CI and a GPU's selftest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...formats.model.encoding import Encoding
from ...formats.sensor.profile import SensorProfile
from ..ingest.plan import IngestPlan
from .kernels import PLUGIN_FEATURES, Array, Call

Shape = tuple[int, int, int, int]
Sizes = tuple[tuple[int, int], ...]
Case = Callable[[str], Call]
"""Takes the feature type."""


def _normal(*shape: int, spread: float = 1, dtype: str = "float32", seed: int = 0) -> Array:
    return (np.random.default_rng([seed, *shape]).normal(size=shape) * spread).astype(dtype)


def channel_gate(shape: Shape, units: int, dtype: str, level: float = 0, **settings: float) -> Call:
    """Make a call of the channel gate, with `level` added to every value."""
    channels = shape[1]
    x = (_normal(*shape) * (1 + _normal(*shape[:2], 1, 1, spread=0.3)) + level).astype(dtype)
    first = _normal(units, channels, spread=channels**-0.5), _normal(units, seed=1)
    second = _normal(channels, units, spread=units**-0.5, seed=2), _normal(channels, seed=3)
    inputs = [x, *first, _normal(units, spread=0.3, seed=4), *second]
    return Call("SwathChannelGate", inputs, settings, dtype)


def spatial_gate(shape: Shape, size: int, dtype: str) -> Call:
    weight = _normal(1, 2, size, size, spread=0.5 / size)
    inputs = [_normal(*shape, dtype=dtype), weight, _normal(1)]
    return Call("SwathSpatialGate", inputs, dtype=dtype)


def cell_pool(shape: Shape, cell: tuple[int, int], dtype: str, maximum: int = 0) -> Call:
    settings = {"cell_height": cell[0], "cell_width": cell[1], "maximum": maximum}
    return Call("SwathCellPool", [_normal(*shape, dtype=dtype) - 1], settings, dtype)


def _pyramid(images: int, channels: int, sizes: Sizes, dtype: str) -> list[Array]:
    return [_normal(images, channels, *size, dtype=dtype, seed=n) for n, size in enumerate(sizes)]


def level_fusion(images: int, channels: int, sizes: Sizes, dtype: str, target: int = 0) -> Call:
    weights = _normal(len(sizes), channels, spread=2 * channels**-0.5), _normal(len(sizes))
    inputs = [*weights, *_pyramid(images, channels, sizes, dtype)]
    return Call("SwathLevelFusion", inputs, {"target": target}, dtype)


def roi_align(count: int, channels: int, sizes: Sizes, dtype: str, **settings: float) -> Call:
    """Make a RoIAlign call whose first boxes are edge cases. Level k has stride 4 * 2 ** k."""
    random = np.random.default_rng(count)
    extent = 4 * np.array(sizes[0][::-1] * 2)
    corner, side = random.uniform(-0.2, 1, (count, 2)), random.uniform(0, 0.6, (count, 2))
    boxes = np.hstack([corner, corner + side])
    empty, outside, around = (0.3, 0.3, 0.3, 0.3), (1.5, -2, 2.5, -1), (-3.1, -2.3, 4.2, 3.3)
    boxes[:4] = np.array([empty, outside, around, (0, 0, 1, 1)])[:count]
    indices = (random.integers(0, limit, count, np.int32) for limit in (2, len(sizes)))
    scales = (0.25 / 2 ** np.arange(len(sizes))).astype(np.float32)
    inputs = [(boxes * extent).astype(np.float32), *indices, scales]
    return Call("SwathRoiAlign", inputs + _pyramid(2, channels, sizes, dtype), settings, dtype)


LINEAR_FORMS = ("float32", "float16", "int8", "int8 to float32", "float32 to int8")
VECTORISED_FORMS = (
    "float16 hwc8",
    "float16 hwc8 to float16",
    "float16 to float16 hwc8",
    "int8 chw32",
    "int8 chw32 to int8",
    "int8 to int8 chw32",
    "int8 chw32 to float32",
    "float32 to int8 chw32",
)
FORMS = LINEAR_FORMS + VECTORISED_FORMS
"""The features' type and layout, and the result's where that differs. Unnamed, it is NCHW."""


def sides(form: str) -> tuple[list[str], list[str]]:
    """Return the types of the features and the result, and then their layouts."""
    reads, _, writes = form.partition(" to ")
    words = [[*side.split(), "linear"] for side in (reads, writes or reads)]
    return [side[0] for side in words], [side[1] for side in words]


def forms_of(case: Case) -> list[str]:
    """Return the forms that a case's operator takes, with those of the same types together."""
    writes_int8 = getattr(case, "func", None) is not cell_pool
    forms = [form for form in FORMS if writes_int8 or sides(form)[0][1] != "int8"]
    return sorted(forms, key=lambda form: sides(form)[0])


def in_form(case: Case, form: str) -> Call:
    """Build a case in one of `FORMS`. The cell pool gives FP32 in place of INT8."""
    types, (feature_layout, output_layout) = sides(form)
    call = _in_types(case, *types)
    if call.dtype != types[1]:
        output_layout = "linear"
    return replace(call, feature_layout=feature_layout, output_layout=output_layout)


def _in_types(case: Case, reads: str, writes: str) -> Call:
    if "int8" not in (reads, writes):
        return case(reads)
    call = case("float32")
    inputs = list(call.inputs)
    settings = dict(call.settings)
    places = range(len(inputs))[PLUGIN_FEATURES[call.operator]]
    scale = float(np.float32(max(np.abs(inputs[k]).max() for k in places) / 127))
    if reads == "int8":
        scales = np.full(len(places), scale, np.float32)
        if call.operator == "SwathLevelFusion":
            scales *= np.linspace(1, 2, len(places), dtype=np.float32)
            inputs[1] = np.stack([inputs[1], scales])
        else:
            settings["input_scale"] = scale
        for k, own in zip(places, scales, strict=True):
            inputs[k] = np.rint(inputs[k] / own).astype(np.int8)
    if writes == "int8" and call.operator != "SwathCellPool":
        return Call(call.operator, inputs, settings | {"output_scale": scale / 2}, "int8")
    return Call(call.operator, inputs, settings)


def _far_apart_scores(dtype: str) -> Call:
    call = level_fusion(1, 5, ((3, 4),) * 3, dtype)
    bias = np.array([-200, 200, 0], np.float32)
    return replace(call, inputs=[call.inputs[0], bias, *call.inputs[2:]])


_ODD = ((19, 23), (10, 12), (5, 6))

AWKWARD: dict[str, Case] = {
    "se, odd plane": partial(channel_gate, (2, 5, 7, 9), 3),
    "se, one pixel": partial(channel_gate, (1, 3, 1, 1), 1),
    "cbam channel, many warps": partial(channel_gate, (1, 3, 88, 104), 2, pools=3),
    "cbam channel, wide": partial(channel_gate, (1, 70, 2, 4), 35, pools=3),
    "max alone, negative": partial(channel_gate, (1, 4, 3, 5), 2, level=-9, pools=2),
    "ressu": partial(channel_gate, (2, 6, 13, 21), 4, pools=7, correction=1),
    "deviation, large mean": partial(channel_gate, (1, 4, 24, 24), 3, level=300, pools=4),
    "deviation, epsilon": partial(channel_gate, (1, 4, 3, 8), 3, pools=5, epsilon=0.25),
    "ressu, three vectors": partial(channel_gate, (2, 75, 5, 7), 4, pools=7),
    "spatial, odd": partial(spatial_gate, (2, 11, 9, 13), 7),
    "spatial, packed": partial(spatial_gate, (1, 9, 20, 26), 7),
    "spatial, smaller than its window": partial(spatial_gate, (1, 3, 2, 1), 7),
    "spatial, deep": partial(spatial_gate, (1, 300, 2, 4), 3),
    "spatial, whole vectors": partial(spatial_gate, (2, 64, 3, 5), 3),
    "cells, packed": partial(cell_pool, (2, 9, 23, 64), (8, 8)),
    "cells, ragged maximum": partial(cell_pool, (1, 5, 7, 14), (2, 4), maximum=1),
    "cells, odd": partial(cell_pool, (1, 70, 6, 9), (3, 3)),
    "cells, negative maximum": partial(cell_pool, (2, 40, 20, 21), (1, 2), maximum=1),
    "fusion, one size": partial(level_fusion, 2, 37, ((6, 22),) * 4),
    "fusion, odd pyramid": partial(level_fusion, 1, 19, _ODD),
    "fusion, middle target": partial(level_fusion, 1, 256, ((4, 6), (4, 6), (2, 3)), target=1),
    "fusion, one level": partial(level_fusion, 1, 1, ((1, 1),)),
    "fusion, deepest": partial(level_fusion, 1, 4096, ((1, 2), (1, 1))),
    "fusion, far-apart scores": _far_apart_scores,
    "roi, no boxes": partial(roi_align, 0, 3, _ODD),
    "roi, aligned adaptive": partial(roi_align, 12, 11, _ODD, output_height=3, output_width=5),
    "roi, aligned fixed": partial(roi_align, 9, 3, _ODD, sampling_ratio=2),
    "roi, legacy adaptive": partial(roi_align, 10, 8, _ODD[:1], aligned=0),
    "roi, legacy fixed": partial(roi_align, 8, 50, _ODD, aligned=0, sampling_ratio=3),
}

_FPN = ((128, 128), (64, 64), (32, 32), (16, 16))

# Sizes from U-Net-m and from a Mask R-CNN on 512 x 512 windows: too large for the shim.
TYPICAL: dict[str, Case] = {
    "se, U-Net-m": partial(channel_gate, (25, 64, 64, 64), 32),
    "cells, U-Net-m": partial(cell_pool, (1, 64, 23, 1600), (8, 8)),
    "cbam channel, ResNet": partial(channel_gate, (1, 256, 128, 128), 16, pools=3),
    "cbam spatial, ResNet": partial(spatial_gate, (1, 256, 128, 128), 7),
    "fusion, FPN": partial(level_fusion, 1, 256, _FPN),
    "roi, 1000 boxes": partial(roi_align, 1000, 256, _FPN, sampling_ratio=2),
}


def ingest(
    shape: tuple[int, int, int],
    bands: int | None,
    raw: str,
    encoded: str,
    ignore: float | None = None,
) -> tuple[IngestPlan, Array]:
    """Make a plan and `[lines, raw bands, samples]` for it. `bands` adds a sensor profile."""
    random = np.random.default_rng(shape)
    lines = random.integers(1, 250, shape).astype(raw)
    marks = [np.nan, np.inf] if raw == "float32" else []
    for mark in marks if ignore is None else [*marks, ignore]:
        lines[random.random(shape) < 0.1 / shape[1]] = mark
        lines[-1, :, -1] = mark
    profile = None
    if bands:
        dark = random.uniform(0, 9, shape[1:]).astype("f4")
        gain = random.uniform(0.8, 1.2, shape[1:]).astype("f4")
        gain[:, 1:][random.random((shape[1], shape[2] - 1)) < 0.02] = 0
        centres = np.linspace(0, shape[1] - 1, bands)[:, None]
        weights = np.maximum(0, 1 - np.abs(np.arange(shape[1]) - centres) / 2.5)
        weights /= weights.sum(1, keepdims=True)
        profile = SensorProfile(dark, gain, weights.astype(np.float32), _normal(bands))
    ones = np.ones(bands or shape[1], np.float32)
    gain = ones + _normal(len(ones), spread=0.2)
    offset = _normal(len(ones), spread=60, seed=1)
    encoding = Encoding(np.dtype(encoded), (3, 240), gain, offset)
    plan = IngestPlan(
        samples=shape[2],
        dtype=lines.dtype,
        encoding=encoding,
        low=ones * 4,
        high=ones * 225,
        fill=ones * 99,
        profile=profile,
        ignore_value=ignore,
        saturation=249,
        optional_bands=(1,),
    )
    return plan, lines


AWKWARD_INGEST: dict[str, Callable[[], tuple[IngestPlan, Array]]] = {
    "ingest, profile": partial(ingest, (2, 23, 132), 9, "uint16", "int8"),
    "ingest, odd width": partial(ingest, (3, 11, 37), 5, "int16", "uint8", -99),
    "ingest, many bands": partial(ingest, (1, 150, 68), None, "uint8", "int8", 0),
    "ingest, not a number": partial(ingest, (2, 12, 72), 7, "float32", "float32", 7),
    "ingest, one pixel": partial(ingest, (1, 2, 1), None, "float32", "float32"),
    "ingest, fp16": partial(ingest, (2, 9, 40), 4, "uint16", "float16"),
    "ingest, odd uint8": partial(ingest, (2, 5, 7), None, "uint8", "uint8"),
    "ingest, odd uint16": partial(ingest, (2, 5, 7), 3, "uint16", "int8"),
    "ingest, packed int16": partial(ingest, (2, 5, 8), 3, "int16", "float32", -99),
}
TYPICAL_INGEST = {"ingest, 372 bands": partial(ingest, (16, 372, 1600), 51, "uint16", "int8")}

"""The compiled engine, and the structs and numbers of cpp_ext/cpu/engine/api.h."""

import ctypes
import functools
import itertools
from typing import Any

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.native_plan import MAX_INPUTS
from ..loader import load_library

KINDS = (
    *("load", "conv", "float_conv", "max_pool", "average_pool", "resize", "copy", "formula"),
    *("channel_max", "cell_sum", "gate", "output"),
)
FORMS = ("direct", "winograd2", "winograd4", "depthwise", "winograd3", "narrow")
BORDERS = ("zero", "absent", "edge", "reflect")
GRIDS = ("half_pixel", "asymmetric", "align_corners")
SINKS = ("ring", "classes", "logits", "confidence")
PANEL = 16
ARRAYS = {
    "weight": np.int8,
    "bias": np.int32,
    **dict.fromkeys(("multiplier", "float_weight", "float_bias"), np.float32),
    "steps": np.int32,
    "constants": np.float32,
    "spans": np.int32,
    **dict.fromkeys(("squeeze", "squeeze_bias", "slope", "excite", "excite_bias"), np.float32),
}


def _integers(names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_int32) for name in names.split()]


class TensorStruct(ctypes.Structure):
    _fields_ = (
        *_integers("channels zero_point stride extra_rows extra_columns delay capacity bytes"),
        ("scale", ctypes.c_float),
    )


class LayerStruct(ctypes.Structure):
    _fields_ = (
        *_integers("kind form sink output input_count"),
        ("inputs", ctypes.c_int32 * MAX_INPUTS),
        *_integers("height width stride dilation_y dilation_x top left border"),
        *_integers("groups shuffle floor ceiling grid reach hidden count"),
        *((name, ctypes.c_void_p) for name in ARRAYS),
    )


@functools.cache
def library() -> Any:
    found = load_library("engine")
    if found is not None:
        size, forms = (getattr(found, f"swath_engine_{n}", int)() for n in ("layer_size", "forms"))
        has_pixels = hasattr(found, "swath_pixels_create")
        if (size, forms) != (ctypes.sizeof(LayerStruct), len(FORMS)) or not has_pixels:
            fix = "Install Swath again, or run: python setup.py build_ext --inplace"
            raise SwathError("the native engine", "was compiled from older sources", fix)
        pointer, number = ctypes.c_void_p, ctypes.c_int
        found.swath_engine_isa.restype = ctypes.c_char_p
        found.swath_engine_create.restype = pointer
        found.swath_engine_create.argtypes = [number, pointer, number, pointer, *[number] * 5]
        found.swath_engine_run.argtypes = [pointer, pointer, number, number, pointer]
        found.swath_engine_read.argtypes = [pointer, number, number, pointer]
        found.swath_engine_resize.argtypes = [pointer, number]
        found.swath_engine_time_layers.argtypes = [pointer, pointer]
        found.swath_engine_reset.argtypes = found.swath_engine_destroy.argtypes = [pointer]
        found.swath_pixels_create.restype = pointer
        found.swath_pixels_create.argtypes = [pointer, number, number]
        found.swath_pixels_run.argtypes = [
            pointer,
            pointer,
            *[ctypes.c_int64] * 2,
            pointer,
            pointer,
        ]
        found.swath_pixels_destroy.argtypes = [pointer]
        found.swath_int8_peak.restype = ctypes.c_double
        found.swath_int8_peak.argtypes = [ctypes.c_double]
    return found


def instruction_sets() -> list[str]:
    """List the instruction sets that this CPU runs, best first; none if there is no engine."""
    if library() is None:
        return []
    names = map(library().swath_engine_isa, itertools.count())
    return [name.decode() for name in itertools.takewhile(bool, names)]


def int8_peak(seconds: float) -> float:
    """Measure direct INT8 multiply-adds a second on this thread; 0 if that is not possible."""
    return float(library().swath_int8_peak(seconds)) if library() else 0.0

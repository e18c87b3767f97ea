"""Imports the inference libraries with their telemetry off. Always import them through here."""

import importlib
import os
import sys
from functools import cache
from typing import Any


def import_onnxruntime() -> Any:
    # Its official builds upload usage events unless this is set before it initialises.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    return importlib.import_module("onnxruntime")


def import_quantiser() -> Any:
    """Import ONNX Runtime's quantiser, which the benchmarks' peers use."""
    import_onnxruntime()
    return importlib.import_module("onnxruntime.quantization")


def import_openvino() -> Any:
    # Its model converter reports each import. Without the telemetry package it uses a silent stub.
    modules: dict[str, Any] = sys.modules
    if "openvino" in modules or "openvino_telemetry" in modules:
        return importlib.import_module("openvino")
    modules["openvino_telemetry"] = None
    try:
        return importlib.import_module("openvino")
    finally:
        del modules["openvino_telemetry"]


@cache
def openvino_core() -> Any:
    """Return the process's one OpenVINO core, which is never released.

    Its CPU plugin gives the loading thread a signal stack. Released from another thread, it frees
    that stack while it is still in use, and the next Ctrl-C is a segmentation fault.
    """
    return import_openvino().Core()

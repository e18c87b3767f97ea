"""What the benchmark ran on."""

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from typing import Any

from ...cpp_ext.engine import instruction_sets, int8_peak
from ...runtime.processor import processor_facts

_PACKAGES = ("swath", "openvino", "onnxruntime", "onnxruntime-gpu", "tensorrt", "torch")


def describe_machine(threads: int) -> dict[str, Any]:
    installed = {each.name: each.version for each in metadata.distributions()}
    return {
        "cpu": processor_facts().get("model name", platform.machine()),
        "threads": threads,
        "instruction_set": next(iter(instruction_sets()), None),
        "versions": {name: installed[name] for name in _PACKAGES if name in installed},
    }


def measure_int8_peak(threads: int, seconds: float) -> float:
    """Measure direct INT8 multiply-adds a second, with all threads in registers; 0 if unknown."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

    def spin(index: int) -> float:
        if len(cores) == threads:  # or for so short a time they may all share one
            os.sched_setaffinity(0, {cores[index]})
        return int8_peak(seconds)

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(spin, range(threads)))

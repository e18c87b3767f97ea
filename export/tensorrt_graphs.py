"""Adds the graphs that TensorRT builds."""

from ..formats.normalisation import Floats
from .build import Build
from .calibration import Calibration


def add_tensorrt_graphs(
    build: Build,
    precision: str,
    calibration: Calibration | None,
    float_layers: list[str],
    held_out: Floats | None,
    budget: float,
) -> None:
    """`held_out` holds stored values, bands last."""

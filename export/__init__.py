"""Checkpoint to ONNX, graph passes, the streaming compiler and the TensorRT build."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .exporter import export

__all__ = ["export"]


def __getattr__(name: str) -> Any:
    # Imported on first use: a flight install builds engines from this package without onnx.
    if name == "export":
        from .exporter import export

        return export
    raise AttributeError(name)

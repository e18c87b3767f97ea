"""The layers that a RUN may hold beside its classes. Each has a byte a pixel, and 0 is no data."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Layer:
    name: str
    title: str
    """For the view and the report, which draw it in grey."""

    @property
    def file(self) -> str:
        return f"{self.name}.img"


CONFIDENCE = Layer("confidence", "Confidence (dark is doubtful)")
NOVELTY = Layer("novelty", "Novelty (bright is strange)")
LAYERS = CONFIDENCE, NOVELTY


def layers_in(folder: Path) -> list[Layer]:
    return [layer for layer in LAYERS if (folder / layer.file).exists()]

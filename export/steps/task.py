"""What the export pipeline asks of a task: segmentation, or detection."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any, ClassVar

from ...formats.model.folder import Model
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from .build import Build
from .guard import Guard, Int8Form


class Effort(Enum):
    FULL = "every target, with every graph measured"
    UNCHECKED = "the CPU alone, with every layer in INT8 and nothing measured"
    QUICK = "the same, with weights rounded to the nearest integer"


@dataclass(frozen=True)
class ExportRequest:
    """What is to be exported, and how."""

    source: Path
    """The user's file, for messages."""
    folder: Path
    normalisation: Normalisation
    names: tuple[str, ...]
    precision: str
    calib: Sequence[PathLike] = ()
    budget: float | None = None
    """The share that must agree with FP32; by default the task's own."""
    effort: Effort = Effort.FULL
    insists_on_precision: bool = True
    """False if `precision` only follows from there being data to calibrate on."""

    @property
    def checked(self) -> bool:
        return self.effort is Effort.FULL

    def empty_model(self, **fields: Any) -> Model:
        """Return a MODEL without graphs. `fields` are those that the network itself decides."""
        return Model(
            self.folder, normalisation=self.normalisation, classes=self.names, graphs=(), **fields
        )


class UnfitError(Exception):
    """Says why a precision cannot be had on TensorRT."""


class Task(ABC):
    """Makes the graphs of one kind of model. `pipeline.py` calls these in the order given here."""

    default_budget: ClassVar[float]
    request: ExportRequest
    build: Build
    precision: str
    """That of the request, unless the network cannot have it."""

    @property
    def budget(self) -> float:
        """The share of pixels or objects that must agree with FP32."""
        return self.default_budget if self.request.budget is None else self.request.budget

    @abstractmethod
    def add_fp32(self) -> None:
        """Write the plain graph and the CPU's FP32 graphs, and compare them with the source."""

    @abstractmethod
    def learn_light(self) -> None:
        """Describe the spectra that the network knows, and measure the other light it bears."""

    @abstractmethod
    def calibrate(self) -> None:
        """Measure the network's ranges on real data. One calibration serves every target."""

    @abstractmethod
    def guard(self, precision: str) -> Guard | None:
        """Return what a precision is held to. There is always a guard for INT8."""

    @abstractmethod
    def cpu_int8(self) -> Int8Form: ...

    @property
    def may_stay_in_float(self) -> bool:
        """Whether FP32 will do, if no INT8 form meets the budget."""
        return False

    def add_streamed(self) -> None:  # noqa: B027
        """Add the CPU's continuous mode, if its graphs did not come with those for tiles."""

    @abstractmethod
    def tensorrt_int8(self) -> Int8Form:
        """Return TensorRT's INT8 form. Like the next two, it raises UnfitError on a refusal."""

    @abstractmethod
    def add_tensorrt_fp16(self) -> str | None:
        """Write the graphs, and say what kind of data they are measured on if that may vary."""

    @abstractmethod
    def add_tensorrt_fp32(self, needed: bool) -> bool:
        """Return whether TensorRT now has FP32 graphs. They are `needed` if it has no others."""

    @abstractmethod
    def finish(self) -> None:
        """Choose the default mode, and store the sample that backends are checked against."""

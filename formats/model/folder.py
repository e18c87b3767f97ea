"""The MODEL folder: a manifest and the graphs it lists."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import SwathError, check_version, parsing
from ..normalisation import Normalisation
from ..paths import PathLike
from ..version import SWATH_VERSION
from .detector import Detector, fields_of, tuples
from .encoding import Encoding
from .report import ExportReport
from .versions import stored

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
PLAIN_GRAPH = "model.onnx"
SAMPLE = "sample.npz"
SPECTRA = "spectra.json"
PRECISIONS = ("int8", "fp16", "fp32")  # fastest first
MODES = ("tiles", "continuous")
STREAMED_TRUNK = "band"
"""The stage of a detector's streamed trunk. Releases that know no such stage pass it over."""
GPU_STREAMED_TRUNK = "gpu-band"
"""The same for TensorRT. A release that knows `STREAMED_TRUNK` alone would run it on the CPU."""
_REPAIR = "Copy the whole folder again, or make it anew with swath export."


@dataclass(frozen=True)
class Graph:
    """One runnable form of the network. docs/model-folder.md gives its inputs and outputs."""

    file: str
    mode: str
    precision: str
    family: str
    """Who runs it: `any`, `cpu` (ONNX Runtime, OpenVINO), `native` or `tensorrt`."""
    input_dtype: str = "float32"
    input_scale: tuple[float, ...] | None = None
    """For integer input, per band: stored = normalised / scale + `input_zero_point`."""
    input_zero_point: int = 0
    stage: str = ""
    """Of a detector: `trunk`, `band` or `gpu-band`, which take the lines, or one of its heads."""

    @property
    def takes_lines(self) -> bool:
        return self.stage in ("", "trunk", STREAMED_TRUNK, GPU_STREAMED_TRUNK)

    @property
    def for_gpu(self) -> bool:
        """Whether it is one of TensorRT's own forms, with the plugins or without."""
        return self.family.startswith("tensorrt")


@dataclass(frozen=True)
class GateWindow:
    """What an attention gate pools over in continuous mode."""

    cell: int
    """The side, in input pixels, of the squares that share one gate value."""
    reach: int
    """How many cells the window extends in each direction."""


@dataclass(frozen=True)
class Continuous:
    """Geometry of the streaming graphs."""

    delay: int
    """Lines by which the output trails the input."""
    multiple: int
    """Strip height and width must be multiples of this."""
    history: int
    """How many lines back a result can depend on."""
    gate_window: GateWindow | None = None


@dataclass(frozen=True)
class Model:
    folder: Path
    architecture: str
    bands: int
    wavelengths_nm: tuple[float, ...] | None
    normalisation: Normalisation
    classes: tuple[str, ...]
    tile: int
    graphs: tuple[Graph, ...]
    default_mode: str = "tiles"
    continuous: Continuous | None = None
    calibrated_range: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    """Lowest and highest value per band, before normalisation, in calibration or training."""
    macs_per_pixel: int = 0
    parity: dict[str, Any] = field(default_factory=dict)
    """`report` as it is stored. It stays so here, as a RUN keeps a digest of the whole manifest."""
    checksums: dict[str, str] = field(default_factory=dict)
    detector: Detector | None = None
    """None for a network that classifies pixels."""

    @property
    def categories(self) -> dict[int, str]:
        """A detector's classes by COCO id."""
        ids = self.detector.category_ids if self.detector else ()
        return dict(zip(ids, self.classes, strict=False))

    @property
    def map_classes(self) -> tuple[str, ...]:
        """What a class map's values stand for, from 1."""
        return ("background", *self.classes) if self.detector else self.classes

    @property
    def report(self) -> ExportReport:
        return ExportReport.from_json(self.parity)

    @property
    def unfit_backends(self) -> dict[str, str]:
        """Name the backends that export found unable to run it, each with the reason."""
        return dict(self.report.unfit_backends)

    def encoding(self, graph: Graph) -> Encoding:
        gain, offset = self.normalisation.affine(self.bands)
        if graph.input_scale is not None:
            scale = np.array(graph.input_scale, np.float32)
            gain, offset = gain / scale, offset / scale + np.float32(graph.input_zero_point)
        return Encoding(np.dtype(graph.input_dtype), self.normalisation.clip, gain, offset)

    def to_json(self) -> dict[str, Any]:
        data, version = stored(self)
        del data["folder"]
        if self.detector and self.default_mode == "continuous":  # format 1 has windows alone
            version = max(version, 2)
        return {"format_version": version, **data, "normalisation": self.normalisation.to_json()}


def sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def write_manifest(model: Model) -> None:
    """Write the manifest, with a checksum for the plain graph, each listed one and the data."""
    data_files = [name for name in (SAMPLE, SPECTRA) if (model.folder / name).exists()]
    files = sorted({PLAIN_GRAPH, *data_files, *(graph.file for graph in model.graphs)})
    data = model.to_json() | {"checksums": {name: sha256(model.folder / name) for name in files}}
    # Not in `to_json`, whose digest a RUN keeps and must find unchanged when it is resumed.
    data["swath_version"] = SWATH_VERSION
    (model.folder / MANIFEST).write_text(json.dumps(data, indent=1) + "\n", encoding="utf-8")


def manifest_of(model: Model) -> dict[str, Any]:
    """Describe a MODEL that has been opened, with the version of Swath that wrote it, if known."""
    written_by = json.loads((model.folder / MANIFEST).read_bytes()).get("swath_version")
    return model.to_json() | ({"swath_version": written_by} if written_by else {})


def open_model(folder: PathLike) -> Model:
    """Read a MODEL folder and check every file in it against its checksum."""
    manifest = Path(folder, MANIFEST)
    if not manifest.is_file():
        cause = f"has no {MANIFEST}" if Path(folder).is_dir() else "is not a MODEL folder"
        raise SwathError(folder, cause, "Name a folder that swath export wrote.")
    with parsing(manifest, _REPAIR):
        data = json.loads(manifest.read_bytes())
        check_version(manifest, data["format_version"], FORMAT_VERSION)
        model = _parse(Path(folder), data)
    for name, checksum in model.checksums.items():
        path = model.folder / name
        if not path.is_file():
            raise SwathError(path, "is missing from the MODEL folder", _REPAIR)
        if sha256(path) != checksum:
            raise SwathError(path, "is damaged: its checksum is not the manifest's", _REPAIR)
    return model


def _continuous(gate_window: dict[str, int] | None, **geometry: int) -> Continuous:
    return Continuous(**geometry, gate_window=GateWindow(**gate_window) if gate_window else None)


def _parse(folder: Path, data: dict[str, Any]) -> Model:
    model = Model(
        folder=folder,
        architecture=str(data["architecture"]),
        bands=data["bands"],
        wavelengths_nm=tuples(data["wavelengths_nm"]),
        normalisation=Normalisation.from_json(data["normalisation"]),
        classes=tuple(map(str, data["classes"])),
        tile=data["tile"],
        graphs=tuple(Graph(**fields_of(graph)) for graph in data["graphs"]),
        default_mode=data["default_mode"],
        continuous=_continuous(**data["continuous"]) if data["continuous"] else None,
        calibrated_range=tuples(data["calibrated_range"]),
        macs_per_pixel=int(data["macs_per_pixel"]),
        parity=dict(data["parity"]),
        checksums=dict(data["checksums"]),
        detector=Detector.from_json(data["detector"]) if data.get("detector") else None,
    )
    if model.detector and len(model.categories) != len(model.classes):
        raise ValueError("its classes and its category ids do not pair up")
    ExportReport.from_json(model.parity)  # so that a damaged one is refused now
    _check(model)
    return model


def _check(model: Model) -> None:
    counts = {"bands": model.bands, "tile": model.tile, "classes": len(model.classes)}
    if stream := model.continuous:
        counts |= {"multiple": stream.multiple, "delay + 1": stream.delay + 1}
        if window := stream.gate_window:
            counts |= {"cell": window.cell, "reach + 1": window.reach + 1}
    for name, count in counts.items():
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"{name} is {count!r}")
    per_band = [model.wavelengths_nm, model.normalisation.mean, *(model.calibrated_range or ())]
    per_band += [graph.input_scale for graph in model.graphs]
    if any(
        values is not None and np.isfinite(np.array(values, float)).tolist() != [True] * model.bands
        for values in per_band
    ):
        raise ValueError(f"a per-band list does not have {model.bands} numbers")
    if not any(graph.mode == model.default_mode for graph in model.graphs):
        raise ValueError(f"it lists no graph for the default mode {model.default_mode!r}")
    for graph in model.graphs:
        if graph.file not in model.checksums or Path(graph.file).name != graph.file:
            raise ValueError(f"{graph.file!r} is not one of its checksummed files")
        for value, known in (
            (graph.input_dtype, ("float32", "uint8", "int8")),
            (graph.mode, MODES),
            (graph.precision, PRECISIONS),
        ):
            if value not in known:
                raise ValueError(f"{graph.file} is listed as {value!r}, not one of {known}")
        if graph.mode == "continuous" and model.continuous is None:
            raise ValueError("it lacks the geometry of its continuous graphs")

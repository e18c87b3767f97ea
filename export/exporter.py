"""`export`: from a checkpoint to a MODEL folder that has been checked."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..formats.cubes.opening import open_input
from ..formats.errors import SwathError
from ..formats.model.folder import PRECISIONS, Model, open_model, write_manifest
from ..formats.normalisation import choose_normalisation, read_mean_and_std
from ..formats.paths import PathLike
from .detection.single_stage import SingleStage, gives_boxes, import_single_stage
from .graph.foreign.conventions import Conventions
from .graph.foreign.reading import read_onnx
from .pipeline import add_graphs
from .segmentation.importing import Imported, import_network, read_detector
from .segmentation.task import SegmentationTask
from .steps.task import Effort, ExportRequest, Task

if TYPE_CHECKING:
    from ..models.detection.checkpoint import DetectorCheckpoint

    Source = Imported | DetectorCheckpoint | SingleStage

MAX_CLASSES = 255  # a class map holds k + 1 in a byte


def export(
    checkpoint: PathLike,
    output: PathLike,
    *,
    arch: str | None = None,
    scale: float | None = None,
    mean_std: PathLike | None = None,
    precision: str | None = None,
    calib: PathLike | Sequence[PathLike] = (),
    tile: int | None = None,
    class_names: Sequence[str] | None = None,
    min_agreement: float | None = None,
    config: PathLike | None = None,
    coco: PathLike | None = None,
    max_detections: int | None = None,
    unchecked: bool = False,
    quick: bool = False,
    no_normalisation: bool = False,
    input_layout: str | None = None,
    output_layout: str | None = None,
    output_name: str | None = None,
    patch: int | None = None,
    scores: str | None = None,
    threshold: float | None = None,
    enlarge: str | None = None,
    fold_gates: bool | None = None,
) -> Model:
    """Write a MODEL folder from a PyTorch checkpoint or an ONNX file, check it, and return it.

    Args:
        checkpoint: A .pt, .pth, .safetensors or .onnx file.
        output: The folder to make. It appears whole or not at all.
        arch: Confirms the architecture, which is recognised from the keys.
        scale: Clip input to 0..`scale`, then divide by it.
        mean_std: Or a JSON file of each band's "mean" and "std".
        precision: "int8", "fp16" or "fp32"; by default INT8 with `calib`, and otherwise FP32.
        calib: Real cubes to calibrate on; for a detector, also folders.
        tile: Pixels on a side of the training crops; by default the checkpoint's, or 64.
        class_names: One for each output.
        min_agreement: The share of held-out pixels (0.98) or of objects (0.95) on which INT8
            must match FP32.
        config: A detector's MMDetection config, or torchvision's settings.
        coco: Of a `calib` folder, use only the images that these annotations list.
        max_detections: In one window or image.
        unchecked: For comparing networks: the CPU only, every layer in INT8, and nothing
            measured. A segmentation network gets tile mode only.
        quick: For timing and nothing else: the same, with weights rounded to nearest.
        no_normalisation: The network takes the values as they are.
        input_layout: A graph's axes, like "nhwc" or "n1c"; by default inferred from their sizes.
        output_layout: The same for its scores.
        output_name: Which of several outputs to use.
        patch: The side of a patch classifier's input, where the graph leaves it free.
        scores: "exclusive" (the largest wins), "distances" (the smallest), or independent "logits"
            or "probabilities".
        threshold: The probability that an independent score must pass; by default 0.5.
        enlarge: For scores smaller than the input: "bilinear", "align-corners" or "nearest".
        fold_gates: Multiply each stage of a detector's backbone by 0.25, as the untrained gates
            of the Spectral-Spatial FPN's code did. False only silences the warning.

    Raises:
        SwathError: `output` exists, the network or its normalisation is unknown, or a graph
            does not give the checkpoint's answers.
    """
    source = Path(checkpoint)
    cubes = [calib] if isinstance(calib, str | os.PathLike) else calib
    insists = precision is not None
    precision = precision or ("int8" if cubes else "fp32")
    if precision not in PRECISIONS:
        raise SwathError(precision, "is not a precision", f"Choose from {', '.join(PRECISIONS)}.")
    if precision == "int8" and not cubes:
        raise SwathError(source, "INT8 needs real data to calibrate on", "Add --calib CUBE.")
    if min_agreement is not None and not 0 <= min_agreement <= 1:
        raise SwathError("--min-agreement", f"is {min_agreement}", "Give a fraction, like 0.98.")
    conventions = Conventions(
        input_layout=input_layout,
        output_layout=output_layout,
        output_name=output_name,
        patch=patch,
        scores=scores,
        threshold=threshold,
        enlarge=enlarge,
    )
    effort = Effort.QUICK if quick else Effort.UNCHECKED if unchecked else Effort.FULL

    def request_for(network: "Source") -> ExportRequest:
        return ExportRequest(
            source=source,
            folder=folder,
            normalisation=choose_normalisation(
                source, network.normalisation, network.bands, scale, mean_std, no_normalisation
            ),
            names=_class_names(source, network, class_names),
            precision=precision,
            calib=cubes,
            budget=min_agreement,
            effort=effort,
            insists_on_precision=insists,
        )

    with _new_folder(Path(output)) as folder:
        detector: DetectorCheckpoint | SingleStage | None
        detector = read_detector(source, config, fold_gates)
        if fold_gates and not detector:
            raise SwathError(source, "is not a detector's checkpoint", "Leave out --fold-gates.")
        if conventions == Conventions():
            detector = detector or _single_stage(source, tile, class_names)
        elif detector:
            cause = "is a detector, so the options for ONNX ports do not apply"
            raise SwathError(source, cause, "Leave them out.")
        task: Task
        if detector:
            from .detection.task import DetectionTask, with_limits

            detector = with_limits(source, detector, arch, tile, max_detections)
            task = DetectionTask(request_for(detector), detector, coco)
            task.build.note(folded_gates=fold_gates or None)
        elif config or coco or max_detections:
            cause = "is not a detector, which --config, --coco and --max-detections are for"
            raise SwathError(source, cause, "Leave them out.")
        else:
            imported = import_network(
                source,
                arch,
                tile,
                conventions,
                precision != "int8",
                partial(_bands, cubes, mean_std),
            )
            request = request_for(imported)
            imported = imported.taking(request.normalisation)
            task = SegmentationTask(request, imported, tile_given=tile is not None)
        write_manifest(add_graphs(task))
    return open_model(output)


def _bands(cubes: Sequence[PathLike], mean_std: PathLike | None) -> int | None:
    """Count the bands of the user's data, if an option tells them."""
    if mean_std:
        return len(read_mean_and_std(Path(mean_std)).mean or ())
    for path in cubes:
        with open_input(path) as cube:
            return cube.bands
    return None


def _single_stage(
    source: Path, tile: int | None, names: Sequence[str] | None
) -> SingleStage | None:
    if source.suffix.lower() == ".onnx" and gives_boxes(network := read_onnx(source)):
        return import_single_stage(source, network, tile, len(names or ()) or None)
    return None


def _class_names(source: Path, imported: "Source", given: Sequence[str] | None) -> tuple[str, ...]:
    if imported.classes > MAX_CLASSES:
        cause = f"has {imported.classes} classes, and a class map holds {MAX_CLASSES}"
        raise SwathError(source, cause, "Merge classes before exporting.")
    if given and isinstance(imported, Imported) and imported.plain:
        given = imported.plain.decision.named(given)
    if given and len(given) != imported.classes:
        cause = f"has {imported.classes} classes, but {len(given)} names were given"
        raise SwathError(source, cause, "Give --class-names one name for each output.")
    return tuple(
        given or imported.class_names or (f"class {k + 1}" for k in range(imported.classes))
    )


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill, which is renamed to `path` only once it is whole."""

    def refuse_taken() -> None:
        if os.path.lexists(path) and (not path.is_dir() or any(path.iterdir())):
            raise SwathError(path, "already exists", "Choose another name, or remove it first.")

    refuse_taken()
    target = path.resolve()
    staging = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    staging.mkdir(parents=True)
    try:
        yield staging
        refuse_taken()
        staging.rename(target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)

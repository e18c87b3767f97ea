"""`export`: from a checkpoint to a MODEL folder that has been checked."""

import logging
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..calib.int8.tiles import CalibrationData, draw_tiles
from ..formats.errors import SwathError
from ..formats.model.folder import PLAIN_GRAPH, PRECISIONS, Model, open_model, write_manifest
from ..formats.normalisation import Normalisation, choose_normalisation
from ..formats.paths import PathLike
from ..runtime.backends.catalogue import TENSORRT
from ..runtime.selection.mode_speed import time_modes
from .detection.single_stage import SingleStage, gives_boxes, import_single_stage
from .graph.foreign.conventions import Conventions
from .graph.operators import multiply_adds
from .graph.probe import shapes
from .graph.simplify import simplify
from .int8.calibration import calibrate
from .steps.assumptions import attainable_precision, compare_with_source, note_assumptions
from .steps.build import Build
from .steps.default_mode import choose_default_mode, keep_look_ahead
from .steps.fp32_graphs import add_fp32_graphs, check_fp32_graphs, rule_out_backends
from .steps.guard import Guard, draw_for_every_class, note_the_data
from .steps.importing import Imported, import_network, read_detector, read_onnx
from .steps.int8_graphs import add_checked_int8_graphs, add_int8_graphs
from .steps.parity import network_input
from .steps.sample import add_sample
from .steps.tensorrt_graphs import add_tensorrt_graphs
from .streaming.look_ahead import without_steady_gates

if TYPE_CHECKING:
    from ..models.detection.checkpoint import DetectorCheckpoint

log = logging.getLogger(__name__)

BUDGET = 0.98
MOST_CLASSES = 255  # a class map holds k + 1 in a byte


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
        unchecked: For comparing networks: tile mode on the CPU only, every layer in INT8, and
            no parity measured.
        quick: For timing and nothing else: the same, with weights rounded to nearest.
        no_normalisation: The network takes the values as they are.
        input_layout: A graph's axes, like "nhwc" or "n1c"; by default inferred from their sizes.
        output_layout: The same for its scores.
        output_name: Which of several outputs to use.
        patch: The side of a patch classifier's input, where the graph leaves it free.
        scores: "exclusive" (the largest wins), or independent "logits" or "probabilities".
        threshold: The probability that an independent score must pass; by default 0.5.
        enlarge: For scores smaller than the input: "bilinear", "align-corners" or "nearest".
        fold_gates: Multiply each stage of a detector's backbone by 0.25, as the untrained gates
            of the Spectral-Spatial FPN's code did. False only silences the warning.

    Raises:
        SwathError: `output` exists, the network or its normalisation is unknown, or a graph
            does not give the checkpoint's answers.
    """
    source, cubes = Path(checkpoint), [calib] if isinstance(calib, str | os.PathLike) else calib
    precision = precision or ("int8" if cubes else "fp32")
    if precision not in PRECISIONS:
        raise SwathError(precision, "is not a precision", f"Choose from {', '.join(PRECISIONS)}.")
    if precision == "int8" and not cubes:
        raise SwathError(source, "INT8 needs real data to calibrate on", "Add --calib CUBE.")
    if min_agreement is not None and not 0 <= min_agreement <= 1:
        raise SwathError("--min-agreement", f"is {min_agreement}", "Give a fraction, like 0.98.")
    told = Conventions(input_layout, output_layout, output_name, patch, scores, threshold, enlarge)
    given, is_told = (scale, mean_std, no_normalisation), told != Conventions()
    with _new_folder(Path(output)) as folder:
        detector = read_detector(source, config, fold_gates)
        if fold_gates and not detector:
            raise SwathError(source, "is not a detector's checkpoint", "Leave out --fold-gates.")
        if detector and is_told:
            cause = "is a detector, so the options for ONNX ports do not apply"
            raise SwathError(source, cause, "Leave them out.")
        single_stage = None if detector or is_told else _single_stage(source, tile, class_names)
        if boxes := detector or single_stage:
            from .detection.exporter import export_detector, with_limits

            boxes = with_limits(source, boxes, arch, tile, max_detections)
            normalisation = choose_normalisation(source, boxes.normalisation, boxes.bands, *given)
            names = _class_names(source, boxes, class_names)
            settings = normalisation, names, precision, cubes, coco, min_agreement
            model = export_detector(source, boxes, folder, *settings)
            folded = {"folded_gates": True} if fold_gates else {}
            write_manifest(replace(model, parity=model.parity | folded))
        elif config or coco or max_detections:
            cause = "is not a detector, which --config, --coco and --max-detections are for"
            raise SwathError(source, cause, "Leave them out.")
        else:
            imported = import_network(source, arch, tile, told, rounding=precision != "int8")
            normalisation = choose_normalisation(
                source, imported.normalisation, imported.bands, *given
            )
            imported = imported.taking(normalisation)
            names = _class_names(source, imported, class_names)
            data = None
            in_float = imported.plain and imported.plain.float_only
            if cubes and precision == "int8" and not quick and not in_float:
                data = draw_for_every_class(cubes, imported.network, normalisation, imported.tile)
            elif cubes:
                data = draw_tiles(cubes, imported.bands, imported.tile)
            build = _start(source, folder, imported, normalisation, names, data)
            precision = attainable_precision(build, imported, precision, source)
            if quick or unchecked:
                if imported.look_ahead:  # It is made for continuous mode, so it is timed there.
                    build.plan_streaming(imported.look_ahead.window)
                    keep_look_ahead(build, imported.look_ahead.lines, source)
                _add_unchecked(build, data if precision == "int8" else None, quick)
            else:
                budget = BUDGET if min_agreement is None else min_agreement
                _add_checked(build, imported, data, precision, budget, source)
                note_assumptions(build, imported, tile is not None, source)
            write_manifest(build.model)
    return open_model(output)


def _single_stage(
    source: Path, tile: int | None, names: Sequence[str] | None
) -> SingleStage | None:
    if source.suffix.lower() == ".onnx" and gives_boxes(network := read_onnx(source)):
        return import_single_stage(source, network, tile, len(names or ()) or None)
    return None


def _start(
    source: Path,
    folder: Path,
    imported: Imported,
    normalisation: Normalisation,
    names: tuple[str, ...],
    data: CalibrationData | None,
) -> Build:
    wavelengths = imported.wavelengths_nm or (data.wavelengths_nm if data else None)
    model = Model(
        folder,
        imported.architecture,
        imported.bands,
        wavelengths,
        normalisation,
        names,
        imported.tile,
        (),
    )
    (folder / PLAIN_GRAPH).write_bytes(imported.network.to_bytes())
    build = Build(model, simplify(imported.network, imported.tile))
    if imported.look_ahead:
        build.network = without_steady_gates(build.network, imported.tile)
    operations = multiply_adds(build.network, shapes(build.network, model.tile, model.tile))
    cost = imported.plain and imported.plain.cost
    build.update(macs_per_pixel=cost or operations // model.tile**2)
    rule_out_backends(build)
    if imported.error is not None:
        build.note("pytorch_logit_error", imported.error)
    if data:
        _warn_of_scale(source, normalisation, data)
    return build


def _add_unchecked(build: Build, data: CalibrationData | None, quick: bool) -> None:
    add_fp32_graphs(build)
    if data:
        tiles = network_input(build.model, data.fit[:2] if quick else data.fit)
        add_int8_graphs(build, calibrate(build.network, tiles, quick), [])


def _add_checked(
    build: Build,
    imported: Imported,
    data: CalibrationData | None,
    precision: str,
    budget: float,
    source: Path,
) -> None:
    model = build.model
    compare_with_source(build, imported, data.held_out[:1] if data else None)
    build.plan_streaming(imported.look_ahead.window if imported.look_ahead else None)
    add_fp32_graphs(build)
    noise = np.random.default_rng(0).random((1, model.bands, model.tile, model.tile), np.float32)
    trial = network_input(model, data.held_out[:1]) if data else noise
    check_fp32_graphs(build, imported.network, trial, source)
    # A classifier was never trained on tiles, so they are no yardstick for it.
    is_classifier = imported.plain and imported.plain.patch
    choose_default_mode(build, data.scene if data and not is_classifier else None)
    calibration, float_layers = None, []
    guard = None
    if data and precision != "fp32":
        guard = Guard.of(build, data.held_out, data.rare, budget)
    if data and guard and precision == "int8":
        note_the_data(build, data)
        calibration = calibrate(build.network, network_input(model, data.fit))
        float_layers = add_checked_int8_graphs(build, calibration, data, guard, source)
        low, high = data.fit.min((0, 1, 2)), data.fit.max((0, 1, 2))
        build.update(calibrated_range=(tuple(map(float, low)), tuple(map(float, high))))
    if TENSORRT.name not in build.model.unfit_backends:
        add_tensorrt_graphs(build, precision, calibration, float_layers, guard)
    add_sample(build, np.concatenate([data.rare[:4], data.held_out, data.fit]) if data else None)
    if imported.look_ahead:
        keep_look_ahead(build, imported.look_ahead.lines, source)
    if slow := time_modes(build.model):
        build.note("slow_default", slow)


def _class_names(
    source: Path,
    imported: "Imported | DetectorCheckpoint | SingleStage",
    given: Sequence[str] | None,
) -> tuple[str, ...]:
    if imported.classes > MOST_CLASSES:
        cause = f"has {imported.classes} classes, and a class map holds {MOST_CLASSES}"
        raise SwathError(source, cause, "Merge classes before exporting.")
    if given and isinstance(imported, Imported) and imported.plain:
        given = imported.plain.decision.named(given)
    if given and len(given) != imported.classes:
        cause = f"has {imported.classes} classes, but {len(given)} names were given"
        raise SwathError(source, cause, "Give --class-names one name for each output.")
    return tuple(
        given or imported.class_names or (f"class {k + 1}" for k in range(imported.classes))
    )


def _warn_of_scale(source: Path, normalisation: Normalisation, data: CalibrationData) -> None:
    if scale := normalisation.scale:
        clipped, peak = float(np.mean(data.fit > scale)), float(data.fit.max())
        if clipped > 0.25 or peak < scale / 1000:
            message = (
                "%s: the calibration data reaches %g, but the scale is %g; are the units right? "
                "For a network that takes the values as they are, give --no-normalisation"
            )
            log.warning(message, source, peak, scale)


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """A folder to fill, which gets its name only once it is whole."""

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

"""Decides the mode, and lists the graphs and backends that fit a run's options.

A backend that is named is never swapped for another.
"""

import logging

from ...formats.errors import SwathError
from ...formats.model.folder import MODES, PRECISIONS, Model
from ..backends import AUTO, Choice, backends_for, candidates, check_value, needs_onnxruntime
from ..backends.catalogue import NATIVE, Backend
from .options import InferenceGroup

log = logging.getLogger(__name__)


def choices_for(model: Model, options: InferenceGroup, any_width: bool = False) -> list[Choice]:
    """List all that fit the options, installed or not, with the likeliest to be fastest first.

    `any_width` is for a folder of images. Raises SwathError if there is none.
    """
    meant = backends_for(options.backend)
    mode = _wanted_mode(model, options, any_width)
    check_value("mode", mode or model.default_mode, MODES)
    check_value("precision", options.precision or PRECISIONS[0], PRECISIONS)
    if mode and not any(graph.mode == mode for graph in model.graphs):
        reason = model.report.not_streamable or "it was exported without one"
        raise SwathError(model.folder, f"has no {mode} graph: {reason}", "Use --mode tiles.")
    found = []
    for precision in [options.precision] if options.precision else PRECISIONS:
        for backend in meant:
            modes = [mode] if mode else _usual_modes(model, backend, options.backend != AUTO)
            # A GPU's streamed engine is built for one width.
            modes = [
                each for each in modes if each == "tiles" or not (any_width and backend.on_gpu)
            ]
            held = [c for each in modes for c in candidates(model, [backend.name], each, precision)]
            found += held[:1]
    if not found and any_width and mode == "continuous" and meant[-1].on_gpu:
        cause = "streams lines of one width only, and a folder's images may have any"
        raise SwathError(f"backend {options.backend}", cause, "Use --mode tiles.")
    if not found:
        raise no_graph(model, options, mode or _usual_modes(model, meant[0], named=True)[-1])
    return found


def _wanted_mode(model: Model, options: InferenceGroup, any_width: bool) -> str | None:
    """Return the mode that was asked for, or that the other options imply."""
    if options.mode:
        kept_to_tiles = options.mode == "continuous" and model.report.keeps_to_tiles
        return "tiles" if kept_to_tiles else options.mode
    if not model.detector:
        return "tiles" if options.overlap else "continuous" if options.strip else None
    if options.latency is not None:  # Windows answer sooner.
        return "tiles"
    # An image is resized and seen whole where its framework would do so, if the backend can.
    in_place = all(backend.streams_in_place for backend in backends_for(options.backend))
    return "tiles" if any_width and model.detector.rules.resize and not in_place else None


def _usual_modes(model: Model, backend: Backend, named: bool) -> list[str]:
    """List the modes to try in turn where none is wanted.

    A detector streams only where that pays: on the native engine and on TensorRT.
    """
    if not model.detector:
        return [model.default_mode]
    by_default = model.default_mode == "continuous"
    streams = by_default or named if backend.streams_in_place else by_default and backend.on_gpu
    return ["continuous", "tiles"] if streams else ["tiles"]


def no_graph(model: Model, options: InferenceGroup, mode: str) -> SwathError:
    """Make the error for a MODEL that holds nothing which the backend can run."""
    backend = options.backend
    if unfit := needs_onnxruntime(model, backend):
        return unfit
    cause = f"holds no {options.precision or mode} graph that backend {backend} can run here"
    if backends_for(backend) == (NATIVE,) and model.report.not_native:
        cause += f" ({model.report.not_native})"
    names = [each.name for each in backends_for(backend)]
    held = ", ".join(each for each in PRECISIONS if candidates(model, names, mode, each))
    fix = (
        f"For that backend in mode {mode} it holds {held or 'none'}: change --backend, --mode or "
        "--precision, or export again (INT8 needs --calib)."
    )
    return SwathError(model.folder, cause, fix)


def is_worth_taking(backend: Backend) -> bool:
    """Tell whether `auto`, with no checks or trials to go by, should stop at this backend."""
    reason = backend.unusable()
    if reason and backend.is_own:
        log.info("Not using the native backend: %s", reason)
    return reason is None and not backend.is_known_slower()

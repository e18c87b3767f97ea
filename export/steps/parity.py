"""Measures how far an exported form is from what it stands for."""

import logging
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.normalisation import Floats
from ...runtime.backends import CPU_NAMES, Choice, candidates, unusable
from ...runtime.backends.catalogue import ONNXRUNTIME, OPENVINO
from ...runtime.inference.segmenter import Classes
from ...runtime.isolation import Child, ChildError, attempt
from ...runtime.selection.reference import classes_from
from ...runtime.selection.segmenters import open_segmenter, segment_image

log = logging.getLogger(__name__)

T = TypeVar("T")
_FEW_PIXELS, _MOST_TIPPED, _MOST_OF_A_CLASS = 8, 0.02, 0.25  # that tipped ties may cost
_LEAST_CONCORD = 0.9
LOGIT_TOLERANCE = 1e-3  # of the logits' range


def check_logits(
    subject: object,
    what: str,
    actual: NDArray[Any],
    reference: str,
    expected: NDArray[Any],
    jumps: bool = False,
) -> float:
    """The largest difference as a share of the expected range. NaN always fails.

    In a network with `jumps`, two sound runs may settle a near tie differently, which moves the
    logits around it. There most pixels must be within the tolerance, which the figure is about,
    and the rest must keep their classes: nearly all of them, and most of each class.
    """
    gaps = np.abs(actual - expected).max(1)
    error = float((np.median(gaps) if jumps else gaps.max()) / max(np.ptp(expected), 1e-12))
    if not error <= LOGIT_TOLERANCE:
        cause = (
            f"{what} differs from {reference} by {error:.2g} of the logits' range "
            f"(the tolerance is {LOGIT_TOLERANCE:g})"
        )
        raise SwathError(
            subject, cause, "Check the weights for overflow; if they are sound, report it."
        )
    if jumps and (fault := _lost_classes(actual, expected)):
        cause = f"{what} differs from {reference} in the class of {fault}"
        raise SwathError(subject, cause, "Export it again; if that does not help, report it.")
    return error


def _lost_classes(actual: NDArray[Any], expected: NDArray[Any]) -> str | None:
    classes, chosen = expected.argmax(1), actual.argmax(1, keepdims=True)
    behind = expected.max(1) - np.take_along_axis(expected, chosen, 1)[:, 0]
    lost = behind > LOGIT_TOLERANCE * np.ptp(expected)
    if lost.sum() > max(_FEW_PIXELS, _MOST_TIPPED * lost.size):
        return f"{lost.mean():.1%} of the pixels"
    for k in np.unique(classes):
        if (own := lost[classes == k]).sum() > max(_FEW_PIXELS, _MOST_OF_A_CLASS * own.size):
            return f"{own.mean():.1%} of the pixels of output {k}"
    return None


def network_input(model: Model, images: Floats) -> Floats:
    """Stored values, bands last, as the plain graph takes them."""
    return np.ascontiguousarray(np.moveaxis(model.normalisation.apply(images), -1, 1))


def segment_each(model: Model, images: Floats, **choices: Any) -> Classes:
    """Run images of stored values just as `swath run` would."""
    with closing(open_segmenter(model, images.shape[2], **choices)) as segmenter:
        return np.stack([segment_image(segmenter, image) for image in images])


def on_each_backend(
    model: Model, mode: str, precision: str, measure: Callable[[Model, Choice], T]
) -> dict[str, T]:
    """What `measure` gives on each installed CPU backend. One that crashes is left out."""
    results = {}
    for choice in candidates(model, CPU_NAMES, mode, precision):
        with Child() as child:
            # The export rests on these two, and has loaded them long since.
            needed = choice.traits.is_own or choice.traits.defines_graphs
            call = attempt if needed else child.call
            try:
                if not call(unusable, choice.backend):
                    results[choice.backend] = call(measure, model, choice)
            except ChildError as error:
                if needed:
                    raise SwathError(
                        f"backend {choice.backend}", str(error), "Report it."
                    ) from error
                log.warning("%s %s on the %s %s graph", choice.backend, error, precision, mode)
    return results


def _classes(images: Floats, model: Model, choice: Choice) -> Classes:
    return classes_from(model, choice, images)


def classes_on_each_backend(
    model: Model, mode: str, precision: str, images: Floats
) -> dict[str, Classes]:
    """OpenVINO is left out if it departs from ONNX Runtime by more than rounding explains. The
    MODEL's sample then keeps a run from using it on that graph."""
    found = on_each_backend(model, mode, precision, partial(_classes, images))
    doubted, reference = found.get(OPENVINO.name), found.get(ONNXRUNTIME.name)
    if doubted is not None and reference is not None:
        share = float(np.mean(doubted == reference))
        if share < _LEAST_CONCORD:
            message = (
                "openvino gives ONNX Runtime's class to only %.1f %% of pixels on the %s %s graph"
            )
            log.warning(message, 100 * share, precision, mode)
            del found[OPENVINO.name]
    return found

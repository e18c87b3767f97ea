"""Measures how far an exported form is from what it stands for."""

from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.normalisation import Floats
from ...runtime.inference.segmenter import Classes
from ...runtime.inference.tiles import mirrored
from ...runtime.planning.plan import open_segmenter
from ...runtime.planning.segmenters import segment_image
from ..graph.probe import LOGIT_TOLERANCE

_FEW_PIXELS, _MAX_CHANGED, _MAX_OF_A_CLASS = 8, 0.02, 0.25  # that near ties may change


def check_logits(
    subject: object,
    what: str,
    actual: NDArray[Any],
    reference: str,
    expected: NDArray[Any],
    jumps: bool = False,
) -> float:
    """Return the largest gap as a share of the range. Raise SwathError if it is large or NaN.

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
    classes = expected.argmax(1)
    chosen = actual.argmax(1, keepdims=True)
    behind = expected.max(1) - np.take_along_axis(expected, chosen, 1)[:, 0]
    lost = behind > LOGIT_TOLERANCE * np.ptp(expected)
    if lost.sum() > max(_FEW_PIXELS, _MAX_CHANGED * lost.size):
        return f"{lost.mean():.1%} of the pixels"
    for k in np.unique(classes):
        if (own := lost[classes == k]).sum() > max(_FEW_PIXELS, _MAX_OF_A_CLASS * own.size):
            return f"{own.mean():.1%} of the pixels of output {k}"
    return None


def network_input(model: Model, images: Floats) -> Floats:
    """Normalise stored values, bands last, into the NCHW batch that the plain graph takes."""
    return as_nchw(model.normalisation.apply(images))


def as_nchw(images: Floats) -> Floats:
    return np.ascontiguousarray(np.moveaxis(images, -1, 1))


def segment_each(model: Model, images: Floats, **choices: Any) -> Classes:
    """Run images of stored values just as `swath run` would."""
    with closing(open_segmenter(model, images.shape[2], **choices)) as segmenter:
        return np.stack([segment_image(segmenter, image) for image in images])


def fitted(images: Floats, size: tuple[int, ...]) -> Floats:
    """Crop or mirror images, bands last, to `size`."""
    down, across = (
        mirrored(min(has, n), n) for has, n in zip(images.shape[1:], size, strict=False)
    )
    return images[:, down][:, :, across]


def in_pieces(images: NDArray[Any], size: tuple[int, ...]) -> NDArray[Any]:
    """Cut images, whose last axes are the lines and samples, into a batch of smaller ones."""
    rows = np.concatenate(np.split(images, images.shape[-2] // size[0], -2))
    return np.concatenate(np.split(rows, images.shape[-1] // size[1], -1))

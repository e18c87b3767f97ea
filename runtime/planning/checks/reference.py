"""Whole images through a graph of the caller's choice, to compare one backend with another."""

from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.folder import Graph, Model
from ...backends import Choice
from ...backends.catalogue import AS_WRITTEN
from ...inference.segmenter import Classes
from ..flight_shape import FlightShape
from ..segmenters import segment_image, segmenter_for


def as_written(graph: Graph) -> Choice:
    """Choose the graph on the CPU with no rewriting, which gives any backend's right results."""
    return Choice(AS_WRITTEN.name, graph)


def classes_from(model: Model, choice: Choice, images: NDArray[Any]) -> Classes:
    """Segment `images`, which are `[n, lines, samples, bands]` of stored values."""
    with closing(segmenter_for(model, choice, FlightShape(images.shape[2]))) as segmenter:
        return np.stack([segment_image(segmenter, image) for image in images])


def reference_classes(model: Model, graph: Graph, images: NDArray[Any]) -> Classes:
    return classes_from(model, as_written(graph), images)

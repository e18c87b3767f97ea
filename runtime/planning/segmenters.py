"""Opens the segmenter that runs a graph at a flight's shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.folder import Model
from ..backends import Choice
from ..detection.streamed.detector import open_streamed
from ..detection.windows import open_windows
from ..inference.continuous import Strips
from ..inference.segmenter import Classes, Segmenter
from ..inference.tiles import BlendedTiles, Tiles
from .flight_shape import FlightShape, check_shape


def segmenter_for(model: Model, choice: Choice, shape: FlightShape) -> Segmenter:
    check_shape(model, choice.graph, shape)
    samples, overlap, threads = shape.samples, shape.overlap, shape.threads
    if model.detector:
        opener = open_streamed if choice.graph.mode == "continuous" else open_windows
        return opener(model, choice, samples, overlap, threads)
    if choice.graph.mode == "continuous" and model.continuous:
        strip = shape.strip_for(model)
        return Strips(model, model.continuous, choice, samples, threads, strip, shape.output)
    if overlap:
        return BlendedTiles(model, choice, samples, threads, overlap, shape.output)
    return Tiles(model, choice, samples, threads, output=shape.output)


def segment_image(segmenter: Segmenter, image: NDArray[Any]) -> Classes:
    """Return network outputs k for a whole `[lines, samples, bands]` image of stored values."""
    strips = (image[top : top + segmenter.strip] for top in range(0, len(image), segmenter.strip))
    rows = [segmenter.push(segmenter.encoding.apply(strip)).copy() for strip in strips]
    return np.concatenate([*rows, segmenter.finish()])

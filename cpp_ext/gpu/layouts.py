"""TensorRT's layouts of a feature map in memory, to and from NCHW arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

LAYOUTS = ("linear", "chw32", "hwc8")  # `Layout` in operator.h
VECTORISED = {"int8": "chw32", "float16": "hwc8"}
"""For each type, the layout that TensorRT's convolutions read and write without a reformat."""
_VECTOR = {"chw32": 32, "hwc8": 8}


def stored_shape(shape: Sequence[int], layout: str) -> tuple[int, ...]:
    """Return the shape of the C array that holds an NCHW `shape`, with its padding."""
    if layout == "linear":
        return tuple(shape)
    images, channels, height, width = shape
    vectors = -(-channels // _VECTOR[layout])
    if layout == "chw32":
        return images, vectors, height, width, 32
    return images, height, width, vectors * 8


def to_layout(array: NDArray[Any], layout: str) -> NDArray[Any]:
    """Rearrange an NCHW array. Its padding is NaN or 127, which shows if a kernel uses it."""
    if layout == "linear":
        return np.ascontiguousarray(array)
    images, channels, height, width = array.shape
    padded_channels = channels + -channels % _VECTOR[layout]
    filler = np.nan if array.dtype.kind == "f" else 127
    padded = np.full((images, padded_channels, height, width), filler, array.dtype)
    padded[:, :channels] = array
    if layout == "hwc8":
        return np.ascontiguousarray(padded.transpose(0, 2, 3, 1))
    vectors = padded.reshape(images, padded_channels // 32, 32, height, width)
    return np.ascontiguousarray(vectors.transpose(0, 1, 3, 4, 2))


def from_layout(
    stored: NDArray[Any], layout: str, channels: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the channels and the padding of an array of `stored_shape`, both as NCHW."""
    if layout == "hwc8":
        stored = stored.transpose(0, 3, 1, 2)
    elif layout == "chw32":
        images, vectors, height, width, _ = stored.shape
        stored = stored.transpose(0, 1, 4, 2, 3).reshape(images, vectors * 32, height, width)
    return stored[:, :channels], stored[:, channels:]

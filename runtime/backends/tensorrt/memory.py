"""Arrays that stay on the GPU between one engine and the next."""

from __future__ import annotations

import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....cpp_ext.gpu.layouts import stored_shape
from ....formats.errors import SwathError, first_line
from ..base import Shape
from .library import current_context, new_event, new_stream

FAULT_FIX = "Run swath selftest, and check that the GPU has memory free."


@dataclass(frozen=True)
class TensorType:
    """All that two engines must agree on to pass a tensor between them."""

    shape: Shape
    dtype: np.dtype[Any]
    layout: str = "linear"
    """One of `LAYOUTS`. The shape is in the order NCHW whatever this is."""

    @property
    def nbytes(self) -> int:
        return math.prod(stored_shape(self.shape, self.layout)) * self.dtype.itemsize

    @property
    def planes(self) -> int:
        """The number of images, each with some of the channels, that store a feature map."""
        return 1 if self.layout == "hwc8" else stored_shape(self.shape, self.layout)[1]

    @property
    def pixel_bytes(self) -> int:
        """The size of one pixel in one plane."""
        images, _, rows, columns = self.shape
        return self.nbytes // (images * self.planes * rows * columns)


@dataclass(frozen=True, eq=False)
class DeviceArray:
    """An array on the GPU. Its block goes back to `memory` when nothing refers to it any more."""

    memory: DeviceMemory
    block: Any
    type: TensorType

    @property
    def shape(self) -> Shape:
        return self.type.shape

    def __getitem__(self, index: tuple[Any, slice, slice]) -> DeviceSlice:
        """Slice an NCHW array as `array[..., rows, columns]`, for `joined_rows`."""
        return DeviceSlice(self, range(self.shape[2])[index[1]], range(self.shape[3])[index[2]])


@dataclass(frozen=True)
class DeviceSlice:
    array: DeviceArray
    rows: range
    columns: range

    @property
    def memory(self) -> DeviceMemory:
        return self.array.memory


class DeviceMemory:
    """Lends blocks and takes them back, since asking the driver for one can stall the whole GPU.

    A block is lent again at once, which is safe because every user waits for its own work to end.
    It is made, asked for `new` arrays and closed while the CUDA context is current.
    """

    def __init__(self, cuda: Any) -> None:
        self._cuda = cuda
        self._lock = threading.RLock()
        self._blocks: list[Any] = []
        self._spare: defaultdict[int, list[Any]] = defaultdict(list)
        self._stream: Any = None
        self._event: Any = None

    def new(self, tensor: TensorType) -> DeviceArray:
        """Lend an array, which holds whatever was in its block before."""
        with self._lock:
            if not (spare := self._spare[tensor.nbytes]):
                self._blocks.append(self._cuda.mem_alloc(tensor.nbytes))
                spare.append(self._blocks[-1])
            array = DeviceArray(self, spare.pop(), tensor)
        weakref.finalize(array, spare.append, array.block)
        return array

    def joined_rows(self, parts: Sequence[DeviceSlice], side: int) -> DeviceArray:
        """Do what `base.joined_rows` does, with copies inside the GPU."""
        try:
            with self._lock, current_context(self._cuda):
                if self._stream is None:
                    self._stream = new_stream(self._cuda)
                    self._event = new_event(self._cuda)
                square = self._join(parts, side)
                self._event.record(self._stream)
                self._event.synchronize()
        except self._cuda.Error as error:
            raise SwathError("the GPU", f"failed: {first_line(error)}", FAULT_FIX) from error
        return square

    def _join(self, parts: Sequence[DeviceSlice], side: int) -> DeviceArray:
        source = parts[0].array
        width = min(len(parts[0].columns), side)
        height = 0
        square = self.new(replace(source.type, shape=(1, source.shape[1], side, side)))
        self._cuda.memset_d8_async(square.block, 0, square.type.nbytes, self._stream)
        for part in parts:
            if rows := part.rows[: side - height]:
                cut = DeviceSlice(part.array, rows, part.columns[:width])
                self._copy(cut, square, top=height, left=0)
                height += len(rows)
        if width < side:
            self._copy(square[..., :height, width - 1 : width], square, top=0, left=width)
        if height < side:
            self._copy(square[..., height - 1 : height, : width + 1], square, top=height, left=0)
        return square

    def _copy(self, part: DeviceSlice, target: DeviceArray, top: int, left: int) -> None:
        """Copy every channel at once, with the layout's planes for the copy's depth."""
        source = part.array
        item = part.array.type.pixel_bytes
        copy = self._cuda.Memcpy3D()
        copy.set_src_device(source.block)
        copy.src_x_in_bytes, copy.src_y = part.columns.start * item, part.rows.start
        copy.src_pitch, copy.src_height = source.shape[3] * item, source.shape[2]
        copy.set_dst_device(target.block)
        copy.dst_x_in_bytes, copy.dst_y = left * item, top
        copy.dst_pitch, copy.dst_height = target.shape[3] * item, target.shape[2]
        copy.width_in_bytes = len(part.columns) * item
        copy.height = len(part.rows)
        copy.depth = source.type.planes
        copy(self._stream)

    def close(self) -> None:
        """Give every block back to the driver, whether it is lent or not."""
        with self._lock:
            self._stream = self._event = None
            self._spare.clear()
            while self._blocks:
                self._blocks.pop().free()

"""Ingest on the GPU. The kernel reads raw lines where the source put them, and writes each strip
where the host can see it. So no data, the preview and overload are handled as on the CPU."""

import math
import mmap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....cpp_ext.gpu import host_memory
from ....cpp_ext.gpu.ingest import Launcher, device_tables, read_statuses
from ....cpp_ext.gpu.kernels import KernelError
from ....cpp_ext.ingest.plan import Counts, IngestPlan
from ....formats.errors import SwathError, first_line
from .library import current_context, import_cuda, new_event, new_stream

_FIX = "Run swath selftest, or set SWATH_INGEST=cpu."


class GpuIngest:
    """CUDA ingest of arrays from `zeros` only. Its own stream never waits for the engine."""

    name = "cuda"

    def __init__(self, plan: IngestPlan, library: Path) -> None:
        self.plan = plan
        self._cuda = import_cuda()
        self._lock = Lock()
        self._mapped: list[tuple[NDArray[np.uint8], int]] = []  # each with its address on the GPU
        self._tables: list[Any] = []
        self._stream: Any = None
        self._event: Any = None
        try:
            with self._on_gpu():
                self._stream = new_stream(self._cuda)
                self._event = new_event(self._cuda)
                addresses = [self._upload(table) for table in device_tables(plan)]
                self._launch = Launcher(library, plan, addresses)
        except BaseException:
            self.close()
            raise

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        """Allocate host memory that the GPU can address.

        After `close` it is ordinary memory, so a source stuck in a read cannot write to freed
        pages.
        """
        with self._on_gpu():
            return self._map(shape, dtype)

    def holds(self, array: NDArray[Any]) -> bool:
        return self._find(array) is not None

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        plan = self.plan
        lines = len(raw)
        layouts = (
            (raw, (lines, plan.raw_bands, plan.samples), plan.dtype),
            (encoded, (lines, plan.samples, plan.bands), plan.encoding.dtype),
            (valid, (lines, plan.samples), np.dtype(bool)),
        )
        with self._on_gpu():
            source, target, statuses = (self._address(*each) for each in layouts)
            self._launch(lines, source, target, statuses, self._stream.handle)
            self._wait()
        return read_statuses(valid.view(np.uint8), valid)

    def close(self) -> None:
        # After a GPU fault every call fails, and the first error is the one worth reporting.
        with self._lock, suppress(self._cuda.Error, KernelError), current_context(self._cuda):
            try:
                if self._stream:
                    self._stream.synchronize()
            finally:
                self._stream = self._event = None
                while self._tables:
                    self._tables.pop().free()
                while self._mapped:
                    host_memory.unlock(self._mapped.pop()[0])

    @contextmanager
    def _on_gpu(self) -> Iterator[None]:
        try:
            with self._lock, current_context(self._cuda):
                yield
        except (self._cuda.Error, KernelError) as error:
            raise SwathError("CUDA ingest", f"failed: {first_line(error)}", _FIX) from error

    def _wait(self) -> None:
        self._event.record(self._stream)
        self._event.synchronize()

    def _map(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        # Pages of its own, because the driver will not lock a page twice.
        pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, mmap.MAP_PRIVATE)
        memory = np.frombuffer(pages, np.uint8)
        memory.fill(0)
        self._mapped.append((memory, host_memory.lock(memory)))
        return memory.view(dtype).reshape(shape)

    def _upload(self, table: NDArray[Any]) -> int:
        """Copy a table to device memory, which the GPU caches, unlike host memory."""
        if table.size == 0:
            return 0
        self._tables.append(self._cuda.mem_alloc(table.nbytes))
        staged = self._map(table.shape, table.dtype)
        staged[:] = table
        self._cuda.memcpy_htod_async(self._tables[-1], staged, self._stream)
        self._wait()
        host_memory.unlock(self._mapped.pop()[0])
        return int(self._tables[-1])

    def _find(self, array: NDArray[Any]) -> int | None:
        for region, address in self._mapped if array.flags.c_contiguous else ():
            offset = array.ctypes.data - region.ctypes.data
            if 0 <= offset <= region.nbytes - array.nbytes:
                return address + offset
        return None

    def _address(self, array: NDArray[Any], shape: tuple[int, ...], dtype: np.dtype[Any]) -> int:
        address = self._find(array)
        if address is None or (array.shape, array.dtype) != (shape, dtype):
            raise ValueError(f"expected {dtype} {shape} in memory that the GPU can address")
        return address

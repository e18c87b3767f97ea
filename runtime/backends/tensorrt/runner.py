"""Runs a TensorRT engine through PyCUDA. States, and what a job keeps, never leave the GPU."""

import atexit
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.errors import SwathError, first_line
from ..base import NEXT, STATE, WITH_CONFIDENCE, Arrays, Job
from ..confidence import as_packed
from ..profiling import active_recorder
from .ingest import GpuIngest
from .library import (
    create,
    current_context,
    import_cuda,
    last_errors,
    layer_timer,
    new_event,
    new_stream,
)
from .memory import FAULT_FIX, DeviceArray, DeviceMemory, TensorType

UPLOAD, COMPUTE = 0, 1
Mirrors = dict[str, tuple[NDArray[Any], Any]]
"""For each tensor that crosses the bus, its pinned host memory and its device memory."""


class RefusedPlanError(SwathError):
    """TensorRT does not take a plan, though its record says that it should."""


class EngineRunner:
    """A loaded engine, which any thread may make, run or close. It closes itself at exit."""

    def __init__(self, job: Job, trt: Any, plan: Path, piece: int) -> None:
        """Load an engine that takes `piece` of the job's batch at a time."""
        self._job = job
        self._trt = trt
        self._cuda = import_cuda()
        self._plan = plan
        self._piece = piece
        self._lock = threading.Lock()
        self._held: list[Any] = []  # memory to free
        self._memory = DeviceMemory(self._cuda)
        self._runtime: Any = None
        self._engine: Any = None
        self._context: Any = None
        self._streams: list[Any] = []
        self._events: list[Any] = []
        self._ingest: GpuIngest | None = None
        self._closed = False
        atexit.register(self.close)
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        with self._on_gpu():
            self._load()
            self._allocate()
            blank = {name: self._blank_input(name) for name in self._inputs}
        self.reset()
        # The first execution loads kernels, which must not hold up the first strip.
        self.run(blank)
        self.reset()
        if self._kept_inputs:  # From here on, another runner's memory holds them.
            with self._on_gpu():
                self._memory.close()
        if recorder := active_recorder():
            self._timer = layer_timer(self._trt, self._job.graph.stage, recorder)
            self._context.profiler = self._timer

    def adopt(self, ingest: GpuIngest) -> None:
        """Upload straight from `ingest`'s memory, and release it on `close`."""
        self._ingest = ingest

    def run(self, inputs: Arrays) -> Arrays:
        with self._on_gpu():
            kept = {name: self._memory.new(self._type_of(name)) for name in self._kept_outputs}
            for name, array in (kept | {n: inputs[n] for n in self._kept_inputs}).items():
                if array.type != self._type_of(name):
                    raise ValueError(f"{name} has the wrong shape, type or layout")
                self._bind(name, array.block)
            for index in range(len(self._pieces)):
                self._enqueue(index, inputs)
            self._events[-1].record(self._streams[COMPUTE])
            self._events[-1].synchronize()
            for index, mirrors in enumerate(self._pieces):
                for name, result in self._results.items():
                    part = self._part(result, index)
                    part[:] = mirrors[name][0][: len(part)]
        if WITH_CONFIDENCE in self._results:
            return {WITH_CONFIDENCE: as_packed(self._results[WITH_CONFIDENCE])}
        return self._results | kept

    def reset(self) -> None:
        with self._on_gpu():
            for size, (current, _) in self._states.values():
                self._cuda.memset_d8_async(current, 0, size, self._streams[COMPUTE])
            self._streams[COMPUTE].synchronize()

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
            atexit.unregister(self.close)
            # After a GPU fault every call fails, and the first error is the one worth reporting.
            with suppress(self._cuda.Error), current_context(self._cuda):
                try:
                    for index in range(len(self._streams)):  # a variable would keep one alive
                        self._streams[index].synchronize()
                finally:
                    # In this order, and while the context is current.
                    self._context = None
                    self._engine = None
                    self._runtime = None
                    self._events.clear()
                    self._streams.clear()
                    self._memory.close()
                    while self._held:
                        self._held.pop().free()
                    if self._ingest:
                        self._ingest.close()

    @contextmanager
    def _on_gpu(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise ValueError("the engine is closed")
            try:
                with current_context(self._cuda):
                    yield
            except self._cuda.Error as error:
                cause = f"the GPU failed: {first_line(error)}"
                raise SwathError(self._plan, cause, FAULT_FIX) from error

    def _check(self, result: Any, step: str) -> Any:
        if not result:
            cause = f"TensorRT could not {step}: {last_errors(self._trt)}"
            raise SwathError(self._plan, cause, FAULT_FIX)
        return result

    def _load(self) -> None:
        self._runtime = create(self._trt, self._trt.Runtime)
        try:
            self._load_engine()
        except SwathError as error:
            raise RefusedPlanError(self._plan, error.cause, error.fix) from None

    def _load_engine(self) -> None:
        job = self._job
        self._engine = self._runtime.deserialize_cuda_engine(self._plan.read_bytes())
        self._check(bool(self._engine), "load it")
        self._context = self._engine.create_execution_context()
        self._check(bool(self._context), "make an execution context")
        names = [*map(self._engine.get_tensor_name, range(self._engine.num_io_tensors))]
        wanted = self._trt.TensorIOMode.INPUT
        given = [name for name in names if self._engine.get_tensor_mode(name) == wanted]
        for name in given:
            if -1 in tuple(self._engine.get_tensor_shape(name)):  # as earlier releases built them
                shape = self._engine.get_tensor_profile_shape(name, 0)[-1]
                self._check(self._context.set_input_shape(name, shape), f"size {name}")
        shape = self._piece, *job.input_shape[1:]
        if job.graph.takes_lines and tuple(self._context.get_tensor_shape("lines")) != shape:
            raise SwathError(self._plan, "was built for another shape", "Run swath engine --force.")
        self._state_names = [name for name in given if name.startswith(STATE)]
        self._inputs = [name for name in given if not name.startswith(STATE)]
        self._outputs = [name for name in names if name not in given and not name.startswith(NEXT)]

    def _allocate(self) -> None:
        keeps = self._job.keeps
        count = -(-self._job.batch // self._piece)
        self._streams += [new_stream(self._cuda) for _ in (UPLOAD, COMPUTE)]
        self._events += [new_event(self._cuda) for _ in range(count + 1)]  # the last marks the end
        self._kept_inputs = [name for name in self._inputs if name in keeps]
        self._kept_outputs = [name for name in self._outputs if name in keeps]
        crossing = [name for name in (*self._inputs, *self._outputs) if name not in keeps]
        self._pieces: list[Mirrors] = [
            {name: self._mirrored(name) for name in crossing} for _ in range(count)
        ]
        self._results = {name: self._whole(name) for name in self._outputs if name not in keeps}
        # An engine cannot update a tensor in place, so two buffers change places after each strip.
        self._states: dict[str, tuple[int, list[Any]]] = {}
        for name in self._state_names:
            size = self._type_of(name).nbytes
            self._states[name] = size, [self._device(size), self._device(size)]

    def _whole(self, name: str) -> NDArray[Any]:
        """Return zeros for a tensor as the caller sees it, with the batch's pieces together."""
        tensor = self._type_of(name)
        shape = (self._job.batch, *tensor.shape[1:]) if len(self._pieces) > 1 else tensor.shape
        return np.zeros(shape, tensor.dtype)

    def _part(self, whole: NDArray[Any], index: int) -> NDArray[Any]:
        return whole[index * self._piece :][: self._piece] if len(self._pieces) > 1 else whole

    def _blank_input(self, name: str) -> NDArray[Any] | DeviceArray:
        if name not in self._kept_inputs:
            return self._whole(name)
        array = self._memory.new(self._type_of(name))
        self._cuda.memset_d8_async(array.block, 0, array.type.nbytes, self._streams[COMPUTE])
        return array

    def _type_of(self, name: str) -> TensorType:
        shape = tuple(self._context.get_tensor_shape(name))
        dtype = np.dtype(self._trt.nptype(self._engine.get_tensor_dtype(name)))
        return TensorType(shape, dtype, self._engine.get_tensor_format(name).name.lower())

    def _device(self, size: int) -> Any:
        self._held.append(self._cuda.mem_alloc(size))
        return self._held[-1]

    def _mirrored(self, name: str) -> tuple[NDArray[Any], Any]:
        """Allocate pinned host memory for a tensor, and as much on the device."""
        tensor = self._type_of(name)
        pinned = self._cuda.pagelocked_empty(tensor.shape, tensor.dtype)
        self._held.append(pinned.base)
        pinned.fill(0)
        return pinned, self._device(pinned.nbytes)

    def _bind(self, name: str, memory: Any) -> None:
        self._check(self._context.set_tensor_address(name, int(memory)), f"bind {name}")

    def _enqueue(self, index: int, inputs: Arrays) -> None:
        """Queue a piece and return at once, so that the next is uploaded while this one runs."""
        mirrors = self._pieces[index]
        for name, (staged, memory) in mirrors.items():
            self._bind(name, memory)
            if name in self._results:
                continue
            values = self._part(inputs[name], index)
            if self._ingest and self._ingest.holds(values):
                staged = values
            else:
                staged[: len(values)] = values
            self._cuda.memcpy_htod_async(memory, staged, self._streams[UPLOAD])
        self._events[index].record(self._streams[UPLOAD])
        self._streams[COMPUTE].wait_for_event(self._events[index])
        for name, (_, pair) in self._states.items():
            self._bind(name, pair[0])
            self._bind(NEXT + name, pair[1])
            pair.reverse()
        self._check(self._context.execute_async_v3(self._streams[COMPUTE].handle), "run it")
        for name in self._results:
            self._cuda.memcpy_dtoh_async(*mirrors[name], self._streams[COMPUTE])

"""ONNX Runtime on the CPU. Its GPU providers share the runners here."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import Job, Runner, import_failure, mark_valid
from .libraries import import_onnxruntime

FAMILIES = ("cpu", "any")
_DTYPES = {"tensor(float)": "float32", "tensor(float16)": "float16"}


def unusable() -> str | None:
    return import_failure(import_onnxruntime, "onnxruntime")


def load(job: Job) -> Runner:
    # Whole tiles on one thread each keep the cores busier than one tile on all of them.
    streams = min(job.workers, job.batch)
    session = open_session(job, ["CPUExecutionProvider"], job.workers // streams)
    return (
        Strips(job, session, "cpu")
        if job.graph.mode == "continuous"
        else _Tiles(job, session, streams)
    )


def open_session(job: Job, providers: list[Any], threads: int) -> Any:
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_free_dimension_override_by_name("lines", job.lines)
    options.add_free_dimension_override_by_name("samples", job.samples)
    return ort.InferenceSession(job.path, options, providers, enable_fallback=False)


class _Tiles:
    def __init__(self, job: Job, session: Any, streams: int) -> None:
        self._session, self._name, self._output = session, job.output, job.new_output()
        self._pool = ThreadPoolExecutor(streams)

    def run(self, lines: NDArray[Any], valid: int) -> NDArray[Any]:
        def one(index: int) -> None:
            self._output[index] = self._session.run([self._name], {"lines": lines[index, None]})[0]

        list(self._pool.map(one, range(len(lines))))
        return self._output

    def reset(self) -> None:
        """Tiles have no state."""

    def close(self) -> None:
        self._pool.shutdown()


class Strips:
    """Two sets of state tensors on `device` change places after each strip."""

    def __init__(self, job: Job, session: Any, device: str) -> None:
        self._session, self._binding = session, session.io_binding()
        self._output, self._valid = job.new_output(), np.zeros((1, 1, job.lines, 1), np.float32)
        wrap = import_onnxruntime().OrtValue.ortvalue_from_numpy
        self._binding.bind_ortvalue_output(job.output, wrap(self._output))
        self._zeros = {}
        for port in session.get_inputs()[2:]:
            *shape, width = port.shape
            columns = width if isinstance(width, int) else job.state_width(port.name)
            dtype = _DTYPES.get(port.type, port.type[len("tensor(") : -1])
            self._zeros[port.name] = np.zeros((*shape, columns), dtype)
        self._states = {
            name: [wrap(zeros.copy(), device, 0) for _ in range(2)]
            for name, zeros in self._zeros.items()
        }

    def run(self, lines: NDArray[Any], valid: int) -> NDArray[Any]:
        mark_valid(self._valid, valid)
        self._binding.bind_cpu_input("lines", lines)
        self._binding.bind_cpu_input("valid", self._valid)
        for name, pair in self._states.items():
            self._binding.bind_ortvalue_input(name, pair[0])
            self._binding.bind_ortvalue_output(f"next_{name}", pair[1])
            pair.reverse()
        self._session.run_with_iobinding(self._binding)
        return self._output

    def reset(self) -> None:
        for name, (current, _) in self._states.items():
            current.update_inplace(self._zeros[name])

    def close(self) -> None:
        self._states.clear()
        self._session = self._binding = None

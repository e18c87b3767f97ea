"""ONNX Runtime on the CPU. Its GPU providers share the runner here."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from .base import NEXT, STATE, WITH_CONFIDENCE, Arrays, Job, Runner, import_failure
from .confidence import as_packed, load_with_host_confidence
from .graph_file import read_ports
from .libraries import import_onnxruntime
from .profiling import LayerTimes, active_recorder

FAMILIES = ("cpu", "any")
_ON_CPU = ["CPUExecutionProvider"]


def unusable() -> str | None:
    return import_failure(import_onnxruntime, "onnxruntime")


def load(job: Job) -> list[Runner]:
    return load_with_host_confidence(_load, job)


def _load(job: Job) -> list[Runner]:
    if job.output != "all" and job.graph.mode == "tiles":
        # Whole tiles on one thread each keep the cores busier than one tile on all of them.
        streams = min(job.workers, job.batch)
        return [_ThreadedTiles(job, _open_session(job, job.workers // streams), streams)]
    session = _open_session(job, job.workers // job.streams)
    return [SessionRunner(job, session, "cpu") for _ in range(job.streams)]


def _open_session(job: Job, threads: int) -> Any:
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_free_dimension_override_by_name("lines", job.lines)
    options.add_free_dimension_override_by_name("samples", job.samples)
    if not (recorder := active_recorder()):
        return ort.InferenceSession(job.path, options, _ON_CPU, enable_fallback=False)
    scratch = tempfile.TemporaryDirectory()
    options.enable_profiling = True
    options.profile_file_prefix = f"{scratch.name}/profile"
    session = ort.InferenceSession(job.path, options, _ON_CPU, enable_fallback=False)
    recorder.at_end(lambda: _record_layers(session, scratch, job.graph.stage, recorder))
    return session


def _record_layers(
    session: Any, scratch: tempfile.TemporaryDirectory[str], stage: str, recorder: LayerTimes
) -> None:
    with scratch:
        for event in profiled_nodes(session):
            name = event["name"].removesuffix("_kernel_time")
            recorder.add(stage, name, event["args"]["op_name"], event["dur"] / 1e6)


def profiled_nodes(session: Any) -> list[dict[str, Any]]:
    """End a session's profiling, and return an event for each time that a node was run."""
    events = json.loads(Path(session.end_profiling()).read_bytes())
    return [each for each in events if each["cat"] == "Node" and "provider" in each["args"]]


def unoptimised_session(model: bytes) -> Any:
    """Open a session that runs each node as it stands, so that export can inspect its tensors."""
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return ort.InferenceSession(model, options, _ON_CPU)


class _ThreadedTiles:
    """A row of tiles, one tile to a thread."""

    def __init__(self, job: Job, session: Any, streams: int) -> None:
        self._session = session
        self._name = job.output
        self._output = job.new_output()
        self._pool = ThreadPoolExecutor(streams)

    def run(self, inputs: Arrays) -> Arrays:
        lines = inputs["lines"]

        def run_tile(index: int) -> None:
            self._output[index] = self._session.run([self._name], {"lines": lines[index, None]})[0]

        list(self._pool.map(run_tile, range(len(lines))))
        return {self._name: self._output}

    def reset(self) -> None:
        """Do nothing, as tiles have no state."""

    def close(self) -> None:
        self._pool.shutdown()


class SessionRunner:
    """A runner that calls a session once. The states, and what the job keeps, stay on `device`.

    Two sets of state tensors change places after each strip.
    """

    def __init__(self, job: Job, session: Any, device: str) -> None:
        self._session = session
        self._kept = job.keeps if device != "cpu" else ()
        inputs, outputs = read_ports(job.path)
        self._results = job.results(outputs)
        self._device = device
        states = (port for port in inputs if port.name.startswith(STATE))
        self._zeros = {port.name: np.zeros(job.shape_of(port), port.dtype) for port in states}
        wrap = import_onnxruntime().OrtValue.ortvalue_from_numpy
        self._states = {
            name: [wrap(zeros.copy(), device, 0) for _ in range(2)]
            for name, zeros in self._zeros.items()
        }

    def run(self, inputs: Arrays) -> Arrays:
        if self._states or self._kept:
            values = self._run_bound(inputs)
        else:
            values = self._session.run(self._results, dict(inputs))
        results = dict(zip(self._results, values, strict=True))
        if WITH_CONFIDENCE in results:
            return {WITH_CONFIDENCE: as_packed(results[WITH_CONFIDENCE])}
        return results

    def _run_bound(self, inputs: Arrays) -> list[Any]:
        binding = self._session.io_binding()
        for name, values in inputs.items():
            if name in self._kept:
                binding.bind_ortvalue_input(name, values[0])
            else:
                binding.bind_cpu_input(name, values)
        for name in self._results:
            binding.bind_output(name, self._device if name in self._kept else "cpu")
        for name, pair in self._states.items():
            binding.bind_ortvalue_input(name, pair[0])
            binding.bind_ortvalue_output(NEXT + name, pair[1])
            pair.reverse()
        self._session.run_with_iobinding(binding)
        # A value on the device belongs to its binding, which must therefore go with it.
        return [
            (value, binding) if name in self._kept else value.numpy().copy()
            for name, value in zip(self._results, binding.get_outputs(), strict=False)
        ]

    def reset(self) -> None:
        for name, (current, _) in self._states.items():
            current.update_inplace(self._zeros[name])

    def close(self) -> None:
        self._states.clear()
        self._session = None

"""OpenVINO on the CPU."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import NEXT, STATE, Arrays, Job, Runner, import_failure
from .confidence import load_with_host_confidence
from .graph_file import FilePort, read_ports
from .libraries import import_openvino, openvino_core
from .profiling import active_recorder

FAMILIES = ("cpu", "any")


def unusable(as_written: bool = False) -> str | None:
    return import_failure(import_openvino, "openvino")


def load(job: Job, as_written: bool = False) -> list[Runner]:
    """Open a runner for each stream.

    `as_written` leaves quantised layers in float, so that they round as their graph says.
    """
    return load_with_host_confidence(partial(_load, as_written=as_written), job)


def _load(job: Job, as_written: bool) -> list[Runner]:
    ports = read_ports(job.path)
    settings: dict[str, object] = {"LP_TRANSFORMS_MODE": "NO"} if as_written else {}
    settings |= {"PERF_COUNT": True} if active_recorder() else {}

    def compiled(streams: int, threads: int) -> Any:
        return compile_for_cpu(_model_for(job, *ports), streams, threads, **settings)

    if job.output != "all" and job.graph.mode == "tiles":
        streams = min(job.workers, job.batch)
        return [_StreamedTiles(job, compiled(streams, job.workers), streams)]
    # A graph with one thread runs in its caller's. The heads' short runs then wake no other.
    if not job.graph.takes_lines and job.streams == job.workers:
        own = (compiled(streams=1, threads=1) for _ in range(job.streams))
        return [_InferRequest(job, each, *ports) for each in own]
    shared = compiled(job.streams, job.workers)
    return [_InferRequest(job, shared, *ports) for _ in range(job.streams)]


def _readers(node: Any, kind: str) -> list[Any]:
    nodes = (port.get_node() for port in node.output(0).get_target_inputs())
    return [each for each in nodes if each.get_type_name() == kind]


def _keep_integers(node: Any) -> None:
    """Restate the dequantisation of a uint8 input as a FakeQuantize, which means the same.

    After a Transpose or a Reshape, OpenVINO otherwise runs the first layer in float.
    """
    for moved in _readers(node, "Transpose") + _readers(node, "Reshape"):
        _keep_integers(moved)
    operators = import_openvino().opset13
    for as_float in _readers(node, "Convert"):
        for shifted in as_float, *_readers(as_float, "Subtract"):
            zero_point = 0 if shifted is as_float else _scalar(shifted.input_value(1))
            for scaled in _readers(shifted, "Multiply"):
                scale = _scalar(scaled.input_value(1))
                if zero_point is not None and scale is not None:
                    ends = np.array(
                        [0, 255, -zero_point * scale, (255 - zero_point) * scale], np.float32
                    )
                    same = operators.fake_quantize(as_float, *map(operators.constant, ends), 256)
                    scaled.output(0).replace(same.output(0))


def _scalar(value: Any) -> float | None:
    node = value.get_node()
    if node.get_type_name() == "Convert":
        return _scalar(node.input_value(0))
    is_one = node.get_type_name() == "Constant" and node.data.size == 1
    return float(node.data.item()) if is_one else None


def read_for_cpu(path: Path) -> Any:
    """Read a graph so that every quantised layer will run on integers.

    That must come first, as OpenVINO's own passes respell the nodes that it looks for.
    """
    model = openvino_core().read_model(path)
    for source in model.get_parameters():
        if source.element_type == import_openvino().Type.u8:
            _keep_integers(source)
    return model


def compile_for_cpu(model: Any, streams: int, threads: int, **others: object) -> Any:
    settings = {
        "NUM_STREAMS": streams,
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_HYPER_THREADING": True,
        "ENABLE_CPU_PINNING": False,  # the other stages need to slip in wherever there is room
        "INFERENCE_PRECISION_HINT": "f32",  # or it may choose bf16 on its own
    }
    return openvino_core().compile_model(model, "CPU", settings | others)


def _model_for(job: Job, inputs: list[FilePort], outputs: list[FilePort]) -> Any:
    """Read the graph at the job's shapes, with the job's results and then the next states out.

    Ports go by their places, since OpenVINO merges the names of tensors that are the same.
    """
    ov = import_openvino()
    model = read_for_cpu(job.path)
    shapes = [job.shape_of(port) for port in inputs]
    if job.graph.takes_lines:  # A row of tiles goes through one at a time.
        shapes[0] = (1, *shapes[0][1:])
    model.reshape({index: ov.PartialShape(list(shape)) for index, shape in enumerate(shapes)})
    results = dict(zip((port.name for port in outputs), model.get_results(), strict=True))
    states = [port.name for port in inputs if port.name.startswith(STATE)]
    names = [*job.results(outputs), *(NEXT + name for name in states)]
    model = ov.Model([results[name] for name in names], model.get_parameters())
    return _states_channels_last(model, len(states))


def _states_channels_last(model: Any, count: int) -> Any:
    """Store states channels last, as convolutions do, to spare each layer a reorder both ways."""
    ov = import_openvino()
    ports = ov.preprocess.PrePostProcessor(model)
    for back in range(1, count + 1):
        for port in ports.input(len(model.inputs) - back), ports.output(len(model.outputs) - back):
            port.tensor().set_layout(ov.Layout("NHWC"))
            port.model().set_layout(ov.Layout("NCHW"))
    return ports.build()


def _shared(array: NDArray[Any]) -> Any:
    return import_openvino().Tensor(array, shared_memory=True)


class _LayerTimer:
    """Adds up each layer's mean time, which is all that OpenVINO keeps, once for each run."""

    def __init__(self, job: Job) -> None:
        self._stage = job.graph.stage
        self._recorder = active_recorder()

    def count(self, request: Any, runs: int = 1) -> None:
        if not self._recorder:
            return
        for layer in request.profiling_info:
            if seconds := layer.real_time.total_seconds():
                self._recorder.add(self._stage, layer.node_name, layer.node_type, runs * seconds)


class _StreamedTiles:
    """One stream a core, each on whole tiles, reading and writing the caller's memory."""

    def __init__(self, job: Job, compiled: Any, streams: int) -> None:
        self._name = job.output
        self._output = job.new_output()
        self._timer = _LayerTimer(job)
        self._results = [_shared(item[None]) for item in self._output]
        self._queue = import_openvino().AsyncInferQueue(compiled, 2 * streams)

    def run(self, inputs: Arrays) -> Arrays:
        for tile, result in zip(inputs["lines"], self._results, strict=True):
            request = self._queue[self._queue.get_idle_request_id()]
            request.set_input_tensor(_shared(tile[None]))
            request.set_output_tensor(result)
            self._queue.start_async()
        self._queue.wait_all()
        self._timer.count(request, len(self._results))
        return {self._name: self._output}

    def reset(self) -> None:
        """Do nothing, as tiles have no state."""

    def close(self) -> None:
        self._queue = None


class _InferRequest:
    """A runner whose two sets of state tensors swap after each call, so no state is copied."""

    def __init__(
        self, job: Job, compiled: Any, inputs: list[FilePort], outputs: list[FilePort]
    ) -> None:
        self._request = compiled.create_infer_request()
        self._timer = _LayerTimer(job)
        self._inputs = [port.name for port in inputs if not port.name.startswith(STATE)]
        self._results = job.results(outputs)
        self._kept = {
            index: (tuple(port.shape), port.element_type.to_dtype())
            for index, (name, port) in enumerate(zip(self._results, compiled.outputs, strict=False))
            if name in job.keeps
        }
        new = import_openvino().Tensor
        self._states = [
            [new(port.element_type, port.shape) for _ in range(2)]
            for port in compiled.inputs[len(self._inputs) :]
        ]
        self.reset()

    def run(self, inputs: Arrays) -> Arrays:
        request = self._request
        for index, name in enumerate(self._inputs):
            request.set_input_tensor(index, _shared(inputs[name]))
        kept = {index: np.empty(*layout) for index, layout in self._kept.items()}
        for index, array in kept.items():
            request.set_output_tensor(index, _shared(array))
        for index, pair in enumerate(self._states):
            request.set_input_tensor(len(self._inputs) + index, pair[0])
            request.set_output_tensor(len(self._results) + index, pair[1])
            pair.reverse()
        request.infer(share_outputs=True)
        self._timer.count(request)
        return {
            name: kept[index] if index in kept else request.get_output_tensor(index).data
            for index, name in enumerate(self._results)
        }

    def reset(self) -> None:
        for current, _ in self._states:
            current.data[...] = 0

    def close(self) -> None:
        self._request = None

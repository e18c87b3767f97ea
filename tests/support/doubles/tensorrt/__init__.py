"""A strict stand-in for TensorRT. Public names are checked against TensorRT's own bindings.

A plan is the ONNX graph with its shapes, and an engine runs it on the CPU, on the memory of the
PyCUDA stand-in. There are no precision flags, as in TensorRT 11. Where TensorRT-RTX is
installed, this builds only what that builds too.
"""

import enum
import math
import os
import pickle
import sys
import weakref
from pathlib import Path

import numpy as np
import onnx
import real_builder as _real_builder
from pycuda import driver as _cuda

from swath.cpp_ext.gpu import layouts as _layouts
from swath.runtime.backends.tensorrt.reference import open_reference as _open_reference

__version__ = os.environ.get("DOUBLE_VERSION", "10.13.0")
_libraries = []


class NetworkDefinitionCreationFlag(enum.IntEnum):
    STRONGLY_TYPED = 1


class MemoryPoolType(enum.Enum):
    WORKSPACE = 0


class TensorIOMode(enum.Enum):
    INPUT, OUTPUT = 1, 2


class DataType(enum.Enum):
    FLOAT, HALF, INT8, UINT8 = "float32", "float16", "int8", "uint8"


class TensorFormat(enum.IntEnum):
    LINEAR, HWC8, CHW32 = 0, 2, 5


def nptype(_dtype, /):
    return np.dtype(_dtype.value).type


class ILogger:
    class Severity(enum.IntEnum):
        INTERNAL_ERROR, ERROR, WARNING = range(3)


class IProfiler:
    def report_layer_time(self, layer_name, ms):
        raise NotImplementedError


def _fail(logger, message):
    logger.log(ILogger.Severity.ERROR, message)


def _unknown_plugin(graph):
    return next((n for n in graph.node if n.domain == "swath" and not _libraries), None)


class IPluginRegistry:
    def load_library(self, plugin_path):
        if plugin_path in _libraries or not os.path.isfile(plugin_path):
            return None
        _libraries.append(plugin_path)
        return object()


def get_plugin_registry():
    return IPluginRegistry()


class ITensor:
    __slots__ = ("_dtype", "allowed_formats", "name", "shape")
    dtype = property(lambda self: self._dtype)
    _format = property(lambda self: TensorFormat(self.allowed_formats.bit_length() - 1))

    def __init__(self, _info):
        kind = _info.type.tensor_type
        self.name, self.shape = _info.name, tuple(d.dim_value or -1 for d in kind.shape.dim)
        self._dtype = DataType(onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type).name)
        self.allowed_formats = 1 << TensorFormat.LINEAR


class INetworkDefinition:
    __slots__ = ("_graph", "_inputs", "_outputs")
    num_inputs = property(lambda self: len(self._inputs))
    num_outputs = property(lambda self: len(self._outputs))

    def get_input(self, index):
        return self._inputs[index]

    def get_output(self, index):
        return self._outputs[index]


class ParserError:
    def __init__(self, _node):
        self._node = _node

    def node_operator(self):
        return self._node.op_type

    def node_name(self):
        return self._node.name

    def desc(self):
        return "Plugin not found"


class OnnxParser:
    __slots__ = ("_errors", "_network")
    num_errors = property(lambda self: len(self._errors))

    def __init__(self, network, logger):
        self._network, self._errors = network, []

    def parse(self, model):
        graph, network = onnx.load_from_string(model).graph, self._network
        if node := _unknown_plugin(graph):
            self._errors.append(ParserError(node))
            return False
        network._graph = model
        network._inputs, network._outputs = (
            [*map(ITensor, p)] for p in (graph.input, graph.output)
        )
        return True

    def get_error(self, index):
        return self._errors[index]


class ITimingCache:
    __slots__ = ("_content",)

    def serialize(self):
        return self._content


class IBuilderConfig:
    __slots__ = ("_cache", "_workspace")

    def __init__(self):
        self._cache, self._workspace = self.create_timing_cache(b""), None

    def set_memory_pool_limit(self, pool, pool_size):
        self._workspace = {MemoryPoolType.WORKSPACE: pool_size}[pool]

    def create_timing_cache(self, serialized_timing_cache):
        cache = ITimingCache()
        cache._content = serialized_timing_cache
        return cache

    def set_timing_cache(self, cache, ignore_mismatch):
        if cache._content.strip(b"+"):
            return False
        self._cache = cache
        return True

    def get_timing_cache(self):
        return self._cache


class Builder:
    __slots__ = ("_logger",)

    def __init__(self, logger):
        self._logger = logger

    def create_network(self, flags=0):
        assert flags == 1 << NetworkDefinitionCreationFlag.STRONGLY_TYPED
        return INetworkDefinition()

    def create_builder_config(self):
        return IBuilderConfig()

    def build_serialized_network(self, network, config):
        fault = os.environ.get("DOUBLE_FAULT")
        if fault == "abort":
            os.abort()
        if fault:
            return _fail(self._logger, fault)
        for tensor in network._inputs:
            if -1 in tensor.shape:
                return _fail(self._logger, f"{tensor.name} has no shape that fits")
        formats = {t.name: t._format.name for t in (*network._inputs, *network._outputs)}
        graphs = network._graph, lambda: _without_plugins(network)
        if reason := _real_builder.refusal(*graphs, formats):
            return _fail(self._logger, reason)
        config._cache._content += b"+"  # one mark for each build that it has served
        if journal := os.environ.get("DOUBLE_JOURNAL"):
            with open(journal, "a") as file:
                print(config._workspace, file=file)
        parts = network._graph, network._inputs, network._outputs, {}  # no optimisation profile
        return pickle.dumps((__version__, *parts))


class Runtime:
    __slots__ = ("__weakref__", "_logger")

    def __init__(self, logger):
        self._logger = logger

    def deserialize_cuda_engine(self, serialized_engine):
        version, graph, *parts = pickle.loads(serialized_engine)
        if version != __version__ or _unknown_plugin(onnx.load_from_string(graph).graph):
            return _fail(self._logger, "The engine plan file is not compatible")
        return ICudaEngine(self, graph, *parts)


class _Child(_cuda._Owned):
    """Must be destroyed before what made it."""

    __slots__ = ("_parent",)

    def __init__(self, parent):
        super().__init__()
        self._parent = weakref.ref(parent)

    def __del__(self):
        super().__del__()
        if self._parent() is None:
            _cuda._misuse.append(f"{type(self).__name__} outlived what made it")


class ICudaEngine(_Child):
    __slots__ = ("_evaluate", "_inputs", "_outputs", "_profile", "_tensors")
    num_io_tensors = property(lambda self: len(self._tensors))

    def __init__(self, _runtime, _graph, _inputs, _outputs, _profile):
        super().__init__(_runtime)
        self._tensors = {tensor.name: tensor for tensor in (*_inputs, *_outputs)}
        self._inputs, self._outputs = [t.name for t in _inputs], [t.name for t in _outputs]
        self._profile, self._evaluate = _profile, _evaluator(_graph)

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_mode(self, name):
        return TensorIOMode.INPUT if name in self._inputs else TensorIOMode.OUTPUT

    def get_tensor_shape(self, name):
        return self._tensors[name].shape

    def get_tensor_dtype(self, name):
        return self._tensors[name]._dtype

    def get_tensor_format(self, name):
        return self._tensors[name]._format

    def get_tensor_profile_shape(self, name, profile_index):
        return [self._profile[name]] * 3

    def create_execution_context(self):
        return IExecutionContext(self)


def _evaluator(graph):
    model = onnx.load_from_string(graph)
    names = [output.name for output in model.graph.output]
    if any(node.domain == "swath" for node in model.graph.node):
        sys.path.append(str(Path(_real_builder.__file__).parents[1]))
        from gpu_tools import evaluate_with_plugins

        return lambda feed: dict(zip(names, evaluate_with_plugins(model, feed), strict=True))
    session = _open_reference(graph)
    return lambda feed: dict(zip(names, session.run(None, feed), strict=True))


def _without_plugins(network):
    """The graph cut open at each plugin: what that reads is an output, and its result an input."""
    model = onnx.load_from_string(network._graph)
    graph = model.graph
    plugins = [node for node in graph.node if node.domain == "swath"]
    if not plugins:
        return network._graph
    made = [node.output[0] for node in plugins]
    computed = {name for node in graph.node if node.domain != "swath" for name in node.output}
    read = {name for node in plugins for name in node.input if name in computed}
    wanted = sorted(read | ({port.name for port in graph.output} - {*made}))
    del graph.output[:]
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in (*wanted, *made))
    blank = {t.name: np.zeros(t.shape, t._dtype.value) for t in network._inputs}
    ports = {
        name: onnx.helper.make_tensor_value_info(
            name, onnx.helper.np_dtype_to_tensor_dtype(value.dtype), value.shape
        )
        for name, value in _evaluator(model.SerializeToString())(blank).items()
    }
    nodes = [node for node in graph.node if node.domain != "swath"]
    used = {name for node in nodes for name in node.input}
    inputs = [port for port in (*graph.input, *map(ports.get, made)) if port.name in used]
    outputs = [ports[name] for name in wanted]
    graph.CopyFrom(onnx.helper.make_graph(nodes, "cut", inputs, outputs, graph.initializer))
    return model.SerializeToString()


class IExecutionContext(_Child):
    __slots__ = ("_addresses", "_shapes", "profiler")

    def __init__(self, _engine):
        super().__init__(_engine)
        self.profiler = None
        self._addresses, self._shapes = (
            {},
            {n: _engine.get_tensor_shape(n) for n in _engine._inputs},
        )

    def set_input_shape(self, name, shape):
        self._shapes[name] = tuple(shape)
        return tuple(shape) == self._parent()._profile[name]

    def get_tensor_shape(self, name):
        if name not in self._shapes:
            engine = self._parent()
            assert name in engine._outputs
            feed = {
                n: np.zeros(self._shapes[n], engine.get_tensor_dtype(n).value)
                for n in engine._inputs
            }
            self._shapes |= {n: value.shape for n, value in engine._evaluate(feed).items()}
        return self._shapes[name]

    def set_tensor_address(self, name, memory):
        self._addresses[name] = memory
        return type(memory) is int and memory % 256 == 0 and name in self._parent()._tensors

    def execute_async_v3(self, stream_handle):
        engine, addresses = self._parent(), dict(self._addresses)
        if len(set(addresses.values())) != engine.num_io_tensors:  # unbound, or sharing memory
            return False
        shapes = {name: self.get_tensor_shape(name) for name in addresses}
        dtypes = {name: engine.get_tensor_dtype(name).value for name in addresses}
        layouts = {name: engine.get_tensor_format(name).name.lower() for name in addresses}
        evaluate, inputs, outputs = engine._evaluate, engine._inputs, engine._outputs

        def view(name):
            shape, dtype = _layouts.stored_shape(shapes[name], layouts[name]), dtypes[name]
            size = math.prod(shape) * np.dtype(dtype).itemsize
            return _cuda._device_bytes(addresses[name], size).view(dtype).reshape(shape)

        def read(name):
            if layouts[name] == "linear":
                return view(name)
            return _layouts.from_layout(view(name), layouts[name], shapes[name][1])[0].copy()

        def work():
            results = evaluate({name: read(name) for name in inputs})
            for name in outputs:
                view(name)[:] = _layouts.to_layout(results[name], layouts[name])

        _cuda._streams[stream_handle]._add("execute", work)
        if self.profiler:
            self.profiler.report_layer_time("the whole graph", 2.0)
        return True

"""Writes a flight graph in FP16. A strongly typed engine takes its precision from the graph."""

from dataclasses import replace

import numpy as np
from onnx import TensorProto

from ..graph.network import Network, Node
from .plugin_passes import PLUGIN_DOMAIN, feature_inputs

LARGEST = float(np.finfo(np.float16).max)
# A sum over a whole plane can pass FP16's range when no value in it does.
_WIDE_SUMS = {"GlobalAveragePool", "ReduceL2", "ReduceMean", "ReduceSum"}


def to_half(graph: Network) -> Network:
    """Convert a graph to FP16, states included. Its inputs and results stay FP32."""
    result = graph.blank()
    halves: dict[str, str] = {}

    def narrow(name: str) -> str:
        value = graph.constants.get(name)
        if name not in halves and value is not None and value.dtype == np.float32:
            halves[name] = result.constant(np.clip(value, -LARGEST, LARGEST), np.float16, name)
        return halves.get(name, name)

    for index, port in enumerate(graph.inputs):
        if port.name.startswith("state_"):
            result.inputs[index] = replace(port, dtype="float16")
        else:
            halves[port.name] = result.add("Cast", port.name, to=TensorProto.FLOAT16)
    for index, port in enumerate(graph.outputs):
        if port.name.startswith("next_state_"):
            result.outputs[index] = replace(port, dtype="float16")
    floats = [port.name for port in result.outputs if port.dtype == "float32"]
    halves |= {name: result.fresh(f"half_{name}") for name in floats}

    for node in graph.nodes:
        chosen = _narrowed_inputs(node)
        inputs = tuple(narrow(n) if k in chosen else n for k, n in enumerate(node.inputs))
        node = replace(node, inputs=inputs, outputs=tuple(halves.get(n, n) for n in node.outputs))
        if node.op in _WIDE_SUMS:
            wide = result.add("Cast", inputs[0], to=TensorProto.FLOAT)
            total = result.add(node.op, wide, *inputs[1:], **node.attrs)
            result.add("Cast", total, output=node.output, to=TensorProto.FLOAT16)
        elif node.op == "Cast" and node.attrs["to"] == TensorProto.FLOAT:
            result.nodes.append(replace(node, attrs={"to": TensorProto.FLOAT16}))
        else:
            result.nodes.append(node)
    for name in floats:
        result.add("Cast", halves[name], output=name, to=TensorProto.FLOAT)
    return result.pruned()


def _narrowed_inputs(node: Node) -> range:
    if node.domain == PLUGIN_DOMAIN:
        return feature_inputs(node)
    return range(1 if node.op == "Resize" else len(node.inputs))  # its scales are always FP32

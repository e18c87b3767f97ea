"""Reads an ONNX file as a Network: nodes in order, a current opset, and every float a float32."""

from dataclasses import replace
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper
from onnx.inliner import inline_local_functions

from ....formats.errors import SwathError, first_line
from ..network import OPSET, Network, default_opset, outer_names

_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
_OTHER_NAMES = ("float16", "bfloat16", "float64")


def read_onnx(path: Path) -> Network:
    return read_written(path)[1]


def read_written(path: Path) -> tuple[onnx.ModelProto, Network]:
    """Return the file as written, but with sorted nodes and no ZipMaps, and also as a Network."""
    if not path.is_file():
        raise SwathError(path, "there is no such file", "Check the path.")
    try:
        written = onnx.load(path)
        _spell_erfc(written.graph)
        _sort(written.graph)
        if not any(each.domain in ("", "ai.onnx") for each in written.opset_import):
            written.opset_import.append(onnx.helper.make_opsetid("", OPSET))
        onnx.checker.check_model(written)
        _unzip(written.graph)
        model = inline_local_functions(written) if written.functions else written
        if default_opset(model) < OPSET:
            model = onnx.version_converter.convert_version(model, OPSET)
        network = Network.from_onnx(model)
        if not network.inputs or not network.outputs:
            raise ValueError("it has no input or no output")
    except Exception as error:  # protobuf, the checker and the converter share no narrower base
        cause = f"is not a usable ONNX file: {first_line(error)}"
        raise SwathError(path, cause, "Copy it again, or export it again with opset 17.") from error
    return written, network


def _spell_erfc(graph: onnx.GraphProto) -> None:
    """Write as `1 - Erf` the Erfc that tf2onnx leaves of Keras' GELU, which ONNX does not have."""
    for node in [each for each in graph.node if each.op_type == "Erfc"]:
        result = node.output[0]
        erf, one = f"{result}/erf", f"{result}/one"
        node.op_type, node.output[0] = "Erf", erf
        graph.initializer.append(numpy_helper.from_array(np.array(1, np.float32), one))
        graph.node.append(onnx.helper.make_node("Sub", [one, erf], [result]))


def _sort(graph: onnx.GraphProto) -> None:
    nodes = list(graph.node)
    makers = {name: index for index, node in enumerate(nodes) for name in node.output if name}
    needs = {}
    for index, node in enumerate(nodes):
        inner = (name for each in node.attribute for name in outer_names(each.g))
        needs[index] = {makers[name] for name in (*node.input, *inner) if name in makers}
    if any(max(earlier, default=-1) >= index for index, earlier in needs.items()):
        order = [nodes[index] for index in TopologicalSorter(needs).static_order()]
        graph.ClearField("node")
        graph.node.extend(order)


def _unzip(graph: onnx.GraphProto) -> None:
    """Remove the ZipMaps with which skl2onnx wraps each row's scores in a dictionary."""
    zipped = {node.output[0]: node for node in graph.node if node.op_type == "ZipMap"}
    for port in list(graph.output):
        if node := zipped.get(port.name):
            graph.node.remove(node)
            port.CopyFrom(
                onnx.helper.make_tensor_value_info(node.input[0], TensorProto.FLOAT, None)
            )
        elif not port.type.HasField("tensor_type"):
            graph.output.remove(port)


def in_float32(network: Network) -> Network:
    """Return the network with its FP16 and FP64 weights, casts and ports made float32."""

    def converted(key: str, value: Any) -> Any:
        if key in ("to", "dtype") and value in _OTHER_FLOATS:
            return TensorProto.FLOAT
        if isinstance(value, TensorProto) and value.data_type in _OTHER_FLOATS and key == "value":
            return numpy_helper.from_array(numpy_helper.to_array(value).astype(np.float32))
        return value

    result = network.blank()
    for node in network.nodes:
        result.nodes.append(
            replace(node, attrs={k: converted(k, v) for k, v in node.attrs.items()})
        )
    for name, value in network.constants.items():
        if value.dtype.name in _OTHER_NAMES:
            with np.errstate(over="ignore"):
                result.constants[name] = value.astype(np.float32)
    for ports in result.inputs, result.outputs:
        ports[:] = [replace(p, dtype="float32") if p.dtype in _OTHER_NAMES else p for p in ports]
    return result

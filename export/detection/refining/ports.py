"""Gives these stages, in any precision, the ports that `runtime/detection` expects."""

from dataclasses import replace

import numpy as np
from onnx import TensorProto

from ....runtime.detection.stages import LEVELS, StagedModel
from ...graph.network import TO_NHWC, Network, Port
from ..assemble import Grid, inline

_PRODUCTS = ("Conv", "MatMul")
_MOVES = ("DepthToSpace", "Relu", "Reshape", "Transpose")


def for_cpu(part: Network, grid: Grid | None) -> Network:
    """Have a stage take uint8 features on `grid`, if given. It dequantises only what it reads."""
    if grid is None:
        return part
    result = part.blank()
    source = part.inputs[0]
    result.inputs[0] = replace(source, dtype="uint8")
    scale, zero_point = (result.constant(value, np.float32) for value in grid)
    integers = {source.name}
    for node in part.nodes:
        if node.op != "Shape" and node.inputs[0] in integers:
            if node.op in ("Reshape", "Gather"):
                integers.add(node.output)
            else:
                in_float = result.add("Cast", node.inputs[0], to=TensorProto.FLOAT)
                in_float = result.add("Mul", result.add("Sub", in_float, zero_point), scale)
                node = replace(node, inputs=(in_float, *node.inputs[1:]))
        result.nodes.append(node)
    return result


def for_gpu(staged: StagedModel, head: str, part: Network, pooling: Network) -> Network:
    """Join a stage to `pooling`, which goes from the pyramid and `regions` to `pooled`, NCHW."""
    source = part.inputs[0].name
    count = staged.batch(head)
    levels = [port for port in pooling.inputs if port.name in staged.levels_read(head)]
    regions = Port("regions", "float32", (count, part.inputs[1].shape[1]))
    graph = Network.empty(*levels, regions)
    features = source
    if source not in LEVELS:
        usual = graph.add("Gather", "regions", graph.constant(range(6), np.int64), axis=1)
        features = inline(graph, pooling, {"regions": usual}, "pooling")["pooled"]
    results = inline(graph, part, {source: graph.add("Transpose", features, perm=TO_NHWC)}, head)
    for port in part.outputs:
        graph.add("Identity", results[port.name], output=port.name)
        graph.outputs.append(replace(port, shape=(count, *port.shape[1:])))
    return graph.pruned()


def products_in_half(part: Network) -> Network:
    """Run only the layers in FP16, which cannot hold a cell's index and blurs a point's place."""
    result = part.blank()
    halves = dict[str, str]()

    def narrow(name: str) -> str:
        if name in part.constants:
            largest = np.finfo(np.float16).max
            return result.constant(part.constants[name].clip(-largest, largest), np.float16, name)
        if name not in halves:
            halves[name] = result.add("Cast", name, to=TensorProto.FLOAT16)
        return halves[name]

    made = set[str]()
    for node in part.nodes:
        if node.op in _PRODUCTS or (node.op in _MOVES and node.inputs[0] in made):
            count = len(node.inputs) if node.op in _PRODUCTS else 1
            inputs = *map(narrow, node.inputs[:count]), *node.inputs[count:]
            halves[node.output] = result.add(node.op, *inputs, **node.attrs)
            result.add("Cast", halves[node.output], output=node.output, to=TensorProto.FLOAT)
            made.add(node.output)
        else:
            result.nodes.append(node)
    return result.pruned()

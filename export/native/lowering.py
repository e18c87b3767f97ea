"""Reads a CPU INT8 graph as the native engine's layers, if the engine has a kernel for each.

Every operator first becomes a layer with a float result. A QuantizeLinear then makes the layer
before it store bytes instead, and takes a ReLU or a Clip between them along.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...cpp_ext.engine.schedule import Schedule
from ...formats.model.folder import GateWindow, Model
from ...formats.model.native_plan import Layer, NativePlan, Tensor
from ..graph.network import Network, Node
from . import formulas, moves, windows
from .draft import Draft, NoKernelError, identity
from .gates import fused_gate


def native_plan(network: Network, tile: int | None = None, maps: bool = False) -> NativePlan:
    """Lower `network`. With `maps`, its outputs are a detector's features, of any stride.

    Raises NoKernelError, which names the first node that the engine cannot do.
    """
    port = network.inputs[0]
    source = Tensor(int(port.shape[1]), 1, is_float=True)
    if port.dtype == "uint8":
        source = _on_grid(source, _first_dequantiser(network), network)
    draft = Draft(network, source, tile)
    for node in network.nodes:
        if any(name in draft.held for name in node.inputs):
            if node.op not in RULES or node.domain:
                raise NoKernelError(node)
            if (held := RULES[node.op](node, draft)) is not None:
                draft.held[node.output] = held if isinstance(held, tuple) else (held,)
    if maps:
        ends = [(draft.whole(port.name), port.dtype) for port in network.outputs]
        results = [index if dtype == "uint8" else draft.as_float(index) for index, dtype in ends]
        if any(any(draft.tensors[i].extra) or not draft.tensors[i].stride for i in results):
            raise NoKernelError("a map that no stride relates to the image")
        return draft.finish(*results, maps=True)
    result = draft.whole(network.outputs[0].name)
    if (draft.tensors[result].stride, draft.tensors[result].extra) != (1, (0, 0)) or not result:
        raise NoKernelError("logits of another size than the image")
    return draft.finish(result)


def plan_for(network: Network, model: Model) -> NativePlan:
    """Lower `network`, and check that the plan fits the model's tile and continuous mode."""
    plan = native_plan(network, model.tile)
    tile = model.tile
    stream = model.continuous
    try:
        Schedule(plan, GateWindow(tile, 0), None).check(tile, tile)
        if stream:
            schedule = Schedule(plan, stream.gate_window or GateWindow(tile, 0), stream.delay)
            schedule.check(stream.multiple, stream.multiple)
    except ValueError as error:
        raise NoKernelError(f"this geometry: {error}") from error
    return plan


def _first_dequantiser(network: Network) -> Node:
    """Find the node with the input's scale, which integer operators pass on unchanged."""
    reached = {network.inputs[0].name}
    for node in network.nodes:
        if reached.intersection(node.inputs):
            if node.op == "DequantizeLinear":
                return node
            reached.update(node.outputs)
    raise NoKernelError("an integer input that has no scale")


def _on_grid(tensor: Tensor, node: Node, network: Network) -> Tensor:
    """Return `tensor` as bytes, on the scale of a Q or DQ node."""
    grid = [network.constants.get(name) for name in node.inputs[1:]]
    scale, zero_point = grid if len(grid) == 2 else (None, None)
    if scale is None or zero_point is None or scale.size != 1 or zero_point.dtype != np.uint8:
        raise NoKernelError(node)
    return replace(
        tensor, zero_point=int(zero_point.item()), scale=float(scale.item()), is_float=False
    )


def _dequantise(node: Node, draft: Draft) -> tuple[int, ...]:
    parts = draft.parts(node.inputs[0])
    if any(draft.tensors[i] != _on_grid(draft.tensors[i], node, draft.network) for i in parts):
        raise NoKernelError(node)
    return parts


def _quantise(node: Node, draft: Draft) -> int:
    name = node.inputs[0]
    output = _on_grid(draft.tensors[draft.whole(name)], node, draft.network)
    inner = draft.producers.get(name)
    limits = (0, 255)
    if inner and (gate := fused_gate(inner, output, draft)):
        return draft.add(gate)
    if inner and inner.op in ("Relu", "Clip") and set(inner.inputs[1:]).isdisjoint(draft.held):
        low = draft.constant(inner, 1, 0 if inner.op == "Relu" else -np.inf).item()
        ends = np.array([low, draft.constant(inner, 2, np.inf).item()]) / output.scale
        floor, ceiling = (np.rint(ends) + output.zero_point).clip(0, 255)
        name = inner.inputs[0]
        limits = (int(floor), int(ceiling))
    layer = draft.private_layer(name)
    layer = layer and _storing_bytes(layer, output)
    return draft.add(replace(layer or identity(draft.whole(name), output), limits=limits))


def _storing_bytes(layer: Layer, output: Tensor) -> Layer | None:
    if not layer.output.is_float or layer.kind == "copy":
        return None
    if layer.kind != "conv":
        return replace(layer, output=output)
    multiplier = layer.arrays["multiplier"] / np.float32(output.scale)
    if ((layer.largest_sums() + np.abs(layer.arrays["bias"])) * multiplier).max() >= 2**30:
        return None  # the rounding to 32-bit integers could overflow
    return replace(layer, output=output, arrays=layer.arrays | {"multiplier": multiplier})


RULES: dict[str, Callable[[Node, Draft], int | tuple[int, ...] | None]] = {
    **dict.fromkeys(formulas.FORMULAS, formulas.elementwise),
    "BatchNormalization": formulas.batch_norm,
    "Identity": lambda node, draft: draft.parts(node.inputs[0]),
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    "Conv": windows.convolution,
    "Pad": windows.pad,
    **dict.fromkeys(["MaxPool", "AveragePool"], windows.pool),
    **dict.fromkeys(["GlobalMaxPool", "GlobalAveragePool"], windows.global_pool),
    "Concat": moves.concat,
    "Resize": moves.resize,
    "DepthToSpace": moves.depth_to_space,
    "Split": moves.split,
    **dict.fromkeys(["Gather", "Slice"], moves.pick_channels),
    **dict.fromkeys(["ReduceMax", "ReduceMean", "ReduceSum"], moves.reduce_channels),
}
"""Each gives the tensor, or the tensors in a row, that hold its node's result."""

"""A PyTorch module as a Network, by way of `torch.export`."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx_ir as ir
import onnxscript.optimizer
import torch

from .network import OPSET, Network

IMAGE_AXES = {0: "batch", 2: "height", 3: "width"}
_ONLY_IN_18 = {"antialias", "keep_aspect_ratio_policy", "noop_with_empty_axes", "num_outputs"}
# Graphs without their weights, by program. Translating one takes seconds, and a cascade's heads,
# or the rounds of a shrinking run, repeat it.
_translated: dict[str, ir.Model] = {}


def from_torch(
    module: torch.nn.Module,
    inputs: Mapping[str, torch.Tensor],
    outputs: Sequence[str],
    axes: Mapping[int, str],
    reads_batch: bool = False,
) -> Network:
    """Capture `module` in evaluation mode, with each convolution named for its weight.

    `inputs` are examples by name, and `axes` names the axes that are free in all of them. The
    module is captured at the examples' size, since symbolic sizes take four times as long. So it
    must read no size, except the batch if `reads_batch`; check the result at another size.
    The outputs' shapes are left unknown.
    """
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")  # about PyTorch's own internals
        free: Any = torch.export.ShapesCollection()  # type: ignore[no-untyped-call]
        for example in inputs.values() if reads_batch else ():
            free[example] = {0: torch.export.Dim.DYNAMIC}
        program = torch.export.export(module.eval(), (*inputs.values(),), dynamic_shapes=free)
        model = _translate(program)
    onnxscript.optimizer.optimize(model)
    network = Network.from_onnx(ir.to_proto(model))
    ports = (port.name for port in network.inputs + network.outputs)
    network = network.renamed(dict(zip(ports, [*inputs, *outputs], strict=True)))
    for index, port in enumerate(network.inputs):
        shape = tuple(axes.get(axis, size) for axis, size in enumerate(port.shape))
        network.inputs[index] = replace(port, shape=shape)
    for index, port in enumerate(network.outputs):
        shape = tuple(f"{port.name}_{axis}" for axis in range(len(port.shape)))
        network.outputs[index] = replace(port, shape=shape)
    return _respelt(network, any_batch=0 in axes)


def _translate(program: torch.export.ExportedProgram) -> ir.Model:
    tensors = [node.meta["val"] for node in program.graph.find_nodes(op="placeholder")]
    key = f"{program.graph_module.code} {program.graph_signature} {tensors}"
    if key not in _translated:
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # It misses torchvision aloud.
        done = torch.onnx.export(program, opset_version=18, optimize=False, verbose=False)
        assert done is not None
        for value in done.model.graph.initializers.values():
            value.const_value = None
        _translated[key] = done.model
    model = _translated[key].clone()
    weights = program.state_dict | program.constants
    for name, value in model.graph.initializers.items():
        value.const_value = ir.tensor(weights[name].numpy(force=True).copy(), name=name)
    return model


def _respelt(network: Network, any_batch: bool) -> Network:
    """Rewrite in opset 17, which PyTorch no longer writes and is the last that JetPack 5 reads."""
    result = replace(network.blank(), opset=OPSET)
    layers = Network.empty()
    for node in network.nodes:
        inputs = node.inputs
        attrs = {k: v for k, v in node.attrs.items() if k not in _ONLY_IN_18}
        second = network.constants.get(inputs[1]) if len(inputs) > 1 else None
        if second is not None and node.op.startswith("Reduce") and node.op != "ReduceSum":
            inputs = inputs[:1]
            attrs["axes"] = second.tolist()
        elif second is not None and node.op == "Reshape" and any_batch and -1 not in second:
            inputs = (inputs[0], result.constant([-1, *second[1:]], np.int64))
            attrs = {}
        elif second is not None and node.op == "Expand" and any_batch:
            inputs = inputs[0], result.constant([1, *second[1:]], np.int64)
        if attrs.get("auto_pad") == "NOTSET":
            del attrs["auto_pad"]
        if node.op == "ReduceMean" and {*attrs["axes"]} == {-1, -2} and attrs.get("keepdims", 1):
            node, attrs = replace(node, op="GlobalAveragePool"), {}  # faster in ONNX Runtime
        name = inputs[1].removesuffix(".weight") if node.op.startswith("Conv") else node.name
        result.nodes.append(replace(node, inputs=inputs, attrs=attrs, name=layers.fresh(name)))
    return result.pruned()

"""Takes a network whose every pixel is classified by itself through the rules, for one pixel."""

import numpy as np
from onnx import helper

from ....formats.model.pixel_plan import PixelPlan
from ...graph.network import Network
from ...graph.operators import live_tensors
from ...graph.probe import all_tensors
from ...graph.writer import GraphWriter
from ..draft import NoKernelError
from .draft import PixelDraft
from .rules import RULES, Lowering


def pixel_plan_for(network: Network) -> PixelPlan:
    """Lower an NCHW network in which no pixel sees another. Raises NoKernelError."""
    network = _unrolled(network)
    source = network.inputs[0]
    draft = PixelDraft(int(source.shape[1]))
    values = network.constants | all_tensors(network, 1, 1)
    state = Lowering(draft, network.opset, values, {source.name: draft.bands.reshape(1, -1, 1, 1)})
    live = live_tensors(network)
    for node in (each for each in network.nodes if each.output in live):
        if node.op not in RULES or values[node.output].dtype not in (np.float32, bool):
            raise NoKernelError(node)
        made = RULES[node.op](node, state)
        for name, planes in zip(
            node.outputs, made if isinstance(made, list) else [made], strict=False
        ):
            state.planes[name] = planes.reshape(values[name].shape)
    return draft.finish(state.planes[network.outputs[0].name].ravel())


def _unrolled(network: Network) -> Network:
    """Put its body in the place of the Scan over lines, which one pixel goes through once."""
    g = GraphWriter(network.blank())
    for node in network.nodes:
        if node.op == "Scan" and node.inputs == (network.inputs[0].name,):
            body = Network.from_onnx(helper.make_model(node.attrs["body"]))
            g("Squeeze", node.inputs[0], node.attrs["scan_input_axes"], output=body.inputs[0].name)
            g.graph.nodes += body.nodes
            g.graph.constants |= body.constants
            g("Unsqueeze", body.outputs[0].name, node.attrs["scan_output_axes"], output=node.output)
        else:
            g.graph.nodes.append(node)
    return g.graph

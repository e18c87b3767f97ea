"""Takes a network that classifies each pixel by itself through the rules, for one pixel."""

import numpy as np
from onnx import helper

from ....formats.model.pixel_plan import PixelPlan
from ...graph.network import Network
from ...graph.operators import live_tensors
from ...graph.probe import Size, all_tensors
from ...graph.writer import GraphWriter
from ..draft import NoKernelError
from .draft import PixelDraft
from .rules import RULES, Lowering


def pixel_plan_for(network: Network, patch: Size = (1, 1)) -> PixelPlan:
    """Lower an NCHW network that sees one pixel, or runs patch by patch. Raises NoKernelError."""
    network = _for_one_patch(network)
    source = network.inputs[0]
    bands = int(source.shape[1])
    draft = PixelDraft(bands, patch)
    values = network.constants | all_tensors(network, *patch)
    inputs = np.moveaxis(draft.inputs.reshape(1, *patch, bands), -1, 1)
    state = Lowering(draft, network.opset, values, {source.name: inputs})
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


def _for_one_patch(network: Network) -> Network:
    """Put the classifier in the place of the loop that `patch_by_patch` made around it."""
    scans = [node for node in network.nodes if node.op == "Scan"]
    if not scans:
        return network
    (scan,) = scans
    body = Network.from_onnx(helper.make_model(scan.attrs["body"]))
    # Its first Reshape makes the patches, and its last one puts their scores back into a line.
    first, *_, last = (node for node in body.nodes if node.op == "Reshape")
    g = GraphWriter(network.blank())
    g.graph.constants |= body.constants
    g("Identity", network.inputs[0].name, output=first.output)
    g.graph.nodes += body.nodes[body.nodes.index(first) + 1 : body.nodes.index(last)]
    g("Reshape", last.inputs[0], [1, -1, 1, 1], output=scan.output)
    g.graph.nodes += network.nodes[network.nodes.index(scan) + 1 :]
    return g.graph.pruned()

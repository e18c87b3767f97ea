"""Gives a network the flight graphs' ports: ingest's layout in, class bytes out."""

from dataclasses import replace

import onnx

from .network import TO_NCHW, Network, Port
from .writer import GraphWriter


def flight_graph(network: Network, classes: int) -> Network:
    """Give the first input and output their flight form. Any other ports stay as they are."""
    if network.inputs[0].shape[0] == 1 == len(network.inputs):
        network = item_by_item(network)
    source, logits = network.inputs[0], network.outputs[0]
    names = network.blank()
    taken = {name: names.fresh(f"{name}_inner") for name in ("lines", "classes", "logits")}
    image = names.fresh("image")
    network = network.renamed(taken | {source.name: image, logits.name: "logits"})
    batch = 1 if len(network.inputs) > 1 else source.shape[0]
    size = (batch, "lines", "samples")
    result = network.blank()
    result.add("Transpose", "lines", output=image, perm=TO_NCHW)
    result.nodes += network.nodes
    winner = result.add("ArgMax", "logits", axis=1, keepdims=0)
    winner = result.add("Cast", winner, to=onnx.TensorProto.FLOAT)  # TensorRT's only way to uint8
    result.add("Cast", winner, output="classes", to=onnx.TensorProto.UINT8)
    result.inputs[0] = Port("lines", source.dtype, (*size, source.shape[1]))
    result.outputs[:1] = [
        Port("classes", "uint8", size),
        replace(logits, name="logits", shape=(batch, classes, *size[1:])),
    ]
    return result


def item_by_item(network: Network) -> Network:
    """Wrap a network that takes one image in a Scan, which gives it each of a batch in turn."""
    source, result = network.inputs[0], network.outputs[0]
    g = GraphWriter(network.blank())
    item = g.graph.fresh("item")
    # OpenVINO must be told the rank, and the bands, by the operator itself.
    g(
        "Reshape",
        item,
        g("Concat", [1, source.shape[1]], g("Gather", g("Shape", item), [1, 2]), axis=0),
        output=source.name,
    )
    g.graph.nodes += network.nodes
    g.graph.inputs = [Port(item, source.dtype, ())]
    g.graph.outputs = [Port(g("Squeeze", result.name, [0]), "float32", result.shape[1:])]
    outer = Network.empty(replace(source, shape=("batch", *source.shape[1:])))
    body = g.graph.as_body("item")
    scores = outer.add("Scan", source.name, output=None, body=body, num_scan_inputs=1)
    return replace(
        outer,
        outputs=[replace(result, name=scores, shape=("batch", *result.shape[1:]))],
        opset=network.opset,
    )

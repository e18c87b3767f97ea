"""Gives a network the flight graphs' ports: ingest's layout in, class bytes out."""

from dataclasses import replace

import onnx

from .network import TO_NCHW, Network, Port


def flight_graph(network: Network, classes: int) -> Network:
    """Give the first input and output their flight form. Any other ports stay as they are."""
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

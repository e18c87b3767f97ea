"""Squeeze-and-excitation, which has a kernel of its own. Other gates are pools and formulas."""

import numpy as np

from ...formats.model.native_plan import Layer, Tensor
from ..graph.network import Node
from ..graph.operators import conv_parameters, has_float_weights
from .draft import Draft

_STAGES = ("Sigmoid",), ("Conv",), ("Relu", "PRelu"), ("Conv",), ("GlobalAveragePool",)


def fused_gate(product: Node, output: Tensor, draft: Draft) -> Layer | None:
    """Return the layer that gives a Mul's result as `output`, if the Mul ends such a gate."""
    if product.op != "Mul" or not all(name in draft.held for name in product.inputs):
        return None
    for gated, name in product.inputs, product.inputs[::-1]:
        chain = []
        for ops in _STAGES:
            node = draft.producers.get(name)
            if node is None or node.op not in ops:
                break
            chain.append(node)
            name = node.inputs[0]
        else:
            index = draft.whole(gated)
            if draft.held[name] == (index,) and not draft.tensors[index].is_float:
                _, excite, activation, squeeze, _ = chain
                return _gate(index, output, excite, activation, squeeze, draft)
    return None


def _gate(
    source: int, output: Tensor, excite: Node, activation: Node, squeeze: Node, draft: Draft
) -> Layer | None:
    arrays = {}
    for name, conv in ("squeeze", squeeze), ("excite", excite):
        if not has_float_weights(conv, draft.network) or conv.attrs.get("group", 1) != 1:
            return None
        arrays[name], arrays[f"{name}_bias"] = conv_parameters(conv, draft.network)
    if not len(arrays["excite"]) == draft.tensors[source].channels == output.channels:
        return None
    arrays["slope"] = np.zeros(len(arrays["squeeze"]), np.float32)
    if activation.op == "PRelu":
        arrays["slope"] += draft.constant(activation, 1).ravel()
    return Layer("gate", (source,), output, arrays=arrays)

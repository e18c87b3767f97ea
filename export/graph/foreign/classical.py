"""Writes the operators of scikit-learn's converter (`ai.onnx.ml`) as standard ones.

Linear models and SVMs become matrix products, which every backend runs. Trees stay as they are.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from ..network import ML_DOMAIN, Network, Node
from ..operators import add_reduction
from ..probe import Values

Labels = tuple[Any, ...]


def labels_of(node: Node) -> Labels | None:
    """A classifier's labels, in the order of its scores."""
    return next((tuple(v) for key, v in node.attrs.items() if key.startswith("classlabels")), None)


def numbered(classifier: Node) -> Node:
    """The classifier that gives each label's position in place of the label."""
    attrs = {k: v for k, v in classifier.attrs.items() if not k.startswith("classlabels")}
    key = "classlabels_int64s" if classifier.op.startswith("Tree") else "classlabels_ints"
    return replace(classifier, attrs=attrs | {key: list(range(len(labels_of(classifier) or ())))})


def standard_operators(network: Network, values: Values) -> Network:
    """Of a classifier, only the scores that decide its label are kept: `add_class_scores`."""
    result = network.blank()
    for node in network.nodes:
        rule = _RULES.get(node.op) if node.domain == ML_DOMAIN else None
        plain = node.attrs.get("post_transform", "NONE") == "NONE" and not node.attrs.get(
            "one_class"
        )
        if rule and plain and values[node.inputs[0]].dtype == np.float32:
            shaped = result.constant([-1, *values[node.output].shape[1:]], np.int64)
            result.add("Reshape", rule(node, result), shaped, output=node.output)
        else:
            result.nodes.append(node)
    return result


def add_class_scores(classifier: Node, network: Network) -> str:
    """Add nodes that give `[n, labels]`, with the largest at the classifier's label."""
    count = len(labels_of(classifier) or ())
    attrs = classifier.attrs
    if classifier.op == "LinearClassifier":
        rows = len(attrs.get("intercepts", range(count)))
        scores = _linear(
            network, classifier.inputs[0], attrs["coefficients"], rows, attrs.get("intercepts")
        )
        return scores if rows > 1 else _linear(network, scores, [-1, 1], 2)
    if classifier.op == "SVMClassifier" and attrs.get("vectors_per_class"):
        return _votes(classifier, count, network)
    outputs = tuple(map(network.fresh, ("label", "scores")))
    network.nodes.append(replace(numbered(classifier), outputs=outputs))
    label = network.add("Reshape", outputs[0], network.constant([-1, 1], np.int64))
    chosen = network.add("Equal", label, network.constant(np.arange(count), np.int64))
    return network.add("Cast", chosen, to=TensorProto.FLOAT)


def _floats(network: Network, values: Any) -> str:
    return network.constant(values, np.float32)


def _linear(network: Network, source: str, weight: Any, rows: int, bias: Any = None) -> str:
    product = network.add("MatMul", source, _floats(network, np.reshape(weight, (rows, -1)).T))
    return product if bias is None else network.add("Add", product, _floats(network, bias))


def _decisions(node: Node, mix: NDArray[Any], network: Network) -> str:
    """`mix` is `[decisions, support vectors]`."""
    source = node.inputs[0]
    kind = node.attrs.get("kernel_type", "LINEAR")
    rho = node.attrs["rho"]
    vectors = np.reshape(node.attrs["support_vectors"], (mix.shape[1], -1))
    if kind == "LINEAR":
        return _linear(network, source, mix @ vectors, len(mix), rho)
    gamma, offset, degree = node.attrs["kernel_params"]
    if kind == "RBF":
        # Centred, or the three terms of the squared distance would cancel in float32.
        middle = vectors.mean(0).astype(np.float32)
        source = network.add("Sub", source, _floats(network, middle))
        vectors = vectors - middle
        square = add_reduction(network, "ReduceSum", network.add("Mul", source, source), [1])
        cross = _linear(
            network, source, 2 * gamma * vectors, len(vectors), -gamma * (vectors**2).sum(1)
        )
        kernel = network.add(
            "Exp", network.add("Sub", cross, network.add("Mul", square, _floats(network, gamma)))
        )
    else:
        inner = _linear(network, source, gamma * vectors, len(vectors), offset)
        outer = ("Pow", inner, _floats(network, degree)) if kind == "POLY" else ("Tanh", inner)
        kernel = network.add(*outer)
    return _linear(network, kernel, mix, len(mix), rho)


def _votes(node: Node, count: int, network: Network) -> str:
    """One against one, as in libsvm: each pair of classes has a decision, and so a vote."""
    owner = np.repeat(np.arange(count), node.attrs["vectors_per_class"])
    duals = np.reshape(node.attrs["coefficients"], (count - 1, len(owner)))
    first, second = np.array(list(itertools.combinations(range(count), 2))).T
    mix = duals[second - 1] * (owner == first[:, None]) + duals[first] * (owner == second[:, None])
    wins = network.add("Greater", _decisions(node, mix, network), _floats(network, 0))
    ballots = np.eye(count)[first] - np.eye(count)[second]
    # A tie goes to the earlier class, whichever way a backend's ArgMax leans.
    start = np.eye(count)[second].sum(0) - np.arange(count) / (2 * count)
    return _linear(
        network, network.add("Cast", wins, to=TensorProto.FLOAT), ballots.T, count, start
    )


def _scaler(node: Node, network: Network) -> str:
    centred = network.add("Sub", node.inputs[0], _floats(network, node.attrs.get("offset", 0)))
    return network.add("Mul", centred, _floats(network, node.attrs.get("scale", 1)))


def _normalizer(node: Node, network: Network) -> str:
    op = {"MAX": "ReduceMax", "L1": "ReduceL1", "L2": "ReduceL2"}[node.attrs.get("norm", "MAX")]
    norm = add_reduction(network, op, node.inputs[0], [1])
    is_zero = network.add(
        "Cast", network.add("Equal", norm, _floats(network, 0)), to=TensorProto.FLOAT
    )
    return network.add("Div", node.inputs[0], network.add("Add", norm, is_zero))


def _features(node: Node, network: Network) -> str:
    return network.add("Gather", *node.inputs, axis=-1)


def _regressor(node: Node, network: Network) -> str:
    attrs = node.attrs
    return _linear(
        network,
        node.inputs[0],
        attrs["coefficients"],
        attrs.get("targets", 1),
        attrs.get("intercepts"),
    )


def _imputer(node: Node, network: Network) -> str:
    """Ingest has filled whatever was NaN, so only another marker can be left."""
    marker = _floats(network, node.attrs.get("replaced_value_float", 0))
    if np.isnan(network.constants[marker]):
        return node.inputs[0]
    missing = network.add("Equal", node.inputs[0], marker)
    return network.add(
        "Where", missing, _floats(network, node.attrs["imputed_value_floats"]), node.inputs[0]
    )


_RULES: dict[str, Callable[[Node, Network], str]] = {
    "Scaler": _scaler,
    "Normalizer": _normalizer,
    "ArrayFeatureExtractor": _features,
    "LinearRegressor": _regressor,
    "Imputer": _imputer,
}

"""Writes the operators of scikit-learn's converter (`ai.onnx.ml`) as standard ones.

Linear models and SVMs become matrix products, which every backend runs. Trees stay trees.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network import ML_DOMAIN, Network, Node
from ..operators import add_reduction
from ..probe import Values
from ..writer import GraphWriter
from .tree_scores import add_tree_logits

Labels = tuple[Any, ...]


def labels_of(node: Node) -> Labels | None:
    """Return a classifier's labels, in the order of its scores."""
    return next((tuple(v) for key, v in node.attrs.items() if key.startswith("classlabels")), None)


def numbered(classifier: Node) -> Node:
    """Return the classifier that gives each label's position in place of the label."""
    attrs = {k: v for k, v in classifier.attrs.items() if not k.startswith("classlabels")}
    key = "classlabels_int64s" if classifier.op.startswith("Tree") else "classlabels_ints"
    return replace(classifier, attrs=attrs | {key: list(range(len(labels_of(classifier) or ())))})


def standard_operators(network: Network, values: Values) -> Network:
    """Replace each operator that has a rule. For a classifier, see `add_class_scores`."""
    g = GraphWriter(network.blank())
    for node in network.nodes:
        rule = _RULES.get(node.op) if node.domain == ML_DOMAIN else None
        transformed = node.attrs.get("post_transform", "NONE") != "NONE"
        plain = not transformed and not node.attrs.get("one_class")
        if rule and plain and values[node.inputs[0]].dtype == np.float32:
            g("Reshape", rule(node, g), [-1, *values[node.output].shape[1:]], output=node.output)
        else:
            g.graph.nodes.append(node)
    return g.graph


def add_class_scores(classifier: Node, network: Network) -> str:
    """Add nodes that give `[n, labels]`, with the largest at the classifier's label."""
    g = GraphWriter(network)
    count = len(labels_of(classifier) or ())
    attrs = classifier.attrs
    if classifier.op == "LinearClassifier":
        rows = len(attrs.get("intercepts", range(count)))
        weight, bias = attrs["coefficients"], attrs.get("intercepts")
        scores = _linear(g, classifier.inputs[0], weight, rows, bias)
        return scores if rows > 1 else _linear(g, scores, [-1.0, 1.0], rows=2)
    if classifier.op == "SVMClassifier" and attrs.get("vectors_per_class"):
        return _votes(classifier, count, g)
    if classifier.op == "TreeEnsembleClassifier" and (own := add_tree_logits(classifier, count, g)):
        return own
    outputs = tuple(map(network.fresh, ("label", "scores")))
    network.nodes.append(replace(numbered(classifier), outputs=outputs))
    return g.as_float(g("Equal", g("Reshape", outputs[0], [-1, 1]), np.arange(count)))


def _linear(g: GraphWriter, source: str, weight: Any, rows: int, bias: Any = None) -> str:
    product = g("MatMul", source, np.reshape(weight, (rows, -1)).T)
    return product if bias is None else g("Add", product, bias)


def _decisions(node: Node, mix: NDArray[Any], g: GraphWriter) -> str:
    """Add an SVM's decision values. `mix` is `[decisions, support vectors]`."""
    source = node.inputs[0]
    kind = node.attrs.get("kernel_type", "LINEAR")
    rho = node.attrs["rho"]
    vectors = np.reshape(node.attrs["support_vectors"], (mix.shape[1], -1))
    if kind == "LINEAR":
        return _linear(g, source, mix @ vectors, len(mix), rho)
    gamma, offset, degree = node.attrs["kernel_params"]
    if kind == "RBF":
        # Centred, or the three terms of the squared distance would cancel in float32.
        middle = vectors.mean(0).astype(np.float32)
        source = g("Sub", source, middle)
        vectors = vectors - middle
        square = add_reduction(g.graph, "ReduceSum", g("Mul", source, source), [1])
        weight = gamma * np.column_stack([2 * vectors, -np.ones(len(vectors))])
        terms = g("Concat", source, square, axis=1)
        kernel = g("Exp", _linear(g, terms, weight, len(vectors), -gamma * (vectors**2).sum(1)))
    else:
        inner = _linear(g, source, gamma * vectors, len(vectors), offset)
        kernel = g("Pow", inner, degree) if kind == "POLY" else g("Tanh", inner)
    return _linear(g, kernel, mix, len(mix), rho)


def _votes(node: Node, count: int, g: GraphWriter) -> str:
    """Add each class's votes. As in libsvm, each pair of classes has a decision, and so a vote."""
    owner = np.repeat(np.arange(count), node.attrs["vectors_per_class"])
    duals = np.reshape(node.attrs["coefficients"], (count - 1, len(owner)))
    first, second = np.array(list(itertools.combinations(range(count), 2))).T
    mix = duals[second - 1] * (owner == first[:, None]) + duals[first] * (owner == second[:, None])
    wins = g.as_float(g("Greater", _decisions(node, mix, g), 0.0))
    ballots = np.eye(count)[first] - np.eye(count)[second]
    # A tie goes to the earlier class, whichever way a backend's ArgMax leans.
    start = np.eye(count)[second].sum(0) - np.arange(count) / (2 * count)
    return _linear(g, wins, ballots.T, count, start)


def _scaler(node: Node, g: GraphWriter) -> str:
    centred = g("Sub", node.inputs[0], node.attrs.get("offset", 0.0))
    return g("Mul", centred, node.attrs.get("scale", 1.0))


def _normalizer(node: Node, g: GraphWriter) -> str:
    op = {"MAX": "ReduceMax", "L1": "ReduceL1", "L2": "ReduceL2"}[node.attrs.get("norm", "MAX")]
    norm = add_reduction(g.graph, op, node.inputs[0], [1])
    return g("Div", node.inputs[0], g("Add", norm, g.as_float(g("Equal", norm, 0.0))))


def _features(node: Node, g: GraphWriter) -> str:
    return g("Gather", *node.inputs, axis=-1)


def _regressor(node: Node, g: GraphWriter) -> str:
    weight, bias = node.attrs["coefficients"], node.attrs.get("intercepts")
    return _linear(g, node.inputs[0], weight, node.attrs.get("targets", 1), bias)


def _imputer(node: Node, g: GraphWriter) -> str:
    """Replace the marker of a missing value, unless it is NaN, which ingest has filled."""
    source = node.inputs[0]
    marker = node.attrs.get("replaced_value_float", 0.0)
    if np.isnan(marker):
        return source
    return g("Where", g("Equal", source, marker), node.attrs["imputed_value_floats"], source)


_RULES: dict[str, Callable[[Node, GraphWriter], str]] = {
    "Scaler": _scaler,
    "Normalizer": _normalizer,
    "ArrayFeatureExtractor": _features,
    "LinearRegressor": _regressor,
    "Imputer": _imputer,
}

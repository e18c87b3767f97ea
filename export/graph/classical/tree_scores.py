"""Gives a classifier of trees its library's own scores, as logits."""

from dataclasses import replace

import numpy as np

from ..network import Network, Node
from ..operators import looped_nodes
from ..writer import GraphWriter

_MIN_PROBABILITY = 1e-4  # added to a forest's, so that a class with no vote has a logit
# A tied vote goes to the earlier class, in whatever order a backend adds the trees up.
_TIE_BREAK = 4e-6
TIED = 256 * _TIE_BREAK
"""The largest margin that may be left of a tie."""


def has_trees(network: Network) -> bool:
    """Tell whether a network that runs pixel by pixel sums the leaves of trees."""
    return any(node.op_type == "TreeEnsembleRegressor" for node in looped_nodes(network))


def add_tree_logits(classifier: Node, count: int, g: GraphWriter) -> str | None:
    """Add logits `[n, count]` for a `TreeEnsembleClassifier`; None if its sums are unclear.

    Boosted trees give their raw margins, and a forest the logarithm of its probabilities.
    """
    attrs = classifier.attrs
    if "class_weights" not in attrs or "base_values_as_tensor" in attrs:
        return None
    columns, base = set(attrs["class_ids"]), attrs.get("base_values", [])
    is_positive = min(attrs["class_weights"]) >= 0
    is_vote = attrs.get("post_transform", "NONE") == "NONE" and is_positive and not any(base)
    # Two classes have one sum, for the second. ONNX Runtime reads a positive one as a probability.
    is_binary = count == 2 and columns == {0} and len(base) < 2 and is_vote == is_positive
    if not (is_binary or (count > 2 and columns == set(range(count)) and len(base) in (0, count))):
        return None
    own = {
        key.replace("class_", "target_"): value
        for key, value in attrs.items()
        if key.startswith(("nodes_", "class_", "base_"))
    }
    if not is_binary:  # A forest lists every class at every leaf, and nearly all are zero.
        kept = np.flatnonzero(attrs["class_weights"])
        own |= {key: np.array(own[key])[kept].tolist() for key in own if key.startswith("target_")}
    sums = g.graph.fresh("sums")
    own["n_targets"] = len(columns)
    g.graph.nodes.append(
        replace(classifier, op="TreeEnsembleRegressor", outputs=(sums,), attrs=own)
    )
    if is_binary:
        sums = g("Concat", g("Sub", 1.0, sums) if is_vote else g("Mul", sums, 0.0), sums, axis=1)
    if not is_vote:
        return sums
    logits = g("Log", g("Add", g("Relu", sums), _MIN_PROBABILITY))
    return g("Sub", logits, _TIE_BREAK * np.arange(count))

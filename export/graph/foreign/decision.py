"""Ends a network of NCHW scores in one channel for each class, of which the largest wins."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....formats.model.ports import UNUSED
from ..classical.operators import Labels
from ..network import Network
from ..operators import REPEAT
from .conventions import Conventions, UnsupportedError
from .outputs import OutputActivation

_MAX_LABEL = 254
_RESIZES = {
    "bilinear": {"mode": "linear", "coordinate_transformation_mode": "half_pixel"},
    "align-corners": {"mode": "linear", "coordinate_transformation_mode": "align_corners"},
    "nearest": REPEAT,
}


@dataclass(frozen=True)
class Decision:
    sources: tuple[int | None, ...]
    """For each class, its score; None for the class of pixels under `limit`, or for no label."""
    limit: float | None
    names: tuple[str, ...] | None
    description: str
    """For the report."""
    smallest_wins: bool = False

    def named(self, given: Sequence[str]) -> Sequence[str]:
        """Return names for all classes, given names for those that have a score of their own."""
        scored = [k for k, source in enumerate(self.sources) if source is not None]
        if len(given) != len(scored) or not self.names:
            return given
        return [given[scored.index(k)] if k in scored else n for k, n in enumerate(self.names)]


def decide(
    count: int,
    head: OutputActivation,
    last: str,
    conventions: Conventions,
    linear: bool,
    name: str = "",
    full_scale: float | None = None,
    rises_with_distance: bool = False,
) -> Decision:
    """Choose how the scores of the output `name` become classes.

    The operator `last` makes them; with `linear`, by a regression. `score_kinds.py` explains the
    last two arguments.
    """
    sigmoid, bounded = last == "Sigmoid", last in ("Sigmoid", "Softmax")
    bounded |= count == 1 and bool(full_scale)
    if head.decides and (
        conventions.scores or conventions.threshold or conventions.enlarge not in (None, "nearest")
    ):
        fix = "Leave out --scores, --threshold and --enlarge, or export its scores."
        raise UnsupportedError("decides each pixel's class itself", fix)
    if head.labels:
        return replace(_by_labels(head.labels), smallest_wins=head.smallest_wins)
    own = head.class_axis is not None
    if count > 1 and (conventions.scores or "distances" * head.smallest_wins) == "distances":
        description = "its own ArgMin" if own else f"the smallest of {count} scores wins (--scores)"
        return Decision(tuple(range(count)), None, None, description, smallest_wins=True)
    may_be_distances = rises_with_distance or re.search("dist(ance)?s?$|angles?$", name, re.I)
    if count > 1 and may_be_distances and not (head.decides or bounded or conventions.scores):
        cause = f"gives scores in {name!r} that may be distances, of which the smallest wins"
        raise UnsupportedError(cause, "Give --scores distances, or else --scores exclusive.")
    independent = not own and (sigmoid or count == 1 or conventions.threshold or head.decides)
    kind = conventions.scores or (
        ("probabilities" if bounded else "logits") if independent else "exclusive"
    )
    if kind == "exclusive" and count > 1:
        description = "its own ArgMax" if own else f"the largest of {count} scores wins (--scores)"
        return Decision(tuple(range(count)), None, None, description)
    if kind in ("exclusive", "distances") or (
        linear and not conventions.scores and not sigmoid and not head.decides
    ):
        fix = "Give --scores probabilities (class 1 over 0.5) or --scores logits (over 0)."
        raise UnsupportedError("gives one score, and does not say where its classes part", fix)
    share = conventions.threshold or 0.5
    limit = share * (full_scale or 1) if kind == "probabilities" else math.log(share / (1 - share))
    rule = f"over {share:g} (--scores {kind}, --threshold)"
    if kind == "probabilities" and limit != share:
        rule = f"{rule} on a scale to {full_scale:g}"
    if head.above is not None:
        limit, rule = head.above, f"over its own threshold, {head.above:g}"
        rule = f"under its own threshold, {-head.above:g}" if head.is_negated else rule
    if count == 1:
        description = f"one score: class 1 where its probability is {rule}, otherwise class 0"
        return Decision((None, 0), limit, ("background", "target"), description)
    description = (
        f"{count} independent scores: the best if its probability is {rule}, otherwise 'none'"
    )
    names = (*(f"class {k + 1}" for k in range(count)), "none")
    return Decision((*range(count), None), limit, names, description)


def _by_labels(labels: Labels) -> Decision:
    if all(isinstance(each, int | float) and each in range(_MAX_LABEL + 1) for each in labels):
        sources = [labels.index(k) if k in labels else None for k in range(int(max(labels)) + 1)]
        names = (f"label {k}" if k in labels else f"{UNUSED} {k}" for k in range(len(sources)))
        return Decision(tuple(sources), None, tuple(names), "its own label is the class")
    texts = (
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in labels
    )
    description = "its own labels are the classes' names, in its order"
    return Decision(tuple(range(len(labels))), None, tuple(texts), description)


def enlarged(network: Network, factor: int, how: str) -> Network:
    result = network.extended()
    scales = result.constant([1, 1, factor, factor], np.float32)
    name = result.add("Resize", network.outputs[0].name, "", scales, output=None, **_RESIZES[how])
    result.outputs = [replace(network.outputs[0], name=name)]
    return result


def deciding(network: Network, decision: Decision) -> Network:
    """Apply `decision`. Drop a last softmax or sigmoid, which only costs time and precision."""
    result = network.extended()
    limit = decision.limit
    name = network.outputs[0].name
    if decision.smallest_wins:
        name = result.add("Neg", name)
    elif last := network.producers().get(name):
        if last.op in ("Softmax", "LogSoftmax") and last.attrs.get("axis") == 1 and limit is None:
            name = last.inputs[0]
        elif last.op == "Sigmoid" and (limit is None or 0 < limit < 1):
            name = last.inputs[0]
            limit = limit and math.log(limit / (1 - limit))
    if decision.sources != tuple(range(len(decision.sources))):
        chosen = result.constant([each or 0 for each in decision.sources], np.int64)
        name = result.add("Gather", name, chosen, axis=1)
    if None in decision.sources:
        # A class with no score of its own gets the limit, or else stays just under another class.
        lacking = np.array([each is None for each in decision.sources]).reshape(-1, 1, 1)
        if limit is not None:
            name = result.add("Mul", name, result.constant(~lacking, np.float32))
        offset = lacking * (-1 if limit is None else limit)
        name = result.add("Add", name, result.constant(offset, np.float32))
    result.outputs = [replace(network.outputs[0], name=name)]
    return result.pruned()

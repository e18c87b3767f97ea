"""Chooses among a file's outputs, and follows one that holds classes back to its scores."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..classical.operators import Labels, add_class_scores, labels_of
from ..network import ML_DOMAIN, Network, Node, Port
from ..operators import LAYERS, RESHAPES
from ..probe import Values
from .conventions import UnsupportedError
from .score_kinds import reworked_decision

_PASSING = {*RESHAPES, "Transpose", "Identity", "Cast"}
_RISING = {"Sqrt", "Relu", "Log", "Exp", "Clip"}
_SIGNS = {"Greater": 1, "GreaterOrEqual": 1, "Less": -1, "LessOrEqual": -1}
_SCORES_FIX = "Export its float scores, or name them with --output-name."


@dataclass(frozen=True)
class OutputActivation:
    """What the file does to its scores before it gives them out."""

    class_axis: int | None = None
    """Of an ArgMax or an ArgMin."""
    labels: Labels | None = None
    above: float | None = None
    """The score over which a mask is set."""
    smallest_wins: bool = False
    """The scores are distances."""
    is_negated: bool = False
    """The file's mask is set under a threshold, so both have changed their sign."""

    @property
    def decides(self) -> bool:
        return self.class_axis is not None or self.above is not None


def chosen_output(network: Network, values: Values, name: str | None) -> Port:
    ports = {port.name: port for port in network.outputs}
    if name is not None and name not in ports:
        fix = f"Give --output-name one of {', '.join(map(repr, ports))}."
        raise UnsupportedError(f"has no output {name!r}", fix)
    users = network.consumers()

    def merit(port: Port) -> tuple[int, ...]:
        shape = values[port.name].shape
        sides = [n for n in shape[1:] if shape[1:].count(n) > 1]
        return (
            not re.search("aux|feat|embed|recon|latent", port.name, re.IGNORECASE),
            not any(user.op in LAYERS for user in users[port.name]),
            max(sides, default=1),
            bool(re.search("label", port.name)) and values[port.name].dtype.kind != "f",
        )

    if name:
        return ports[name]
    best = max(network.outputs, key=merit)
    shape = values[best.name].shape
    tied = [p for p in network.outputs if (merit(p), values[p.name].shape) == (merit(best), shape)]
    return _deepest(network, tied) if tied[1:] else best


def _deepest(network: Network, tied: list[Port]) -> Port:
    """Return the output that the most layers lead to. With deep supervision that is the answer."""
    layers, comparisons = {}, {}
    for port in tied:
        nodes = replace(network, outputs=[port]).pruned().nodes
        comparisons[port] = sum(node.op in _SIGNS for node in nodes)
        layers[port] = frozenset(node.output for node in nodes if node.op in LAYERS)
    best = max(tied, key=lambda port: len(layers[port]))
    rivals = [port for port in tied if len(layers[port]) == len(layers[best])]
    if any(layers[port] != layers[best] for port in rivals):
        names = " and ".join(repr(port.name) for port in rivals)
        cause = f"has outputs of one shape and depth, {names}, and does not say which is its answer"
        raise UnsupportedError(cause, f"Choose one, as with --output-name {best.name}.")
    return max(rivals, key=comparisons.__getitem__)  # A mask is the file's own decision.


def is_minimised(network: Network, port: Port) -> bool:
    """Tell whether the file's own decision is the smallest of this output's values."""
    producers, users = network.producers(), network.consumers()
    name = port.name
    while not any(user.op == "ArgMin" for user in users[name]):
        if name not in producers or producers[name].op not in {*_PASSING, *_RISING}:
            return False
        name = producers[name].inputs[0]
    return True


def giving_scores(network: Network, values: Values) -> tuple[Network, OutputActivation]:
    """Return the network whose only output is float scores, and what the file made of them."""
    producers = network.producers()
    port = network.outputs[0]
    result = network.extended()
    head = OutputActivation()
    node = producers.get(port.name)
    labels, first_label = None, 0
    while node and (_is_lookup(node, network) or _only_moves(node, values)):
        if is_lookup := _is_lookup(node, network):
            labels = tuple(network.constants[node.inputs[0]].ravel().tolist())
        node = producers.get(node.inputs[is_lookup])
    if node and node.op == "Add" and _is_scalar(node.inputs[1], network) and not labels:
        inner = producers.get(node.inputs[0])
        while inner and _only_moves(inner, values):
            inner = producers.get(inner.inputs[0])
        if inner and inner.op in ("ArgMax", "ArgMin"):
            node, first_label = inner, network.constants[node.inputs[1]].item()
    name = port.name
    if node and node.op in ("ArgMax", "ArgMin"):
        name = node.inputs[0]
        axis = node.attrs.get("axis", 0) % values[name].ndim
        if first_label:
            labels = tuple(first_label + k for k in range(values[name].shape[axis]))
        if labels and len(set(labels)) < len(labels):
            raise UnsupportedError(f"merges the classes of {node} by a table", _SCORES_FIX)
        head = OutputActivation(axis, labels, smallest_wins=node.op == "ArgMin")
    elif node and node.domain == ML_DOMAIN and labels_of(node) and values[name].dtype.kind != "f":
        name = add_class_scores(node, result)
        head = OutputActivation(1, labels_of(node))
    elif node and node.op in _SIGNS and _is_scalar(node.inputs[1], network):
        sign = _SIGNS[node.op]
        name = node.inputs[0] if sign > 0 else result.add("Neg", node.inputs[0])
        limit = float(network.constants[node.inputs[1]].item())
        head = OutputActivation(above=sign * limit, is_negated=sign < 0)
    elif decision := reworked_decision(network):
        raise UnsupportedError(f"goes on computing with the classes of {decision}", _SCORES_FIX)
    elif values[name].dtype.kind != "f":
        cause = f"gives {values[name].dtype} from {node}, which leads back to no ArgMax"
        raise UnsupportedError(cause, _SCORES_FIX)
    result.outputs = [Port(name, "float32", ())]
    return result.pruned(), head


def _only_moves(node: Node, values: Values) -> bool:
    if node.op == "Gather":  # as `classes[0]`, which takes the batch axis away
        return bool(values[node.inputs[0]].shape[node.attrs.get("axis", 0)] == 1)
    return node.op in _PASSING


def _is_lookup(node: Node, network: Network) -> bool:
    return node.op in ("Gather", "ArrayFeatureExtractor") and node.inputs[0] in network.constants


def _is_scalar(name: str, network: Network) -> bool:
    return np.size(network.constants.get(name, ())) == 1


def last_operator(network: Network) -> str:
    """Name the last operator that does more than move, resize, round or limit the values."""
    producers = network.producers()
    node = producers.get(network.outputs[0].name)
    passing = {*_PASSING, "Resize", "Slice", "Clip"}
    while node:
        inner = producers.get(node.inputs[0]) if node.inputs else None
        if node.op == "Mul" and inner and inner.op == "Round":  # a quantised file's grid
            inner = producers.get(producers[inner.inputs[0]].inputs[0])
        elif node.op not in passing:
            return node.op
        node = inner
    return ""

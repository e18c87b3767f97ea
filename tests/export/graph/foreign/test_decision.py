"""Which output of a file is taken, and how its scores become classes."""

import math

import numpy as np
import pytest
from written_graphs import graph_of, noise, ops

from swath.export.graph.foreign.conventions import Conventions, UnsupportedError
from swath.export.graph.foreign.decision import Decision, decide, deciding
from swath.export.graph.foreign.outputs import (
    OutputActivation,
    chosen_output,
    giving_scores,
    last_operator,
)
from swath.export.graph.network import Network, Node, Port
from swath.export.graph.probe import all_tensors, logits

RAW, ARGMAX, MASK = OutputActivation(), OutputActivation(1), OutputActivation(above=0.3)


@pytest.mark.parametrize(
    ("count", "head", "last", "told", "linear", "limit"),
    [
        (3, RAW, "Conv", {}, True, None),
        (3, ARGMAX, "Sigmoid", {"enlarge": "nearest"}, False, None),
        (3, RAW, "Sigmoid", {}, True, 0.5),
        (3, RAW, "Conv", {"threshold": 0.8}, False, math.log(4)),
        (3, RAW, "Softmax", {"threshold": 0.8}, False, 0.8),
        (1, RAW, "Conv", {}, False, 0),
        (1, RAW, "Conv", {"scores": "probabilities"}, True, 0.5),
        (3, MASK, "Conv", {}, True, 0.3),
    ],
)
def test_a_limit_is_set_only_for_independent_scores(count, head, last, told, linear, limit):
    decision = decide(count, head, last, Conventions(**told), linear)
    assert decision.limit == pytest.approx(limit)
    expected = (0, 1, 2) if limit is None else (0, 1, 2, None) if count == 3 else (None, 0)
    assert decision.sources == expected


@pytest.mark.parametrize(
    ("head", "told", "linear", "message"),
    [
        (ARGMAX, {"scores": "logits"}, False, "class itself"),
        (MASK, {"enlarge": "bilinear"}, False, "class itself"),
        (RAW, {"scores": "exclusive"}, False, "gives one score"),
        (RAW, {}, True, "gives one score"),
    ],
)
def test_options_that_cannot_apply_are_refused(head, told, linear, message):
    with pytest.raises(UnsupportedError, match=message):
        decide(1, head, "Conv", Conventions(**told), linear)


def test_given_names_go_to_the_classes_that_have_a_score():
    def labelled(*labels):
        return decide(2, OutputActivation(1, labels), "Conv", Conventions(), False)

    assert decide(2, RAW, "Sigmoid", Conventions(), False).names == ("class 1", "class 2", "none")
    assert labelled(2, 0).sources == (1, None, 0)
    assert labelled(2, 0).named(["a", "b"]) == ["a", "unused 1", "b"]
    assert labelled(2, 0).named(["a", "b", "c"]) == ["a", "b", "c"]
    assert Decision((0, 1), None, None, "").named(["a", "b"]) == ["a", "b"]
    assert len(labelled(0, 254).sources) == 255
    assert labelled(0, 255).names == ("0", "255") and labelled(-1, 1).names == ("-1", "1")


@pytest.mark.parametrize(
    ("op", "attrs", "limit", "stays"),
    [
        ("Softmax", {"axis": 1}, None, False),
        ("Softmax", {"axis": 2}, None, True),
        ("Softmax", {"axis": 1}, 0.45, True),
        ("Sigmoid", {}, None, False),
        ("Sigmoid", {}, 0.7, False),
        ("Sigmoid", {}, 1.0, True),
        ("Tanh", {}, 0.7, True),
    ],
)
def test_a_last_activation_goes_only_if_the_classes_stay(op, attrs, limit, stays):
    network, image = graph_of(lambda g: g(op, "x", **attrs)), noise(1, 4, 9, 7)
    result = deciding(network, Decision((None, 0, 1, 2, 3), limit, None, ""))
    scores = logits(network, image)
    expected = np.where(scores.max(1) > (limit or -1), scores.argmax(1) + 1, 0)
    assert (logits(result, image).argmax(1) == expected).all()
    assert (op in ops(result)) == stays


def choice(*outputs, read=()):
    values = {name: np.zeros(shape, dtype) for name, shape, dtype in outputs}
    nodes = [Node("Conv", (name,), ("next",)) for name in read]
    network = Network(nodes, {}, [], [Port(name, "float32", ()) for name in values])
    return chosen_output(network, values, None).name


def test_the_largest_final_output_is_chosen_and_labels_before_scores():
    small, large = (1, 40, 4, 4), (1, 3, 8, 8)
    assert choice(("a", small, "f"), ("b", large, "f")) == "b"
    assert choice(("AUX", large, "f"), ("b", small, "f")) == "b"
    assert choice(("a", large, "f"), ("b", small, "f"), read=["a"]) == "b"
    assert choice(("scores", (1, 3), "f"), ("label", (1,), "i")) == "label"
    assert choice(("scores", (1, 3), "f"), ("label", (1,), "f"), ("b", (1,), "i")) == "scores"


@pytest.mark.parametrize(
    ("build", "head", "left"),
    [
        (lambda g: g("Gather", [7, 5, 9, 2], g("ArgMax", "x", axis=-3)), (1, (7, 5, 9, 2)), ""),
        (lambda g: g.as_float(g("GreaterOrEqual", "x", 0.25)), (None, None, 0.25), ""),
        (lambda g: g.as_float(g("Greater", "x", noise(4, 1, 1))), (), "Greater Cast"),
        (lambda g: g("Add", "x", 0.25), (), "Add"),
        (lambda g: g("Gather", "x", [1], axis=1), (), "Gather"),
    ],
)
def test_classes_are_followed_back_to_their_scores(build, head, left):
    network = graph_of(build)
    scores, found = giving_scores(network, all_tensors(network, 2, 3))
    assert (found, ops(scores)) == (OutputActivation(*head), left)


def test_the_last_operator_is_seen_through_a_grid_but_not_through_a_product():
    def on_grid(g):
        return g("Clip", g("Mul", g("Round", g("Div", g("Sigmoid", "x"), 0.1)), 0.1))

    assert last_operator(graph_of(on_grid)) == "Sigmoid"
    assert last_operator(graph_of(lambda g: g("Mul", g("Sigmoid", "x"), 0.1))) == "Mul"

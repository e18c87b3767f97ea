"""Integer, scikit-learn and leftover operators, rewritten, against ONNX Runtime's own."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper
from written_graphs import graph_of, noise, ops

from swath.export.graph.classical.operators import add_class_scores, standard_operators
from swath.export.graph.classical.thresholds import with_firm_thresholds
from swath.export.graph.foreign.batches import with_free_batch
from swath.export.graph.foreign.conventions import UnsupportedError
from swath.export.graph.foreign.quantised import dequantised
from swath.export.graph.foreign.reading import in_float32, read_onnx
from swath.export.graph.foreign.settling import settled, taken_branches
from swath.export.graph.network import ML_DOMAIN, Network, Node, Port, image_port
from swath.export.graph.probe import all_tensors, logits, open_probe
from swath.formats.errors import SwathError
from swath.formats.normalisation import Normalisation


def other(g, domain, op, *inputs, **attrs):
    name = g(op, *inputs, **attrs)
    g.graph.nodes[-1] = replace(g.graph.nodes[-1], domain=domain)
    return name


IN, OUT = (0.03, np.uint8(110)), (0.02, np.uint8(70))
WEIGHT, SCALES = np.uint8(noise(3, 4) * 20 + 90), np.float32([0.01, 0.02, 0.015])
BY_ROW, BIAS = (SCALES, np.uint8([90] * 3)), np.int32([900, -2000, 77])


def integer(inner, shape=(1, 4)):
    def build(g):
        stored = g("QuantizeLinear", g("Reshape", "x", shape), *IN)
        return g("DequantizeLinear", inner(g, stored), *OUT)

    return build


def microsoft(g, *words, **attrs):
    return other(g, "com.microsoft", *words, **attrs)


def gemm(g, x, *out, **attrs):
    return microsoft(g, "QGemm", x, *IN, WEIGHT, *BY_ROW, BIAS, *out, transB=1, **attrs)


INTEGER = {
    "conv": integer(
        lambda g, x: g("QLinearConv", x, *IN, WEIGHT[..., None, None], *BY_ROW, *OUT, BIAS),
        (1, 4, 1, 1),
    ),
    "matmul": integer(lambda g, x: g("QLinearMatMul", x, *IN, WEIGHT.T, *BY_ROW, *OUT)),
    "gemm": integer(lambda g, x: gemm(g, x, *OUT, alpha=0.5)),
    "gemm to float": lambda g: gemm(g, g("QuantizeLinear", g("Flatten", "x"), *IN)),
    "concat": integer(lambda g, x: microsoft(g, "QLinearConcat", *OUT, x, *IN, x, *IN, axis=1)),
    "no zero point": lambda g: g("DequantizeLinear", g("QuantizeLinear", "x", 0.004), 0.004),
    "cast afterwards": lambda g: g.as_float(
        g("Cast", integer(lambda g, x: gemm(g, x, *OUT))(g), to=TensorProto.INT32)
    ),
}


@pytest.mark.parametrize("name", INTEGER)
def test_integer_operators_keep_their_rounding_in_float(name):
    network, pixels = graph_of(INTEGER[name]), noise(60, 4, 1, 1)
    result = dequantised(network, rounding=True)
    assert "Q" not in ops(result) and "Deq" not in ops(result)
    same = np.isclose(logits(result, pixels), logits(network, pixels), atol=1e-4)
    assert same.mean() > 0.97  # A tie may round either way.


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda g: g("DequantizeLinear", "x", *IN), "takes integers"),
        (lambda g: g("QuantizeLinear", "x", g("ReduceMax", "x")), "a scale that varies"),
        (lambda g: g("QuantizeLinear", "x", *BY_ROW), "unusual grid"),
        (lambda g: g("QuantizeLinear", "x", 0.1, 0.0), "unusual grid"),
        (lambda g: g("QLinearAveragePool", "x", *IN, *OUT, channels_last=1), "QLinearAveragePool"),
    ],
)
def test_quantisation_without_a_float_form_is_refused(build, message):
    with pytest.raises(UnsupportedError, match=message):
        dequantised(graph_of(build), rounding=True)


ROWS = np.float32([[0, 0, 0, 0], [1.5, -2, 3, 0.5], [-0.7, 1.5, 0.2, 4]])[..., None, None]
FIT = {"coefficients": noise(8).tolist(), "intercepts": [0.3, -2.0], "targets": 2}


@pytest.mark.parametrize(
    ("op", "attrs", "stays"),
    [
        ("Scaler", {"offset": noise(4).tolist(), "scale": [2.0, 3.0, 0.5, -1.0]}, False),
        *(("Normalizer", {"norm": norm}, False) for norm in ("MAX", "L1", "L2")),
        (
            "Imputer",
            {"replaced_value_float": 1.5, "imputed_value_floats": noise(4).tolist()},
            False,
        ),
        ("Imputer", {"replaced_value_float": np.nan, "imputed_value_floats": [2.0]}, False),
        ("LinearRegressor", FIT, False),
        ("LinearRegressor", FIT | {"post_transform": "SOFTMAX"}, True),
        ("Binarizer", {"threshold": 0.4}, True),
    ],
)
def test_scikit_learns_operators_become_standard_ones_where_there_is_a_rule(op, attrs, stays):
    network = graph_of(lambda g: other(g, ML_DOMAIN, op, g("Flatten", "x"), **attrs))
    result = standard_operators(network, all_tensors(network, 1, 1))
    assert (op in ops(result)) == stays
    np.testing.assert_allclose(logits(result, ROWS), logits(network, ROWS), atol=1e-5)


def test_a_classifier_with_one_row_gives_its_second_class_over_zero():
    attrs = {"coefficients": noise(4).tolist(), "intercepts": [0.3], "classlabels_ints": [4, 7]}

    def build(g):
        node = Node("LinearClassifier", (g("Flatten", "x"),), ("label",), attrs)
        return add_class_scores(node, g.graph)

    pixels = noise(30, 4, 1, 1)
    assert (
        logits(graph_of(build), pixels).argmax(1) == (pixels[..., 0, 0] @ noise(4) > -0.3)
    ).all()


@pytest.mark.parametrize(
    ("rho", "winner"), [([1.0, -1.0, 1.0], 0), ([-1.0, 1.0, 1.0], 1), ([1.0, -1.0, -1.0], 2)]
)
def test_an_svms_tied_votes_go_to_the_first_class_by_a_margin(rho, winner):
    attrs = {"classlabels_ints": [0, 1, 2], "vectors_per_class": [1, 1, 1], "rho": rho}
    attrs |= {"coefficients": [0.0] * 6, "support_vectors": noise(12).tolist()}

    def build(g):
        return add_class_scores(Node("SVMClassifier", (g("Flatten", "x"),), ("l",), attrs), g.graph)

    (votes,) = logits(graph_of(build), ROWS[1:2])
    assert np.flatnonzero(votes == votes.max()).tolist() == [winner]


@pytest.mark.parametrize(
    "normalisation", [Normalisation(mean=(9, 2944.1316), std=(5, 371.3)), Normalisation(4093.0)]
)
@pytest.mark.parametrize("mode", ["BRANCH_LEQ", "BRANCH_LT"])
def test_a_threshold_on_a_count_moves_a_little_to_the_side_that_its_test_means(mode, normalisation):
    counts = np.float32([[0, 17], [0, 2945], [0, 3999], [0, 2000.5]])
    centre, spread = (0, 4093) if normalisation.scale else (2944.1316, 371.3)
    limits = np.float32((np.float64(counts[:, 1]) - centre) / spread)
    attrs = {"nodes_values": limits.tolist(), "nodes_featureids": [1] * 4}
    attrs["nodes_modes"] = [mode] * 4

    def moved(before="Flatten", op="TreeEnsembleRegressor", source="x"):
        nodes = [Node(before, ("line",), ("rows",)), Node(op, ("rows",), ("y",), attrs)]
        body = Network(nodes, {}, [Port("line", "float32", ())], []).to_onnx().graph
        network = Network.empty(image_port("x", 2))
        network.add("Scan", source, body=body)
        body = with_firm_thresholds(network, normalisation).nodes[0].attrs["body"]
        return np.float32(helper.get_node_attr_value(body.node[1], "nodes_values"))

    found, seen = moved(), normalisation.apply(counts)[:, 1]
    assert (np.sign(found - seen)[:3] == (1 if mode == "BRANCH_LEQ" else -1)).all()
    assert np.abs(found - limits).max() < 0.01 / spread and found[3] == limits[3]
    for elsewhere in {"before": "Relu"}, {"op": "Other"}, {"source": "computed"}:
        assert (moved(**elsewhere) == limits).all()


def branches(g, condition):
    def branch(op):
        return Network([Node(op, ("x",), (op,))], {}, [], [image_port(op, 4)]).to_onnx().graph

    return g("If", condition, then_branch=branch("Neg"), else_branch=branch("Abs"))


@pytest.mark.parametrize(("limit", "taken"), [(5, "Neg"), (50, "Abs")])
def test_a_branch_on_the_size_is_taken_and_one_on_the_values_stays(limit, taken):
    network = graph_of(lambda g: branches(g, g("Greater", g("Size", "x"), limit)))
    result = taken_branches(network, all_tensors(network, 2, 3))
    assert ops(settled(result, all_tensors(result, 2, 3))) == taken
    network = graph_of(lambda g: branches(g, g("Greater", g("ReduceMax", "x"), 0.5)))
    assert taken_branches(network, all_tensors(network, 2, 3)) is None


def test_constants_are_folded_and_only_idle_casts_dropped():
    def build(g):
        whole = g("Cast", g("Dropout", g.as_float("x")), to=TensorProto.INT32)
        return g("Mul", g.as_float(whole), g("Neg", 2.0))

    network = graph_of(build)
    assert ops(settled(network, all_tensors(network, 2, 3))) == "Cast Cast Mul"


def test_the_batch_is_freed_only_in_reshapes_that_begin_with_it():
    def build(g):
        columns = g("Reshape", g("Reshape", "x", [2, 4]), [1, -1])
        return g("Reshape", columns, g("Shape", "x"))

    network, pixels = graph_of(build), noise(5, 4, 1, 1)
    values = open_probe(network, list(network.producers()))(pixels[:2])
    (found, _) = open_probe(with_free_batch(network, values, 2))(pixels).values()
    assert (found == pixels).all()


def test_a_file_that_is_absent_damaged_or_without_ports_is_refused(tmp_path):
    path = tmp_path / "net.onnx"
    with pytest.raises(SwathError, match="no such file"):
        read_onnx(path)
    closed = Network(
        [Node("Neg", ("c",), ("y",))], {"c": noise(2)}, [], [Port("y", "float32", (2,))]
    )
    for content, cause in (b"\xff" * 9, "not a usable"), (closed.to_bytes(), "no input or no"):
        path.write_bytes(content)
        with pytest.raises(SwathError, match=cause):
            read_onnx(path)


@pytest.mark.parametrize(("opset", "expected"), [(13, 17), (19, 19)])
def test_only_an_old_opset_is_converted(opset, expected, tmp_path):
    onnx.save(graph_of(lambda g: g("Relu", "x"), opset).to_onnx(), tmp_path / "net.onnx")
    assert read_onnx(tmp_path / "net.onnx").opset == expected


def test_other_floats_become_float32_and_integers_stay():
    def fill(value):
        attrs = {"value": numpy_helper.from_array(value), "axis": TensorProto.DOUBLE}
        network = Network([Node("ConstantOfShape", (), ("y",), attrs)], {}, [], [])
        attrs = in_float32(network).nodes[0].attrs
        return numpy_helper.to_array(attrs["value"]).dtype, attrs["axis"]

    assert fill(np.float16([2])) == (np.float32, TensorProto.DOUBLE)
    assert fill(np.int64([2])) == (np.int64, TensorProto.DOUBLE)

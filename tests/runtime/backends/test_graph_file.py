"""Editing a graph without the onnx package gives what that package, and NumPy, would."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from swath.formats.model.folder import open_model
from swath.runtime.backends.base import Job
from swath.runtime.backends.confidence import add_confidence, as_packed, classes_with_confidence
from swath.runtime.backends.graph_file import FilePort, GraphFile, read_ports
from swath.runtime.backends.specialised import specialised_graph
from swath.runtime.backends.tensorrt.reference import open_reference


def _model(nodes, inputs, outputs, constants=()):
    ports = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in each]
        for each in (inputs, outputs)
    ]
    graph = helper.make_graph(nodes, "graph", *ports, constants)
    opsets = [helper.make_opsetid("", 17)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=8).SerializeToString()


def test_ports_are_read_as_onnx_reads_them(tiny_model):
    for path in tiny_model.glob("*.onnx"):
        graph = onnx.load(path).graph
        for ours, theirs in zip(read_ports(path), (graph.input, graph.output), strict=True):
            kinds = [(port.name, port.type.tensor_type) for port in theirs]
            assert ours == [
                FilePort(
                    name,
                    helper.tensor_dtype_to_np_dtype(kind.elem_type).name,
                    tuple(size.dim_value or -1 for size in kind.shape.dim),
                )
                for name, kind in kinds
            ]


@pytest.mark.parametrize("output", ["classes", "logits", "rated"])
def test_a_jobs_graph_has_fixed_shapes_and_computes_only_its_output(tiny_model, output):
    model = open_model(tiny_model)
    graph = next(g for g in model.graphs if g.file == "continuous.int8.tensorrt.onnx")
    made = onnx.load_from_string(specialised_graph(Job(model, graph, 1, 16, 48, output)).to_bytes())
    onnx.checker.check_model(made, full_check=True)
    assert all(size.dim_value for p in made.graph.input for size in p.type.tensor_type.shape.dim)
    assert [p.name for p in made.graph.output if not p.name.startswith("next_")] == [output]
    assert ("ArgMax" in {node.op_type for node in made.graph.node}) == (output == "classes")


@pytest.mark.parametrize("classes", [1, 2, 7, 255])
def test_a_graph_rates_as_numpy_does(classes):
    shape = 2, classes, 5, 40
    logits = np.random.default_rng(0).normal(0, 3, shape).astype(np.float32)
    logits[0, :, 0] = 1.5  # ties
    logits[0, -1, 1] = 1e4  # past the most steps
    nodes = [helper.make_node("Identity", ["x"], ["logits"])]
    graph = GraphFile(_model(nodes, [("x", shape)], [("logits", shape)]))
    graph.outputs = [add_confidence(graph, classes)]
    (pairs,) = open_reference(graph.to_bytes()).run(None, {"x": logits})
    assert pairs.nbytes == 2 * logits[:, 0].size
    np.testing.assert_array_equal(as_packed(pairs), classes_with_confidence(logits, 1))


def test_a_graph_that_has_been_edited_can_be_edited_again(tiny_model):
    model = open_model(tiny_model)
    graph = next(g for g in model.graphs if g.file == "tiles.fp16.tensorrt.onnx")
    session = open_reference(specialised_graph(Job(model, graph, 1, 16, 16, "rated")).to_bytes())
    (pairs,) = session.run(None, {"lines": np.ones((1, 16, 16, model.bands), np.float32)})
    assert pairs.shape == (1, 16, 16, 2)


def test_what_only_a_branch_reads_is_kept():
    def branch(name):
        result = helper.make_tensor_value_info(f"{name}_out", TensorProto.FLOAT, [1])
        node = helper.make_node("Identity", [name], [result.name])
        return helper.make_graph([node], name, [], [result])

    nodes = [
        helper.make_node("Neg", ["x"], ["negated"]),
        helper.make_node("Abs", ["x"], ["unused"]),
        helper.make_node(
            "If", ["yes"], ["y"], then_branch=branch("negated"), else_branch=branch("x")
        ),
    ]
    yes = onnx.numpy_helper.from_array(np.array(True), "yes")
    edited = GraphFile(_model(nodes, [("x", [1])], [("y", [1])], [yes])).to_bytes()
    assert [node.op_type for node in onnx.load_from_string(edited).graph.node] == ["Neg", "If"]
    assert open_reference(edited).run(None, {"x": np.ones(1, np.float32)})[0] == -1

"""Protobuf's wire format, OpenVINO's integer inputs, and the timing of layers."""

from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from swath.runtime.backends import native, openvino, protobuf
from swath.runtime.backends.base import Job
from swath.runtime.backends.graph_file import FilePort


def test_fields_of_every_wire_type_are_read_and_written_as_onnx_does():
    attribute = onnx.AttributeProto(name="é" * 100, f=1.5, i=2**40 + 129, ints=[0, 127, 128, 300])
    message = memoryview(attribute.SerializeToString())
    assert protobuf.as_text(protobuf.values(message, 1)[0]) == attribute.name
    assert np.frombuffer(protobuf.values(message, 2)[0], "<f4") == [1.5]
    _, _, *integers = protobuf.fields(message)
    numbers = [(each.number, protobuf.as_integer(each.value)) for each in integers]
    assert numbers == [(3, 2**40 + 129), (8, 0), (8, 127), (8, 128), (8, 300)]
    attribute.ClearField("f")
    written = b"".join(protobuf.encode(*each) for each in [(1, attribute.name), *numbers])
    assert written == attribute.SerializeToString()


@pytest.mark.parametrize(
    ("name", "declared", "shape"),
    [
        ("state_3_3_over_4", (1, 8, 2, -1), (1, 8, 2, 48)),
        ("state_pool", (1, 8, 2, 1), (1, 8, 2, 1)),
        ("boxes", (-1, 4), (5, 4)),
        ("scale", (1, -1), (1, -1)),
        ("map0", (1, 8, 4, 4), (1, 8, 6, 6)),
    ],
)
def test_an_inputs_open_sizes_come_from_the_job(name, declared, shape):
    job = Job(None, None, 5, 16, 64, resized=(("map0", (1, 8, 6, 6)),))
    assert job.shape_of(FilePort(name, "float32", declared)) == shape


@pytest.mark.parametrize(
    ("scale", "zero", "ends"),
    [(0.25, 100, [0, 255, -25, 38.75]), (0.5, 0, [0, 255, 0, 127.5]), ([1, 2, 3], [4, 5, 6], [])],
)
def test_openvino_sees_a_dequantised_input_as_a_fake_quantize(tmp_path, scale, zero, ends):
    nodes = [
        helper.make_node("Transpose", ["x"], ["moved"], perm=[0, 3, 1, 2]),
        helper.make_node("DequantizeLinear", ["moved", "scale", "zero"], ["real"]),
        helper.make_node("Relu", ["real"], ["y"]),
    ]
    constants = {"scale": np.array(scale, np.float32), "zero": np.array(zero, np.uint8)}
    graph = helper.make_graph(
        nodes,
        "g",
        [helper.make_tensor_value_info("x", TensorProto.UINT8, [1, 2, 2, 3])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, [1, 3, 2, 2])],
        [numpy_helper.from_array(values, name) for name, values in constants.items()],
    )
    path = tmp_path / "graph.onnx"
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)]), path)
    found = [n for n in openvino.read_for_cpu(path).get_ops() if "Fake" in n.get_type_name()]
    assert [v.get_node().data.item() for node in found for v in node.input_values()[1:]] == ends


def test_openvinos_mean_time_of_a_layer_counts_once_for_each_tile(monkeypatch):
    added = []
    recorder = SimpleNamespace(add=lambda *entry: added.append(entry))
    monkeypatch.setattr(openvino, "active_recorder", lambda: recorder)
    layers = [
        SimpleNamespace(node_name=name, node_type="Conv", real_time=timedelta(seconds=seconds))
        for name, seconds in (("a", 0.25), ("fused away", 0))
    ]
    timer = openvino._LayerTimer(SimpleNamespace(graph=SimpleNamespace(stage="box")))
    timer.count(SimpleNamespace(profiling_info=layers), 3)
    assert added == [("box", "a", "Conv", 0.75)]


@pytest.mark.parametrize(("plain", "index"), [(False, 0), (True, 2)])
def test_the_engine_takes_the_best_kernels_or_the_portable_reference(monkeypatch, plain, index):
    monkeypatch.setattr(native, "instruction_sets", lambda: ["avx512", "avx2", "portable"])
    monkeypatch.setattr(native, "load_plan", lambda _: None)
    monkeypatch.setattr(native, "open_plan", lambda job, plan, kernels: kernels)
    job = SimpleNamespace(path=None, streams=2, graph=SimpleNamespace(family="native"))
    assert native.load(job, plain) == [index] * 2


def test_a_native_mask_is_the_sigmoid_of_its_own_class_with_each_bin_made_four_cells(monkeypatch):
    logits = np.random.default_rng(0).normal(size=(2, 2, 2, 3, 5, 5)).astype(np.float32)
    engine = SimpleNamespace(run=lambda pooled, bins, output: np.copyto(output, logits))
    monkeypatch.setattr(native, "Engine", lambda *_, **__: engine)
    model = SimpleNamespace(detector=SimpleNamespace(rules=SimpleNamespace(mask_bins=5)))
    job = Job(model, SimpleNamespace(takes_lines=False, stage="mask"), 2, 1, 1)
    runner = native.open_plan(
        job, SimpleNamespace(tensors=[None, None, SimpleNamespace(channels=12)])
    )
    masks = runner.run({"pooled": np.zeros((2, 5, 5, 4)), "labels": np.array([2, 0])})["masks"]
    for box, y, x in np.ndindex(2, 10, 10):
        logit = logits[box, y % 2, x % 2, (2, 0)[box], y // 2, x // 2]
        assert masks[box, y, x] == pytest.approx(1 / (1 + np.exp(-logit)), abs=1e-6)

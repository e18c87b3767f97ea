"""Which precisions TensorRT gets when some cannot be had."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from swath.export.graph.network import Network, Port
from swath.export.steps.build import Build
from swath.export.steps.task import UnfitError
from swath.export.targets import tensorrt
from swath.formats.errors import SwathError
from swath.formats.model.folder import Model
from swath.formats.model.report import PrecisionReport
from swath.formats.normalisation import unchanged


def added(monkeypatch, precision, *unfit):
    def add(name, result):
        if name in unfit:
            raise UnfitError("it overflows")
        return result

    monkeypatch.setattr(tensorrt, "_add_int8", lambda task: add("int8", PrecisionReport()))
    task = SimpleNamespace(
        build=Build(Model(Path("model"), "any", 1, None, unchanged(1), ("a",), 8, ()), None),
        precision=precision,
        request=SimpleNamespace(source="a.pt"),
        guard=lambda precision: None,
        add_tensorrt_fp16=lambda: add("fp16", None),
        add_tensorrt_fp32=lambda needed: add("fp32", needed),
    )
    tensorrt.add_graphs(task)
    return [name for name, each in task.build.model.report.tensorrt.items() if not each.refused]


@pytest.mark.parametrize(
    ("precision", "unfit", "wanted"),
    [
        ("int8", [], ["int8", "fp16"]),
        ("int8", ["fp16"], ["int8"]),
        ("int8", ["int8", "fp16"], ["fp32"]),
        ("fp16", [], ["fp16"]),
        ("fp32", [], ["fp32"]),
        ("fp32", ["fp32"], []),
    ],
)
def test_fp32_stands_in_only_when_nothing_narrower_fits(
    monkeypatch, caplog, precision, unfit, wanted
):
    assert added(monkeypatch, precision, *unfit) == wanted
    assert ("CPUs only" in caplog.text) == (not wanted)


def test_fp16_that_was_asked_for_must_be_had(monkeypatch):
    with pytest.raises(SwathError, match="--precision fp16: cannot be had: it overflows"):
        added(monkeypatch, "fp16", "fp16")


def test_a_refused_node_makes_a_network_unfit():
    network = Network.empty(Port("x", "float32", (4, 4)))
    network.add("Det", "x")
    with pytest.raises(UnfitError, match="it would refuse Det node"):
        tensorrt.check_legal(network)

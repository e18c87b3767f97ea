"""What `export` refuses before it makes any graph, and the folder that it leaves."""

from types import SimpleNamespace

import pytest

from swath.export import exporter
from swath.formats.errors import SwathError
from swath.formats.normalisation import unchanged


@pytest.fixture
def request_of(monkeypatch, tmp_path):
    """Export a network that is never made, and return what was asked of its task."""
    asked = []

    def export(classes=2, detector=None, meanwhile=lambda: None, **options):
        network = SimpleNamespace(classes=classes, class_names=None, bands=3)
        network.normalisation, network.taking = unchanged(3), lambda _: network
        monkeypatch.setattr(exporter, "read_detector", lambda *_: detector)
        monkeypatch.setattr(exporter, "import_network", lambda *_, **__: network)
        monkeypatch.setattr(exporter, "add_graphs", lambda task: meanwhile())
        exporter.export("a.pt", tmp_path / "model", **options)
        return asked[-1]

    monkeypatch.setattr(exporter, "SegmentationTask", lambda first, *_, **__: asked.append(first))
    monkeypatch.setattr(exporter, "write_manifest", id)
    monkeypatch.setattr(exporter, "open_model", id)
    return export


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"precision": "int4"}, "int4: is not a precision"),
        ({"precision": "int8"}, "INT8 needs real data"),
        ({"min_agreement": 98}, "--min-agreement: is 98"),
        ({"min_agreement": -0.1}, "--min-agreement: is -0.1"),
        ({"fold_gates": True}, "is not a detector's checkpoint"),
        ({"detector": "any", "patch": 5}, "is a detector, so the options"),
        ({"config": "a.py"}, "is not a detector, which"),
        ({"coco": "a.json"}, "is not a detector, which"),
        ({"max_detections": 5}, "is not a detector, which"),
        ({"classes": 256}, "a class map holds 255"),
        ({"class_names": ["a", "b", "c"]}, "has 2 classes, but 3 names"),
    ],
)
def test_a_refusal_leaves_nothing_behind(request_of, tmp_path, options, said):
    with pytest.raises(SwathError, match=said):
        request_of(**options)
    assert not list(tmp_path.iterdir())


def test_classes_are_numbered_from_one_and_an_empty_folder_is_taken(request_of, tmp_path):
    (tmp_path / "model").mkdir()
    request = request_of(classes=255)
    assert (request.names[0], request.names[-1]) == ("class 1", "class 255")
    assert (request.precision, request_of(calib="a.hdr").precision) == ("fp32", "int8")


def test_a_name_that_is_taken_before_or_during_the_export_is_left_alone(request_of, tmp_path):
    for meanwhile in lambda: (tmp_path / "model").write_text("mine"), pytest.fail:
        with pytest.raises(SwathError, match="already exists"):
            request_of(meanwhile=meanwhile)
        assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]

"""How a segmentation export samples, compares and warns, on answers given by hand."""

from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from swath.export.segmentation import stored_forward
from swath.export.segmentation.guard import PixelGuard
from swath.export.segmentation.task import _warn_of_scale
from swath.export.segmentation.tensorrt_graphs import _noise
from swath.export.steps import backends
from swath.formats.errors import SwathError
from swath.formats.normalisation import Normalisation
from swath.models.loading.operators import UnreadableError
from swath.runtime.isolation import ChildError


@pytest.mark.parametrize(
    ("values", "warns"),
    [([9, 9, 9, 5000], False), ([9, 9, 5000, 5000], True), ([1, 5], False), ([1, 3], True)],
)
def test_data_that_the_scale_clips_or_dwarfs_is_warned_of(caplog, values, warns):
    _warn_of_scale("a.pt", Normalisation(scale=4000), SimpleNamespace(fit=np.array(values)))
    assert ("are the units right" in caplog.text) == warns


def test_noise_in_place_of_data_normalises_to_between_0_and_1():
    normalisation = Normalisation(mean=(900, -40), std=(300, 7))
    model = SimpleNamespace(normalisation=normalisation, bands=2, tile=16)
    values = normalisation.apply(_noise(SimpleNamespace(model=model)))
    assert -1e-5 < values.min() < 0.05 and 0.95 < values.max() < 1 + 1e-5


def test_tiles_are_picked_for_the_classes_that_the_others_lack_and_only_once():
    classes = np.array([[0, 0, 1, 1], [0, 1, 1, 1], [2, 2, 2, 2], [0, 0, 0, 0]])
    guard = PixelGuard("abc", 1, np.arange(4), {"tiles": SimpleNamespace(classes=classes)})
    assert guard.most_varied(9).tolist() == [0, 2, 1, 3]


@pytest.mark.parametrize(("same", "kept"), [(9, 2), (8, 1)])
def test_openvino_is_left_out_if_it_departs_from_onnx_runtime(caplog, same, kept):
    guard = PixelGuard("ab", 1, None, {})
    answers = {"onnxruntime": np.ones(10), "openvino": np.arange(10) < same}
    assert len(guard.sound_answers(answers, "int8")) == kept
    assert ("only 80.0 %" in caplog.text) == (kept == 1)
    assert list(guard.sound_answers({"openvino": 0}, "int8")) == ["openvino"]


@pytest.mark.parametrize(("is_own", "defines"), [(False, False), (True, False), (False, True)])
def test_only_a_backend_that_the_export_rests_on_can_stop_it(monkeypatch, caplog, is_own, defines):
    def crash(*_):
        raise ChildError("crashed")

    traits = SimpleNamespace(is_own=is_own, defines_graphs=defines)
    choices = [SimpleNamespace(backend="some", traits=traits)]
    monkeypatch.setattr(backends, "candidates", lambda *_: choices)
    monkeypatch.setattr(backends, "unusable", lambda name: None)
    with pytest.raises(SwathError, match="backend some") if is_own or defines else nullcontext():
        assert backends.on_each_backend(None, "tiles", "int8", crash) == {}
        assert "on the int8 tiles graph" in caplog.text


def test_two_forwards_are_the_same_within_a_thousandth_of_the_range():
    theirs = torch.tensor([[30.0, 50.0]])
    others = theirs - 0.015, theirs - 0.025, theirs[0]
    assert [stored_forward._same(ours, theirs) for ours in others] == [True, False, False]


@pytest.mark.parametrize(
    ("shape", "said"), [(None, "does not record the size"), ((1, 3), "gives other numbers")]
)
def test_a_forward_without_a_size_or_a_true_graph_is_refused(monkeypatch, shape, said):
    def unknown(path):
        raise SwathError(path, "is unknown", "")

    forward = SimpleNamespace(shape=shape, call=lambda x: x)
    monkeypatch.setattr(stored_forward, "load_checkpoint", unknown)
    monkeypatch.setattr(stored_forward.torchscript, "read_torchscript", lambda path: forward)
    monkeypatch.setattr(stored_forward, "from_torch", lambda *_: None)
    monkeypatch.setattr(stored_forward, "logits", lambda network, x: x + 1)
    with pytest.raises(SwathError, match=said) as caught:
        stored_forward._read(Path("a.pt"), True, 16)
    assert isinstance(caught.value.__cause__, UnreadableError)

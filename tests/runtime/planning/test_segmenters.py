import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import tiny
import torch
from choosing import choose
from hypothesis import given, settings
from hypothesis import strategies as st

from swath.export.segmentation.comparison import segment_each
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime import backends
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image

TILE = tiny.TILE
few = settings(max_examples=12)
sizes = st.integers(1, 50)


def torch_logits(network, image):
    with torch.no_grad():
        return network(torch.from_numpy(image / np.float32(tiny.SCALE)).permute(2, 0, 1)[None])[
            0
        ].numpy()


def assert_argmax(classes, logits):
    """Equal, but for ties within rounding."""
    chosen = np.take_along_axis(logits, classes[None].astype(int), 0)[0]
    assert classes.shape == logits.shape[1:]
    np.testing.assert_allclose(chosen, logits.max(0), atol=1e-4 * np.abs(logits).max())


@pytest.fixture(scope="module")
def gated():
    return tiny.network()


@few
@given(sizes, sizes, st.sampled_from([0, 0, 4, 8, 11]))
@pytest.mark.parametrize("backend", ["openvino", "onnxruntime"])
def test_tiles_equal_a_plain_loop(tiny_model, gated, backend, lines, samples, overlap):
    image, step = tiny.scene(lines, samples), TILE - overlap
    total = np.zeros((tiny.CLASSES, lines, samples))
    ramp = np.array([min(i + 1, TILE - i, overlap + 1) for i in range(TILE)])
    for top in range(0, max(lines - overlap, 1), step):
        for left in range(0, max(samples - overlap, 1), step):
            part = image[top : top + TILE, left : left + TILE]
            height, width = part.shape[:2]
            whole = np.pad(part, [(0, TILE - height), (0, TILE - width), (0, 0)], mode="symmetric")
            weighted = torch_logits(gated, whole) * np.outer(ramp, ramp)
            total[:, top : top + TILE, left : left + TILE] += weighted[:, :height, :width]
    choices = {"mode": "tiles", "precision": "fp32", "backend": backend, "overlap": overlap}
    for classes in segment_each(open_model(tiny_model), np.stack([image, image]), **choices):
        assert_argmax(classes, total)


@few
@given(sizes, sizes, st.integers(1, 40))
@pytest.mark.parametrize("backend", ["openvino", "onnxruntime"])
def test_continuous_equals_the_whole_image(tiny_plain_model, backend, lines, samples, strip):
    image = tiny.scene(lines, samples)
    whole = np.pad(image, [(0, -lines % 4), (0, -samples % 4), (0, 0)], mode="edge")
    expected = torch_logits(tiny.network(None), whole)[:, :lines, :samples]
    choices = {"mode": "continuous", "precision": "fp32", "backend": backend, "strip": strip}
    for classes in segment_each(open_model(tiny_plain_model), np.stack([image, image]), **choices):
        assert_argmax(classes, expected)


@pytest.mark.parametrize(
    "choices", [{"mode": "tiles"}, {"overlap": 11}, {"strip": 8}, {"strip": 24}], ids=str
)
def test_int8_backends_agree_and_restart_within_their_context(tiny_model, choices):
    model, image, results = open_model(tiny_model), tiny.scene(330, 27), []
    for backend in backends.CPU_NAMES:
        with closing(open_segmenter(model, 27, backend=backend, **choices)) as segmenter:
            whole, start = segment_image(segmenter, image), 2 * segmenter.strip
            again = segment_image(segmenter, image[start:])[segmenter.context :]
        assert segmenter.precision == "int8" and len(again)
        np.testing.assert_array_equal(again, whole[start + segmenter.context :])
        results.append(whole)
    assert len(np.unique(results[0])) == tiny.CLASSES
    assert all(np.mean(each == results[0]) > 0.98 for each in results)


def test_a_missing_backend_is_an_error_but_auto_moves_on(tiny_model, monkeypatch):
    model = open_model(tiny_model)
    monkeypatch.setattr("swath.runtime.backends.native.instruction_sets", list)
    assert choose(model, "auto", None, None).backend in ("openvino", "tensorrt")
    monkeypatch.setitem(sys.modules, "openvino", None)
    for name, fix in (("native", "Install g"), ("openvino", "pip install openvino")):
        with pytest.raises(SwathError, match=f"backend {name}: .*{fix}"):
            choose(model, name, None, None)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"backend": "cuda"}, "is not a backend. Choose from auto"),
        ({"backend": "openvino", "precision": "fp16"}, "holds no fp16 graph"),
        ({"mode": "tiles", "strip": 8}, "set by the tile"),
        ({"mode": "continuous", "overlap": 4}, "no tiles to overlap"),
        ({"overlap": 16}, "Give 0 to 15"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_impossible_choices_are_refused(tiny_model, choices, message):
    with pytest.raises(SwathError, match=message):
        open_segmenter(open_model(tiny_model), 20, **choices)


def test_ctrl_c_is_handled_after_another_thread_has_released_openvino(tiny_model):
    script = """
import gc, signal, sys, threading
from swath.formats.model.folder import open_model
from swath.runtime.planning.plan import open_segmenter
held = [open_segmenter(open_model(sys.argv[1]), 32, backend="openvino") for _ in range(2)]
closer = threading.Thread(target=lambda: (held.clear(), gc.collect()))
closer.start(), closer.join()
signal.signal(signal.SIGINT, lambda *_: print("handled"))
signal.raise_signal(signal.SIGINT)
"""
    assert subprocess.check_output([sys.executable, "-c", script, tiny_model]) == b"handled\n"


def test_the_libraries_load_without_their_telemetry():
    code = (
        "import os, sys; os.environ.pop('ORT_DISABLE_TELEMETRY', None)\n"
        "from swath.runtime.backends.libraries import *\n"
        "import_openvino(), import_onnxruntime()\n"
        "print([m for m in sys.modules if m.startswith('openvino_telemetry')], "
        "os.environ['ORT_DISABLE_TELEMETRY'])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[] 1\n"


@pytest.mark.parametrize(("spare", "strip"), [(3, 4), (9, 8), (500, 32)])
def test_the_latency_asked_for_sets_the_strip_and_holds(tiny_plain_model, spare, strip):
    model = open_model(tiny_plain_model)
    latency, received, answered = model.continuous.delay + spare, 0, 0
    with closing(open_segmenter(model, 16, mode="continuous", latency=latency)) as segmenter:
        assert segmenter.strip == strip
        lines = segmenter.encoding.apply(np.zeros((strip, 16, model.bands), np.float32))
        for _ in range(20):
            received += strip
            assert received - 1 - answered <= latency
            answered += len(segmenter.push(lines))


def test_a_latency_that_cannot_be_met_is_refused(tiny_model):
    model = open_model(tiny_model)
    with pytest.raises(SwathError, match=r"--latency allows 15.*use --mode tiles"):
        open_segmenter(model, 16, mode="continuous", latency=15)
    with pytest.raises(SwathError, match=r"waits for up to 15 more.*--look-ahead"):
        open_segmenter(model, 16, mode="tiles", latency=14)

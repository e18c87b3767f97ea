"""What library networks contain, from the spellings that exporters write to a run."""

from dataclasses import replace

import numpy as np
import pytest
import tiny
from graphs import Builder

from swath.export import export
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify
from swath.export.steps import build
from swath.export.streaming.compiler import compile_streaming
from swath.export.streaming.gates import centred_window, window_gates
from swath.export.streaming.state import NotStreamableError
from swath.formats.annotations.labels import open_labels
from swath.runtime import run
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image

TILE = 16


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


@pytest.fixture(autouse=True)
def one_backend(monkeypatch):
    monkeypatch.setattr("swath.export.steps.backends.CPU_NAMES", ("onnxruntime",))


def exported(b, output, folder, **options):
    (folder / "net.onnx").write_bytes(b.done(output).to_bytes())
    return export(folder / "net.onnx", folder / "model", scale=tiny.SCALE, tile=TILE, **options)


def as_a_gate(b, vector):
    return b.op("Mul", "x", b.op("Reshape", vector, b.ints(-1, 4, 1, 1)))


def mean(b, x, *axes):
    return b.op("ReduceMean", x, axes=axes, keepdims=0)


def image_pooling(b):
    size = b.net.add("Shape", "x")
    pooled = b.conv(b.op("GlobalAveragePool", "x"), 4, 1)
    return b.concat("x", b.op("Resize", pooled, "", "", size, mode="linear"))


POOLED = {
    "eca": lambda b: b.eca("x"),
    "flattened mean": lambda b: as_a_gate(b, mean(b, b.op("Reshape", "x", b.ints(0, 0, -1)), 2)),
    "mean of means": lambda b: as_a_gate(b, mean(b, mean(b, "x", -1), -1)),
    "image pooling": image_pooling,
    "repeated mean": lambda b: b.concat(
        "x", b.op("Tile", b.op("GlobalAveragePool", "x"), b.ints(1, 1, TILE, TILE))
    ),
    "instance norm": lambda b: b.norm("x"),
    "group norm": lambda b: b.norm("x", 2),
}


@pytest.mark.parametrize("kind", POOLED)
def test_a_window_as_large_as_the_image_changes_nothing(kind):
    b = Builder(4)
    network = b.done(POOLED[kind](b))
    simple, image = simplify(network, TILE), noise(1, 4, TILE, TILE) + 1
    windowed = window_gates(simple, centred_window(simple, TILE), TILE)
    compile_streaming(windowed, TILE)
    np.testing.assert_allclose(logits(windowed, image), logits(network, image), atol=1e-4)


def test_aligned_corners_become_the_half_pixel_grid():
    def resized(grid):
        b = Builder(4)
        return simplify(b.done(b.resize(b.conv("x", 4, 2, 2), 2, "linear", grid)), TILE)

    aligned, image = resized("align_corners"), noise(1, 4, 24, 40)
    windowed = window_gates(aligned, centred_window(aligned, TILE), TILE)
    assert np.array_equal(logits(windowed, image), logits(resized("half_pixel"), image))


def test_a_pad_that_grows_with_the_image_is_not_taken_for_a_constant():
    b = Builder(4)
    margin = b.net.add("Div", b.net.add("Shape", "x"), b.ints(99, 99, TILE, TILE))
    padded = b.op("Pad", "x", b.net.add("Concat", margin, margin, axis=0))
    network = simplify(b.done(b.op("Conv", padded, b.weights(4, 4, 3, 3))), TILE)
    with pytest.raises(NotStreamableError):
        compile_streaming(network, TILE)


def test_a_norm_has_its_tiles_statistics_to_the_ragged_edge(tmp_path):
    b = Builder(tiny.BANDS)
    model = exported(b, b.conv(b.norm(b.conv("x", 4, 1), 2), 3, 1), tmp_path)
    assert model.default_mode == "tiles"
    scene = tiny.scene(2 * TILE + 5, TILE + 3)
    tiles, continuous = (
        segment_image(open_segmenter(model, TILE + 3, mode=mode, backend="onnxruntime"), scene)
        for mode in ("tiles", "continuous")
    )
    assert len(np.unique(tiles)) > 1 and np.mean(tiles == continuous) > 0.998


def test_a_network_that_sees_its_tiles_edges_everywhere_keeps_to_tiles(
    tiny_files, tmp_path, caplog
):
    b = Builder(tiny.BANDS)
    model = exported(b, b.conv(b.norm(b.conv("x", 4, 3, dilation=9)), 3, 1), tmp_path)
    assert model.continuous is None and not list(model.folder.glob("continuous.*"))
    for mode in ("tiles", "continuous"):
        assert "running in tiles" not in caplog.text
        run(
            model.folder, tiny_files / "cube.hdr", tmp_path / mode, mode=mode, backend="onnxruntime"
        )
    assert "running in tiles" in caplog.text
    maps = [open_labels(tmp_path / mode).values for mode in ("tiles", "continuous")]
    assert np.array_equal(*maps)


@pytest.mark.parametrize("sound_calls", [0, 2])
def test_a_fault_in_the_compiler_costs_only_that_mode(
    sound_calls, tiny_files, tmp_path, monkeypatch
):
    """After two sound calls, the fault comes with the INT8 graph."""
    calls = iter(range(sound_calls))

    def faulty(*arguments):
        if next(calls, None) is None:
            raise IndexError("no such axis")
        return compile_streaming(*arguments)

    monkeypatch.setattr(build, "compile_streaming", faulty)
    b = Builder(tiny.BANDS)
    model = exported(b, b.conv("x", 3), tmp_path, calib=tiny_files / "cube.hdr", min_agreement=0.5)
    assert "no such axis" in model.parity["not_streamable"]
    assert {graph.mode for graph in model.graphs} == {model.default_mode} == {"tiles"}
    assert "int8" in {graph.precision for graph in model.graphs}


def test_a_compiled_graph_that_is_wrong_is_not_offered(tmp_path, monkeypatch):
    def late(*arguments):
        return replace(streamed := compile_streaming(*arguments), delay=streamed.delay + 1)

    monkeypatch.setattr(build, "compile_streaming", late)
    b = Builder(tiny.BANDS)
    assert "strips differ" in exported(b, b.conv("x", 3), tmp_path).parity["not_streamable"]

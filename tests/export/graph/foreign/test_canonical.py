"""Each exporter's spelling comes to one form, which is right at a size it was not made at."""

import numpy as np
import pytest
import torch
from onnx_files import BANDS, Net, imported, lively, save
from torch import nn
from torch.nn import functional as F
from written_graphs import graph_of, noise, ops

from swath.export.graph.foreign.batches import with_free_batch
from swath.export.graph.foreign.canonical import canonical_form
from swath.export.graph.foreign.trials import blank_values, output_or_none
from swath.export.graph.network import Network, Port
from swath.export.graph.operators import END
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify
from swath.export.graph.writer import GraphWriter
from swath.export.streaming.compiler import compile_streaming

SIDE = 16


def shuffled(x):
    n, c, h, w = x.shape
    return (
        x.reshape(n, c // 4, 2, 2, h, w).permute(0, 1, 4, 2, 5, 3).reshape(n, c // 4, 2 * h, 2 * w)
    )


def unshuffled(x):
    n, c, h, w = x.shape
    return x.reshape(n, c, h // 2, 2, w // 2, 2).permute(0, 1, 3, 5, 2, 4).flatten(1, 3)


def repeated(x):
    n, c, h, w = x.shape
    return x[:, :, :, None, :, None].expand(n, c, h, 2, w, 2).reshape(n, c, 2 * h, 2 * w)


def halved(x, **options):
    return F.interpolate(x, size=[x.shape[2] // 2, x.shape[3] // 2], **options)


def twice(x):
    return F.interpolate(x, scale_factor=2.0)


def bands_last(step):
    return lambda x: step(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


def same_pool(x):
    padded = F.pad(x, (0, 1, 0, 1))
    return F.avg_pool2d(padded, 2, 1) / F.avg_pool2d(F.pad(torch.ones_like(x), (0, 1, 0, 1)), 2, 1)


UP = nn.ConvTranspose2d(8, 8, 3, 2)
WIDE = nn.Conv2d(8, 8, 3, padding=2)
SPELLINGS = {
    "repeat_interleave": (
        lambda x: F.max_pool2d(x, 2).repeat_interleave(2, 2).repeat_interleave(2, 3),
        "MaxPool Resize",
    ),
    "expand": (lambda x: repeated(F.max_pool2d(x, 2)), "MaxPool Resize"),
    "repeat, bands last": (
        lambda x: bands_last(lambda y: y.repeat_interleave(2, 1).repeat_interleave(2, 2))(
            F.max_pool2d(x, 2)
        ),
        "MaxPool Resize",
    ),
    "shuffles": (
        lambda x: shuffled(unshuffled(x).relu()),
        "SpaceToDepth Gather Relu Gather DepthToSpace",
    ),
    "every other pixel": (lambda x: twice(x[:, :, 1::2, ::2]), "Conv Conv Resize"),
    "bilinear half": (lambda x: twice(halved(x, mode="bilinear")), "AveragePool Resize"),
    "nearest half": (lambda x: twice(halved(x)), "Conv Resize"),
    "cropped to the skip": (
        lambda x: UP(F.max_pool2d(x, 2)).relu()[:, :, 1 : x.shape[2] + 1, : x.shape[3]],
        "MaxPool Conv Relu DepthToSpace",
    ),
    "padded too far": (lambda x: bands_last(lambda y: y[:, 1:-1, 2:])(WIDE(x)), "Conv"),
    "overhanging average": (
        lambda x: twice(F.avg_pool2d(x, 3, 2, ceil_mode=True)),
        "AveragePool Resize",
    ),
    "padded maximum": (
        lambda x: twice(F.max_pool2d(F.pad(x, (0, 1, 0, 1), value=-np.inf), 3, 2)),
        "MaxPool Resize",
    ),
    "zeros round a ReLU": (lambda x: F.max_pool2d(F.pad(x.relu(), [1] * 4), 3, 1), "Relu MaxPool"),
    "zeros in an average": (lambda x: F.avg_pool2d(F.pad(x, [1] * 4), 3, 1), "AveragePool"),
    "average of what is there": (same_pool, "AveragePool"),
    "channels of zeros": (
        lambda x: x + F.pad(x[:, :5].relu(), (0, 0, 0, 0, 1, 2)),
        "Slice Relu Conv Add",
    ),
    "empty skip": (lambda x: torch.cat([x, x.new_zeros(len(x), 0, *x.shape[2:])], 1), ""),
    "ones like it": (lambda x: torch.maximum(x, torch.ones_like(x) / 9), "Max"),
}


def network_with(step):
    layers = nn.Conv2d(BANDS, 8, 3, padding=1), nn.Conv2d(8, 3, 1), UP, WIDE
    return lively(Net(lambda x, first, last, *_: last(step(first(x))), *layers))


@pytest.mark.parametrize("free", [(), (0, 2, 3)], ids=["fixed", "free"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_streams_and_is_right_at_another_size_and_batch(name, free, tmp_path):
    step, middle = SPELLINGS[name]
    network = network_with(step)
    plain = imported(save(network, (1, BANDS, SIDE, SIDE), tmp_path / "a.onnx", free)).network
    simple, image = simplify(plain, SIDE), noise(1, BANDS, 24, 40)
    assert ops(simple) == " ".join(["Conv", *middle.split(), "Conv"])
    assert plain.inputs[0].shape[0] == "batch" and compile_streaming(simple, SIDE).multiple <= 2
    with torch.no_grad():
        expected = network(torch.tensor(image)).numpy()
    for form in plain, simple:
        np.testing.assert_allclose(logits(form, image), expected, atol=1e-4)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x * F.avg_pool2d(x, SIDE if torch.jit.is_tracing() else x.shape[2:]).sigmoid(),
        lambda x: x + F.interpolate(x.amax((2, 3), keepdim=True), x.shape[2:], mode="bilinear"),
        lambda x: F.group_norm(x, 2),
    ],
)
def test_what_spans_the_image_of_a_fixed_file_spans_any_other(step, tmp_path):
    network, image = network_with(step), noise(1, BANDS, 24, 40)
    plain = imported(save(network, (1, BANDS, SIDE, SIDE), tmp_path / "a.onnx", ())).network
    with torch.no_grad():
        np.testing.assert_allclose(logits(plain, image), network(torch.tensor(image)), atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda g: g("Div", "x", g.as_float(g("Size", "x"))),
        lambda g: g("Add", "x", noise(8, 8)),
        lambda g: g("Reshape", g("Softmax", g("Reshape", "x", [1, 4, 4, 16])), [1, 4, 8, 8]),
    ],
)
def test_a_network_whose_answer_rests_on_the_size_has_no_canonical_form(build):
    assert canonical_form(graph_of(build), (8, 8), is_fixed=False) is None


@pytest.mark.parametrize(
    ("build", "left"),
    [
        (
            lambda g: g("MaxPool", g("Pad", "x", [0, 0, 1, 1] * 2), kernel_shape=[3, 3]),
            "Pad MaxPool",
        ),
        (
            lambda g: g("AveragePool", g("Pad", "x", [0, 0, 1, 1] * 2, 1.0), kernel_shape=[3, 3]),
            "Pad AveragePool",
        ),
        (
            lambda g: g("Slice", g("Conv", "x", noise(3, 4, 1, 1)), [1, 0], [END, -1], [2, 3]),
            "Conv Slice",
        ),
        (
            lambda g: g(
                "Slice",
                g("Add", g("Conv", "x", noise(3, 4, 1, 1), pads=[1] * 4), noise(10, 1)),
                [1, 1],
                [-1, -1],
                [2, 3],
            ),
            "Conv Add Slice",
        ),
        (
            lambda g: g(
                "Concat",
                g(
                    "Slice",
                    y := g("Conv", "x", noise(3, 4, 1, 1), pads=[1] * 4),
                    [1, 0],
                    [-1, END],
                    [2, 3],
                ),
                y,
                axis=2,
            ),
            "Conv Slice Concat",
        ),
    ],
)
def test_a_pad_or_a_crop_that_no_layer_can_take_stays(build, left):
    network, image = graph_of(build), noise(1, 4, 8, 8)
    simple = simplify(network, 8)
    assert ops(simple) == left
    np.testing.assert_allclose(logits(simple, image), logits(network, image), atol=1e-5)


def test_tensorflows_spellings_of_gelu_dilation_and_repeating(tmp_path):
    weight = noise(3, 4, 3, 3)
    g = GraphWriter(Network.empty(Port("x", "float32", (1, 8, 12, 4))))
    padded = g("Pad", g("Erfc", g("Mul", "x", 0.5)), [0, 2, 2, 0] * 2)
    blocks = g("SpaceToDepth", g("Transpose", padded, perm=[3, 0, 1, 2]), blocksize=2)
    scores = g("Conv", g("Transpose", blocks, perm=[1, 0, 2, 3]), weight, strides=[1, 1])
    scores = g("DepthToSpace", g("Transpose", scores, perm=[1, 0, 2, 3]), blocksize=2)
    small = g(
        "MaxPool", g("Transpose", scores, perm=[1, 0, 2, 3]), kernel_shape=[2, 2], strides=[2, 2]
    )
    grid = {"coordinate_transformation_mode": "tf_half_pixel_for_nn", "nearest_mode": "floor"}
    g.graph.outputs = [
        Port(g("Resize", small, "", [1.0, 1, 2, 2], **grid), "float32", (1, 3, 8, 12))
    ]
    (path := tmp_path / "a.onnx").write_bytes(g.graph.to_bytes())
    plain, image = imported(path).network, noise(1, 4, 16, 20)
    expected = F.conv2d(torch.erfc(torch.tensor(image) / 2), torch.tensor(weight), None, 1, 2, 2)
    np.testing.assert_allclose(logits(plain, image), twice(F.max_pool2d(expected, 2)), atol=1e-4)
    assert compile_streaming(simplify(plain, SIDE), SIDE).multiple == 2


def test_a_flattened_image_of_a_fixed_file_takes_any_size(tmp_path):
    def attend(x):
        tokens = x.reshape(1, 8, int(x.shape[2] * x.shape[3]))
        mixed = (tokens @ tokens.transpose(1, 2) / 99).softmax(2) @ tokens
        return mixed.reshape(1, 8, *map(int, x.shape[2:]))

    network, image = network_with(attend), noise(1, BANDS, 24, 40)
    plain = imported(save(network, (1, BANDS, SIDE, SIDE), tmp_path / "a.onnx", ())).network
    with torch.no_grad():
        np.testing.assert_allclose(logits(plain, image), network(torch.tensor(image)), atol=1e-3)


def test_a_batch_that_is_folded_into_another_axis_is_freed():
    def build(g):
        return g("Reshape", g("Softmax", g("Reshape", "x", [8, 16])), [2, 4, 4, 4])

    network, batch = graph_of(build), noise(3, 4, 4, 4)
    freed = with_free_batch(network, blank_values(network, (4, 4), 2), 2)
    expected = torch.tensor(batch).flatten(2).softmax(2).reshape(batch.shape)
    np.testing.assert_allclose(output_or_none(freed, batch), expected, atol=1e-6)


@pytest.mark.parametrize(("value", "attrs"), [([], {"mode": "edge"}), ([2.0], {})])
def test_channels_that_are_not_padded_with_zeros_keep_their_values(value, attrs):
    network = graph_of(lambda g: g("Pad", "x", [0, 1, 0, 0] * 2, *value, **attrs))
    image = noise(1, 4, 8, 8)
    np.testing.assert_array_equal(logits(simplify(network, 8), image), logits(network, image))

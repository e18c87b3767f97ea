"""Files' ports, types and conventions, against what PyTorch and ONNX Runtime make of them."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx_files import BANDS, IMAGE, Net, by_patches, imported, lively, save, scores_of
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from torch import nn
from torch.nn import functional as F

from swath.export.detection.single_stage import gives_boxes
from swath.export.graph.foreign.reading import read_onnx
from swath.export.segmentation.importing import import_network
from swath.formats.errors import SwathError
from swath.formats.normalisation import unchanged

SHAPE, FREE = (1, BANDS, 16, 16), (0, 2, 3)
STORED, NONE = np.moveaxis(IMAGE[..., :16, :16], 1, -1), unchanged(BANDS)


def body(classes=4):
    return lively(
        nn.Sequential(nn.Conv2d(BANDS, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, classes, 1))
    )


def best_over(limit):
    return lambda y: torch.where(y.amax(1) > limit, y.argmax(1), y.shape[1])


def best(y):
    return y.argmax(1)


def small(y):
    return F.avg_pool2d(y, 4)


def enlarged(**how):
    return lambda y: best(F.interpolate(small(y), scale_factor=4, **how))


# name: (classes, how the file ends, options, the right classes from the logits)
ENDINGS = {
    "softmax": (4, lambda y: y.softmax(1), {}, best),
    "argmax": (4, lambda y: y.softmax(1).argmax(1).to(torch.uint8), {}, best),
    "argmax last": (4, lambda y: y.permute(0, 2, 3, 1).argmax(3, True), {}, best),
    "as many classes as pixels": (16, lambda y: y.permute(0, 2, 3, 1), {}, best),
    "small first output": (4, lambda y: (small(-y), y), {}, best),
    "named output": (4, lambda y: (y, -y), {"output_name": "second"}, lambda y: best(-y)),
    "small": (4, small, {}, enlarged(mode="bilinear")),
    "small, corners": (
        4,
        small,
        {"enlarge": "align-corners"},
        enlarged(mode="bilinear", align_corners=True),
    ),
    "small classes": (4, lambda y: best(small(y)), {}, enlarged()),
    "binary": (1, torch.sigmoid, {}, lambda y: y[:, 0] > 0),
    "binary logit": (1, lambda y: y[:, 0], {}, lambda y: y[:, 0] > 0),
    "binary, strict": (1, torch.sigmoid, {"threshold": 0.7}, lambda y: y[:, 0].sigmoid() > 0.7),
    "mask": (1, lambda y: (y.sigmoid() > 0.7).float(), {}, lambda y: y[:, 0].sigmoid() > 0.7),
    "masks": (3, lambda y: y > 1, {}, best_over(1)),
    "multi-label": (3, torch.sigmoid, {}, best_over(0)),
    "multi-label logits": (3, lambda y: y, {"scores": "logits"}, best_over(0)),
    "softmax with a floor": (
        3,
        lambda y: y.softmax(1),
        {"threshold": 0.6},
        lambda y: best_over(0.6)(y.softmax(1)),
    ),
    "exclusive sigmoids": (3, torch.sigmoid, {"scores": "exclusive"}, best),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_outputs_are_read_by_their_convention(name, tmp_path):
    classes, ending, told, right = ENDINGS[name]
    network = Net(lambda x, m: ending(m(x)), body(classes))
    names = {"output_names": ["first", "second"]} if "output" in name else {}
    result = imported(save(network, SHAPE, tmp_path / "net.onnx", FREE, **names), **told)
    expected = right(body(classes)(torch.from_numpy(IMAGE)))[0].long().numpy()
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(scores_of(result.network).argmax(0), expected)
    assert result.file.agreement(result.network, STORED, NONE) == 1


def test_a_network_that_the_file_disagrees_with_is_refused(tmp_path):
    result = imported(save(body(), SHAPE, tmp_path / "net.onnx", FREE))
    other = imported(save(Net(lambda x, m: -m(x), body()), SHAPE, tmp_path / "other.onnx", FREE))
    with pytest.raises(SwathError, match=r"to only 0\.0% of pixels"):
        result.file.agreement(other.network, STORED, NONE)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.int16])
def test_bands_last_in_any_type(dtype, tmp_path):
    inner = body().to(dtype) if dtype.is_floating_point else body()
    cast = (lambda x: x) if dtype.is_floating_point else torch.Tensor.float
    network = Net(lambda x, m: m(cast(x).permute(0, 3, 1, 2)).softmax(1).permute(0, 2, 3, 1), inner)
    result = imported(save(network, (1, 16, 16, BANDS), tmp_path / "net.onnx", dtype=dtype))
    assert [node.op for node in result.network.nodes] == ["Conv", "Relu", "Conv"]
    expected = body()(torch.from_numpy(IMAGE))[0].detach()
    np.testing.assert_allclose(scores_of(result.network), expected, atol=0.01)
    assert result.file.agreement(result.network, 9 * STORED, NONE) > 0.99


def test_a_row_for_each_pixel_is_a_map_and_no_table_of_boxes(tmp_path):
    network = Net(lambda x, m: m(x).permute(0, 2, 3, 1).flatten(1, 2).softmax(2), body(7))
    path = save(network, SHAPE, tmp_path / "net.onnx", free=())
    result, expected = imported(path), body(7)(torch.from_numpy(IMAGE))[0].detach()
    assert not gives_boxes(read_onnx(path))
    np.testing.assert_allclose(scores_of(result.network), expected, atol=1e-4)
    assert result.file.agreement(result.network, STORED, NONE) == 1


def test_options_settle_a_patch_that_could_be_read_either_way(tmp_path):
    network = lively(nn.Sequential(nn.Flatten(), nn.Linear(BANDS**3, 4)))
    path = save(network, (1, BANDS, BANDS, BANDS), tmp_path / "net.onnx")
    expected, inside = by_patches(network, BANDS, lambda p: p.permute(0, 2, 3, 1))
    found = scores_of(imported(path, input_layout="nhwc").network)
    np.testing.assert_allclose(found[inside], expected, atol=1e-4)


def test_a_classifier_of_any_size_must_be_told_its_patch(tmp_path):
    network = lively(Net(lambda x, m: m(x).mean((2, 3)), nn.Conv2d(BANDS, 4, 3)))
    path = save(network, SHAPE, tmp_path / "net.onnx", FREE)
    with pytest.raises(SwathError, match="--patch"):
        imported(path)
    expected, inside = by_patches(network, 5)
    np.testing.assert_allclose(
        scores_of(imported(path, patch=5).network)[inside], expected, atol=1e-4
    )


def test_half_weights_and_nodes_out_of_order(tmp_path):
    model = onnx.load(save(body(), SHAPE, tmp_path / "net.onnx", FREE))
    half = convert_float_to_float16(model, keep_io_types=True)
    half.graph.node.reverse()
    onnx.save(half, tmp_path / "half.onnx")
    network = imported(tmp_path / "half.onnx").network
    assert [node.op for node in network.nodes] == ["Conv", "Relu", "Conv"]
    np.testing.assert_allclose(
        scores_of(network), body()(torch.from_numpy(IMAGE))[0].detach(), atol=0.01
    )


class Reader(quantization.CalibrationDataReader):
    def __init__(self):
        self.batches = iter([{"x": IMAGE}])

    def get_next(self):
        return next(self.batches, None)


def u_net(x, down, up, last):
    inner = F.interpolate(F.max_pool2d(down(x).relu(), 2), scale_factor=2)
    return last(torch.cat([F.leaky_relu(up(inner)) + inner, x], 1)).sigmoid()


@pytest.mark.parametrize("style", ["QDQ", "QOperator"])
def test_a_quantised_file_keeps_its_own_answer(style, tmp_path):
    layers = nn.Conv2d(BANDS, 8, 3, padding=1), nn.Conv2d(8, 8, 1), nn.Conv2d(8 + BANDS, 3, 1)
    source, path = (
        save(lively(Net(u_net, *layers)), SHAPE, tmp_path / "n.onnx", FREE),
        tmp_path / "q.onnx",
    )
    kinds = {
        "quant_format": quantization.QuantFormat[style],
        "activation_type": quantization.QuantType.QUInt8,
    }
    quantization.quantize_static(
        source, path, Reader(), per_channel=True, reduce_range=True, **kinds
    )
    (own,) = onnxruntime.InferenceSession(path).run(None, {"x": IMAGE})
    assert np.mean(np.abs(scores_of(imported(path).network)[:3] - own[0]) < 1e-5) > 0.99
    smooth = import_network(path, None, 16, rounding=False).network
    assert "Round" not in {node.op for node in smooth.nodes}
    np.testing.assert_allclose(scores_of(smooth)[:3], own[0], atol=0.06)


def test_dynamic_quantisation_is_refused_by_name(tmp_path):
    quantization.quantize_dynamic(
        save(body(), SHAPE, tmp_path / "n.onnx", FREE),
        tmp_path / "q.onnx",
        weight_type=quantization.QuantType.QUInt8,
    )
    with pytest.raises(SwathError, match=r"already quantised.*DynamicQuantizeLinear.*float file"):
        imported(tmp_path / "q.onnx")


@pytest.mark.parametrize(
    ("ending", "told", "message"),
    [
        (lambda y: y[:, :, 4:-4, 4:-4], {}, "no whole fraction"),
        (lambda y: y.sum(1).long(), {}, "leads back to no ArgMax"),
        (lambda y: y, {"output_name": "z"}, "has no output 'z'"),
        (lambda y: y, {"input_layout": "nc"}, "which is not nc"),
        (lambda y: y, {"input_layout": "hwc"}, "which is not hwc"),
        (lambda y: y, {"input_layout": "hwcn"}, "Give n if it has a batch"),
        (lambda y: y, {"output_layout": "nc"}, "--output-layout"),
        (lambda y: y, {"threshold": 1.5}, "between 0 and 1"),
        (lambda y: y, {"patch": 5}, "--patch"),
        (best, {"threshold": 0.5}, "decides each pixel's class itself"),
    ],
)
def test_the_rest_is_refused_with_the_reason(ending, told, message, tmp_path):
    path = save(Net(lambda x, m: ending(m(x)), body()), SHAPE, tmp_path / "net.onnx", FREE)
    with pytest.raises(SwathError, match=message):
        imported(path, **told)

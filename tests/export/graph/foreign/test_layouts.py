"""The layout that is guessed for a file's ports, and the options that may override it."""

import numpy as np
import pytest

from swath.export.graph.foreign.conventions import Conventions, UnsupportedError
from swath.export.graph.foreign.layouts import (
    InputLayout,
    giving_nchw,
    input_of,
    likely_output_layout,
    taking_nchw,
)
from swath.export.graph.network import TO_NCHW, TO_NHWC, Network, Port, image_port
from swath.export.graph.probe import logits
from swath.formats.errors import SwathError


def chain(shape, *steps, dtype="float32"):
    network, name = Network.empty(Port("x", dtype, shape)), "x"
    for step in steps:
        op, attrs = (step, {}) if isinstance(step, str) else ("Transpose", {"perm": step})
        name = network.add(op, name, **attrs)
    network.outputs = [Port(name, "float32", ())]
    return network


@pytest.mark.parametrize(
    ("shape", "reader", "layout"),
    [
        ((8, 6), "Gemm", "nc"),
        ((1, 1, 6), "Conv", "n1c"),
        ((1, 6, 1, 1), "Conv", "nc11"),
        ((1, 1, 9, 9), "Conv", "nchw"),
        ((1, 9, 9, 1), "Relu", "nhwc"),
        ((1, "h", "w", 6), "Conv", "nhwc"),
        ((1, "h", 9, 6), "Conv", "nhwc"),
        ((1, 6, "h", "w"), "Transpose", "nchw"),
        ((1, 9, 9, 6), "Relu", "nhwc"),
        ((1, 9, 9, 6), "Conv", "nchw"),
        ((1, 6, 9, 9), "Transpose", "nchw"),
        ((1, 7, 9, 6), "Transpose", "nhwc"),
        ((1, 7, 9, 6), "Relu", "nchw"),
        ((1, 1, 9, 9, 6), "Conv", "n1hwc"),
        ((1, 1, 6, 9, 9), "Conv", "n1chw"),
        ((1, 1, 9, 9, 9), "Conv", "n1chw"),
    ],
)
def test_the_bands_are_found_from_the_shape_and_the_first_layer(shape, reader, layout):
    assert input_of(chain(shape, reader), None).layout == layout


@pytest.mark.parametrize(
    ("shape", "reader", "dtype", "layout", "message"),
    [
        ((1, 6), "Relu", "int16", None, r"takes int16 of shape \[1, 6\]$"),
        ((1, 6), "Cast", "bool", None, "takes bool"),
        ((1, 1), "Relu", "float32", None, "1]$"),
        ((1, 2, 6), "Relu", "float32", "n1c", "which is not n1c"),
        ((1, 6, 9), "Relu", "float32", "nc", "which is not nc"),
    ],
)
def test_an_input_that_cannot_hold_bands_is_refused(shape, reader, dtype, layout, message):
    with pytest.raises(UnsupportedError, match=message):
        input_of(chain(shape, reader, dtype=dtype), layout)


def test_counts_may_be_cast_and_a_spare_axis_free_but_there_is_one_input():
    network = chain((1, "any", 6), "Cast", dtype="uint16")
    found = input_of(network, "n1c")
    assert (found.size("c"), found.size("h")) == (6, 1)
    network.inputs.append(image_port("mask", 1))
    with pytest.raises(UnsupportedError, match=r"has 2 inputs \('x', 'mask'\)"):
        input_of(network, "n1c")


IMAGE = np.arange(30, dtype=np.float32).reshape(1, 2, 3, 5)


@pytest.mark.parametrize(
    ("layout", "image", "arranged"),
    [
        ("nchw", IMAGE, IMAGE),
        ("n1chw", IMAGE, IMAGE[:, None]),
        ("nwh1c", IMAGE, IMAGE.swapaxes(1, 3)[:, :, :, None]),
        ("n1c", IMAGE[..., :1, :1], np.float32([[[0, 15]]])),
    ],
)
def test_an_image_reaches_the_file_in_its_layout(layout, image, arranged):
    network = chain(arranged.shape, "Identity")
    found = input_of(network, layout)
    np.testing.assert_array_equal(found.arranged(image), arranged, strict=True)
    taking = taking_nchw(network, found)
    np.testing.assert_array_equal(logits(taking, image), arranged, strict=True)
    if "h" in layout:
        np.testing.assert_array_equal(logits(giving_nchw(taking, layout), image), image)


@pytest.mark.parametrize(
    ("shape", "steps", "takes", "class_axis", "layout"),
    [
        ((1, 8, 8), ["Conv"], "nchw", None, "nhw"),
        ((1, 8, 8, 1), ["Conv"], "nchw", None, "nhw1"),
        ((1, 8, 8, 1), ["Conv"], "nchw", 3, "nhwc"),
        ((1, 8, 8, 8), [TO_NHWC], "nchw", 1, "nchw"),
        ((1, 8, 8, 3), ["Conv"], "nchw", None, "nhwc"),
        ((1, 3, 8, 8), [TO_NHWC], "nhwc", None, "nchw"),
        ((1, 8, 8, 8), [TO_NHWC, "Softmax", "Relu"], "nchw", None, "nhwc"),
        ((1, 8, 8, 8), [TO_NCHW], "nhwc", None, "nchw"),
        ((1, 8, 8, 8), ["Conv", "Relu"], "nhwc", None, "nchw"),
        ((1, 8, 8, 8), ["MaxPool"], "nhwc", None, "nchw"),
        ((1, 8, 8, 8), ["MatMul"], "nhwc", None, "nhwc"),
        ((1, 8, 8, 8), ["Relu"], "nchw", None, "nchw"),
    ],
)
def test_the_classes_are_found_from_the_shape_and_the_last_layer(
    shape, steps, takes, class_axis, layout
):
    network = chain((), *steps)
    found = InputLayout(network.inputs[0], takes)
    assert likely_output_layout(network, shape, found, class_axis) == layout


@pytest.mark.parametrize(
    "told",
    [
        {"input_layout": "cn"},
        {"output_layout": "nch"},
        {"scores": "odds"},
        {"enlarge": "cubic"},
        {"threshold": 0.0},
        {"threshold": 1.0},
        {"threshold": 0.4, "scores": "exclusive"},
        {"patch": 0},
        {"patch": 256},
    ],
    ids=str,
)
def test_a_senseless_option_is_refused_by_its_flag(told):
    with pytest.raises(SwathError) as refusal:
        Conventions(**told)
    assert refusal.value.subject == "--" + next(iter(told)).replace("_", "-")

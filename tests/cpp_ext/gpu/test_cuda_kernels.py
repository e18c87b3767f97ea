"""The shipped kernel source, on the CPU shim and on a GPU where there is one."""

import ctypes
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gpu_tools import need, needs_gpu, shim_library
from kernel_oracles import oracle

from swath.bench.selftest.kernels import ingested
from swath.cpp_ext.gpu import cases
from swath.cpp_ext.gpu.ingest import CudaIngest, ingest_call
from swath.cpp_ext.gpu.kernels import Call, KernelError, Kernels
from swath.cpp_ext.gpu.layouts import from_layout, stored_shape, to_layout
from swath.cpp_ext.gpu.plugins import find_kernels
from swath.cpp_ext.gpu.reference import ERROR_BUDGET, expected, relative_error
from swath.cpp_ext.gpu.toolchain import SOURCES
from swath.cpp_ext.ingest.native import NativeIngest, native_kernels
from swath.cpp_ext.ingest.reference import NumpyIngest


@pytest.fixture(params=["shim", pytest.param("gpu", marks=needs_gpu)])
def kernels(request):
    on_shim = request.param == "shim"
    return Kernels(shim_library() if on_shim else need(find_kernels(), "swath plugins to be run"))


@pytest.fixture
def shim():
    return Kernels(shim_library())


# These take the vectorised layouts in `make test`, and the other cases in `make test-slow`.
_QUICK = ("ressu", "spatial, odd", "cells, odd", "fusion, odd pyramid", "roi, legacy fixed")


def _cases_in_every_form():
    for name, case in cases.AWKWARD.items():
        for form in cases.forms_of(case):
            quick = name in _QUICK or form in cases.LINEAR_FORMS
            yield pytest.param(name, form, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "form"), list(_cases_in_every_form()))
def test_kernel_matches_its_oracle(kernels, name, form):
    call = cases.in_form(cases.AWKWARD[name], form)
    result = kernels.run(call)
    assert result.dtype == call.dtype
    assert relative_error(result, oracle(call)) <= ERROR_BUDGET[call.dtype]


@pytest.mark.parametrize("name", cases.AWKWARD)
def test_the_selftests_reference_matches_the_oracle(name):
    call = cases.AWKWARD[name]("float32")
    assert relative_error(expected(call), oracle(call)) <= ERROR_BUDGET["float32"] / 2


@pytest.mark.parametrize("name", ["deviation, epsilon", "spatial, packed", "fusion, one size"])
def test_misaligned_buffers_are_not_read_as_vectors(kernels, name):
    call = cases.AWKWARD[name]("float16")
    assert relative_error(kernels.run(call, skew=1), oracle(call)) <= ERROR_BUDGET["float16"]


@pytest.mark.parametrize("form", ["float32", "float16 hwc8", "int8 chw32 to float32"])
def test_padding_and_broken_boxes_give_zeros(kernels, form):
    call = cases.in_form(partial(cases.roi_align, 9, 3, ((9, 11), (5, 6))), form)
    boxes, images, levels = call.inputs[:3]
    boxes[:] = 2, 3, 30, 25
    levels[:2], images[2:4] = (-1, 2), (-1, 2)
    boxes[4, 0], boxes[5, 3], boxes[6, 2] = np.nan, np.inf, 1e30
    boxes[7] = 30, 25, 2, 3
    result = kernels.run(call)
    assert not result[:8].any()
    assert result[8].all()


def test_vectorised_int8_converts_every_value_exactly(kernels):
    """With one level the fusion only rescales: by a half, for ties, and by 3, to saturate."""
    x = np.arange(-128, 128, dtype=np.int8).reshape(1, 32, 2, 4)
    for step in 0.5, 1, 3:
        inputs = [np.zeros((1, 32), "f4"), np.array([[0], [step]], "f4"), x]
        call = Call("SwathLevelFusion", inputs, {"output_scale": 1}, "int8")
        result = kernels.run(replace(call, feature_layout="chw32", output_layout="chw32"))
        assert np.array_equal(result, np.clip(np.rint(x * float(step)), -128, 127))


@pytest.mark.parametrize(("layout", "vector"), [("chw32", 32), ("hwc8", 8)])
def test_layouts_follow_tensorrts_subscripts(layout, vector):
    x = np.arange(2 * 35 * 3 * 4, dtype="f4").reshape(2, 35, 3, 4)
    stored = to_layout(x, layout)
    assert stored.shape == stored_shape(x.shape, layout)
    assert np.isnan(stored).sum() == 2 * (-35 % vector) * 3 * 4
    for n, c, h, w in np.ndindex(x.shape):
        place = (n, c // 32, h, w, c % 32) if layout == "chw32" else (n, h, w, c)
        assert stored[place] == x[n, c, h, w]
    channels, padding = from_layout(stored, layout, 35)
    assert np.array_equal(channels, x) and np.isnan(padding).all()


def test_padding_left_unwritten_is_caught(shim, monkeypatch):
    monkeypatch.setattr(Kernels, "_call", _skip_runs(Kernels._call))
    with pytest.raises(KernelError, match="padding"):
        shim.run(cases.in_form(cases.AWKWARD["spatial, odd"], "int8 chw32"))


def _skip_runs(call):
    return lambda self, name, *arguments: name == "run" or call(self, name, *arguments)


@pytest.mark.parametrize(
    ("form", "change", "skew", "message"),
    [
        ("float32", {"feature_layout": "chw32"}, 0, "only INT8 features can be CHW32"),
        ("int8", {"output_layout": "hwc8"}, 0, "only FP16 features HWC8"),
        ("int8 chw32 to int8", {}, 1, "multiple of 16 bytes"),
        ("float16 to float16 hwc8", {}, 4, "multiple of 16 bytes"),
    ],
)
def test_layouts_that_do_not_fit_are_refused(shim, form, change, skew, message):
    with pytest.raises(KernelError, match=message):
        shim.run(replace(cases.in_form(cases.AWKWARD["spatial, odd"], form), **change), skew)


def test_a_vast_box_costs_no_more_than_the_image(kernels):
    call = cases.roi_align(1, 1, ((4, 4),), "float32", output_height=1, output_width=1)
    call.inputs[0][:] = -4e5, -4e5, 4e5, 4e5  # 4e10 samples, of which 6 x 6 touch the map
    call.inputs[4][:] = 4e10
    assert kernels.run(call).item() == pytest.approx(36, rel=1e-5)


@pytest.mark.parametrize("name", cases.AWKWARD_INGEST)
def test_ingest_matches_numpy(kernels, name):
    plan, raw = cases.AWKWARD_INGEST[name]()
    counts, valid, encoded = ingested(CudaIngest(plan, kernels), raw)
    wanted_counts, wanted_valid, wanted = ingested(NumpyIngest(plan), raw)
    assert counts == wanted_counts
    assert np.array_equal(valid, wanted_valid)
    # NumPy sums the bands in another order, which can tip a rounding.
    assert np.allclose(encoded, wanted, rtol=1e-3, atol=1 if encoded.itemsize == 1 else 1e-4)
    assert encoded.itemsize > 1 or np.mean(encoded != wanted) < 0.002


@pytest.mark.parametrize("name", [name for name in cases.AWKWARD_INGEST if "fp16" not in name])
def test_ingest_gives_the_cpu_kernels_bytes(kernels, name):
    plan, raw = cases.AWKWARD_INGEST[name]()
    native = NativeIngest(plan, need(native_kernels(), "the native ingest library")[0])
    results = ingested(CudaIngest(plan, kernels), raw), ingested(native, raw)
    for ours, theirs in zip(*results, strict=True):
        assert np.array_equal(ours, theirs)


def test_the_ingest_cases_raise_every_flag():
    made = (case() for case in cases.AWKWARD_INGEST.values())
    assert np.sum([ingested(NumpyIngest(plan), raw)[0] for plan, raw in made], 0).min() > 10


def _barriers():
    for path in sorted(SOURCES.glob("*.cu*")):
        for number, line in enumerate(path.read_text().splitlines(), 1):
            if "__syncthreads()" in line:
                yield path.name, number


_USING = {
    "common.cuh": "cbam channel, many warps",
    "channel_gate.cuh": "ressu",
    "spatial_gate.cuh": "spatial, packed",
    "level_fusion.cuh": "fusion, one size",
}


def _calls_using(file):
    if file == "ingest.cuh":
        return [ingest_call(*cases.AWKWARD_INGEST["ingest, many bands"]())]
    case = cases.AWKWARD[_USING[file]]
    if file == "common.cuh":
        return [replace(case("float32"), settings={"pools": 7})]
    return [cases.in_form(case, form) for form in ("float32", "float16 hwc8")]


@pytest.mark.parametrize(("file", "line"), list(_barriers()))
def test_removing_any_barrier_is_caught(shim, file, line):
    calls = _calls_using(file)
    right = [shim.run(call).astype(float) for call in calls]
    drop = ctypes.CDLL(str(shim_library())).shim_drop_barrier
    drop(file.encode(), line)
    try:
        wrong = [shim.run(call) for call in calls]
    finally:
        drop(b"", 0)
    assert max(map(relative_error, wrong, right)) > ERROR_BUDGET["float16"]


def test_a_write_past_a_buffer_is_caught(shim, monkeypatch):
    upload = Kernels._upload

    def halve_the_workspace(self, array, skew, stack):
        return upload(self, array[: len(array) // 2] if array.dtype == "u1" else array, skew, stack)

    monkeypatch.setattr(Kernels, "_upload", halve_the_workspace)
    with pytest.raises(KernelError, match="wrote outside"):
        shim.run(cases.AWKWARD["spatial, odd"]("float32"))


def test_a_misaligned_load_is_caught(shim, monkeypatch):
    upload = Kernels._upload

    def shift_the_features(self, array, skew, stack):
        return upload(self, array, skew, stack) + (array is call.inputs[0])

    call = cases.AWKWARD["spatial, odd"]("float32")
    monkeypatch.setattr(Kernels, "_upload", shift_the_features)
    with pytest.raises(KernelError, match="misaligned"):
        shim.run(call)


@pytest.mark.parametrize(
    ("name", "index", "change", "message"),
    [
        ("ressu", 1, lambda w: w[:, 1:], "do not fit"),
        ("ressu", 2, lambda b: b.astype("f2"), "must be FP32"),
        ("ressu", 0, lambda x: x[0], "NCHW"),
        ("spatial, odd", 1, lambda w: w[..., 1:, 1:], "k odd"),
        ("fusion, one size", 3, lambda x: x[:, 1:], "differ in batch or channels"),
        ("fusion, one size", 3, lambda x: x.astype("f2"), "all FP32, FP16 or INT8"),
        ("ressu", 0, lambda x: x.astype("f2"), "type does not go with"),
        ("fusion, one level", 2, lambda x: x.astype("i1"), "scales as a second row"),
        ("roi, aligned fixed", 1, lambda images: images[1:], "each box needs"),
        ("roi, aligned fixed", 3, lambda scales: scales[1:], "one scale"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(shim, name, index, change, message):
    call = cases.AWKWARD[name]("float32")
    call.inputs[index] = change(call.inputs[index])
    with pytest.raises(KernelError, match=message):
        shim.run(call)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": 4}, "target level"),
        ({"target": 0.5}, "out of range"),
        ({"aim": 0}, "no setting"),
    ],
)
def test_bad_settings_are_refused(shim, settings, message):
    with pytest.raises(KernelError, match=message):
        shim.run(replace(cases.AWKWARD["fusion, one size"]("float32"), settings=settings))

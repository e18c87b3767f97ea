"""Arrays on the device are joined as NumPy's are, and their blocks are lent again."""

import numpy as np
import pytest
from fake_gpu import fake_gpu

from swath.cpp_ext.gpu.layouts import from_layout, stored_shape, to_layout
from swath.runtime.backends.base import joined_rows
from swath.runtime.backends.tensorrt.library import current_context
from swath.runtime.backends.tensorrt.memory import DeviceMemory, TensorType


@pytest.fixture
def device(monkeypatch, tmp_path):
    """The memory, and a function that gives the host's view of an array in it."""
    with fake_gpu(monkeypatch, tmp_path) as cuda, current_context(cuda):
        memory = DeviceMemory(cuda)

        def on_host(array):
            values = cuda._memory[int(array.block)].view(array.type.dtype)
            return values.reshape(stored_shape(array.shape, array.type.layout))

        yield memory, on_host
        memory.close()


def test_the_edge_is_repeated_once_and_the_rest_is_zero():
    top, bottom = np.array([[[[1, 2]]]]), np.array([[[[3, 4]]]])
    wanted = [[1, 2, 2, 0], [3, 4, 4, 0], [3, 4, 4, 0], [0, 0, 0, 0]]
    assert joined_rows([top, bottom], 4)[0, 0].tolist() == wanted


@pytest.mark.parametrize(
    ("dtype", "layout"), [("int8", "chw32"), ("float16", "hwc8"), ("float32", "linear")]
)
@pytest.mark.parametrize("channels", [3, 32, 43])
@pytest.mark.parametrize("side", [4, 6, 7, 9, 12])
def test_the_device_joins_rows_as_numpy_does(device, dtype, layout, channels, side):
    memory, on_host = device
    tensor = TensorType((1, channels, 4, 10), np.dtype(dtype), layout)
    given = np.random.default_rng(0).integers(1, 99, (3, *tensor.shape)).astype(dtype)
    arrays = [memory.new(tensor) for _ in given]
    for array, values in zip(arrays, given, strict=True):
        on_host(array)[:] = to_layout(values, layout)
    cuts = [np.s_[..., rows, 2:8] for rows in (slice(3, 99), slice(0, 99), slice(0, 2))]
    ours = joined_rows([array[cut] for array, cut in zip(arrays, cuts, strict=True)], side)
    theirs = joined_rows([values[cut] for values, cut in zip(given, cuts, strict=True)], side)
    np.testing.assert_array_equal(from_layout(on_host(ours), layout, channels)[0], theirs)


def test_a_block_is_lent_again_only_when_nothing_refers_to_it(device):
    memory, tensor = device[0], TensorType((1, 1, 2, 2), np.dtype("int8"))
    first = memory.new(tensor)
    address, part = int(first.block), first[..., :1, :1]
    del first
    second = memory.new(tensor)
    assert int(second.block) != address
    del part
    assert int(memory.new(tensor).block) == address

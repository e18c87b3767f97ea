"""Arrays on the device are joined as NumPy's are, and their blocks are lent again."""

import numpy as np
import pytest
from fake_gpu import fake_gpu

from swath.runtime.backends.base import joined_rows
from swath.runtime.backends.tensorrt.library import current_context
from swath.runtime.backends.tensorrt.memory import DeviceMemory


@pytest.fixture
def device(monkeypatch, tmp_path):
    """The memory, and a function that gives the host's view of an array in it."""
    with fake_gpu(monkeypatch, tmp_path) as cuda, current_context(cuda):
        memory = DeviceMemory(cuda)
        yield memory, lambda a: cuda._memory[int(a.block)].view(a.dtype).reshape(a.shape)
        memory.close()


def test_the_edge_is_repeated_once_and_the_rest_is_zero():
    top, bottom = np.array([[[[1, 2]]]]), np.array([[[[3, 4]]]])
    wanted = [[1, 2, 2, 0], [3, 4, 4, 0], [3, 4, 4, 0], [0, 0, 0, 0]]
    assert joined_rows([top, bottom], 4)[0, 0].tolist() == wanted


@pytest.mark.parametrize("dtype", ["int8", "float16", "float32"])
@pytest.mark.parametrize("side", [4, 6, 7, 9, 12])
def test_the_device_joins_rows_as_numpy_does(device, dtype, side):
    memory, on_host = device
    arrays = [memory.new((1, 3, 4, 10), np.dtype(dtype)) for _ in range(3)]
    for seed, array in enumerate(arrays):
        on_host(array)[:] = np.random.default_rng(seed).integers(1, 99, array.shape)
    cuts = [np.s_[..., rows, 2:8] for rows in (slice(3, 99), slice(0, 99), slice(0, 2))]
    ours = joined_rows([array[cut] for array, cut in zip(arrays, cuts, strict=True)], side)
    theirs = joined_rows([on_host(a)[cut] for a, cut in zip(arrays, cuts, strict=True)], side)
    np.testing.assert_array_equal(on_host(ours), theirs)


def test_a_block_is_lent_again_only_when_nothing_refers_to_it(device):
    memory, layout = device[0], ((1, 1, 2, 2), np.dtype("int8"))
    first = memory.new(*layout)
    address, part = int(first.block), first[..., :1, :1]
    del first
    second = memory.new(*layout)
    assert int(second.block) != address
    del part
    assert int(memory.new(*layout).block) == address

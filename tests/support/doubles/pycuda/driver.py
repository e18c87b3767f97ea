"""A strict stand-in for pycuda.driver. Public names are checked against the real PyCUDA.

Work queued on a stream runs as late as CUDA allows, only when something waits for it, and new
memory holds rubbish. So a missing wait, or a buffer reused too soon, gives a wrong answer.
"""

import itertools
import math
import threading
import weakref
from collections import deque

import numpy as np

_local = threading.local()
_addresses = itertools.count(1 << 32, 1 << 32)
_memory, _pinned, _registered, _streams = {}, {}, {}, weakref.WeakValueDictionary()
_queued = []  # (what, stream handle, bytes), in the order that the host asked
_misuse = []  # faults in destructors, which cannot raise
_initialised = False


class Error(Exception):
    pass


class LogicError(Error):
    pass


class MemoryError(Error):
    pass


class event_flags:
    BLOCKING_SYNC, DISABLE_TIMING = 1, 2


def _depth():
    return getattr(_local, "depth", 0)


def _need_context():
    if not _depth():
        raise LogicError("no context is current on this thread")


class _Owned:
    """Must be made, and destroyed, while the context is current."""

    __slots__ = ("__weakref__", "_made")

    def __init__(self):
        _need_context()
        self._made = True

    def __del__(self):
        if hasattr(self, "_made") and not _depth():
            _misuse.append(f"{type(self).__name__} destroyed with no current context")


def init(flags=0):
    global _initialised
    _initialised = True


def get_version():
    return 13, 0, 0


class Device:
    def __init__(self, _number):
        if not _initialised:
            raise LogicError("cuDeviceGet failed: initialization error")

    def retain_primary_context(self):
        return Context()


class Context:
    def push(self):
        _local.depth = _depth() + 1

    @staticmethod
    def pop():
        _need_context()
        _local.depth -= 1


class Stream(_Owned):
    __slots__ = ("_done", "_work", "handle")

    def __init__(self, flags=0):
        super().__init__()
        self._work, self._done, self.handle = deque(), 0, next(_addresses)
        _streams[self.handle] = self

    def _add(self, what, work, size=0):
        _need_context()
        _queued.append((what, self.handle, size))
        self._work.append(work)

    def _drain(self, count):
        while self._done < count:
            self._done += 1
            self._work.popleft()()

    def synchronize(self):
        _need_context()
        self._drain(self._done + len(self._work))

    def wait_for_event(self, _event, /):
        self._add("wait", _event._waiter())


class Event(_Owned):
    __slots__ = ("_count", "_stream")

    def __init__(self, flags=0):
        super().__init__()
        self._stream = None

    def _waiter(self):
        if self._stream is None:
            raise LogicError("waiting for an event that was never recorded does not wait")
        stream, count = self._stream, self._count
        return lambda: stream._drain(count)

    def record(self, stream=None):
        _need_context()
        self._stream, self._count = stream, stream._done + len(stream._work)

    def synchronize(self):
        _need_context()
        _queued.append(("host waits", 0, 0))
        self._waiter()()


def _free(table, address):
    _need_context()
    if any(stream._work for stream in _streams.values()):
        _misuse.append("memory freed with work in flight")
    del table[address]


class DeviceAllocation:
    def __init__(self, _size):
        _need_context()
        # A true address, for the kernels on the CPU shim.
        block = np.full(_size + 256, 0x7B, np.uint8)
        block = block[-block.ctypes.data % 256 :][:_size]
        self._address = block.ctypes.data
        _memory[self._address] = block

    def __int__(self):
        return self._address

    def free(self):
        _free(_memory, self._address)


class PagelockedHostAllocation(bytearray):
    def free(self):
        _free(_pinned, id(self))
        np.frombuffer(self, np.uint8)[:] = 0xDD


def _lock(array):
    """With `_unlock`, stands for the driver's own calls in swath.cpp_ext.gpu.host_memory."""
    _need_context()
    _registered[array.ctypes.data] = array
    return array.ctypes.data


def _unlock(array):
    _free(_registered, array.ctypes.data)


def mem_alloc(_size, /):
    return DeviceAllocation(_size)


def pagelocked_empty(shape, dtype):
    _need_context()
    block = PagelockedHostAllocation(b"\x7b" * (math.prod(shape) * np.dtype(dtype).itemsize))
    _pinned[id(block)] = block
    return np.ndarray(shape, dtype, block)


def _device_bytes(pointer, size):
    block = _memory.get(int(pointer))
    if block is None or size > len(block):
        raise LogicError("an illegal memory access was encountered")
    return block[:size]


def _pinned_bytes(array):
    locked = any(np.may_share_memory(array, each) for each in _registered.values())
    if not (locked or id(array.base) in _pinned) or not array.flags.c_contiguous:
        raise LogicError("a copy from pageable memory is not asynchronous")
    return array.reshape(-1).view(np.uint8)


def memcpy_htod_async(dest, src, stream=None):
    host = _pinned_bytes(src)
    stream._add("upload", lambda: np.copyto(_device_bytes(dest, len(host)), host), len(host))


def memcpy_dtoh_async(dest, src, stream=None):
    host = _pinned_bytes(dest)
    stream._add("download", lambda: np.copyto(host, _device_bytes(src, len(host))), len(host))


def memset_d8_async(dest, data, size, stream=None):
    stream._add("fill", lambda: _device_bytes(dest, size).fill(data), size)


class Memcpy3D:
    """From device memory to device memory. As in PyCUDA, every number starts at zero."""

    __slots__ = (
        "_dst", "_src", "depth", "dst_height", "dst_pitch", "dst_x_in_bytes", "dst_y", "height",
        "src_height", "src_pitch", "src_x_in_bytes", "src_y", "width_in_bytes",
    )  # fmt: skip

    def __init__(self):
        for name in self.__slots__:
            setattr(self, name, 0)

    def set_src_device(self, _memory, /):
        self._src = int(_memory)

    def set_dst_device(self, _memory, /):
        self._dst = int(_memory)

    def _box(self, address, x, y, pitch, height):
        if x + self.width_in_bytes > pitch or y + self.height > height:
            raise LogicError("cuMemcpy3DAsync failed: invalid argument")
        planes = _device_bytes(address, self.depth * height * pitch).reshape(-1, height, pitch)
        return planes[:, y : y + self.height, x : x + self.width_in_bytes]

    def __call__(self, _stream, /):
        source = self._box(
            self._src, self.src_x_in_bytes, self.src_y, self.src_pitch, self.src_height
        )
        target = self._box(
            self._dst, self.dst_x_in_bytes, self.dst_y, self.dst_pitch, self.dst_height
        )
        if not source.size or np.shares_memory(source, target):
            raise LogicError("a copy is empty, or overlaps itself")
        _stream._add("copy", lambda: np.copyto(target, source), source.size)

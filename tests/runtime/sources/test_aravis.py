"""Only Aravis's in-process Fake interface is ever enabled: nothing is discovered or broadcast."""

import ctypes
import itertools
import time
from ctypes import c_uint32, c_uint64, c_void_p

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from source_reading import collect, read_once

from swath.formats.errors import SwathError
from swath.runtime.sources import open_source
from swath.runtime.sources.aravis_library import load_aravis, use_only_fake
from swath.runtime.sources.numbering import Numbering
from swath.runtime.sources.pixel_formats import PIXEL_FORMATS

FAKE, SMALL = "aravis:Fake_1", "Width=8 Height=3 AcquisitionFrameRate=200"
PIXELS = np.random.default_rng(0).integers(0, 4096, 24).astype(np.uint16)
FILL = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_uint32, c_uint32, c_uint32)


@pytest.fixture
def aravis():
    try:
        library = load_aravis()
    except SwathError as error:
        pytest.skip(str(error))
    use_only_fake(library)
    return library


def packed(name, pixels):
    """Bit by bit, from the standards' drawings."""
    if name == "Mono8":
        return bytes(pixel & 255 for pixel in pixels)
    if name == "Mono12p":
        bits = sum(pixel << 12 * index for index, pixel in enumerate(pixels))
        return bits.to_bytes((12 * len(pixels) + 7) // 8, "little")
    if name == "Mono12Packed":
        pairs = itertools.zip_longest(pixels[::2], pixels[1::2], fillvalue=0)
        frame = b"".join(bytes([a >> 4, (b & 15) << 4 | a & 15, b >> 4]) for a, b in pairs)
        return frame[: (12 * len(pixels) + 7) // 8]
    return b"".join(pixel.to_bytes(2, "little") for pixel in pixels)


@pytest.mark.parametrize("count", [1, 2, 23, 24])
@pytest.mark.parametrize("form", PIXEL_FORMATS.values(), ids=lambda form: form.name)
def test_unpacking(form, count):
    frame, out = packed(form.name, PIXELS[:count].tolist()), np.zeros(count, form.dtype)
    assert len(frame) == form.frame_bytes(count)
    form.unpack(np.frombuffer(frame, np.uint8), out)
    assert_array_equal(out, PIXELS[:count].astype(form.dtype))


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([7, 8, 11], [0, 1, 4]),
        ([65534, 65535, 1, 2], [0, 1, 2, 3]),
        ([65534, 2], [0, 3]),
        ([65535, 0, 1], [0, 1, 2]),
        ([65535, 65536, 65539], [0, 1, 4]),
        ([500, 1, 2], [0, 1, 2]),
        ([0, 0, 0], [0, 1, 2]),
        ([1, 2**60, 2**60 + 2], [0, 1, 3]),
    ],
)
def test_frame_ids(ids, expected):
    assert list(map(Numbering("camera", wraps=True).line, ids)) == expected


def test_the_fake_cameras_own_ramp(aravis):
    with open_source(FAKE, features=f"{SMALL} PixelFormat=Mono8") as source:
        assert (source.samples, source.bands, source.dtype, source.live) == (8, 3, np.uint8, True)
        began = time.monotonic()
        numbers, lines, times = collect(source, 5)
    assert numbers == [0, 1, 2, 3, 4]
    assert_array_equal(lines - lines[0, 0, 0], np.indices((5, 3, 8)).sum(0))
    assert began - 0.01 < times[0, 0] <= times[-1, 0] <= time.monotonic()
    assert (np.diff(times[:, 1]) > 0).all()


@pytest.mark.parametrize("code", [0x01100005, 0x01100007, 0x010C0047, 0x010C0006])
def test_twelve_bit_frames_with_a_gap_across_the_wrap(aravis, code):
    frame = packed(PIXEL_FORMATS[code].name, PIXELS.tolist())
    ids = itertools.chain([65533, 65534], itertools.count(2))

    @FILL
    def fill(buffer, *_):
        ctypes.memmove(aravis.arv_buffer_get_data(buffer, None), frame, len(frame))
        aravis.arv_buffer_set_frame_id(c_void_p(buffer), c_uint64(next(ids)))

    # The fake camera does not list these formats, so its register is written directly.
    with open_source(FAKE, features=f"{SMALL} R[0x128]={code:#x}") as source:
        aravis.arv_fake_device_get_fake_camera.restype = c_void_p
        device = c_void_p(aravis.arv_camera_get_device(source.camera))
        camera = c_void_p(aravis.arv_fake_device_get_fake_camera(device))
        aravis.arv_fake_camera_set_fill_pattern(camera, fill, None, None)
        numbers, lines, _ = collect(source, 4)
    assert numbers == [0, 1, 4, 5]
    assert_array_equal(lines, np.broadcast_to(PIXELS.reshape(3, 8), (4, 3, 8)))


def test_bad_frames_are_not_delivered_and_reads_time_out(aravis, caplog):
    with open_source(FAKE, features=SMALL) as source:
        device = aravis.arv_camera_get_device(source.camera)
        aravis.arv_device_set_features_from_string(
            device, b"Width=64", None
        )  # outgrows the buffers
        for _ in range(1000):
            assert read_once(source)[0].count == 0
            if caplog.text:
                break
    assert "incomplete frames" in caplog.text


@pytest.mark.parametrize(
    ("spec", "features", "cause"),
    [
        ("aravis:Fake_2", None, "not found"),
        ("aravis:", None, "names no camera"),
        (FAKE, "PixelFormat=RGB8", "pixel format"),
        (FAKE, "Colour=7", "Colour"),
    ],
)
def test_refusals(aravis, spec, features, cause):
    with pytest.raises(SwathError, match=cause):
        open_source(spec, features=features)

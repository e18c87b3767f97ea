"""Only Aravis's in-process Fake interface is ever enabled: nothing is discovered or broadcast."""

import ctypes
import threading
import time
from ctypes import c_uint32, c_uint64, c_void_p
from itertools import chain, count, repeat, zip_longest

import numpy as np
import pytest
from flight import make_model, use_stand_in, wait_until
from numpy.testing import assert_array_equal
from source_reading import collect, listen, read_once

from swath.formats.errors import SwathError
from swath.formats.run.events import read_events
from swath.runtime import run
from swath.runtime.sources import camera, open_source
from swath.runtime.sources.aravis import AravisSource, stream_properties
from swath.runtime.sources.aravis_library import load_aravis, set_property, use_only_fake
from swath.runtime.sources.gige import LinkSettings
from swath.runtime.sources.pixel_formats import PIXEL_FORMATS

FAKE, SMALL = "aravis:Fake_1", "Width=8 Height=3 AcquisitionFrameRate=200"
PIXELS = np.random.default_rng(0).integers(0, 4096, 24).astype(np.uint16)
FILL = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_uint32, c_uint32, c_uint32)


@pytest.fixture
def aravis(tmp_path):
    """The library, with a fake camera that offers the 12-bit formats too."""
    try:
        library = load_aravis()
    except SwathError as error:
        pytest.skip(str(error))
    use_only_fake(library)
    library.arv_device_get_genicam_xml.restype = ctypes.c_char_p
    with open_source(FAKE) as source:
        device = c_void_p(library.arv_camera_get_device(source.camera))
        description = library.arv_device_get_genicam_xml(device, ctypes.byref(ctypes.c_size_t()))
    entries = "".join(
        f'<EnumEntry Name="{form.name}"><Value>{code}</Value></EnumEntry>'
        for code, form in PIXEL_FORMATS.items()
        if "12" in form.name
    )
    mono8, path = b'<EnumEntry Name="Mono8"', tmp_path / "fake-camera.xml"
    path.write_bytes(description.replace(mono8, entries.encode() + mono8))
    library.arv_set_fake_camera_genicam_filename(bytes(path))
    yield library
    library.arv_set_fake_camera_genicam_filename(None)


def packed(name, pixels):
    """Bit by bit, from the standards' drawings."""
    if name == "Mono8":
        return bytes(pixel & 255 for pixel in pixels)
    if name == "Mono12p":
        bits = sum(pixel << 12 * index for index, pixel in enumerate(pixels))
        return bits.to_bytes((12 * len(pixels) + 7) // 8, "little")
    if name == "Mono12Packed":
        pairs = zip_longest(pixels[::2], pixels[1::2], fillvalue=0)
        frame = b"".join(bytes([a >> 4, (b & 15) << 4 | a & 15, b >> 4]) for a, b in pairs)
        return frame[: (12 * len(pixels) + 7) // 8]
    return b"".join(pixel.to_bytes(2, "little") for pixel in pixels)


@pytest.mark.parametrize("size", [1, 2, 23, 24])
@pytest.mark.parametrize("form", PIXEL_FORMATS.values(), ids=lambda form: form.name)
def test_unpacking(form, size):
    frame, out = packed(form.name, PIXELS[:size].tolist()), np.zeros(size, form.dtype)
    assert len(frame) == form.frame_bytes(size)
    form.unpack(np.frombuffer(frame, np.uint8), out)
    assert_array_equal(out, PIXELS[:size].astype(form.dtype))


def test_the_fake_cameras_own_ramp(aravis):
    with open_source(FAKE, features=f"{SMALL} PixelFormat=Mono8") as source:
        assert (source.samples, source.bands, source.dtype, source.live) == (8, 3, np.uint8, True)
        began = time.monotonic()
        numbers, lines, times = collect(source, 5)
    assert numbers == [0, 1, 2, 3, 4]
    assert_array_equal(lines - lines[0, 0, 0], np.indices((5, 3, 8)).sum(0))
    assert began - 0.01 < times[0, 0] <= times[-1, 0] <= time.monotonic()
    assert (np.diff(times[:, 1]) > 0).all()


def play(aravis, source, frame, ids):
    """Makes the fake camera send these bytes and frame ids. Keep the result while it runs."""

    @FILL
    def fill(buffer, *_):
        content = frame()
        ctypes.memmove(aravis.arv_buffer_get_data(buffer, None), content, len(content))
        aravis.arv_buffer_set_frame_id(c_void_p(buffer), c_uint64(next(ids)))

    aravis.arv_fake_device_get_fake_camera.restype = c_void_p
    device = c_void_p(aravis.arv_camera_get_device(source.camera))
    fake = c_void_p(aravis.arv_fake_device_get_fake_camera(device))
    aravis.arv_fake_camera_set_fill_pattern(fake, fill, None, None)
    return fill


def set_features(aravis, source, text):
    aravis.arv_device_set_features_from_string(
        aravis.arv_camera_get_device(source.camera), text, None
    )


@pytest.mark.parametrize("code", [0x01100005, 0x01100007, 0x010C0047, 0x010C0006])
def test_twelve_bit_frames_with_a_gap_across_the_wrap(aravis, code):
    frame = packed(PIXEL_FORMATS[code].name, PIXELS.tolist())
    with open_source(FAKE, features=f"{SMALL} PixelFormat={PIXEL_FORMATS[code].name}") as source:
        _fill = play(aravis, source, lambda: frame, chain([65533, 65534], count(2)))
        numbers, lines, _ = collect(source, 4)
    assert numbers == [0, 1, 4, 5] and source.counters()["counter_wraps"] == 1
    assert source.saturation == (65535 if code == 0x01100007 else 4095)
    assert_array_equal(lines, np.broadcast_to(PIXELS.reshape(3, 8), (4, 3, 8)))


@pytest.fixture
def fly(aravis, tmp_path, monkeypatch):
    """Records the fake camera in Mono12 until `on_frame(n)`, which gives its bytes, has had 60."""
    use_stand_in(monkeypatch.setattr)
    model = make_model(tmp_path / "model")

    def fly(on_frame, ids):
        stop, made = threading.Event(), count()

        def frame():
            if (number := next(made)) == 60:
                stop.set()
            return on_frame(number)

        with open_source(FAKE, features=f"{SMALL} PixelFormat=Mono12") as source:
            _fill = play(aravis, source, frame, ids)
            return run(model, source, tmp_path / "run", record=True, stop=stop)

    return fly


def test_a_reset_id_is_an_outage_and_not_25000_lost_lines(fly, tmp_path):
    report = fly(lambda n: (PIXELS // 2 + n).tobytes(), chain(range(40160, 40200), count(1)))
    assert report.lines_lost == 0 and report.counters["counter_resets"] == 1
    outages = [event for event in read_events(tmp_path / "run") if event.kind == "outage"]
    assert (40, "the camera restarted: its counter went from 40199 to 1") in [
        (event.line, event.message) for event in outages
    ]


def test_mono12_saturates_at_4095_in_flight_and_in_a_rerun(fly, tmp_path):
    report = fly(lambda n: np.r_[4095, PIXELS[1:] // 2 + n].astype("u2").tobytes(), count(1))
    again = run(tmp_path / "model", tmp_path / "run" / "raw.hdr", tmp_path / "again")
    assert report.pixels_saturated == again.pixels_saturated == report.lines_in > 50


def test_frames_that_stop_short_are_lost_to_the_end(fly, tmp_path):
    report = fly(lambda n: (PIXELS + n).tobytes()[: 48 if n < 20 else 16], count(1))
    assert report.lines_recorded == 20
    assert report.lines_lost == report.counters["frames_refused"] >= 40
    assert any("short frames" in event.message for event in read_events(tmp_path / "run"))


@pytest.fixture
def as_on_jetpack_6(aravis, monkeypatch):
    """Aravis as 0.8.20 is: it has no call for padding, and gives every frame the buffer's size."""

    class Older(ctypes.CDLL):
        def __getitem__(self, name):
            if name == "arv_buffer_get_image_padding":
                raise AttributeError(f"undefined symbol: {name}")
            return super().__getitem__(name)

    data = AravisSource._data
    monkeypatch.setattr(ctypes, "CDLL", Older)
    monkeypatch.setattr(AravisSource, "_data", lambda own, at: (data(own, at)[0], own._payload))


def open_with_room(monkeypatch, spare):
    """The fake camera in Mono12, announcing `spare` more bytes than its pixels take."""
    connect = AravisSource._connect
    monkeypatch.setattr(AravisSource, "_connect", lambda own: (connect(own)[0], 48 + spare))
    return open_source(FAKE, features=f"{SMALL} PixelFormat=Mono12")


@pytest.mark.usefixtures("as_on_jetpack_6")
@pytest.mark.parametrize("spare", [0, 3, 64])
def test_an_older_aravis_takes_whole_frames_and_refuses_short_ones(aravis, monkeypatch, spare):
    sizes = chain([48, 40, 16], repeat(48))
    with open_with_room(monkeypatch, spare) as source:
        _fill = play(aravis, source, lambda: PIXELS.tobytes()[: next(sizes)], count(1))
        numbers, lines, _ = collect(source, 3)
    assert numbers == [0, 3, 4]
    assert_array_equal(lines, np.broadcast_to(PIXELS.reshape(3, 8), (3, 3, 8)))


@pytest.mark.usefixtures("as_on_jetpack_6")
@pytest.mark.parametrize("padding", [1, 16])
def test_an_older_aravis_never_reads_padded_rows(aravis, monkeypatch, padding):
    frame = b"".join(row.tobytes() + bytes(padding) for row in PIXELS.reshape(3, 8))
    with open_with_room(monkeypatch, 3 * padding) as source:
        _fill = play(aravis, source, lambda: frame, count(1))
        with pytest.raises(SwathError, match="cannot say whether its rows are padded"):
            collect(source, 1)


@pytest.mark.parametrize("change", [b"Height=2", b"Width=4 Height=6"])
def test_frames_of_another_shape_are_refused_and_the_camera_is_reset(aravis, monkeypatch, change):
    monkeypatch.setattr(camera, "_CLEAN_SECONDS", 0)
    monkeypatch.setattr(camera, "_LOOK_SECONDS", 0.05)
    with open_source(FAKE, features=SMALL) as source:
        heard = listen(source)
        set_features(aravis, source, change)
        assert collect(source, 3)[0][0] == source.counters()["frames_refused"] > 0
        # On a busy machine those may all have arrived before the last bad frame was looked at.
        for _ in range(200):
            if len(heard) < 2:
                collect(source, 1)
    assert [kind for kind, _ in heard] == ["fault", "recovery"]


def test_a_lost_camera_is_opened_again_with_its_settings(aravis, monkeypatch):
    monkeypatch.setattr(camera, "_LOOK_SECONDS", 0.05)

    def unplug(source):
        aravis.arv_camera_stop_acquisition(source.camera, None)
        set_features(aravis, source, b"AcquisitionFrameRate=2")
        device = c_void_p(aravis.arv_camera_get_device(source.camera))
        aravis.g_signal_emit_by_name(device, b"control-lost")

    with open_source(FAKE, features=SMALL) as source:
        heard = listen(source)
        collect(source, 20)
        source._device = "Fake_2"  # which nothing answers to
        unplug(source)
        wait_until(lambda: read_once(source) and heard)
        assert [read_once(source, 0.05)[0].count for _ in range(4)] == [0] * 4
        source._device = "Fake_1"
        received = read_once(source, 10)[0]
        assert received.first >= 20 and "restarted" in received.outage
        assert [kind for kind, _ in heard] == ["fault", "recovery"]
        source._features = "Width=16"
        unplug(source)
        with pytest.raises(SwathError, match="came back with frames of 16 x"):
            collect(source)
    assert source.counters()["reconnections"] == 1 and source.counters()["frames_received"] > 20


def test_link_settings_are_properties_of_a_gige_stream(aravis, caplog):
    """Only the class is looked at: a GigE stream itself would need a network."""
    properties = stream_properties(LinkSettings(8000, 1 << 20, 0.25))
    assert properties == {
        "socket-buffer": 0,
        "socket-buffer-size": 1 << 20,
        "packet-resend": 1,
        "frame-retention": 250_000,
    }
    assert stream_properties(LinkSettings(resend=0)) == {"packet-resend": 0}
    for name in ("arv_gv_stream_get_type", "g_type_class_ref", "g_object_class_find_property"):
        getattr(aravis, name).restype = c_void_p
    stream_class = c_void_p(aravis.g_type_class_ref(c_void_p(aravis.arv_gv_stream_get_type())))
    for name in properties:
        specification = aravis.g_object_class_find_property(stream_class, name.encode())
        value_type = c_void_p.from_address(specification + 24)
        assert aravis.g_value_type_transformable(c_void_p(6 << 2), value_type), name
    with open_source(FAKE, features=SMALL, packet_size=8000) as source:
        collect(source, 1)
        set_property(aravis, source._stream, "emit-signals", 1)
        assert aravis.arv_stream_get_emit_signals(c_void_p(source._stream))
    assert "has no GigE link" in caplog.text


def test_bad_frames_are_not_delivered_and_reads_time_out(aravis, caplog):
    with open_source(FAKE, features=SMALL) as source:
        set_features(aravis, source, b"Width=64")  # outgrows the buffers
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

"""Units and signs of what a paced file, Aravis and pylon report, and options of a source."""

import math
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from cubes import random_lines, save_envi

from swath.formats.errors import SwathError
from swath.runtime.sources import aravis, file, open_source
from swath.runtime.sources.gige import LinkSettings
from swath.runtime.sources.pylon import PylonSource


def test_a_paced_file_sleeps_until_its_next_line_or_the_timeout(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=512.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(file, "time", clock)
    out, times = np.zeros((7, 5, 6), np.uint16), np.zeros((7, 2))
    with open_source(save_envi(tmp_path, random_lines()), line_rate=4) as source:
        source.seek(2)
        seen = [(source.read(out, times, wait).count, clock.now) for wait in (9, 9, 0.125)]
        assert seen == [(1, 512), (1, 512.25), (0, 512.375)]
        clock.now = 600
        assert source.read(out, times, 9).count == 3
    assert times[:3, 0].tolist() == [512.5, 512.75, 513]


@pytest.mark.parametrize("level", [0, -5, math.inf])
def test_saturation_must_be_a_finite_level_above_zero(tmp_path, level):
    with pytest.raises(SwathError, match="saturat"):
        open_source(save_envi(tmp_path, random_lines()), saturation=level)


def test_a_frame_size_and_a_header_exclude_each_other(tmp_path):
    with pytest.raises(SwathError, match="without --header"):
        open_source("-", frame="6x5", header=save_envi(tmp_path, random_lines()))


@pytest.mark.parametrize(
    ("link", "properties"),
    [
        (LinkSettings(), {}),
        (LinkSettings(resend=0), {"packet-resend": 0}),
        (LinkSettings(resend=0.25), {"packet-resend": 1, "frame-retention": 250_000}),
    ],
)
def test_aravis_takes_the_wait_for_resends_in_microseconds(link, properties):
    assert aravis.stream_properties(link) == properties


def test_an_aravis_frame_arrived_when_it_was_queued_and_is_stamped_in_seconds(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 500, time_ns=lambda: 9_000_000_000)
    monkeypatch.setattr(aravis, "time", clock)
    source = aravis.AravisSource.__new__(aravis.AravisSource)
    source._library = library = MagicMock()
    source._stream, source._frame_bytes, source._reports_padding = 1, 24, True
    source._data = lambda _: (np.arange(40, dtype=np.uint8), 0)
    library.arv_buffer_get_status.return_value = 0
    library.arv_buffer_get_system_timestamp.return_value = 8_750_000_000
    library.arv_buffer_get_timestamp.return_value = 3_500_000_000
    with source._next_frame(0.25) as frame:
        assert (frame.arrival, frame.stamp, frame.data.tolist()) == (499.75, 3.5, [*range(24)])
    library.arv_stream_timeout_pop_buffer.assert_called_once_with(1, 250_000)


@pytest.fixture
def pylon(monkeypatch):
    """A stand-in for pypylon with one camera, whose clock ticks 500 times a second."""
    library = MagicMock(GenericException=RuntimeError)
    camera = library.InstantCamera.return_value
    camera.GetNodeMap().GetNode().GetValue.return_value = 500
    camera.PixelFormat.GetIntValue.return_value = 0x01080001
    for name, value in {"Width": 4, "Height": 3, "PayloadSize": 12}.items():
        getattr(camera, name).GetValue.return_value = value
    monkeypatch.setattr("swath.runtime.sources.pylon.require", lambda *_: library)
    return library


def test_a_pylon_frame_is_stamped_by_the_cameras_ticks(pylon):
    source = PylonSource("1234", None, LinkSettings())
    result = source.camera.RetrieveResult.return_value
    result.GetTimeStamp.return_value, result.GetPixelType.return_value = 1750, 0x81080001
    result.GetMemoryView.return_value, result.GetPayloadSize.return_value = bytes(20), 12
    with source._next_frame(0.25) as frame:
        assert (frame.stamp, frame.shape.pixel_format, frame.data.size) == (3.5, 0x01080001, 12)
    assert source.camera.RetrieveResult.call_args.args[0] == 250


def test_pylon_asks_an_address_directly_and_needs_its_driver(pylon):
    factory = pylon.TlFactory.GetInstance()
    PylonSource("192.0.2.7", None, LinkSettings())
    assert (
        factory.CreateTl().CreateDevice.called and not factory.CreateTl().CreateFirstDevice.called
    )
    factory.CreateTl.return_value = None
    with pytest.raises(SwathError, match="needs pylon's BaslerUsb driver"):
        PylonSource("1234", None, LinkSettings())


def test_a_link_setting_that_pylons_driver_lacks_is_noted(pylon, caplog):
    caplog.set_level("INFO", "swath")
    pylon.InstantCamera().GetStreamGrabberNodeMap().GetNode().IsValid.return_value = False
    PylonSource("1234", None, LinkSettings(packet_size=9000, resend=0))
    assert caplog.messages == [
        "pylon:1234: its driver has no EnableResend, so that setting is left out"
    ]

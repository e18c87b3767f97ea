"""What every GenICam camera shares, driven by a scripted camera on a fake clock."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.runtime.sources import camera as module
from swath.runtime.sources import gige
from swath.runtime.sources.camera import CameraSource, Frame, FrameShape
from swath.runtime.sources.gige import LinkSettings
from swath.runtime.sources.pylon import device_query, grabber_settings

pytestmark = pytest.mark.timeout(20)
MONO8 = FrameShape(4, 3, 0x01080001)


class Scripted(CameraSource):
    now, away, shape = 500.0, False, MONO8

    def __init__(self, monkeypatch, payload=12):
        monkeypatch.setattr(module, "time", self)
        self.payload, self.frames, self.calls, self.heard = payload, [], [], []
        self.listener = lambda kind, message, line: self.heard.append((kind, message))
        super().__init__("camera")

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def _connect(self):
        self.calls.append(("connect", self.now))
        if self.away:
            raise SwathError("camera", "it is unplugged", "")
        return self.shape, self.payload

    def _check_alive(self):
        if self.away:
            raise SwathError("camera", "it is unplugged", "")

    def _start(self, buffers):
        self.buffers = buffers

    def _reset_features(self):
        self.calls.append(("reset", self.now))

    def _next_frame(self, wait):
        self.now += 0 if self.frames else wait
        return nullcontext(self.frames.pop() if self.frames else None)

    def _stream_counters(self):
        return {"packets": 7}

    def _disconnect(self):
        pass

    def take(self, count=None, timeout=0.0, **changes):
        if count is not None:
            whole = Frame(count, self.now, 3.5, MONO8, 0, np.arange(12, dtype=np.uint8))
            self.frames.append(replace(whole, **changes))
        self.out, self.times = np.zeros((1, 3, 4), np.uint8), np.zeros((1, 2))
        got = self.read(self.out, self.times, timeout)
        return got.first, got.count


@pytest.fixture
def camera(monkeypatch):
    with Scripted(monkeypatch) as camera:
        yield camera


@pytest.mark.parametrize("payload", [11, 1 << 40])
def test_a_buffer_too_small_for_a_frame_or_absurdly_large_is_refused(monkeypatch, payload):
    with pytest.raises(SwathError, match=f"announces {payload} bytes for a frame that needs 12"):
        Scripted(monkeypatch, payload)


def test_a_frame_is_a_line_whose_arrival_never_goes_back(camera):
    assert camera.take(40, arrival=20) == (0, 1)
    assert 498 < camera.times[0, 0] < 500
    assert camera.take(42) == (2, 1) and camera.out.ravel().tolist() == list(range(12))
    assert camera.take(43, arrival=499.5) == (3, 1) and camera.times.tolist() == [[500, 3.5]]
    assert (camera.take(timeout=2.5), camera.now, camera.heard) == ((4, 0), 502.5, [])


def test_padded_rows_are_refused(camera):
    with pytest.raises(SwathError, match="pads each row with 4 bytes"):
        camera.take(1, padding=4)


def test_bad_frames_are_one_fault_that_ends_after_a_clean_spell(camera):
    for count in (1, 2):
        assert camera.take(count, data=np.zeros(11, np.uint8)) == (count, 0)
    assert (camera.lines, camera.counters()["frames_refused"]) == (2, 2)
    camera.now += 0.5
    assert (camera.take(3), camera.lines) == ((2, 1), None)
    assert camera.heard == [("fault", "losing lines to short frames (11 of 12 bytes)")]
    camera.now += 10
    camera.take(4)
    camera.take(5)
    assert camera.heard[1:] == [("recovery", "frames are whole again")]


def test_frames_of_another_shape_reset_the_features_once_a_second(camera):
    for count in range(1, 7):
        camera.take(count, shape=replace(MONO8, height=2))
        camera.now += 0.25
    assert camera.calls[1:] == [("reset", 500), ("reset", 501)]
    assert "another size or format (4 x 2 Mono8)" in camera.heard[0][1]


def test_a_lost_camera_is_tried_once_a_second_and_its_counters_add_up(camera):
    camera.take(1)
    camera.away = True
    for _ in range(14):
        camera.take(timeout=0.25)
    assert camera.heard == [("fault", "the camera was lost (it is unplugged)")]
    assert camera.calls[1:] == [("connect", 501), ("connect", 502), ("connect", 503)]
    assert camera.now == 503.5
    camera.away = False
    assert camera.take(5, timeout=3) == (4, 1) and camera.now == 504
    assert (camera.counters()["packets"], camera.counters()["reconnections"]) == (14, 1)


def test_a_camera_that_still_sends_is_not_asked_whether_it_is_alive(camera):
    camera.away = True
    for count in range(1, 6):
        assert camera.take(count) == (count - 1, 1)
        camera.now += 0.75
    assert camera.heard == []


def test_a_camera_that_comes_back_with_other_frames_is_refused(camera):
    camera.away = True
    camera.take(timeout=1.5)
    camera.away, camera.shape = False, FrameShape(8, 3, 0x1234)
    with pytest.raises(SwathError, match="came back with frames of 8 x 3 0x1234, not 4 x 3 Mono8"):
        camera.take(timeout=3)


@pytest.mark.parametrize(
    ("link", "applied", "warning"),
    [
        (LinkSettings(), False, None),
        (LinkSettings(socket_buffer=9000), False, "has no GigE link"),
        (LinkSettings(socket_buffer=8000), True, None),
        (LinkSettings(socket_buffer=8001), True, "net.core.rmem_max=8001"),
    ],
)
def test_link_settings_that_will_do_nothing_are_warned_of(
    tmp_path, monkeypatch, caplog, link, applied, warning
):
    (tmp_path / "limit").write_text("8000\n")
    monkeypatch.setattr(gige, "_KERNEL_LIMIT", tmp_path / "limit")
    link.warn("camera", applied)
    assert [warning in text for text in caplog.messages] == [True] * bool(warning)


def test_pylon_takes_no_resends_a_fixed_packet_size_and_only_plain_digits():
    assert grabber_settings(LinkSettings(9000, None, 0)) == {
        "AutoPacketSize": False,
        "EnableResend": False,
    }
    for name in ("left", "\N{ARABIC-INDIC DIGIT THREE}"):
        with pytest.raises(SwathError, match="names no camera"):
            device_query(name)

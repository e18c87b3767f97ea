"""What a run and a stream refuse or note before their first line, and how a stream takes lines."""

import errno
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.errors import SwathError
from swath.formats.limits import MAX_GAP_LINES
from swath.runtime.flight import images, stream
from swath.runtime.flight.launch import Launch
from swath.runtime.flight.options import RunOptions
from swath.runtime.flight.preflight import Preflight
from swath.runtime.options import InputKind
from swath.runtime.pipeline.intake import Intake
from swath.runtime.pipeline.policy import Policy
from swath.runtime.planning.camera import Camera

pytestmark = pytest.mark.timeout(20)


@pytest.mark.parametrize(
    ("error", "subject", "cause"),
    [
        (OSError(errno.EACCES, "Permission denied", "a.txt"), "a.txt", "Permission denied"),
        (ValueError("bad\nand more"), "the model", "bad"),
        (SwathError("m", "is damaged", ""), "m", "is damaged"),
    ],
)
def test_a_start_up_fault_is_kept_only_by_a_run_that_must_record(error, subject, cause):
    recording = Preflight(must_record=True)
    with recording.optional("the model"):
        raise error
    assert [(each.subject, each.cause) for each in recording.faults] == [(subject, cause)]
    with pytest.raises(type(error)), Preflight(must_record=False).optional("the model"):
        raise error


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resume": True, "line_rate": 9}, "cannot go on with a track"),
        ({"samples": "2:9", "line_rate": 9}, "needs whole lines"),
        ({}, "is for lines that arrive as they are taken"),
    ],
)
def test_navigation_needs_whole_lines_that_arrive_in_time(options, cause):
    RunOptions(navigation="track.csv", fov=30, line_rate=9).check("a.hdr", InputKind.FILE)
    with pytest.raises(SwathError, match=cause):
        RunOptions(navigation="track.csv", fov=30, **options).check("a.hdr", InputKind.FILE)


def launch(record=False, repeatable=True, **camera):
    policy = Policy(live=False, repeatable=repeatable, record=record)
    return Launch(Camera("a", 7, 5, np.dtype("u4"), **camera), policy, Preflight(False))


def test_a_model_of_more_classes_than_a_map_holds_is_refused():
    model = SimpleNamespace(folder="m", classes=range(256), map_classes=range(256))
    with pytest.raises(SwathError, match="has 256 classes, and a class map holds 255"):
        launch().load(model, RunOptions())


def opened(monkeypatch, launch, recorded_live=False):
    """Return the arguments of each of the RUN folder's methods that starting calls."""
    calls = {}

    class Folder:
        def __getattr__(self, name):
            return lambda *given: calls.update({name: given})

    monkeypatch.setattr("swath.runtime.flight.launch.Pipeline", lambda *_: None)
    launch.start(Folder(), stream.ResumeState(recorded_live=recorded_live), None)
    return calls


@pytest.mark.parametrize(
    "change", [{}, {"paced": True}, {"repeatable": False}, {"lines": None}, {"record": True}]
)
def test_line_times_are_kept_unless_a_finished_file_is_simply_read(monkeypatch, change):
    assert ("start_times" in opened(monkeypatch, launch(**{"lines": 9} | change))) is bool(change)


@pytest.mark.parametrize("live", [False, True])
def test_a_recording_remembers_its_bad_bands_and_that_it_was_flown(monkeypatch, live):
    calls = opened(monkeypatch, launch(record=True, bad_bands=(1, 4)), live)
    fields, line_bytes, _ = calls["start_recording"]
    assert (fields["bbl"], line_bytes) == ([1, 0, 1, 1, 0], 140)
    assert ("swath live source" in fields) is live


@pytest.fixture
def open_stream(monkeypatch):
    """Opens a stream whose pipeline only notes what is committed to it, in strips of 4 lines."""
    intake, commits = Intake((2, 3), np.dtype("u2"), 4, True, False), []

    def commit(first, times, cause):
        values = intake.reserve()[0][: len(times), 0, 0].tolist()
        commits.append((first, values, times[:, 1].tolist(), cause))
        intake.commit(first, len(times))

    pipeline = SimpleNamespace(intake=intake, outages=SimpleNamespace(commit=commit), error=None)
    monkeypatch.setattr(stream, "with_run_options", lambda *_, needed: None)
    monkeypatch.setattr(Launch, "load", lambda *_: None)
    monkeypatch.setattr(Launch, "start", lambda *_: pipeline)
    return lambda **more: (stream.Stream("m", samples=3, bands=2, live=True, **more), commits)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nowhere to send results"),
        ({"on_rows": print, "record": True}, "nowhere to record"),
        ({"on_objects": print, "wavelengths_nm": [5, 6, 7]}, "3 wavelengths for 2 bands"),
    ],
)
def test_a_stream_needs_somewhere_to_write_and_a_wavelength_a_band(open_stream, options, cause):
    open_stream(on_rows=print, wavelengths_nm=[5, 6])
    with pytest.raises(SwathError, match=cause):
        open_stream(**options)


def test_a_block_is_split_with_its_stamps_and_its_outage_is_told_once(open_stream):
    opened, commits = open_stream(on_rows=print)
    block = np.arange(10, 16, dtype=np.uint8).repeat(6).reshape(6, 2, 3)
    opened.push(block, number=8, stamp=np.arange(20, 26), outage="it restarted")
    assert commits == [
        (8, [10, 11, 12, 13], [20, 21, 22, 23], "it restarted"),
        (12, [14, 15], [24, 25], None),
    ]
    for number in (13, 15 + MAX_GAP_LINES):
        with pytest.raises(SwathError, match=f"expected line 14, but was given line {number}"):
            opened.push(block, number=number)
    opened.push(block[0], number=14 + MAX_GAP_LINES)
    for wrong in (block[None], block[:, :1]):
        with pytest.raises(SwathError, match="was given the shape"):
            opened.push(wrong)


@pytest.mark.parametrize(
    ("name", "resize", "options", "by_image"),
    [
        ("", False, {}, True),
        ("", False, {"follow": True}, False),
        ("a.JPG", True, {}, True),
        ("a.JPG", False, {}, False),
        ("a.JPG", True, {"record": True}, False),
        ("a.hdr", True, {}, False),
    ],
)
def test_a_detector_takes_a_folder_or_a_photograph_to_resize_as_images(
    tmp_path, name, resize, options, by_image
):
    model = SimpleNamespace(detector=SimpleNamespace(rules=SimpleNamespace(resize=resize)))
    source, options = str(tmp_path / name), RunOptions(**options)
    assert images.takes_as_images(model, source, options) is by_image
    assert not images.takes_as_images(SimpleNamespace(detector=None), source, options)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("resize", "windows"), [(False, (40, 10)), (True, (120, 30))])
def test_an_engine_takes_windows_at_the_images_proper_scale(monkeypatch, streamed, resize, windows):
    monkeypatch.setattr(images, "window_side", lambda model: 48)
    monkeypatch.setattr(images, "stitch_image", lambda _, *given: (False, given[:2]))
    monkeypatch.setattr(images, "stream_image", lambda _, __, *given: (True, given))
    monkeypatch.setattr(images, "StreamedWorkers", SimpleNamespace if streamed else int)
    rules = SimpleNamespace(resize=resize, resized=lambda *_: (80, 120))
    staged = SimpleNamespace(model=SimpleNamespace(tile=40), rules=rules)
    workers = SimpleNamespace(staged=staged, any_size=False)
    assert images.detect_image(workers, np.zeros((200, 300, 1)), 10) == (streamed, windows)

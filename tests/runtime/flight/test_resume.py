"""Where an interrupted run goes on, which choices it keeps, and what it refuses."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.cubes.growing_image import GrowingImage
from swath.formats.errors import SwathError
from swath.formats.run.events import EVENTS, Event
from swath.runtime.flight import resume
from swath.runtime.flight.options import RunOptions
from swath.runtime.sources.following.source import FollowedSource

pytestmark = pytest.mark.timeout(20)
SAMPLES = 1000
LINE_BYTES = {"classes": SAMPLES, "preview": 3 * 500, "raw": 70, "times": 16}
NETWORK = SimpleNamespace(light=None, segmenter=SimpleNamespace(strip=4, lookahead=9, context=8))


def restart(folder, outage=None, blank=(0, 0), live=False, **lines):
    """Return the first line to read and the rows to keep, with 100 lines on disk unless told."""
    for name, count in ({"classes": 100, "preview": 50} | lines).items():
        values = np.ones((count, LINE_BYTES[name]), np.uint8)
        values[slice(*blank)] = 0
        with closing(GrowingImage(folder / f"{name}.img", LINE_BYTES[name], "")) as image:
            image.write(0, values)
            image.commit()
    if outage:
        (folder / EVENTS).write_bytes(Event(0, outage[0], "outage", "", outage[1]).to_line())
    (folder / "cube.hdr").write_text(f"ENVI\nswath live source = {int(live)}\n")
    sought = []
    source = SimpleNamespace(
        path=folder / "cube.img", region=None, samples=SAMPLES, seek=sought.append
    )
    run = SimpleNamespace(path=folder, earlier={"status": "died"})
    state = resume.resume_state(run, source, NETWORK, 70 if "raw" in lines else None)
    assert sought == [state.first_line] and state.recorded_live is live
    return state.first_line, state.kept_rows


@pytest.mark.parametrize(
    ("disk", "first", "kept"),
    [
        ({}, 76, 84),
        ({"classes": 101}, 80, 88),
        ({"classes": 18}, 0, 4),
        ({"classes": 5}, 0, 0),
        ({"preview": 31}, 52, 60),
        ({"raw": 51}, 40, 48),
        ({"times": 43}, 32, 40),
        ({"outage": (50, 3)}, 77, 85),
        ({"outage": (78, 3)}, 81, 85),
        ({"outage": (82, 30)}, 82, 86),
        ({"outage": (90, 3)}, 76, 84),
        ({"blank": (66, 90)}, 64, 84),
        ({"blank": (40, 90), "outage": (50, 3)}, 53, 85),
        ({"live": True}, 72, 84),
        ({"live": True, "outage": (78, 3)}, 81, 85),
    ],
)
def test_it_keeps_whole_strips_that_every_file_has_and_rereads_their_context(
    tmp_path, disk, first, kept
):
    assert restart(tmp_path, **disk) == (first, kept)


@pytest.mark.parametrize(
    ("mode", "given", "chosen"),
    [
        ("continuous", {}, ("openvino", "int8", 24)),
        ("continuous", {"backend": "openvino", "precision": "fp32"}, ("openvino", "fp32", 24)),
        ("continuous", {"strip": 8}, ("openvino", "int8", 8)),
        ("continuous", {"overlap": 4}, ("openvino", "int8", None)),
        ("continuous", {"mode": "tiles"}, ("openvino", "int8", None)),
        ("continuous", {"backend": "onnxruntime"}, ("onnxruntime", None, None)),
        ("tiles", {}, ("openvino", "int8", None)),
    ],
)
def test_only_what_was_left_open_is_taken_from_the_earlier_run(monkeypatch, mode, given, chosen):
    inputs = {"backend": "openvino", "precision": "int8", "mode": mode, "strip": 24}
    monkeypatch.setattr(resume, "read_report", {"begun": {"inputs": inputs}, "empty": {}}.get)
    options = resume.with_earlier_choices(["empty", "begun"], RunOptions(**given))
    assert (options.backend, options.precision, options.strip) == chosen


@pytest.mark.parametrize(
    ("key", "old", "what"),
    [
        ("profile", "abc", "another profile"),
        ("strip", 24, "strip 24"),
        ("followed", "abc", "another source"),
        ("region", "lines 3:9", "lines 3:9"),
        ("region", None, "the whole cube"),
    ],
)
def test_a_refusal_says_what_the_run_was_made_with(key, old, what):
    folder, earlier = SimpleNamespace(path="run"), {"inputs": {key: old}}
    resume.check_same(folder, earlier, {key: old})
    with pytest.raises(SwathError, match=rf"run: was made with {what}\."):
        resume.check_same(folder, earlier, {key: "new"})


@pytest.mark.parametrize(("before", "known_by"), [("abc", "source"), (None, "followed")])
def test_an_older_run_knows_a_followed_file_by_its_fingerprint(
    tmp_path, monkeypatch, before, known_by
):
    monkeypatch.setattr(resume, "fingerprint", lambda *_: "source")
    source = FollowedSource.__new__(FollowedSource)
    source.path = tmp_path / "raw.img"
    inputs = {"source": None, "followed": "followed"}
    folder = SimpleNamespace(path=tmp_path, earlier={"inputs": {"source": before}})
    resume.keep_place(source, folder, inputs)
    assert inputs == {"source": None, "followed": None, known_by: known_by}


@pytest.mark.parametrize(("earlier", "network"), [(None, NETWORK), ({"status": "died"}, None)])
def test_a_new_run_or_one_without_a_network_does_not_move_its_source(earlier, network):
    source = SimpleNamespace(path=None, region=None)
    state = resume.resume_state(SimpleNamespace(earlier=earlier), source, network, None)
    assert (state.first_line, state.kept_rows) == (0, 0)

"""The whole flight side with exported networks on real backends."""

import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import tiny
from flight import TIMEOUT, command, stored_rows, wait_until

from swath.formats.cubes.envi import write_cube
from swath.formats.cubes.growing_image import committed_lines
from swath.formats.model.folder import open_model
from swath.runtime import run
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image
from swath.runtime.sources import Replay

CHOICES = [
    {"mode": "tiles"},
    {"mode": "tiles", "overlap": 6},
    {"mode": "continuous"},
    {"mode": "continuous", "backend": "onnxruntime", "precision": "fp32", "strip": 8},
]


def write_scene(folder, lines, samples):
    scene = tiny.scene(lines, samples, seed=1)
    return write_cube(folder / "cube.hdr", scene.swapaxes(1, 2)), scene


def direct_rows(folder, scene, **choices):
    segmenter = open_segmenter(open_model(folder), scene.shape[1], **choices)
    rows = segment_image(segmenter, scene) + 1
    segmenter.close()
    return rows


@pytest.mark.parametrize("choices", CHOICES, ids=str)
@pytest.mark.parametrize("size", [(1, 1), (75, 41)], ids=str)
def test_the_pipeline_gives_what_the_segmenter_does(tiny_model, tmp_path, choices, size):
    header, scene = write_scene(tmp_path, *size)
    run(tiny_model, header, tmp_path / "run", **choices)
    expected = direct_rows(tiny_model, scene, **choices)
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected)


@pytest.mark.parametrize("choices", CHOICES, ids=str)
@pytest.mark.parametrize("name", ["tiny_model", "tiny_plain_model"])
def test_resume_after_a_stop_gives_the_same_bytes(request, tmp_path, choices, name):
    model, (header, scene) = request.getfixturevalue(name), write_scene(tmp_path, 2001, 37)
    stop, rng = threading.Event(), np.random.default_rng(len(str(choices)))
    for line in sorted(rng.integers(400, 1000, 2)):
        stop.clear()
        on_rows = lambda first, _, line=line: first >= line and stop.set()  # noqa: E731
        report = run(
            model, header, tmp_path / "run", resume=True, stop=stop, on_rows=on_rows, **choices
        )
        assert report.status == "stopped"
    assert run(model, header, tmp_path / "run", resume=True, **choices).resumed_at_line > 0
    np.testing.assert_array_equal(
        stored_rows(tmp_path / "run"), direct_rows(model, scene, **choices)
    )


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
def test_resume_after_sigkill_gives_the_same_bytes(tiny_model, tmp_path, cli, mode):
    header, scene = write_scene(tmp_path, 3000, 40)
    words = "run", tiny_model, header, "-o", tmp_path / "run", "--mode", mode
    words += ("--strip", 16)
    line = np.random.default_rng(len(mode)).integers(300, 600)
    with subprocess.Popen(command(*words, "--line-rate", 600, real=True)) as child:
        try:
            wait_until(lambda: committed_lines(tmp_path / "run/classes.img", 40) > line)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    status, out, _ = cli(*words, "--resume", "--json")
    assert status == 0 and json.loads(out)["resumed_at_line"] > 0
    expected = direct_rows(tiny_model, scene, mode=mode, strip=16)
    np.testing.assert_array_equal(stored_rows(tmp_path / "run"), expected)


def test_a_tcp_camera_and_its_recording_give_the_same_map(tiny_model, tmp_path):
    header, scene = write_scene(tmp_path, 100, 40)
    with Replay(header, 500, port=0, buffer=TIMEOUT) as camera:
        playing = threading.Thread(target=camera.play, daemon=True)
        playing.start()
        options = {"record": True, "max_delay": TIMEOUT, "strip": 16}
        live = run(tiny_model, camera.address, tmp_path / "live", **options)
        playing.join(TIMEOUT)
    assert (live.status, live.lines_out, live.lines_recorded) == ("complete", 100, 100)
    run(tiny_model, tmp_path / "live/raw.hdr", tmp_path / "again", strip=16)
    for folder in "live", "again":
        expected = direct_rows(tiny_model, scene, strip=16)
        np.testing.assert_array_equal(stored_rows(tmp_path / folder), expected)


def test_memory_does_not_grow_with_lines_and_torch_is_not_imported(tiny_model, tmp_path):
    script = (
        "import sys; from swath.scripts.main import main; main(sys.argv[1:]);"
        "assert not {'torch', 'onnx'} & set(sys.modules)"
    )
    peaks = []
    for repeats in (2, 20):
        header = write_cube(
            tmp_path / "cube.hdr", np.tile(tiny.scene(1000, 128), (repeats, 1, 1)).swapaxes(1, 2)
        )
        words = "run", tiny_model, header, "-o", tmp_path / str(repeats), "--json"
        out = subprocess.check_output(
            [sys.executable, "-c", script, *map(str, words)], timeout=TIMEOUT
        )
        peaks.append(json.loads(out)["peak_memory_mb"])
    # The longer cube is 26 MB larger, and its class map 2.2 MB.
    assert peaks[1] - peaks[0] < 2

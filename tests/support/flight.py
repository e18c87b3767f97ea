"""A stand-in for the network whose right answer is known, and sources that tests control.

Run as a script, it is the `swath` command with that stand-in, for tests that kill processes.
"""

import os
import queue
import sys
import threading
import time
from importlib import import_module

import numpy as np

from swath.formats.annotations.labels import open_labels
from swath.formats.cubes.envi import write_cube
from swath.formats.model.folder import Continuous, Graph, Model, open_model, write_manifest
from swath.formats.normalisation import Normalisation
from swath.runtime.backends import Choice
from swath.runtime.flight import launch
from swath.runtime.planning import plan
from swath.runtime.sources import Received, Source

BANDS, SAMPLES, RADIUS, CLASSES = 3, 37, 5, 200
TIMEOUT = 60


def make_model(folder, bands=BANDS, **fields):
    """Values 0 to 255 encode as themselves."""
    folder.mkdir()
    (folder / "model.onnx").write_bytes(b"never loaded")
    fields = {"wavelengths_nm": None, "classes": tuple(f"c{k}" for k in range(CLASSES))} | fields
    graph = Graph("model.onnx", "continuous", "int8", "any", "uint8", (1 / 255,) * bands)
    common = {"normalisation": Normalisation(scale=255), "tile": 8, "graphs": (graph,)}
    common |= {"default_mode": "continuous", "continuous": Continuous(RADIUS, 1, RADIUS)}
    write_manifest(Model(folder, "stand-in", bands, **common, **fields))
    return open_model(folder)


def make_cube(path, lines, seed=0, samples=SAMPLES):
    cube = np.random.default_rng(seed).integers(1, 250, (lines, BANDS, samples), dtype=np.uint16)
    return write_cube(path, cube), cube


def window_sums(lines):
    """Each class depends on RADIUS lines either side, so a false start or end shows."""
    total = np.pad(lines.sum(axis=2, dtype=int), ((RADIUS + 1, RADIUS), (0, 0))).cumsum(axis=0)
    return ((total[2 * RADIUS + 1 :] - total[: -2 * RADIUS - 1]) % CLASSES).astype(np.uint8)


def expected_rows(cube):
    return window_sums(cube.transpose(0, 2, 1)) + 1


def stored_rows(folder):
    return open_labels(folder).values


class WindowSegmenter:
    backend, precision, mode = "stand-in", "int8", "continuous"
    before_push = staticmethod(lambda pushes: None)

    def __init__(self, model, choice, shape):
        self.encoding, self.live = model.encoding(model.graphs[0]), shape.paced
        self.strip, samples = shape.strip or 4, shape.samples
        self.context, self.lookahead = (
            -(-RADIUS // self.strip) * self.strip,
            RADIUS + self.strip - 1,
        )
        self._held, self._done = np.zeros((0, samples, model.bands), np.uint8), 0
        self._pushes, self._short = 0, False

    def catch_up(self):
        pass

    def take_objects(self):
        pass

    def push(self, lines, first=None, valid=None):
        assert not self._short and 0 < len(lines) <= self.strip
        self.before_push(self._pushes)
        self._pushes, self._short = self._pushes + 1, len(lines) < self.strip
        self._held = np.concatenate([self._held, lines])
        rows = window_sums(self._held)[self._done : -RADIUS]
        forget = max(self._done + len(rows) - RADIUS, 0)
        self._held, self._done = self._held[forget:], self._done + len(rows) - forget
        return rows

    def finish(self):
        rows = window_sums(self._held)[self._done :]
        self._held, self._done, self._short = self._held[:0], 0, False
        return rows

    def close(self):
        pass


class CrashingSegmenter(WindowSegmenter):
    """Only for a child process."""

    before_push = staticmethod(lambda pushes: pushes == 25 and os.abort())


def use_stand_in(patch=setattr):
    """Puts WindowSegmenter in the place of every backend. Tests give `monkeypatch.setattr`."""
    patch(plan, "segmenter_for", WindowSegmenter)
    patch(plan, "choices_for", lambda model, *_: [Choice("onnxruntime", model.graphs[0])])
    patch(launch, "checked_plan", lambda unchecked: unchecked)
    patch(import_module("swath.runtime.flight.run"), "check_ahead", lambda *_: None)


class Camera(Source):
    """A live source that delivers what a test puts in `frames`: (number, line), or None to end."""

    name, samples, bands, dtype, live = "camera", SAMPLES, BANDS, np.dtype("uint16"), True

    def __init__(self, cube=(), end=False):
        self.frames = queue.Queue()
        for frame in [*enumerate(cube), *[None] * end]:
            self.frames.put(frame)

    def read(self, out, times, timeout):
        try:
            frame = self.frames.get(timeout=timeout)
        except queue.Empty:
            return Received(0, 0)
        if isinstance(frame, Exception):
            raise frame
        if frame is None:
            return None
        out[0], times[0] = frame[1], (time.monotonic(), frame[0] / 100)
        return Received(frame[0], 1)

    def close(self):
        pass


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def command(*words, real=False):
    program = ["-m", "swath.scripts.main"] if real else [__file__]
    return [sys.executable, *program, *map(str, words)]


def _main():
    from swath.scripts.main import main

    def hang(pushes):
        # As a library's own worker would, this thread also keeps the interpreter from exiting.
        threading.Thread(target=time.sleep, args=[10 * TIMEOUT], daemon=False).start()
        time.sleep(10 * TIMEOUT)

    if os.environ.get("STAND_IN_HANGS"):
        WindowSegmenter.before_push = staticmethod(hang)
    use_stand_in()
    launch.can_isolate = lambda: False  # a child could not import this script's stand-in
    sys.exit(main())


if __name__ == "__main__":
    _main()

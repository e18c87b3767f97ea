"""Measures how the time and memory of a run grow with the number of its finds.

    python -m swath.bench.finds 40000 400000

Each count is a real `swath run --find` of a speckled cube, with a downlink to a real receiver.
"""

import argparse
import os
import tempfile
import threading
import time
from pathlib import Path
from subprocess import DEVNULL

import numpy as np

from ..formats.cubes.envi import write_cube
from ..formats.errors import SwathError
from ..formats.run.finds import last_find
from ..runtime.downlink import Receiver
from ..runtime.pipeline.logbook.memory import memory_mb
from ..runtime.processes import COMMAND_LINE, start_module
from .faults.fake_machine import process_tree
from .sortie.campaign import export_model
from .sortie.truth import BANDS

_SAMPLES, _PITCH = 1600, 4  # a patch of 3 x 3 pixels lies in each square of this side


def measure(model: Path, folder: Path, finds: int) -> str:
    """Run a cube with so many `finds`, and describe what that took."""
    lines = finds * _PITCH**2 // _SAMPLES
    patches = np.outer(*(np.arange(size) % _PITCH < 3 for size in (lines, _SAMPLES)))
    cube = np.random.default_rng(0).integers(100, 200, (lines, BANDS, _SAMPLES), np.uint16)
    cube[:, 0] += ~patches * np.uint16(2000)
    cube[:, 1] += patches * np.uint16(2000)
    source = write_cube(folder / f"{finds}.hdr", cube)
    run = folder / f"run-{finds}"
    peaks: dict[int, float] = {}
    with Receiver("udp://127.0.0.1:0", folder / f"ground-{finds}") as receiver:
        receiving = threading.Thread(target=receiver.receive, args=[60])
        receiving.start()
        words = "run", model, source, "-o", run, "--find=target", f"--downlink={receiver.address}"
        before, began = os.times(), time.monotonic()
        process = start_module(COMMAND_LINE, *words, stdout=DEVNULL, stderr=DEVNULL)
        while process.poll() is None:
            for pid in process_tree(process.pid):
                peaks[pid] = memory_mb("VmHWM", pid) or peaks.get(pid, 0)
            time.sleep(0.1)
        seconds, after = time.monotonic() - began, os.times()
        receiving.join()
    newest = last_find(run)
    if process.returncode or not newest or newest.id != finds:
        raise SwathError(run, f"does not hold its {finds} finds", "Run it by hand to see why.")
    processor = sum(after[2:4]) - sum(before[2:4])
    memory = sum(sorted(peaks.values())[-3:])  # the run, the navigator and the downlink
    return f"{finds} finds: {seconds:.1f} s, {processor:.1f} s of processor time, {memory:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="+", help="numbers of finds, multiples of 400")
    counts = parser.parse_args().counts
    with tempfile.TemporaryDirectory() as scratch:
        model = export_model(Path(scratch))
        measure(model, Path(scratch), 400)  # which checks the backend, once
        for count in counts:
            print(measure(model, Path(scratch), count))


if __name__ == "__main__":
    main()

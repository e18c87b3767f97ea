"""A computer whose clocks and disk gauge a campaign controls, and the `swath` processes on it."""

import contextlib
import math
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.processes import COMMAND_LINE, start_module
from . import fake_clocks
from .fake_clocks import CONTROLS, EPOCH, FREE, ORIGIN, SPEED


class FakeMachine:
    def __init__(self, folder: Path, speed: float = 1, origin: float | None = None) -> None:
        """Keep the controls in the new `folder`. Time runs `speed` times as fast from `origin`."""
        folder.mkdir()
        self._folder = folder
        shutil.copy(fake_clocks.__file__, folder / "sitecustomize.py")
        self.controls = np.memmap(folder / CONTROLS, np.float64, "w+", shape=EPOCH + 1)
        self.controls[[FREE, SPEED, ORIGIN]] = math.inf, speed, origin or time.monotonic()

    def start(self, *words: object, **popen: Any) -> "subprocess.Popen[Any]":
        """Start the `swath` command. The processes that it starts see the same machine."""
        on_path = ["sh", "-c", 'PYTHONPATH="$0:$PYTHONPATH" exec "$@"', str(self._folder)]
        return start_module(COMMAND_LINE, *words, wrapper=on_path, **popen)


def process_tree(parent: int) -> list[int]:
    """List a process and its children."""
    pids = [parent]
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if b"\nPPid:\t%d\n" % parent in status.read_bytes():
                pids.append(int(status.parent.name))
    return pids

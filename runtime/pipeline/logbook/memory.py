"""How much memory a process uses."""

from __future__ import annotations

import contextlib
import resource
import sys
from pathlib import Path


def memory_mb(name: str, process: int | str = "self") -> float | None:
    """Return a figure from Linux's process status, such as VmRSS, or None if there is none."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{process}/status").read_bytes().splitlines():
            if line.startswith(name.encode()):
                return round(int(line.split()[1]) / 1024, 1)
    return None


def peak_memory_mb() -> float:
    # getrusage is the second choice: on Linux it inherits the peak of the parent process.
    unit = 1 << (20 if sys.platform == "darwin" else 10)
    return memory_mb("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit

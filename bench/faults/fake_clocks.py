"""Clocks and a disk gauge that a campaign controls, for the processes that it starts.

Python runs a copy of this file as `sitecustomize`, before anything else is imported, so it needs
only the standard library. The machine's own clock is never set, and its disk is never filled.
"""

import mmap
import select
import shutil
import threading
import time
from pathlib import Path
from typing import Any

CONTROLS = "controls"
"""A file of doubles beside the copy, at these places."""
CLOCK, FREE, SPEED, ORIGIN, EPOCH = range(5)
# CLOCK is the seconds by which the system clock is wrong, and FREE caps the free bytes. From the
# monotonic time ORIGIN on, time runs SPEED times as fast. The true Unix time is then EPOCH.


def install(path: Path) -> None:
    with path.open("rb") as file:
        controls = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)).cast("d")
    true_usage, true_time = shutil.disk_usage, time.time

    def usage(folder: Any) -> Any:
        true = true_usage(folder)
        return true._replace(free=int(min(true.free, controls[FREE])))

    shutil.disk_usage = usage  # type: ignore[assignment]
    if controls[SPEED] != 1:
        _hurry(controls[SPEED], controls[ORIGIN])
    if controls[EPOCH]:
        time.time = lambda: time.monotonic() - controls[ORIGIN] + controls[EPOCH] + controls[CLOCK]
    else:
        time.time = lambda: true_time() + controls[CLOCK]


def _hurry(speed: float, origin: float) -> None:
    """Make the clocks run faster, and the waits shorter to match."""
    monotonic, sleep, wait, watch = (
        time.monotonic,
        time.sleep,
        threading.Condition.wait,
        select.select,
    )

    def shorter(seconds: float | None) -> float | None:
        return None if seconds is None else seconds / speed

    def fast_wait(self: threading.Condition, timeout: float | None = None) -> bool:
        return wait(self, shorter(timeout))

    def fast_select(reads: Any, writes: Any, errors: Any, timeout: float | None = None) -> Any:
        return watch(reads, writes, errors, shorter(timeout))

    patches: list[tuple[Any, str, Any]] = [
        (time, "monotonic", lambda: origin + (monotonic() - origin) * speed),
        (time, "clock_gettime", lambda clock: time.monotonic()),
        (time, "sleep", lambda seconds: sleep(seconds / speed)),
        (threading, "_time", lambda: time.monotonic()),
        (threading.Condition, "wait", fast_wait),
        (select, "select", fast_select),
    ]
    for owner, name, value in patches:
        setattr(owner, name, value)


if __name__ == "sitecustomize":
    install(Path(__file__).with_name(CONTROLS))

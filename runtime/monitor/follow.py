"""Copies a run's health lines to a pipe without ever making the run wait for its reader."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from ...formats.run.health import HEALTH

_POLL_SECONDS, _EXIT_SECONDS = 0.2, 2.0


@contextlib.contextmanager
def following_health(folder: Path, descriptor: int) -> Iterator[None]:
    path = folder / HEALTH
    ended = threading.Event()
    start = path.stat().st_size if path.is_file() else 0

    def copy(offset: int) -> None:
        last = False
        with contextlib.suppress(OSError):  # the reader has gone
            while not last:
                last = ended.wait(_POLL_SECONDS)
                with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                    file.seek(offset)
                    # Unbuffered: a thread stuck inside sys.stdout would keep the process alive.
                    while (line := file.readline()).endswith(b"\n"):
                        offset += len(line)
                        os.write(descriptor, line)

    thread = threading.Thread(target=copy, args=[start], name="swath-health", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join(_EXIT_SECONDS)

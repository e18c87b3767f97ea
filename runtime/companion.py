"""A process that works beside a run and only shares its RUN folder, so it can never hold it up."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from ..formats.errors import SwathError
from .processes import start_module, stop

log = logging.getLogger(__name__)

_EXIT_SECONDS = 15.0
Self = TypeVar("Self", bound="Companion")


def start_beside_run(module: str, *words: str, **popen: Any) -> subprocess.Popen[bytes]:
    """Start a module that ends when its standard input closes, and not on Ctrl-C."""
    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    return start_module(
        module, *words, settings=one_thread, stdin=subprocess.PIPE, start_new_session=True, **popen
    )


class Companion:
    """A process beside a run, which is at work by the time that this is made.

    Its settings go through a pipe, as one may be a key.
    """

    def __init__(self, name: str, module: str, settings: Mapping[str, Any]) -> None:
        self._name = name
        self._process = start_beside_run(module, stdout=subprocess.PIPE)
        assert self._process.stdin and self._process.stdout
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps(settings).encode() + b"\n")
            self._process.stdin.flush()
        died = name, "ended as it started", "Run swath doctor."
        reply = self._process.stdout.readline()
        if refusal := json.loads(reply) if reply else died:
            self._process.communicate()
            raise SwathError(*refusal)

    def close(self) -> None:
        """Finish with what the RUN folder holds by now, and stop."""
        stop(self._process, _EXIT_SECONDS)
        if status := self._process.returncode:
            log.warning("%s ended with status %d", self._name, status)

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Work(Protocol):
    def step(self) -> float:
        """Do what is due, and return the seconds until the next step."""

    def finish(self) -> None:
        """Do what is left once the run has ended."""


def serve(start: Callable[..., Work]) -> None:
    """Run the work in the companion process. A step that fails is reported once and retried."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to the run too
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    try:
        work = start(**json.loads(sys.stdin.buffer.readline()))
    except SwathError as error:
        print(json.dumps(error.args), flush=True)
        return
    print("null", flush=True)
    ended = threading.Event()
    pause = 0.0
    told = set[str]()

    def attempt(step: Callable[[], float | None]) -> float:
        try:
            return step() or 0.0
        except (SwathError, OSError) as error:
            if str(error) not in told:
                told.add(str(error))
                log.warning("%s", error)
            return 0.25

    def await_end() -> None:
        while os.read(0, 1):
            pass
        ended.set()

    threading.Thread(target=await_end, daemon=True).start()
    while not ended.wait(pause):
        pause = attempt(work.step)
    attempt(work.finish)

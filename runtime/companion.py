"""A process that works beside a run and only shares its RUN folder, so it can never hold it up.

It reports to its parent in lines of JSON: first that it has started or why not, and then a few
times a second that it is alive. One that dies or falls silent is started again.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from ..formats.errors import SwathError
from .output import spooled_streams
from .processes import describe_exit, start_module

log = logging.getLogger(__name__)

TICK = 0.25
SILENT_SECONDS = 15.0  # after which a process counts as stuck
START_SECONDS = 60.0  # likewise, before its first word
STEADY_SECONDS = 2.0  # for which a new process must work, to count as a recovery
_MAX_PAUSE = 5.0  # seconds before another start
_LAST_STARTS = 2  # for a process that dies after the run has ended
_LAST_TRIES = 8  # of a last step that fails
_ORPHAN_SECONDS = 2.0  # for the last steps, once the parent has gone
Self = TypeVar("Self", bound="Companion")
Listener = Callable[[str, str, SwathError | None], None]
"""Takes "fault" or "recovery", a message, and the error if it is one that fails the run."""


class Companion:
    """A process beside a run. Its settings go through a pipe, as one may be a key."""

    def __init__(
        self,
        name: str,
        module: str,
        settings: Mapping[str, Any],
        *,
        descriptors: Sequence[int] = (),
        wait: bool = True,
    ) -> None:
        """Start `module`, which inherits `descriptors`. With `wait`, it is at work on return."""
        self._name = name
        self._module = module
        self._settings = settings
        self._descriptors = descriptors
        self._listener: Listener = self._log
        self._state: Any = None
        self._trouble = ""
        self._restarts = True
        self._finished = False
        self._closing = threading.Event()
        self._starting = threading.Lock()
        self._start()
        if wait:
            fix = "Run swath doctor."
            first = next(self._reports, {"refusal": (name, "ended as it started", fix)})
            if "refusal" in first:
                self._reap()
                raise SwathError(*first["refusal"])
            self._state = first["state"]
        self._watcher = threading.Thread(target=self._watch, name=f"swath-{name}", daemon=True)
        self._watcher.start()

    def close(self) -> None:
        """Finish with what the RUN folder holds by now, and stop."""
        self._ask_to_finish()
        self._watcher.join()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _log(self, kind: str, message: str, error: SwathError | None) -> None:
        log.warning("%s", message)

    def _ask_to_finish(self) -> None:
        with self._starting:
            self._closing.set()
            self._close_input()

    def _close_input(self) -> None:
        if self._process.stdin:
            with contextlib.suppress(BrokenPipeError):
                self._process.stdin.close()

    def _start(self) -> None:
        with self._starting:
            self._process = start_module(
                self._module,
                settings={"OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=self._descriptors,
                start_new_session=True,  # Ctrl-C is the run's to handle
            )
            assert self._process.stdin and self._process.stdout
            self._reports = _read_reports(self._process.stdout.fileno())
            settings = {**self._settings, "state": self._state}
            with contextlib.suppress(BrokenPipeError):
                self._process.stdin.write(json.dumps(settings).encode() + b"\n")
                self._process.stdin.flush()
            if self._closing.is_set():
                self._close_input()

    def _reap(self) -> str:
        """End the process, which has closed its output or fallen silent, and say how it ended."""
        try:
            ending = f"died ({describe_exit(self._process.wait(1))})"
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
            ending = "stopped answering"
        with self._starting:
            self._close_input()
        assert self._process.stdout
        self._process.stdout.close()
        return ending

    def _watch(self) -> None:
        pause = 0.0
        last_starts = _LAST_STARTS
        while True:
            if self._follow(recovering=pause > 0):
                pause = 0.0
            ending = self._reap()
            if self._finished or not self._restarts:
                return
            if not pause:
                error = SwathError(self._name, ending, "If it recurs, check the free memory.")
                self._listener("fault", f"{self._name} {ending}, and is started again", error)
            last_starts -= self._closing.wait(pause)
            if last_starts < 0:
                return
            pause = min(2 * pause + TICK, _MAX_PAUSE)
            while not self._try_start():
                if self._closing.wait(_MAX_PAUSE):
                    return

    def _try_start(self) -> bool:
        with contextlib.suppress(OSError):  # such as for want of memory
            self._start()
            return True
        return False

    def _follow(self, recovering: bool) -> bool:
        """Take one process's reports until it ends. Return whether it was ever working steadily."""
        since = None
        for report in self._reports:
            if "state" not in report:
                continue
            self._state = report["state"]
            self._finished = report["finished"]
            since = since or time.monotonic()
            if recovering and time.monotonic() - since >= STEADY_SECONDS:
                recovering = False
                self._trouble = ""
                self._listener("recovery", f"{self._name} is working again", None)
            if report["trouble"] and not self._trouble:
                self._listener("fault", f"{self._name}: {report['trouble']}", None)
            elif self._trouble and not report["trouble"]:
                self._listener("recovery", f"{self._name} has caught up", None)
            self._trouble = report["trouble"]
        return not recovering


def report_to(companion: Companion, listener: Listener) -> None:
    """Have a companion's faults and recoveries told to `listener`, in place of the log."""
    companion._listener = listener


def finish(companion: Companion, keep_waiting: Callable[[], bool]) -> str | None:
    """Close a companion, and kill it if `keep_waiting`, which is asked each second, says no.

    Return why its work is not complete, or None if it is.
    """
    companion._ask_to_finish()
    while companion._watcher.is_alive():
        companion._watcher.join(1)
        if companion._watcher.is_alive() and not keep_waiting():
            companion._restarts = False
            companion._process.kill()
    if companion._finished:
        return companion._trouble or None
    return f"{companion._name} " + ("kept dying" if companion._restarts else "was stopped")


def _read_reports(descriptor: int) -> Iterator[dict[str, Any]]:
    """Yield a process's reports, until it closes its output or has been silent for too long.

    Silence is counted in ticks, so that a suspended computer does not look like a stuck process.
    """
    rest = b""
    allowed = START_SECONDS
    while allowed > 0:
        if not select.select([descriptor], [], [], TICK)[0]:
            allowed -= TICK
            continue
        if not (chunk := os.read(descriptor, 1 << 16)):
            return
        allowed = SILENT_SECONDS
        *lines, rest = (rest + chunk).split(b"\n")
        yield from (json.loads(line) for line in lines if line.startswith(b'{"'))


class Work(Protocol):
    @property
    def state(self) -> Any:
        """What a process that takes over after a crash is given, as JSON can hold it."""

    def step(self) -> float:
        """Do what is due, and return the seconds until the next step."""

    def finish(self) -> bool | None:
        """Do some of what is left once the run has ended. Return true if there is more."""


def serve(start: Callable[..., Work]) -> None:
    """Run the work in the companion process. A step that fails is reported, and tried again."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to the run too
    settings = json.loads(sys.stdin.buffer.readline())
    with spooled_streams():
        logging.basicConfig(format="%(message)s", level=logging.INFO)
        try:
            work = start(**settings)
        except SwathError as error:
            _report({"refusal": error.args})
            return
        os.set_blocking(1, False)
        _Server(work).run()


def _report(report: Mapping[str, Any]) -> bool:
    """Write a report, unless the parent is not reading. Return whether the parent is there."""
    try:
        os.write(1, json.dumps(report).encode() + b"\n")
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return True


class _Server:
    def __init__(self, work: Work) -> None:
        self._work = work
        self._ended = threading.Event()
        self._trouble = ""
        self._reported = self._parent_seen = time.monotonic()

    def run(self) -> None:
        self._report(now=True)
        threading.Thread(target=self._await_end, daemon=True).start()
        pause = 0.0
        while not self._ended.wait(pause):
            pause = self._attempt(self._work.step, TICK)
        tries = _LAST_TRIES
        while self._attempt(self._work.finish, True):
            if self._trouble:
                tries -= 1
                time.sleep(TICK)
            if not tries or self._reported - self._parent_seen > _ORPHAN_SECONDS:
                break
        self._report(now=True, finished=True)

    def _await_end(self) -> None:
        while os.read(0, 1):
            pass
        self._ended.set()

    def _attempt(self, step: Callable[[], Any], on_failure: Any) -> Any:
        try:
            result = step()
            self._trouble = ""
        except (SwathError, OSError) as error:
            result = on_failure
            is_ours = isinstance(error, SwathError)
            self._trouble = ": ".join(map(str, error.args[:2])) if is_ours else str(error)
        self._report()
        return result

    def _report(self, now: bool = False, finished: bool = False) -> None:
        if now or time.monotonic() - self._reported >= TICK:
            self._reported = time.monotonic()
            trouble = self._trouble[:500]
            if _report({"state": self._work.state, "trouble": trouble, "finished": finished}):
                self._parent_seen = self._reported

"""A pipeline stage: a thread whose failures are caught and whose silence is noticed."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from ...formats.errors import SwathError, first_line


class AbandonedError(Exception):
    """The next stage has gone, so there is nobody to hand work to."""


class StuckError(SwathError):
    """A stage has stopped answering. Its thread cannot be killed, only left behind."""


class Stage:
    """Runs `body(stage)`, which does each piece of work inside `with stage:`.

    `release` is called once, however the stage ends, and must unblock its neighbours.
    """

    def __init__(
        self,
        name: str,
        body: Callable[[Stage], None],
        release: Callable[[Stage], None],
        clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self.name, self._body, self._release, self._clock = name, body, release, clock
        self.busy_seconds = 0.0
        self.error: SwathError | None = None
        self.ended = threading.Event()
        self._ending = threading.Lock()
        self._began: float | None = None
        self._silent = 0.0

    def start(self) -> Stage:
        threading.Thread(target=self._run, name=f"swath-{self.name}", daemon=True).start()
        return self

    def __enter__(self) -> None:
        self._began = self._clock()
        self._silent = 0.0

    def __exit__(self, *_: object) -> None:
        self.busy_seconds += self._clock() - (self._began or 0)
        self._began = None

    def alive(self) -> None:
        """Reset the timeout, for a piece of work that is long but making progress."""
        self._silent = 0.0

    def watch(self, tick: float, limit: float) -> None:
        """Fail after `limit` seconds on one piece of work.

        It counts ticks rather than reading the clock, so that a suspended process is not stuck.
        """
        if self._began is not None:
            self._silent += tick
            if self._silent > limit:
                cause = f"has not answered for {limit:g} s"
                fix = "Check the device or disk behind it, or raise --timeout."
                self._end(StuckError(f"the {self.name} stage", cause, fix))

    def _run(self) -> None:
        try:
            self._body(self)
        except AbandonedError:
            pass
        except BaseException as error:
            self._end(self._explain(error))
        self._end(None)

    def _explain(self, error: BaseException) -> SwathError:
        if isinstance(error, SwathError):
            return error
        cause = f"failed with {type(error).__name__}: {first_line(error)}"
        explained = SwathError(f"the {self.name} stage", cause, "Mend the cause and run again.")
        explained.__cause__ = error
        return explained

    def _end(self, error: SwathError | None) -> None:
        if self._ending.acquire(blocking=False):
            self.error = error
            try:
                self._release(self)
            finally:
                self.ended.set()

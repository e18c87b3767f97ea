"""Calls functions in a child process, so that a library's crash cannot take the caller down."""

from __future__ import annotations

import contextlib
import logging
import os
import pickle
import select
import signal
import subprocess
import tempfile
from collections.abc import Callable
from typing import IO, Any, TypeVar

from ..formats.errors import SwathError, first_line
from .processes import describe_exit, start_module

T = TypeVar("T")
TIMEOUT = 600.0
_SERVER = f"{__package__}.call_server"


class ChildError(Exception):
    """The call raised something other than a SwathError, killed the child, or never returned."""

    def __init__(self, what: str, repeatable: bool = True) -> None:
        """Clear `repeatable` for a timeout or a kill from outside, which may not happen again."""
        super().__init__(what)
        self.repeatable = repeatable


class Child:
    """A child process, which starts at the first call, and again at the first after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._cleanup = contextlib.ExitStack()

    def call(self, function: Callable[..., T], *arguments: Any, timeout: float = TIMEOUT) -> T:
        """Call a top-level `function` in the child. It, its arguments and result are pickled."""
        process = self._process or self._start()
        assert process.stdin and process.stdout
        try:
            pickle.dump((function, arguments), process.stdin)
            process.stdin.flush()
            if not select.select([process.stdout], [], [], timeout)[0]:
                self.close()
                raise ChildError(f"gave no answer in {timeout:.0f} s", repeatable=False)
            result: T
            result, error, warnings = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise self._crash_error(process.wait()) from None
        for message in warnings:
            logging.getLogger(__name__).warning("%s", message)
        if error:
            raise error
        return result

    def _start(self) -> subprocess.Popen[bytes]:
        self._output = self._cleanup.enter_context(_nameless_file())
        self._process = start_module(
            _SERVER,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            start_new_session=True,  # Ctrl-C is the caller's to handle
        )
        return self._process

    def _crash_error(self, status: int) -> ChildError:
        self._output.seek(0)
        said = self._output.read().decode(errors="replace").strip().splitlines()[-1:]
        self.close()
        what = f"crashed ({'; '.join([describe_exit(status), *said])[:300]})"
        return ChildError(what, repeatable=-status not in (signal.SIGKILL, signal.SIGTERM))

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            # With whatever it started, such as a TensorRT build.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            with contextlib.suppress(BrokenPipeError), process:
                pass
        self._cleanup.close()

    def __enter__(self) -> Child:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _nameless_file() -> IO[bytes]:
    """Open a file that needs no room on a disk, where the system has such files."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("swath-output"), "w+b")
    return tempfile.TemporaryFile()


def attempt(function: Callable[..., T], *arguments: Any) -> T:
    """Make a call as the child does, turning any error but SwathError into ChildError."""
    try:
        return function(*arguments)
    except SwathError:
        raise
    except Exception as error:  # the libraries' exceptions share no narrower base
        raise ChildError(f"failed ({first_line(error)})") from error

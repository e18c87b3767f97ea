"""Turns the signals that would end the process into a request to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def catching_signals() -> Iterator[list[int]]:
    """Yield the list of signals caught so far. A program's own handlers are left in place."""
    caught: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        caught.append(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                handler = signal.getsignal(number)
                # A shell's background job ignores SIGINT by default; only nohup is a choice.
                ignored = handler == signal.SIG_IGN and number != signal.SIGHUP
                if ignored or handler in (signal.SIG_DFL, signal.default_int_handler):
                    stack.callback(signal.signal, number, signal.signal(number, note))
        yield caught

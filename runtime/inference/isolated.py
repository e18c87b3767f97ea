"""A segmenter in a child process, so that a backend's crash cannot take the recording with it."""

import contextlib
import itertools
import mmap
import os
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.instances import Instance
from ...formats.errors import SwathError
from ..isolation import Child, ChildError
from .segmenter import Classes, Mask, Segmenter

_FACTS = ("backend", "precision", "mode", "encoding", "strip", "context", "lookahead")
_LOAD_SECONDS = 1800.0  # an engine may have to be built
_STEP_SECONDS = 1e6  # the stage that calls has its own limit
_KEYS = itertools.count()
_opened: dict[int, tuple[Segmenter, NDArray[Any] | None]] = {}  # in the child


def can_isolate() -> bool:
    """Tell whether Linux's shared memory is there, and no CUDA ingest needs the engine at hand."""
    return hasattr(os, "memfd_create") and os.environ.get("SWATH_INGEST") != "cuda"


class BackendCrashError(SwathError):
    """The backend failed or its process died, and with it what the network held."""


class IsolatedSegmenter:
    """Gives the bytes of the segmenter that `opener` makes, for one copy of each strip."""

    def __init__(self, opener: Callable[[], Segmenter], samples: int, bands: int) -> None:
        """Open the segmenter in a child process, to which `opener` travels as a pickle."""
        self._opening = opener, samples, bands
        self._start()

    def restart(self) -> None:
        """Open the segmenter again in a new process. Raises SwathError if it does not load."""
        self._end()
        self._start()

    def _start(self) -> None:
        opener, samples, bands = self._opening
        self._child = Child()
        self._key = next(_KEYS)
        self._closed = False
        self._end = weakref.finalize(self, self._child.close)  # also of one that is stuck at exit
        descriptor = os.memfd_create("swath-strip")
        try:
            path = f"/proc/{os.getpid()}/fd/{descriptor}"
            facts, self._objects, self.pid, is_shared = self._child.call(
                _open, self._key, opener, path, samples, bands, timeout=_LOAD_SECONDS
            )
            self.backend, self.precision, self.mode, self.encoding = facts[:4]
            self.strip, self.context, self.lookahead = facts[4:]
            shape = self.strip, samples, bands
            self._lines = _shared(path, shape, self.encoding.dtype) if is_shared else None
        except BaseException as error:
            self._end()
            if isinstance(error, ChildError):
                raise SwathError("the backend", str(error), "Run swath selftest.") from error
            raise
        finally:
            os.close(descriptor)

    def push(
        self, lines: NDArray[Any], first: int | None = None, valid: Mask | None = None
    ) -> Classes:
        if self._lines is not None:
            self._lines[: len(lines)] = lines
        sent = lines if self._lines is None else len(lines)
        rows: Classes = self._call("push", sent, first, valid)
        return rows

    def catch_up(self) -> Classes | None:
        """Return the rows of work that was left running, which only a detector does."""
        return None if self._objects is None else self._call("catch_up")

    def finish(self) -> Classes:
        rows: Classes = self._call("finish")
        return rows

    def take_objects(self) -> list[Instance] | None:
        objects: list[Instance] | None = self._objects
        self._objects = None if objects is None else []
        return objects

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            with contextlib.suppress(ChildError):
                self._child.call(_close, self._key)
        self._end()

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            rows, objects = self._child.call(
                _step, self._key, method, *arguments, timeout=_STEP_SECONDS
            )
        except ChildError as error:
            self._closed = True
            cause = f"failed with backend {self.backend}, which {error}"
            fix = "Segment the recording again, perhaps with another --backend."
            raise BackendCrashError("the inference stage", cause, fix) from error
        if objects:
            self._objects += objects
        return rows


def _shared(path: str, shape: tuple[int, int, int], dtype: np.dtype[Any]) -> NDArray[Any] | None:
    """Map the memory that holds a strip. If the system refuses, strips go through the pipe."""
    with contextlib.suppress(OSError), open(path, "r+b") as file:
        size = file.truncate(int(np.prod(shape)) * dtype.itemsize)
        return np.frombuffer(mmap.mmap(file.fileno(), size), dtype).reshape(shape)
    return None


def _open(
    key: int, opener: Callable[[], Segmenter], path: str, samples: int, bands: int
) -> tuple[list[Any], Any, int, bool]:
    segmenter = opener()
    lines = _shared(path, (segmenter.strip, samples, bands), segmenter.encoding.dtype)
    _opened[key] = segmenter, lines
    facts = [getattr(segmenter, name) for name in _FACTS]
    return facts, segmenter.take_objects(), os.getpid(), lines is not None


def _step(key: int, method: str, *arguments: Any) -> tuple[Classes | None, list[Instance] | None]:
    segmenter, lines = _opened[key]
    if method == "push" and lines is not None and isinstance(arguments[0], int):
        arguments = lines[: arguments[0]], *arguments[1:]
    return getattr(segmenter, method)(*arguments), segmenter.take_objects()


def _close(key: int) -> None:
    _opened.pop(key)[0].close()

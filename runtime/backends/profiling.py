"""Collects the time that each layer of a graph takes, from whichever backend runs it."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import NamedTuple


class LayerTime(NamedTuple):
    name: str
    kind: str
    """The operator or kernel, in the backend's own words."""
    seconds: float
    """Summed over every run."""


class LayerTimes:
    """The total time of each layer, to which runners may add from any thread."""

    def __init__(self) -> None:
        self._seconds: Counter[tuple[str, str]] = Counter()
        self._lock = Lock()
        self._collectors: list[Callable[[], None]] = []

    def add(self, stage: str, name: str, kind: str, seconds: float) -> None:
        """Add to a layer's time. `stage` prefixes the name, as two stages may share names."""
        name = f"{stage} {name}" if stage else name
        with self._lock:
            self._seconds[name, kind] += seconds  # type: ignore[assignment]

    def at_end(self, collect: Callable[[], None]) -> None:
        """Have `collect` called when the recording ends, for a library that reports only once."""
        self._collectors.append(collect)

    def finish(self) -> list[LayerTime]:
        for collect in self._collectors:
            collect()
        return [LayerTime(*layer, seconds) for layer, seconds in self._seconds.items()]


_active: list[LayerTimes] = []


def active_recorder() -> LayerTimes | None:
    """Return the recorder that a runner loaded now should report to."""
    return _active[-1] if _active else None


@contextmanager
def recording_layers() -> Iterator[list[LayerTime]]:
    """Time the layers of every runner that is loaded inside, which slows it a little.

    The list is filled on the way out, in the order in which the layers first ran.
    """
    layers: list[LayerTime] = []
    _active.append(recorder := LayerTimes())
    try:
        yield layers
    finally:
        _active.pop()
    layers += recorder.finish()

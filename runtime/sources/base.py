"""What the pipeline asks of anything that delivers scan lines."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.cube import Cube
from ...formats.cubes.map_info import MapInfo
from ...formats.cubes.region import Region
from ...formats.errors import SwathError

log = logging.getLogger(__name__)

Times = NDArray[np.float64]
EventKind = Literal["fault", "recovery", "note"]


@dataclass(frozen=True)
class Received:
    """`count` consecutive lines, numbered from `first`. A count of 0 is a timeout."""

    first: int
    count: int
    outage: str | None = None
    """Why line `first` does not continue the ground of the line before it, such as "the camera
    restarted". The run logs it, and the network does not join the two sides. Lines that are
    only missing need none: skip their numbers. It is ignored when `count` is 0."""


class Source(ABC):
    """Lines are numbered from 0 and numbers only rise. A number that is skipped is a lost line.

    A source has a `name`, and lines of `bands` by `samples` values of `dtype`. `wavelengths_nm`,
    `ignore_value`, `bad_bands`, `map_info` and `exposure` are as for a `Cube`.
    """

    name: str
    samples: int
    bands: int
    dtype: np.dtype[Any]
    wavelengths_nm: tuple[float, ...] | None = None
    ignore_value: float | None = None
    bad_bands: tuple[int, ...] = ()
    map_info: MapInfo | None = None
    exposure: Mapping[str, float] = MappingProxyType({})
    saturation: float | None = None
    """The raw value at which the sensor saturates, if that is known."""
    live: bool = False
    """Whether lines are lost when the reader falls behind. Other sources wait."""
    lines: int | None = None
    """The length of the flight, if known. A live source may learn it as it ends, and it then
    includes lines lost after the last one delivered."""
    path: Path | None = None
    """The data file, for a source that can `seek`."""
    region: Region | None = None
    """The part of that file which is read, if not all."""
    cube: Cube | None = None
    """The cube that describes a source's file or files, by which a resumed run knows them."""
    listener: Callable[[EventKind, str, int | None], None] | None = None
    """Set by the run that reads this source, to hear `announce`."""

    @abstractmethod
    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        """Wait up to `timeout` seconds for a line; None means that the flight has ended.

        `out` is C-contiguous [n, bands, samples] of `dtype`, and `times` is [n, 2]. The first
        `count` rows of each are filled. A line's times are its arrival on `time.monotonic` and
        the camera's stamp in seconds, or 0. A line that a timeout cuts short is finished by a
        later call, which may bring another buffer.
        """

    def announce(self, kind: EventKind, message: str, line: int | None = None) -> None:
        """Put `message` in the run's event log, which also logs it. Any thread may call this.

        The `kind` "fault", such as a lost link, raises the run's fault flag until a "recovery".
        A "note" is only kept. `line` defaults to the next one due. Outside a run, it is logged.
        """
        if self.listener:
            self.listener(kind, message, line)
        else:
            level = logging.WARNING if kind == "fault" else logging.INFO
            log.log(level, "%s: %s", self.name, message)

    def counters(self) -> Mapping[str, int]:
        """Return totals for the report and /metrics, named in snake case, as `resent_packets`.

        Another thread asks, about once a second and possibly after `close`, so this must not wait.
        """
        return {}

    def seek(self, line: int) -> None:
        """Make `line` the next one read. Raises SwathError unless the source is a file."""
        raise SwathError(self.name, "cannot be rewound", "Only a run from a file can be resumed.")

    @abstractmethod
    def close(self) -> None:
        """Release the file, socket or camera."""

    def __enter__(self) -> Source:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

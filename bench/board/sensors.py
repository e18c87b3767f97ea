"""The kinds of sensor, and how a system's files are read."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ...formats.text.printable import printable

Reader = Callable[[], float | None]
"""Gives None for a reading that failed."""

_MAX_BYTES = 1 << 20


@dataclass(frozen=True)
class Meter:
    """Measures the power of one part of the computer."""

    part: str
    covers: str
    source: str
    read: Reader
    """Watts; or for a `counter`, the joules used so far."""
    counter: bool = False


@dataclass(frozen=True)
class Clock:
    """A clock in MHz, and the range that the power mode allows it."""

    part: str
    read: Reader
    min_mhz: float | None
    max_mhz: float | None


@dataclass(frozen=True)
class Throttle:
    """Shows one cause of throttling."""

    cause: str
    read: Reader
    """Above 0 while it throttles; or for a `counter`, the events so far."""
    counter: bool = False


@dataclass
class Sensors:
    meters: list[Meter] = field(default_factory=list)
    clocks: list[Clock] = field(default_factory=list)
    throttles: list[Throttle] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """Why a sensor that is there gives no figure."""

    def add_meter(self, meter: Meter) -> None:
        """Keep the meter if it answers, and otherwise note that it does not."""
        if meter.read() is None:
            self.problems.append(f"{meter.part} power: {meter.source} cannot be read")
        else:
            self.meters.append(meter)

    def add_clock(self, clock: Clock) -> None:
        """Keep the clock if it answers, unless its part already has one."""
        if clock.read() is not None and all(each.part != clock.part for each in self.clocks):
            self.clocks.append(clock)

    def add_throttle(self, throttle: Throttle) -> None:
        """Keep the indicator if it answers, and otherwise note that it does not."""
        if throttle.read() is None:
            self.problems.append(f"throttling by {throttle.cause}: its sensor cannot be read")
        else:
            self.throttles.append(throttle)


def read_text(path: Path) -> str:
    """Return a file's content, or nothing if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(_MAX_BYTES).decode(errors="replace")
    except OSError:
        return ""


def one_line(text: str) -> str:
    """Return `text` as one line without control characters, which a terminal would obey."""
    return " ".join(printable(text).split())


def read_name(path: Path) -> str:
    return one_line(read_text(path))


def read_number(path: Path, unit: float = 1) -> float | None:
    """Return a file's one whole number times `unit`; None if it is negative or anything else."""
    text = read_text(path).strip()
    return int(text) * unit if re.fullmatch(r"[0-9]{1,20}", text) else None


def total(readers: list[Reader]) -> float | None:
    """Sum the readings. Return None if any fails: a part must not pass for the whole."""
    values = [value for read in readers if (value := read()) is not None]
    return sum(values) if len(values) == len(readers) else None
